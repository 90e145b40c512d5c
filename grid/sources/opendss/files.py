"""The files that a script names, found as Windows would find them."""

import os
from pathlib import Path, PureWindowsPath

from grid.errors import InputError, suggestion
from grid.sheets.text import read_bytes, read_text


def is_opendss(source: object) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".dss"


def find_file(name: str, folder: Path, endings: tuple[str, ...] = ("",)) -> Path:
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
    """A code page that we cannot tell changes comments and names, and no number."""
    try:
        return read_text(path)
    except InputError:
        data = read_bytes(path)
        if b"\0" in data:
            raise
        return data.decode("latin-1").replace("\r\n", "\n").replace("\r", "\n")
