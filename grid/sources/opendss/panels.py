"""What a PVSystem's panels offer, before its rating or a control cuts that off."""

from typing import NamedTuple

from grid.sources.opendss.engine import Engine

_PANEL_KW, _EFFICIENCY = 2, 4
"""OpenDSS's numbers for those variables."""
_ROUNDING = 1e-9
"""Of the rating: the active power that shows while it delivers only reactive power."""


class Panels(NamedTuple):
    rating_kva: float
    most_kw: float
    """By its Pmpp and %Pmpp."""
    cut_in_kw: float
    cut_out_kw: float

    @classmethod
    def of_active(cls, engine: Engine) -> "Panels":
        rating_kva = engine.number("kva")
        return cls(
            rating_kva,
            engine.number("pmpp") * engine.number("%pmpp") / 100,
            *(rating_kva * engine.number(key) / 100 for key in ("%cutin", "%cutout")),
        )

    @property
    def remembers(self) -> bool:
        """Whether it is on or off in some sun can rest on the sun before."""
        return self.cut_in_kw != self.cut_out_kw

    def uncapped_kw(self, engine: Engine, delivered_kw: float) -> float:
        """Of the active PVSystem in the last solution, as if it had no ``most_kw``."""
        variable = engine.dss.CktElement.Variablei
        panel_kw = variable(_PANEL_KW)
        is_on = abs(delivered_kw) > _ROUNDING * self.rating_kva or panel_kw >= max(
            self.cut_in_kw, self.cut_out_kw
        )
        return float(panel_kw * variable(_EFFICIENCY) * is_on)
