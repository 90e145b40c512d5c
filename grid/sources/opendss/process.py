"""OpenDSS's engine in a process of its own, since a script can crash it, hang it or fill it.

One process stays warm. It has a scratch folder, and ends when this one does.
"""

import atexit
import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import psutil

from grid import limits
from grid.errors import InputError
from grid.sources.opendss import plain, worker
from grid.sources.opendss.files import Lookup

T = TypeVar("T")
_WATCH_EVERY_S = 0.1
_WARM_BYTES = 300_000_000
"""A process that has grown beyond this is not kept."""
_ERRORS_FILE = "errors"
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class _CrashError(InputError):
    """The process ended by itself."""


class _Process:
    def __init__(self) -> None:
        self.scratch, self.jobs = Path(tempfile.mkdtemp(prefix="cosim-")), 0
        (self.scratch / worker.PLACE_FILE).write_bytes(b" " * worker.PLACE_BYTES)
        paths = os.pathsep.join(str(Path(path).absolute()) for path in sys.path)
        with (self.scratch / _ERRORS_FILE).open("wb") as errors:
            self.child = subprocess.Popen(
                [sys.executable, "-P", "-m", worker.__name__, str(limits.ENGINE_BYTES)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd=self.scratch,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": paths},
            )

    def ask(self, request: bytes, lookups: list[Lookup]) -> Any:
        self.jobs += 1
        answers: list[Any] = []
        talk = threading.Thread(target=self._talk, args=(request, lookups, answers), daemon=True)
        talk.start()
        self._watch(talk)
        if not answers:
            raise _CrashError(self._last_words())
        return answers[0]

    def _talk(self, request: bytes, lookups: list[Lookup], answers: list[Any]) -> None:
        assert self.child.stdin and self.child.stdout
        with contextlib.suppress(OSError, ValueError, EOFError, pickle.UnpicklingError):
            plain.dump(request, self.child.stdin)
            while isinstance(message := plain.load(self.child.stdout), Lookup):
                lookups.append(message)
            answers.append(message)

    def _watch(self, talk: threading.Thread) -> None:
        """Until it has answered or died. Raises if it passes a limit."""
        started_s, last_place, arrived_s = time.monotonic(), None, 0.0
        talk.join(_WATCH_EVERY_S)
        while talk.is_alive():
            place, (worked_s, size) = self._place(), self._use()
            if place != last_place:
                last_place, arrived_s = place, worked_s
            if size > limits.ENGINE_BYTES:
                raise InputError(
                    f"{place}: OpenDSS takes more than its {limits.ENGINE_BYTES / 1e9:g} GB of "
                    f"memory. {worker.TOO_LARGE}"
                )
            is_stuck = place and worked_s - arrived_s > limits.ENGINE_LINE_S
            if is_stuck or time.monotonic() - started_s > limits.ENGINE_S:
                limit_s = limits.ENGINE_LINE_S if is_stuck else limits.ENGINE_S
                raise InputError(
                    f"{place}: OpenDSS has not finished after {limit_s:g} s. Lower maxiterations "
                    "and maxcontroliter, or take out what the feeder does not need."
                )
            talk.join(_WATCH_EVERY_S)

    def _use(self) -> tuple[float, int]:
        """Processor time and memory. On Windows, our child may only be the launcher of Python."""
        with contextlib.suppress(psutil.Error):
            own = psutil.Process(self.child.pid)
            own = [own, *(own.children() if sys.platform == "win32" else ())][-1]
            return sum(own.cpu_times()[:2]), own.memory_info().rss
        return 0.0, 0

    @property
    def is_worn(self) -> bool:
        return self._use()[1] > _WARM_BYTES

    def _read(self, name: str) -> str:
        with contextlib.suppress(OSError):
            return (self.scratch / name).read_text("utf-8", "replace").strip()
        return ""

    def _place(self) -> str:
        return self._read(worker.PLACE_FILE)

    def _last_words(self) -> str:
        if place := self._place():
            return (
                f"{place}: OpenDSS crashed, or ran out of memory. {worker.TOO_LARGE} If there is "
                "none, put ! before the lines that lead up to it, in turn, to find the cause."
            )
        cause = self._read(_ERRORS_FILE).rpartition("\n")[2] or "no message"
        return f"OpenDSS does not start ({cause}). Install opendssdirect.py again."

    def end(self) -> None:
        self.child.kill()
        self.child.wait()
        for pipe in filter(None, (self.child.stdin, self.child.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()
        shutil.rmtree(self.scratch, ignore_errors=True)


_warm: _Process | None = None
_lock = threading.Lock()


def run_job(job: Callable[..., T], master: Path, arguments: tuple, lookups: list[Lookup]) -> T:
    """``job(script, *arguments)``, once a fresh engine has run the script.

    The job is a function of a module that is quick to import, and returns plain data. ``lookups``
    gets the script's searches for files, even if it fails.
    """
    global _warm
    request = pickle.dumps((job, master, arguments))
    with _lock:
        while True:
            process = _warm = _warm or _Process()
            try:
                answer = process.ask(request, lookups)
                break
            except BaseException as error:
                stop()
                # An earlier script may have done the damage, so only a fresh process counts.
                if not isinstance(error, _CrashError) or process.jobs == 1:
                    raise
                lookups.clear()
        if process.is_worn:
            stop()
    if isinstance(answer, InputError):
        raise answer
    return cast(T, answer)


@atexit.register
def stop() -> None:
    global _warm
    process, _warm = _warm, None
    if process:
        process.end()


def _disown() -> None:
    """A fork must neither talk to its parent's engine nor keep it alive."""
    global _warm, _lock
    if _warm:
        with Path(os.devnull).open("r+b") as nothing:
            for pipe in filter(None, (_warm.child.stdin, _warm.child.stdout)):
                os.dup2(nothing.fileno(), pipe.fileno(), inheritable=False)
        _warm.child.returncode = 0
    _warm, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
