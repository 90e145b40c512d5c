"""Pickles of data alone: loading one calls nothing but the makers of arrays and records."""

import dataclasses
import pickle
from typing import IO, Any

_MAKERS = {
    "builtins": {"complex"},
    "numpy": {"dtype", "ndarray", "_reconstruct", "_frombuffer", "scalar"},
    "grid": {"InputError"},
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if name in _MAKERS.get(package, ()):
            return super().find_class(module, name)
        if package == "grid" and name.isidentifier():
            found = super().find_class(module, name)
            if isinstance(found, type) and (
                dataclasses.is_dataclass(found) or issubclass(found, tuple)
            ):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")


def load(file: IO[bytes]) -> Any:
    return _Unpickler(file).load()


def dump(value: object, file: IO[bytes]) -> None:
    pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
    file.flush()
