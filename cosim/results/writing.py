"""What any folder of ours needs: one writer at a time, and files that appear whole."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import locket

from cosim.errors import RunError, ScenarioError

LOCK = ".cosim-lock"
"""The system frees it when its process ends, however that is. The empty file stays."""
_DRAFT = ".draft-"
_NO_LOCKS_HERE = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def contents(folder: Path) -> set[str]:
    """The names in a folder, without our lock and our half-written files."""
    if folder.exists() and not folder.is_dir():
        raise ScenarioError(f"{folder} is a file. Name a folder for the result.")
    return {path.name for path in folder.glob("*") if not path.name.startswith((LOCK, _DRAFT))}


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder, and keep every other run, sweep and design out of it."""
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(locket.lock_file(str(folder.resolve() / LOCK), timeout=0))
        except locket.LockError:
            raise ScenarioError(
                f"Another run is writing to {folder}. Wait for it to end, or name another folder."
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS_HERE:
                raise ScenarioError(
                    f"{folder} cannot be written ({error}). Name another folder."
                ) from None
        yield


@contextmanager
def whole(path: Path) -> Iterator[Path]:
    """A draft to write to, which then takes the file's place in one step."""
    draft = path.with_name(_DRAFT + path.name)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def not_written(folder: Path, error: OSError, then: str) -> RunError:
    return RunError(f"{folder} cannot be written ({error}). Free some space, and {then}.")
