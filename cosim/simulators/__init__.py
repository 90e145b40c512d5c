"""Our two mosaik simulators, for use in a ``mosaik.World`` of your own."""

from typing import TYPE_CHECKING

from cosim._imports import on_first_use

if TYPE_CHECKING:
    from cosim.simulators.grid import GridSimulator
    from cosim.tick.inverter_simulator import InverterSimulator

__all__ = ["GridSimulator", "InverterSimulator"]

__getattr__ = on_first_use(
    __name__,
    GridSimulator="cosim.simulators.grid",
    InverterSimulator="cosim.tick.inverter_simulator",
)
