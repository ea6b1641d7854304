"""Compile the slowest kernels in a second process, which leaves them in the cache.

numba compiles under one lock, so a thread would not help. If the process cannot start or fails, the first one
compiles them itself.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

#: The functions of the kernels in question, the slowest first. Only that one is worth waiting for.
SLOW: list[Callable[..., Any]] = []
#: A process that takes longer than this is taken to be stuck.
_PATIENCE_SECONDS = 300
#: With the lock, many workers that start together compile each kernel once. The first process is waiting, so
#: this one neither collects its garbage nor tears itself down.
_PROGRAM = """
import gc, os, sys
gc.disable()
from filelock import FileLock
from pkgutil import resolve_name
from fabriqp.compiled.routines import compile_now

with FileLock(sys.argv[1]):
    compile_now(*map(resolve_name, sys.argv[2:]))
os._exit(0)
"""
_running: list[subprocess.Popen[bytes]] = []


def start(folder: Path) -> None:
    """Begin, if there is a core to spare and the program is run by an ordinary interpreter."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    names = [f"{it.__module__}:{it.__qualname__}" for it in SLOW]
    if names and cores > 1 and is_python:
        # -P: the program's modules come from this process's path alone, and not from the working folder.
        command = [sys.executable, "-P", "-c", _PROGRAM, str(folder / "ahead.lock"), *names]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        null = subprocess.DEVNULL
        with suppress(OSError):
            _running.append(subprocess.Popen(command, env=environment, stdin=null, stdout=null, stderr=null))


def is_running() -> bool:
    return bool(_running) and _running[0].poll() is None


def wait() -> bool:
    """Wait for the process. True if there was one, and it succeeded."""
    with suppress(subprocess.TimeoutExpired):
        if _running:
            _running[0].wait(_PATIENCE_SECONDS)
    return _stop() == 0


@atexit.register
def _stop() -> int | None:
    """The cache's files are renamed into place, so a kill leaves none half written."""
    if not _running:
        return None
    process = _running.pop()
    process.kill()
    return process.wait()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
