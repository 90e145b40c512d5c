"""What runs in the engine's process: one job after another, until standard input closes."""

import contextlib
import gc
import mmap
import os
import pickle
import queue
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from grid.errors import InputError
from grid.sources.opendss import plain
from grid.sources.opendss.engine import Engine, in_words, unusable
from grid.sources.opendss.files import Finder
from grid.sources.opendss.script import Script

PLACE_FILE, PLACE_BYTES = "place", 1024
"""It tells where in the script the engine is, and so outlasts a crash."""
TOO_LARGE = "Look there for a count that is far too large, such as npts or phases."
_NEW_CIRCUIT = (
    "It needs a line such as: New Circuit.mine basekv=12.47. Name the feeder's master file."
)


def main(memory_bytes: int) -> None:
    """The working folder is the scratch folder, and goes when the process does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when this ends
    _limit(memory_bytes)
    # On descriptors of their own: the engine prints, and Windows stalls the loading of a library
    # while standard input is read.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for standard in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), standard)
    scratch, jobs = Path.cwd(), queue.SimpleQueue[bytes]()
    with (scratch / PLACE_FILE).open("r+b") as file:
        place = mmap.mmap(file.fileno(), PLACE_BYTES)
    listener = threading.Thread(target=_listen, args=(requests, jobs, scratch), daemon=True)
    listener.start()

    def at(text: str) -> None:
        place[:] = text.encode(errors="replace")[:PLACE_BYTES].ljust(PLACE_BYTES)

    gc.freeze()
    while True:
        engine = Engine(at)
        try:
            _serve(engine, jobs.get(), answers)
        except BrokenPipeError:
            listener.join()
        engine.run("clear")
        for path in scratch.iterdir():
            with contextlib.suppress(OSError):
                if path.name != PLACE_FILE:
                    path.unlink()


def _limit(memory_bytes: int) -> None:
    """Where the system has no such limits, the parent's watch stands in."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory_bytes, memory_bytes))


def _listen(requests: IO[bytes], jobs: queue.SimpleQueue[bytes], scratch: Path) -> None:
    """The requests end when the parent is gone, however it went. That ends even a hang."""
    with contextlib.suppress(Exception):
        while True:
            jobs.put(pickle.load(requests))
    with contextlib.suppress(OSError):
        os.chdir(scratch.parent)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


def _serve(engine: Engine, request: bytes, answers: IO[bytes]) -> None:
    """Each search for a file is sent as it is made, and then the answer or the error."""
    job, master, arguments = pickle.loads(request)
    script = Script(engine, Finder(master.parent, lambda lookup: plain.dump(lookup, answers)))
    try:
        answer = _answer(script, job, master, arguments)
    except Exception as error:
        answer = InputError(f"{engine.place or master.name}: {_explained(error, engine)}")
    plain.dump(answer, answers)


def _answer(script: Script, job: Callable[..., Any], master: Path, arguments: tuple) -> Any:
    script.run_master(master)
    if not script.engine.dss.Basic.NumCircuits():
        raise InputError(f"it defines no circuit. {_NEW_CIRCUIT}")
    try:
        return job(script, *arguments)
    except InputError as error:  # it is about an element, which later lines may have changed
        place, script.engine.place = script.engine.place, master.name
        defined = f" It is defined in {place}." * (place != master.name)
        raise InputError(f"{error}{defined}") from None


def _explained(error: Exception, engine: Engine) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"OpenDSS runs out of memory. {TOO_LARGE}"
    if isinstance(error, engine.dss.DSSException):
        return f"OpenDSS cannot build it: {in_words(error)}. Mend that."
    return unusable(error)


if __name__ == "__main__":
    main(int(sys.argv[1]))
