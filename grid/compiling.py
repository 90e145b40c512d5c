"""How the inner loops are compiled, and kept for the next run."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_versions: dict[str, str] = {}
_foreign: dict[str, list[str]] = {}


def compiled(function: F) -> F:
    """For a loop that allocates nothing, and so need not count references to its arrays."""
    return _compile(function, _nrt=False)


def allocating(function: F) -> F:
    return _compile(function)


def unchecked(function: F) -> F:
    """For more calls with arguments like the last one's. Telling their types can take longer than a
    tick, and is needless while the function has only ever seen one kind.
    """
    versions = list(getattr(function, "overloads", {}).values())
    return cast(F, versions[0].entry_point) if len(versions) == 1 else function


def also_reads(module: str, *functions: Callable[..., Any]) -> None:
    """Note that a module's compiled code holds these plain functions, from other files."""
    files = sorted({function.__code__.co_filename for function in functions})
    _foreign[module] = [_digest(file) for file in files]


def _compile(function: F, **options: Any) -> F:
    # numba's cache notices a change in a function's own file only, not in one that it calls.
    called = {_home(item) for item in function.__globals__.values()}
    own = function.__module__
    others = sorted(_versions[name] for name in called - {own} if name in _versions)
    _versions[own] = _digest(function.__code__.co_filename, *others, *_foreign.get(own, ()))
    function.__qualname__ += f"_{_versions[own]}"
    dispatcher = njit(**_OPTIONS, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write: compile on every start
        dispatcher.enable_caching()
    return cast(F, dispatcher)


def _home(item: object) -> str:
    return item.__name__ if inspect.ismodule(item) else getattr(item, "__module__", "")


@cache
def _digest(file: str, *others: str) -> str:
    return hashlib.sha256(Path(file).read_bytes() + "".join(others).encode()).hexdigest()[:8]
