"""The loop gain under delays, unbalance and volt-watt: the circle criterion, with a multiplier.

A channel's lag is g₀(z) = γ / (z − 1 + γ), and with a delay of d periods g = g₀ z⁻ᵈ. Its curve
never rises and is no steeper than ᾱ. For any θ from 0 to 1 and any weights D > 0, with
M = 1 − θ g₀, the loop therefore settles if

    Herm[Mᴴ D (Ā⁻¹ + S g)] ≻ 0    at every z = e^(jω).

The gain is the factor by which the slopes must be divided for that to hold. θ = 0 is the plain
circle criterion. θ = 1 says that F falls, and for a symmetric S without delay it gives the paper's
λmax(W S).

An integral law has g₀ = 1 / (z − 1), which is unbounded at ω = 0. Two multipliers keep the matrix
finite there: θ = 1 on a symmetric S, and M = 1 − z on any S if every channel integrates.
"""

from collections.abc import Iterator

import numpy as np

from cosim.stability.channels import Channels, Coupling
from cosim.stability.conditions import Product, dominant_mode

FREQUENCIES, CLOSER_LOOK = 14, 4
LANCZOS_STEPS = 32
"""Up to this many channels, the matrix is written out."""
_NO_BETTER = 1.01
DIFFERENCE = -1.0
"""In place of θ, for M = 1 − z."""
_NEARLY_STILL = 1e-3
"""The lowest ω that is tried with integral laws."""


def worst_case_gain(channels: Channels, coupling: Coupling) -> float:
    """Under 1, the loop settles from anywhere that the coupling holds."""
    channels = channels.only(channels.slope > 0)
    paper = max(dominant_mode(channels.weights, coupling.product(channels))[0], 0.0)
    is_symmetric = coupling.is_symmetric(channels)
    if np.isinf(paper) or not len(channels.slope):
        return paper
    if is_symmetric and not channels.delay_periods.any():  # what θ = 1 gives, at every ω
        return paper
    gain = np.inf
    for theta, weights in _multipliers(channels, is_symmetric):
        if gain > _NO_BETTER * paper:
            gain = min(gain, gain_with(channels, coupling, theta, weights))
    return max(gain, paper)


def _multipliers(channels: Channels, is_symmetric: bool) -> Iterator[tuple[float, np.ndarray]]:
    """Each θ, with weights that leave a symmetric S symmetric at ω = π."""
    steps = channels.step
    if channels.integrates.any():
        yield from [(1.0, steps / 2)] * is_symmetric
        yield from [(DIFFERENCE, steps)] * bool(channels.integrates.all())
        return
    yield 0.0, np.ones(len(steps))
    for theta in ((1.0,) if is_symmetric else ()) + ((0.0, 0.9) if np.ptp(steps) else ()):
        yield theta, steps / (2 - steps + theta * steps)


def gain_with(channels: Channels, coupling: Coupling, theta: float, weights: np.ndarray) -> float:
    """The largest over a grid of frequencies, and over a finer one about the worst of those."""
    step, delay = channels.step[:, None], channels.delay_periods[:, None]
    leak = channels.leak[:, None]
    forward, backward = (coupling.product(channels, transposed) for transposed in (False, True))
    if coupling.is_symmetric(channels):
        both = forward, backward
        forward = backward = lambda columns: (both[0](columns) + both[1](columns)) / 2
    balance = np.sqrt(coupling.own_effect(channels))[:, None]

    def gains(omegas: np.ndarray) -> np.ndarray:
        z = np.exp(1j * omegas)
        lag = step / (z - 1 + leak)
        multiplier = 1 - (z + 0 * lag if theta == DIFFERENCE else theta * leak / step * lag)
        norm = np.sqrt(weights[:, None] * multiplier.real / channels.slope[:, None])
        left = multiplier.conj() * weights[:, None] * balance / norm
        return _most_negative(left, forward, backward, lag * z**-delay / (balance * norm))

    slowest = min(step.min(), 1 / (1 + delay.max())) / 8
    grid = np.geomspace(slowest, np.pi, FREQUENCIES)
    half_turns = np.pi / (1 + np.unique(np.quantile(delay, [0, 0.5, 1], method="nearest")))
    omegas = np.unique(np.r_[[_NEARLY_STILL] * bool(channels.integrates.any()), grid, half_turns])
    found = gains(omegas)
    below, above = omegas[np.clip(found.argmax() + np.array([-1, 1]), 0, len(omegas) - 1)]
    return float(max(found.max(), gains(np.geomspace(below, above, CLOSER_LOOK + 2)[1:-1]).max()))


def _most_negative(
    left: np.ndarray, forward: Product, backward: Product, right: np.ndarray
) -> np.ndarray:
    """−λmin(Herm[diag(left) S diag(right)]), for each column of ``left`` and ``right``."""
    size, count = left.shape
    if size <= LANCZOS_STEPS:
        loops = left.T[:, :, None] * forward(np.eye(size)) * right.T[:, None, :]
        return np.asarray(-np.linalg.eigvalsh(loops + loops.conj().swapaxes(1, 2))[:, 0] / 2)
    # Lanczos's method, for all columns at once: one pass over S serves every frequency.
    start = 1 + np.random.default_rng(0).standard_normal((size, 1))
    vector, before = np.tile(start / np.linalg.norm(start) + 0j, count), 0j
    projected = np.zeros((count, LANCZOS_STEPS + 1, LANCZOS_STEPS + 1))
    for k in range(LANCZOS_STEPS):
        image = left * forward(right * vector) + right.conj() * backward(left.conj() * vector)
        projected[:, k, k] = diagonal = (vector.conj() * image).real.sum(axis=0)
        image -= diagonal * vector + before
        projected[:, k + 1, k] = length = np.linalg.norm(image, axis=0)
        vector, before = image / np.maximum(length, np.finfo(float).tiny), length * vector
    return np.asarray(-np.linalg.eigvalsh(projected[:, :-1, :-1])[:, 0] / 2)
