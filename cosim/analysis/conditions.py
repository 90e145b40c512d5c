"""The paper's convergence conditions, as functions of slopes and a sensitivity matrix.

The matrix is X or its AC counterpart, over the inverter buses only: over all buses the limits
come out many times too low.
"""

import numpy as np
from scipy.sparse.linalg import eigs


def dominant_mode(weights: np.ndarray, matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """λmax(diag(weights) |matrix|), and each inverter's share in that mode."""
    shares = np.zeros(len(weights))
    if np.isinf(weights).any():
        return np.inf, np.isinf(weights) / np.isinf(weights).sum()
    counted = np.flatnonzero((weights > 0) & (matrix.diagonal() != 0))
    if not len(counted):
        return 0.0, shares
    root = np.sqrt(weights[counted])
    balanced = root[:, None] * np.abs(matrix[np.ix_(counted, counted)]) * root
    if len(counted) > 60:
        values, vectors = eigs(balanced, k=1, which="LR", v0=np.ones(len(counted)), tol=1e-12)
    else:
        values, vectors = np.linalg.eig(balanced)
    top = values.real.argmax()
    shares[counted] = np.abs(vectors[:, top]) ** 2
    return float(values[top].real), shares


def loop_gain(slopes: np.ndarray, matrix: np.ndarray) -> float:
    """λmax(ĀX). Below 1, D1 is a contraction in the norm weighted by Ā⁻¹."""
    return dominant_mode(slopes, matrix)[0]


def damped_slopes(slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """γᾱ / (2 − γ): with these for Ā, λmax(ĀX) < 1 is the condition for any mix of steps γ.

    γ = 1 gives D1's condition, and a common γ gives D3's, γ < 2 / (1 + λmax(ĀX)).
    """
    return np.divide(steps * slopes, 2 - steps, np.full(len(steps), np.inf), where=steps < 2)


def gamma3_limit(gain: float) -> float:
    """2 / (1 + λmax(ĀX)), the paper's bound on D3's step."""
    return 2 / (1 + gain)


def gamma3_recommended(gain: float, delay_periods: int = 0) -> float:
    """Nine tenths of 2 / (2 + λmax), the step at which the fastest and slowest modes decay alike.

    A delay of d periods narrows the stable range by about 1 + 2d.
    """
    return 0.9 * 2 / (2 + gain) / (1 + 2 * delay_periods)
