"""The answer before the run: equilibrium, stability, a trial and advice, put together."""
