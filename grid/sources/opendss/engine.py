"""An OpenDSS engine of our own, which leaves the process and any other engine as they were."""

import contextlib
import math
import tempfile
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from grid.errors import InputError

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
"""They hold for every engine in the process."""
_WHOLE_MATRIX = 2
_lock = threading.Lock()


class Vocabulary(NamedTuple):
    """The engine's own names, in lower case and in its order."""

    commands: list[str]
    options: list[str]
    properties: dict[str, list[str]]
    """Of the classes that can name a file."""


_NAMING_FILES = (
    *("loadshape", "tshape", "priceshape", "xycurve", "growthshape", "spectrum"),
    *("generator", "storage", "pvsystem", "capcontrol"),
)


class Engine:
    """``dss`` is OpenDSSDirect's interface. Whatever it writes goes to ``scratch``."""

    def __init__(self, dss: Any, scratch: Path) -> None:
        self.dss, self.scratch = dss, scratch
        self.run = dss.Text.Command
        self.vocabulary = _vocabulary(dss)
        self.run("clear")
        self.run("set defaultbasefrequency=60")

    def tell(self, command: str, element: str, rest: str = "") -> None:
        """A command on an element, whose name may hold spaces."""
        self.run(f'{command} "{element}" {rest}')

    def rebuild(self) -> None:
        """Bring each element's matrix up to date."""
        self.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def text(self, name: str) -> str:
        """A property of the active element, in lower case."""
        return str(self.dss.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(self.text(name) or 0)):
                return value
        raise InputError(
            f"{self.dss.CktElement.Name()} has no usable {name}. Check the properties that it "
            "comes from, such as a pf outside -1 to 1."
        )

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def ask(self, what: str) -> str:
        """A property of any object, as "tshape.warm.temp"; or with "get", an option."""
        self.run(what if what.startswith("get ") else f'? "{what}"')
        return str(self.dss.Text.Result()).strip()

    def numbers(self, what: str) -> np.ndarray:
        return np.array(self.ask(what).strip("[]()").replace(",", " ").split(), float)

    def each(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class the active one, and yield its name."""
        self.dss.Basic.SetActiveClass(kind)
        for name in self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else ():
            self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
            if self.dss.CktElement.Enabled():
                yield name


def phasors(pairs: Any) -> np.ndarray:
    values = np.ascontiguousarray(pairs)
    return values.ravel() if values.dtype == complex else values.astype(float).view(complex)


@contextlib.contextmanager
def opened() -> Iterator[Engine]:
    from opendssdirect import dss as shared

    with _lock, tempfile.TemporaryDirectory(prefix="cosim-") as scratch:
        before = {name: getattr(shared.Basic, name)() for name in _PERMISSIONS}
        for name in _PERMISSIONS:
            getattr(shared.Basic, name)(False)
        try:
            dss = _own_context()
            dss.Basic.DataPath(scratch)
            try:
                yield Engine(dss, Path(scratch))
            finally:
                dss.Text.Command("clear")
        finally:
            for name, allowed in before.items():
                getattr(shared.Basic, name)(allowed)


@cache
def _own_context() -> Any:
    from opendssdirect import dss as shared

    return shared.NewContext()


@cache
def _vocabulary(dss: Any) -> Vocabulary:
    executive, properties = dss.Executive, {}
    dss.Text.Command("new circuit.vocabulary")
    for kind in _NAMING_FILES:
        with contextlib.suppress(dss.DSSException):  # it lacks properties, but is made
            dss.Text.Command(f"new {kind}.any")
        dss.Basic.SetActiveClass(kind)
        dss.ActiveClass.First()
        properties[kind] = [name.lower() for name in dss.Element.AllPropertyNames()]
    return Vocabulary(
        [executive.Command(k + 1).lower() for k in range(executive.NumCommands())],
        [executive.Option(k + 1).lower() for k in range(executive.NumOptions())],
        properties,
    )
