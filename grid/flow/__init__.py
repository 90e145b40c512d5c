"""The power flow, its sensitivities, and the paper's linear model."""
