"""RegControl and CapControl as the script has them."""

from typing import NamedTuple

import numpy as np

from grid.sources.opendss.engine import Engine
from grid.sources.opendss.matrices import CircuitReader


class Written(NamedTuple):
    kind: str
    name: str
    properties: dict[str, str]
    points: np.ndarray
    """Of its own terminal, which lies at a regulator's remote bus."""

    def number(self, key: str) -> float:
        return float(self.properties[key] or 0)

    def flag(self, key: str) -> bool:
        return self.properties[key].startswith(("y", "t"))


def written_controls(engine: Engine, circuit: CircuitReader) -> list[Written]:
    found = []
    for kind in ("regcontrol", "capcontrol"):
        for name in engine.each(kind):
            properties = engine.properties()
            points = circuit.points()[0] if properties.get("bus") else np.zeros(0, int)
            if kind == "capcontrol":
                engine.select(f"capacitor.{properties['capacitor']}")
                properties["conn"] = engine.text("conn")
                properties["kvar"] = str(engine.numbers("kvar").sum())
            found.append(Written(kind, name, properties, points))
    return found
