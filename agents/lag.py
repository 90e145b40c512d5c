"""A response time as the step of a sampled lag."""


def lag_step(period_s: float, response_time_s: float) -> float:
    """γ₃ = 1 − 10^(−Δt/T) samples a first-order lag that covers 90 % of a step in the time T."""
    return 1 - 10 ** (-period_s / response_time_s) if response_time_s else 1.0
