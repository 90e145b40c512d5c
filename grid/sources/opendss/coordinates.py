"""A file of the buses' coordinates."""

import contextlib
import math

from grid.sources.opendss.syntax import parameters, statements


def read_coordinates(text: str, swapped: bool) -> dict[str, tuple[float, float]]:
    """Parted as OpenDSS parts them, or by semicolons or tabs, with decimal commas."""
    found = {}
    for _, line in statements(text):
        if ";" in line or (line.count("\t") > 1 and ",\t" not in line):
            line = line.replace(",", ".").replace(";", " ")
        with contextlib.suppress(ValueError):  # a title or a comment
            bus, *place = (part.value for part in parameters(line)[:3])
            x, y = map(float, place)
            if math.isfinite(x + y):
                found[bus.lower()] = (y, x) if swapped else (x, y)
    return found
