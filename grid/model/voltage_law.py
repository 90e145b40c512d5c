"""How the power of a load or generator depends on the voltage across it."""

import math
from typing import NamedTuple

Polynomial = tuple[float, float, float]
"""c₀ + c₁ v + c₂ v²: the shares of constant power, current and impedance."""

POWER: Polynomial = (1.0, 0.0, 0.0)
CURRENT: Polynomial = (0.0, 1.0, 0.0)
IMPEDANCE: Polynomial = (0.0, 0.0, 1.0)
NORMAL_BAND = 2


class VoltageLaw(NamedTuple):
    """P and Q over their nominal values, as functions of v over the rated voltage.

    Three ``edges_pu`` part four bands of v, and each band has a polynomial for P and one for Q.
    In `NORMAL_BAND`, c₀ is multiplied by v to the ``exponents``. Under ``dropout_pu``, the
    element fades out.
    """

    p: tuple[Polynomial, ...] = (POWER,) * 4
    q: tuple[Polynomial, ...] = (POWER,) * 4
    edges_pu: tuple[float, float, float] = (0.0, 0.0, math.inf)
    exponents: tuple[float, float] = (0.0, 0.0)
    dropout_pu: float = 0.0


CONSTANT_POWER = VoltageLaw()


def at_any_voltage(p: Polynomial, q: Polynomial) -> VoltageLaw:
    return VoltageLaw((p,) * 4, (q,) * 4)
