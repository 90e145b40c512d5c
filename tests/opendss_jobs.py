"""Jobs for the engine's process, which imports nothing else of the tests."""

import os
import sys
from pathlib import Path


def introduce(script):
    options = [script.engine.answer(f"get {own}") for own in ("earthmodel", "defaultbasefrequency")]
    return {
        "pid": os.getpid(),
        "folder": str(Path.cwd()),
        "modules": list(sys.modules),
        "options": options,
    }


def crash_at_a_load(script):
    next(script.engine.each("load"))
    os.abort()
