"""Plug-ins that are plain files, with the modules of their own that they import.

Python keeps one module per name, so one folder's ``helper.py`` would answer for every other's.
Each folder is therefore imported as a package of its own, and anew once a file in it changes.
"""

import builtins
import hashlib
import importlib.util
import re
import sys
import threading
import types
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

_PREFIX = "_cosim_plugin_"
_OURS = ("agents", "cosim", "grid")
_folders: dict[str, "_Folder"] = {}
_importing = threading.RLock()


def import_file(path: Path) -> types.ModuleType:
    """As it stands now, and under a name that can shadow no other module."""
    with _importing:
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)
        package = _PREFIX + _digest(path.parent)
        for name, folder in list(_folders.items()):
            if not folder.path.is_dir() or (name == package and folder.has_changed()):
                _folders.pop(name).forget()
        if package not in _folders:
            _folders[package] = _Folder(package, path.parent)
        return _folders[package].run(path)


def as_written(message: str) -> str:
    """With modules under the names that the user knows."""
    return re.sub(rf"{_PREFIX}\w+\.", "", message)


def is_library(name: str) -> bool:
    """Whether a top-level name is Python's, ours or an installed package's. Those come first."""
    if name in sys.stdlib_module_names or name in _OURS:
        return True
    installed = [entry for entry in sys.path if Path(entry).name.endswith("-packages")]
    return PathFinder.find_spec(name, installed) is not None


def _digest(path: Path) -> str:
    return hashlib.sha256(bytes(path)).hexdigest()[:16]


class _Folder:
    def __init__(self, package: str, path: Path) -> None:
        self.package, self.path = package, path
        self.sources: dict[Path, bytes] = {}
        self.builtins = vars(builtins) | {"__import__": self._import}
        self._is_own: dict[str, bool] = {}
        self._added_to_path = str(path) not in sys.path
        if self._added_to_path:
            sys.path.append(str(path))  # last, for what is imported by other means than `import`
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = [str(path)]
        importlib.invalidate_caches()

    def run(self, file: Path) -> types.ModuleType:
        name = f"{self.package}.file_{_digest(file)}"
        if name not in sys.modules:
            loader = _Loader(name, str(file))
            spec = importlib.util.spec_from_file_location(name, file, loader=loader)
            assert spec is not None
            sys.modules[name] = importlib.util.module_from_spec(spec)
            try:
                loader.exec_module(sys.modules[name])
            except BaseException:
                _folders.pop(self.package).forget()
                raise
        return sys.modules[name]

    def has_changed(self) -> bool:
        try:
            return any(file.read_bytes() != source for file, source in self.sources.items())
        except OSError:
            return True

    def forget(self) -> None:
        for name in [name for name in list(sys.modules) if name.startswith(self.package)]:
            del sys.modules[name]
        if self._added_to_path and str(self.path) in sys.path:
            sys.path.remove(str(self.path))

    def places(self) -> list[str]:
        """The folder, and any inside it that the plug-in has put on the path."""
        inside = (entry for entry in sys.path if Path(entry).resolve().is_relative_to(self.path))
        return [str(self.path), *inside]

    def _owns(self, name: str) -> bool:
        """A module that the user's program has itself imported stays shared with it."""
        if name not in self._is_own:
            if is_library(name) or not (spec := PathFinder.find_spec(name, self.places())):
                return False
            imported = getattr(sys.modules.get(name), "__file__", None)
            is_shared = imported and spec.origin and Path(imported).resolve() == Path(spec.origin)
            # A mere folder of data must not hide a package of its name further down the path.
            has_code = spec.origin or any(
                any(Path(place).rglob("*.py")) for place in spec.submodule_search_locations or ()
            )
            self._is_own[name] = bool(has_code) and not is_shared
        return self._is_own[name]

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> types.ModuleType:
        top = name.partition(".")[0]
        if level or not self._owns(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


class _Loader(SourceFileLoader):
    """From the source: cached bytecode misses an edit of equal size within the same second."""

    def exec_module(self, module: types.ModuleType) -> None:
        folder, file = _folders[self.name.partition(".")[0]], Path(self.path)
        source = folder.sources[file] = file.read_bytes()
        vars(module)["__builtins__"] = folder.builtins
        exec(compile(source, self.path, "exec"), vars(module))


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        package, _, within = name.partition(".")
        if package not in _folders or not within:
            return None
        spec = PathFinder.find_spec(name, path if "." in within else _folders[package].places())
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec
