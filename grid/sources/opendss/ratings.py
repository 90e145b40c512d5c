"""Which ratings a script gives. OpenDSS makes one up where it gives none."""

import json
from functools import cache

from grid.sources.opendss.engine import Engine

MADE_UP_AMPERES, MADE_UP_KVA = 400.0, 1000.0
_GIVE_A_TRANSFORMERS = {"kva", "xfmrcode", "normamps", "normhkva", "like"}
_FROM_LINE_CODE = ["ratings", "normamps", "emergamps"]
"""What a line code writes to a line, in this order."""


class Ratings:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._is_rated_code = cache(lambda name: "normamps" in self._written(f"linecode.{name}"))

    def amperes(self, kind: str, name: str) -> float:
        """Of the active line or transformer at its first terminal, or 0. It stays active."""
        engine, element = self._engine, f"{kind}.{name}"
        amperes = engine.dss.CktElement.NormalAmps()
        if kind == "line":
            is_given = amperes != MADE_UP_AMPERES or self._is_rated_line(element)
        else:
            is_given = engine.numbers("kvas")[0] != MADE_UP_KVA or bool(
                _GIVE_A_TRANSFORMERS & set(self._written(element))
            )
        engine.select(element)
        return float(amperes * is_given)

    def _is_rated_line(self, line: str) -> bool:
        code, written = self._engine.text("linecode"), self._written(line)
        if not code:
            return "normamps" in written
        return [key for key in written if key in _FROM_LINE_CODE] != _FROM_LINE_CODE or (
            self._is_rated_code(code)
        )

    def _written(self, element: str) -> list[str]:
        """The properties that were set, in the order in which that was last done."""
        self._engine.select(element)
        return [key.lower() for key in json.loads(self._engine.dss.Element.ToJSON(0))]
