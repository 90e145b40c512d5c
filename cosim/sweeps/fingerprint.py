"""What a case depends on, as a hash that is the same in any process. A pickle's is not."""

import contextlib
import functools
import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agents.registry import BUILT_IN, PluginError, find_agent, load_object
from cosim._version import VERSION
from cosim.scenario.model import as_tables
from cosim.scenario.paths import controls, move_paths
from cosim.sweeps.parcel import Parcel
from grid.sources.pandapower.objects import is_net, net_content

_TRUSTED = {"agents", *sys.stdlib_module_names}


class Fingerprints:
    """Remembers files and large objects, which all the cases of a sweep share."""

    def __init__(self) -> None:
        self._files: dict[Path, str] = {}
        self._objects: dict[int, tuple[Any, str]] = {}

    def of_case(self, tables: dict[str, Any]) -> str:
        """Its keys, the content of its files, and the source of its agents."""
        packed = as_tables(tables)
        move_paths(packed, self._of_file)
        return self.of([packed, [_source(control) for control in controls(tables)], VERSION])

    def _of_file(self, path: Path) -> str:
        if path not in self._files:
            parcel = Parcel()
            self._files[path] = self.of([parcel.add(path), parcel.files]) + path.suffix
        return self._files[path]

    def of(self, value: Any) -> str:
        if isinstance(value, dict) and not is_net(value):
            return _hash(sorted((str(key), self.of(item)) for key, item in value.items()))
        if isinstance(value, list | tuple):
            return _hash([self.of(item) for item in value])
        if isinstance(value, str | bytes | int | float | None):
            return _hash(value)
        if id(value) not in self._objects:
            self._objects[id(value)] = value, "itself"
            self._objects[id(value)] = value, self.of(_content(value))
        return self._objects[id(value)][1]


def _hash(value: Any) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else repr(value).encode()).hexdigest()


def _content(value: Any) -> Any:
    if is_net(value):
        return net_content(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.to_csv()
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        numbers = [item for item in named if isinstance(item, int | float | str)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, numbers]
    if inspect.iscode(value):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.split(".")[0] not in _TRUSTED]
        members = [item for base in own for item in vars(base).items()]
        return [
            value.__qualname__,
            [m for m in members if inspect.isfunction(m[1]) or m[0][0] != "_"],
        ]
    return (
        [type(value), getattr(value, "__dict__", None)] if " at 0x" in repr(value) else repr(value)
    )


def _source(control: dict[str, Any]) -> list[bytes]:
    """The modules of agents and curves that are named rather than given as files."""
    sources = []
    for key, find in (("agent", find_agent), ("curve", load_object)):
        name = control.get(key)
        if isinstance(name, str) and name not in BUILT_IN and ".py:" not in name:
            with contextlib.suppress(PluginError, OSError, TypeError):
                sources.append(Path(inspect.getfile(find(name))).read_bytes())
    return sources
