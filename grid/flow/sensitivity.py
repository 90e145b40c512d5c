"""How voltages answer reactive power on the AC model."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from grid.flow.linear import inverse_entries
from grid.model.network import Network


def ac_sensitivity(network: Network, v: np.ndarray, s: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """∂|v|/∂q between ``nodes`` in p.u. per Mvar, at the solution ``v`` for node powers ``s``.

    These are entries of the inverse Jacobian. A node whose voltage is held, by a substation or
    a generator, has zeros, and so has a dead one.
    """
    free, vm = network.free, np.abs(v)
    y = network.admittance.tocoo()
    flows = v[y.row] * (y.data * v[y.col]).conj()
    injected = v * (network.admittance @ v).conj()
    growth = network.current_share + 2 * network.impedance_share * vm
    load_slope = s[:-1].real * growth.real + 1j * s[:-1].imag * growth.imag
    diagonal = np.arange(network.size)
    rows, columns = np.r_[y.row, diagonal], np.r_[y.col, diagonal]
    by_angle = 1j * np.r_[-flows, injected]
    by_magnitude = np.r_[flows / vm[y.col], injected / vm - load_slope]

    loose = np.setdiff1d(np.arange(free), network.regulated)
    angle, magnitude = np.full((2, network.size + 1), -1)
    angle[:free], magnitude[loose] = np.arange(free), free + np.arange(len(loose))
    i = np.r_[angle[rows], angle[rows], magnitude[rows], magnitude[rows]]
    j = np.r_[angle[columns], magnitude[columns], angle[columns], magnitude[columns]]
    entries = np.r_[by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag]
    kept = (i >= 0) & (j >= 0)
    jacobian = sparse.csc_matrix((entries[kept], (i[kept], j[kept])), (free + len(loose),) * 2)
    # pandapower applies a bus's voltage dependence to all of its power, an inverter's too.
    arriving = (
        1 + network.current_share.imag * (vm - 1) + network.impedance_share.imag * (vm**2 - 1)
    )
    return inverse_entries(splu(jacobian), magnitude[nodes], float) * arriving[nodes]
