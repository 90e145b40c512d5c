"""The engine's answers, kept on disk so that unchanged files are not parsed again.

An answer counts only for the same job and code, and while each of the script's searches for a
file still finds the same content, or still finds nothing. It does not matter where the files lie.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar, cast

from grid import limits
from grid.sources.opendss import plain, process
from grid.sources.opendss.files import Lookup, are_unchanged

T = TypeVar("T")
_LIBRARIES = ("opendssdirect.py", "dss-python", "dss-python-backend", "numpy")
_MOST_FILES = 500
_PRIVATE = 0o700
_ENDING = ".reading"


def ask(
    job: Callable[..., T], master: Path, *arguments: object, lookups: list[Lookup] | None = None
) -> T:
    """As `process.run_job`, from an earlier time if possible."""
    lookups = [] if lookups is None else lookups
    folder, own = _folder(), Lookup(master.name, ".", ("",)).done(master.parent)
    code = _code_digest(job.__module__.partition(".")[0])
    key = _digest(pickle.dumps((job, arguments, own, code)))
    for path in folder.glob(f"{key}-*{_ENDING}") if folder else ():
        if found := _load(path, master.parent):
            lookups += found[0]
            return cast(T, found[1])
    answer = process.run_job(job, master, arguments, lookups)
    if folder and are_unchanged(lookups, master.parent):
        with contextlib.suppress(OSError):  # a full disk only costs time
            _save(folder / f"{key}-{_digest(repr(lookups).encode())}{_ENDING}", lookups, answer)
            _trim(folder)
    return answer


def _folder() -> Path | None:
    """None if it cannot be made, or others can write to it."""
    with contextlib.suppress(OSError, RuntimeError):
        caches = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
        home = os.environ.get("COSIM_CACHE") or Path(caches or Path.home() / ".cache", "cosim")
        folder = Path(home, "opendss").absolute()
        folder.mkdir(_PRIVATE, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform == "win32" or (status.st_uid, status.st_mode & 0o77) == (os.getuid(), 0):
            return folder
    return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


@cache
def _code_digest(package: str) -> str:
    """Of our own source, that of a job's package, and the engine's version."""
    homes = {Path(sys.modules[name].__file__ or "").parent for name in ("grid", package)}
    sources = sorted(path for home in homes for path in home.rglob("*.py"))
    versions = repr([sys.version, *map(version, _LIBRARIES)]).encode()
    return _digest(b"".join(map(Path.read_bytes, sources)) + versions)


def _load(path: Path, root: Path) -> tuple[list[Lookup], Any] | None:
    """None if it is stale or damaged."""
    with contextlib.suppress(Exception), path.open("rb") as file:
        seal = file.read(hashlib.sha256().digest_size)
        if are_unchanged(lookups := plain.load(file), root):
            start = file.tell()
            file.seek(len(seal))
            if hashlib.file_digest(file, "sha256").digest() == seal:
                file.seek(start)
                with contextlib.suppress(OSError):
                    os.utime(path)
                return lookups, plain.load(file)
    return None


def _save(path: Path, lookups: list[Lookup], answer: object) -> None:
    """The digest of the rest, the lookups and the answer. It appears whole or not at all."""
    parts = [pickle.dumps(part, pickle.HIGHEST_PROTOCOL) for part in (lookups, answer)]
    seal = hashlib.sha256()
    for part in parts:
        seal.update(part)
    if sum(map(len, parts)) <= limits.KEPT_BYTES:
        with tempfile.NamedTemporaryFile(suffix=_ENDING, dir=path.parent, delete=False) as file:
            file.writelines([seal.digest(), *parts])
        Path(file.name).replace(path)


def _trim(folder: Path) -> None:
    """Those that were used last stay."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{_ENDING}")]
    total = 0
    for count, (status, path) in enumerate(sorted(entries, key=lambda e: -e[0].st_mtime_ns), 1):
        total += status.st_size
        if total > limits.KEPT_BYTES or count > _MOST_FILES:
            path.unlink(missing_ok=True)
