"""The compiled inner loops of a tick. Everything is in p.u. on 1 MVA, so powers are in MVA."""

import numpy as np
from numba import njit

TOLERANCE_PU = 1e-10
MISMATCH_MVA = 1e-8
MAX_ITERATIONS = 80
V, LAST_V, WORK, LAST_POWER, POWER_MOVE = range(5)
"""The rows of a solver's state."""


@njit(cache=True)
def inject(
    row: int,
    setpoints: np.ndarray,
    q_max: np.ndarray,
    nodes: np.ndarray,
    q: np.ndarray,
    s: np.ndarray,
) -> None:
    """Clip a row's setpoints to Ω, note them in ``q`` and add them to the node powers ``s``."""
    for i in range(len(nodes)):
        q[row, i] = min(max(setpoints[i], -q_max[row, i]), q_max[row, i])
        s[row, nodes[i]] += 1j * q[row, i]


@njit(cache=True, error_model="numpy", fastmath={"contract"}, inline="always")
def _extrapolate(power: np.ndarray, state: np.ndarray, free: int) -> None:
    """Move V as it moved last time, as far as the powers repeat their last move."""
    along, size = 0.0, 1e-24
    for i in range(free):
        move, before = power[i] - state[LAST_POWER, i], state[POWER_MOVE, i]
        along += move.real * before.real + move.imag * before.imag
        size += before.real**2 + before.imag**2
        state[LAST_POWER, i], state[POWER_MOVE, i] = power[i], move
    share = along / size if abs(along) < 1.5 * size else 0.0
    for i in range(free):
        move = state[V, i] - state[LAST_V, i]
        state[LAST_V, i] = state[V, i]
        state[V, i] += complex(share * move.real, share * move.imag)


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def solve_rows(
    start: int,
    stop: int,
    s: np.ndarray,
    vm: np.ndarray,
    losses: np.ndarray,
    state: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Solve rows of node powers by V ← Y⁻¹ (conj(S/V) − I₀), each from the last row's V.

    Returns the first row that did not converge or failed the residual check, or ``stop``.
    `grid.flow.solver.pack` lays out the last three arguments; they are few because each array
    handed to compiled code costs time on every tick.
    """
    free, lower_end, upper_end, admittance_end = counts[0], counts[1], counts[2], counts[3]
    v, work = state[V], state[WORK]
    nodes = len(v)
    source = value[admittance_end:]
    pivot = source[free:]
    shunt = pivot[free:]
    slack = shunt[nodes:]
    for row in range(start, stop):
        power = s[row]
        _extrapolate(power, state, free)
        change = 1.0
        for _ in range(MAX_ITERATIONS):
            for i in range(free):
                scale = 1.0 / (v[i].real ** 2 + v[i].imag ** 2)
                current = power[i].conjugate() * v[i]
                work[i] = complex(current.real * scale, current.imag * scale) - source[i]
            for k in range(lower_end):
                work[index[k, 0]] -= value[k] * work[index[k, 1]]
            for i in range(free):
                work[i] *= pivot[i]
            for k in range(lower_end, upper_end):
                work[index[k, 0]] -= value[k] * work[index[k, 1]]
            change = 0.0
            for i in range(free):
                step = work[i] - v[i]
                change = max(change, step.real**2 + step.imag**2)
                v[i] = work[i]
            if change < TOLERANCE_PU**2:
                break
        if not change < TOLERANCE_PU**2:
            return row
        work[:] = 0
        for k in range(upper_end, admittance_end):
            work[index[k, 0]] += value[k] * v[index[k, 1]]
        lost = 0.0
        for i in range(nodes):
            injected = v[i] * work[i].conjugate()
            miss = injected - power[i]
            if i < free and not miss.real**2 + miss.imag**2 < slack[i].real:
                return row
            square = v[i].real ** 2 + v[i].imag ** 2
            lost += injected.real - shunt[i].real * square
            vm[row, i] = np.sqrt(square)
        losses[row] = lost
    return stop
