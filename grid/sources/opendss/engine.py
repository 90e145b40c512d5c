"""An OpenDSS engine, as the jobs in its process see it."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from grid.errors import InputError
from grid.units import HOUR_S

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_WHOLE_MATRIX = 2
_SCREENED = (
    *("loadshape", "tshape", "priceshape", "xycurve", "growthshape", "spectrum"),
    *("generator", "storage", "pvsystem", "capcontrol", "invcontrol"),
)
"""The classes with a property that names a file or a library, or is out of date."""


class Vocabulary(NamedTuple):
    """The engine's own names, in lower case and in its order."""

    commands: list[str]
    options: list[str]
    classes: list[str]
    properties: dict[str, list[str]]
    """Of the classes whose properties are screened."""


class Engine:
    """``dss`` is OpenDSSDirect's interface to a fresh engine, which works in a scratch folder.

    ``at`` is told the place in the script that the engine is about to work on.
    """

    def __init__(self, at: Callable[[str], None]) -> None:
        self.vocabulary = _vocabulary()
        self.dss = _library().NewContext()
        self.run, self._at = self.dss.Text.Command, at
        self.place = ""
        self.defined_at: dict[str, str] = {}
        """The place of each element's ``new``, by its class and name."""

    def work_on(self, place: str) -> None:
        self.place = place
        self._at(place)

    def tell(self, command: str, element: str, rest: str = "") -> None:
        """A command on an element, whose name may hold spaces."""
        self.run(f'{command} "{element}" {rest}')

    def rebuild(self) -> None:
        """Bring each element's matrix up to date."""
        self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def enter_mode(self, mode: str) -> None:
        """A solve is then one step, at the time that `set_time` gives."""
        self.run(f"set mode={mode} number=1 sampleenergymeters=no")
        self.dss.Solution.StepSize(0)

    def set_time(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, HOUR_S)
        self.dss.Solution.Hour(int(hour))
        self.dss.Solution.Seconds(seconds)

    def select(self, element: str) -> None:
        """Make any object the active one, by its class and name."""
        kind, _, name = element.partition(".")
        self.dss.Basic.SetActiveClass(kind)
        self.dss.ActiveClass.Name(name)

    def text(self, name: str) -> str:
        """A property of the active object, in lower case."""
        return str(self.dss.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(self.text(name) or 0)):
                return value
        raise InputError(
            f"{self.dss.Element.Name()} has no usable {name}. Check the properties that it "
            "comes from, such as a pf outside -1 to 1."
        )

    def numbers(self, name: str) -> np.ndarray:
        return np.array(self.text(name).strip("[]()").replace(",", " ").split(), float)

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def properties(self) -> dict[str, str]:
        """All of the active object's."""
        return {key.lower(): self.text(key) for key in self.dss.Element.AllPropertyNames()}

    def answer(self, command: str) -> str:
        """Such as that to "get controlmode"."""
        self.run(command)
        return str(self.dss.Text.Result()).strip()

    def each(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one, and yield its name."""
        place = self.place
        self.dss.Basic.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
            self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if self.dss.CktElement.Enabled():
                self.work_on(self.defined_at.get(f"{kind.lower()}.{name}", place))
                yield name
        self.work_on(place)


def phasors(pairs: Any) -> np.ndarray:
    values = np.ascontiguousarray(pairs)
    return values.ravel() if values.dtype == complex else values.astype(float).view(complex)


def in_words(error: Exception) -> str:
    """One of the engine's errors."""
    return " ".join(str(error.args[-1]).split()).rstrip(".")


def unusable(error: Exception) -> str:
    """Of an error of ours, on values that the engine has let through."""
    return (
        f"what OpenDSS makes of it cannot be used ({error}). Look for a value that is 0, negative "
        "or far too large."
    )


@cache
def _library() -> Any:
    # It imports pandas if it can, which would more than double the time to start.
    sys.modules.setdefault("pandas", None)  # type: ignore[arg-type]
    from opendssdirect import dss

    if sys.modules["pandas"] is None:
        del sys.modules["pandas"]
    for name in _PERMISSIONS:
        getattr(dss.Basic, name)(False)
    return dss


@cache
def _vocabulary() -> Vocabulary:
    dss, properties = _library(), {}
    dss.Text.Command("new circuit.vocabulary")
    for kind in _SCREENED:
        with contextlib.suppress(dss.DSSException):  # it lacks properties, but is made
            dss.Text.Command(f"new {kind}.any")
        dss.Basic.SetActiveClass(kind)
        dss.ActiveClass.First()
        properties[kind] = [name.lower() for name in dss.Element.AllPropertyNames()]
    executive = dss.Executive
    return Vocabulary(
        [executive.Command(k + 1).lower() for k in range(executive.NumCommands())],
        [executive.Option(k + 1).lower() for k in range(executive.NumOptions())],
        [name.lower() for name in dss.Basic.Classes()],
        properties,
    )
