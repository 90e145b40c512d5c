"""How the package's names are found."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def on_first_use(package: str, **homes: str) -> Callable[[str], Any]:
    """A module ``__getattr__`` that imports each name from its home when it is asked for."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return find


def check_not_shadowed() -> None:
    """Explain it if someone else's ``agents`` or ``grid`` would be imported in place of ours."""
    for name in ("agents", "grid"):
        spec = sys.modules[name].__spec__ if name in sys.modules else find_spec(name)
        if spec is None or (spec.origin and Path(spec.origin).resolve().parent == ROOT / name):
            continue
        theirs = spec.origin or next(iter(spec.submodule_search_locations or ()), name)
        raise ImportError(
            f'{theirs} hides the package "{name}" of voltvar-cosim. Rename it (to my_{name}, say), '
            "or, if another library owns it, give voltvar-cosim a virtual environment of its own."
        )
