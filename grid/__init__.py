"""The physics: feeders, profiles, Ω, power flow and sensitivities.

Nothing here is public. Reach it through `cosim` and `cosim.theory`.
"""
