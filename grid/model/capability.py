"""An inverter's reactive capacity Ω."""

import numpy as np


def q_limit(s_mva: np.ndarray, p_mw: np.ndarray, min_power_factor: np.ndarray) -> np.ndarray:
    """Ω = ±min(|p| tan ρ, √(s² − p²)) in Mvar, where cos ρ is the least power factor.

    A power factor of 0 means no such limit: only the second term applies, also at p = 0.
    """
    limit = np.sqrt(np.maximum(s_mva**2 - p_mw**2, 0.0))
    limited = min_power_factor > 0
    if not limited.any():
        return limit
    tan_rho = np.sqrt(1 - min_power_factor**2) / np.where(limited, min_power_factor, 1.0)
    return np.where(limited, np.minimum(np.abs(p_mw) * tan_rho, limit), limit)
