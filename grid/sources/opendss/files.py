"""The files that a script names, found as Windows would find them, and noted as they were."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from grid import limits
from grid.errors import InputError, suggestion
from grid.sheets.text import read_bytes, read_text

_HEAD_BYTES = 200_000
_MASTERS_LINE = re.compile(
    rb"""(?im)^\W{0,9}(new[ \t]+(object *= *)?["']?circuit\.|(redirect|compile)[ \t]+\S)"""
)
_NUL_SHARE = 0.02
"""With more NUL bytes among its characters, a file is no text."""


def is_opendss(source: object) -> bool:
    """By its ending, or else by a line that only a master file has."""
    if not isinstance(source, str | Path):
        return False
    path = Path(source)
    if path.suffix.lower() == ".dss":
        return True
    with contextlib.suppress(OSError, ValueError):
        if path.suffix.lower() not in (".py", ".m") and path.is_file():
            with path.open("rb") as file:
                return bool(_MASTERS_LINE.search(file.read(_HEAD_BYTES).replace(b"\0", b"")))
    return False


class Lookup(NamedTuple):
    """A search for a file, and its outcome. Paths count from the master's folder."""

    name: str
    folder: str
    endings: tuple[str, ...]
    """Empty if it is a folder that was looked for."""
    found: str = ""
    digest: str = ""

    def done(self, root: Path) -> "Lookup":
        """With the outcome that it has now."""
        folder, missed = _under(root, self.folder), self._replace(found="", digest="")
        if not self.endings:
            return missed._replace(found=self.name * os.path.isdir(folder / self.name))  # noqa: PTH112
        try:
            path = _find_file(self.name, folder, self.endings)
            limits.check_bytes(path, path.stat().st_size, limits.WHOLE_FILE_BYTES)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except (InputError, OSError):
            return missed
        return self._replace(found=_from(root, path), digest=digest)


def are_unchanged(lookups: Iterable[Lookup], root: Path) -> bool:
    return all(lookup.done(root) == lookup for lookup in lookups)


def found_files(lookups: Iterable[Lookup], root: Path) -> list[Path]:
    return list(dict.fromkeys(_under(root, each.found) for each in lookups if each.digest))


class Finder:
    """Every search is told to ``note``, before the file is read."""

    def __init__(self, root: Path, note: Callable[[Lookup], None]) -> None:
        self._root, self._note, self._noted = root, note, set[Lookup]()

    def _look(self, name: str, folder: Path, endings: tuple[str, ...]) -> None:
        if (lookup := Lookup(name, _from(self._root, folder), endings)) not in self._noted:
            self._noted.add(lookup)
            self._note(lookup.done(self._root))

    def file(self, name: str, folder: Path, endings: tuple[str, ...] = ("",)) -> Path:
        self._look(name, folder, endings)
        return _find_file(name, folder, endings)

    def folder(self, name: str, folder: Path) -> Path:
        """One from another machine leaves the files where they are: beside the script."""
        self._look(name := name.replace("\\", "/"), folder, ())
        return _under(folder, name) if os.path.isdir(folder / name) else folder  # noqa: PTH112


def _under(root: Path, name: str) -> Path:
    return Path(os.path.normpath(root / name))


def _from(root: Path, path: Path) -> str:
    try:
        return os.path.relpath(path, root)
    except ValueError:  # it is on another drive
        return str(path)


def _find_file(name: str, folder: Path, endings: tuple[str, ...]) -> Path:
    """In any letter case and with either slash.

    An absolute path from another machine is looked for under ``folder``, by its last parts.
    """
    written = PureWindowsPath(name.strip())
    parts = written.parts[1:] if written.anchor else written.parts
    tries = [(folder, parts)]
    if written.anchor:
        tries = [(Path(written.anchor.replace("\\", "/")), parts)]
        tries += [(folder, parts[k:]) for k in range(len(parts))]
    for start, rest in tries if parts else ():
        for ending in endings:
            if found := _in_any_case(start, (*rest[:-1], rest[-1] + ending)):
                return found
    beside = [path.name for path in folder.iterdir()]
    raise InputError(f'there is no file "{name}" in {folder}. {suggestion(written.name, beside)}')


def _in_any_case(path: Path, parts: tuple[str, ...]) -> Path | None:
    try:
        for part in parts:
            alike = [path / part]
            if not alike[0].exists():
                alike = [p for p in path.iterdir() if p.name.casefold() == part.casefold()]
            if len(alike) > 1:
                names = " and ".join(sorted(p.name for p in alike))
                raise InputError(f'"{part}" could be {names}. Write it in the same letter case.')
            (path,) = alike
        return Path(os.path.normpath(path)) if path.is_file() else None
    except (OSError, ValueError):
        return None


def script_text(path: Path) -> str:
    """A code page that we cannot tell changes comments and names, and no number.

    A stray NUL byte is a blank.
    """
    try:
        return read_text(path)
    except InputError:
        data = read_bytes(path, limits.WHOLE_FILE_BYTES).rstrip(b"\0\x1a")
        if data.count(0) > max(_NUL_SHARE * len(data), data.count(b"\n") + 1):
            raise
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")
