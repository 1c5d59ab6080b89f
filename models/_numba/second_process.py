"""Compile on a second core. numba compiles one function at a time, so that takes a process.

The two processes share nothing but numba's cache on disk. Each looks there before it compiles, so
if the second one is slow, or fails, the first does the work itself.
"""

import multiprocessing
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from filelock import FileLock
from joblib import cpu_count

from .._garbage import fewer_collections
from .compiled import External, Routine

_FEWEST = 3  # small routines, which repay the second process's imports as one density does
_LONGEST_WAIT = 120  # seconds, for a routine that the other process is compiling


@contextmanager
def compiled_meanwhile(routines: Sequence[External]) -> Iterator[None]:
    """Have another process compile these routines during the block, and then share the rest."""
    missing = [
        each
        for each in routines
        if isinstance(each, Routine)
        and each.__module__.startswith("posterisk.")  # a user's own may not be importable
        and not each.is_cached()
    ]
    large = [each for each in missing if getattr(each, "is_density", False)]
    if not (large or len(missing) >= _FEWEST) or not _has_spare_core():
        yield
        return
    missing = list(dict.fromkeys(large + missing))
    with ExitStack() as stack:
        with suppress(OSError):
            process = stack.enter_context(_start([f"{x.__module__}:{x.name}" for x in missing]))
            stack.callback(process.kill)
        yield
        for routine in reversed(missing):
            _compile_once(routine)


def _compile_once(routine: Routine) -> None:
    """Compile a routine, or wait for the process that is doing so and load it."""
    lock = Path(routine.compiled.stats.cache_path, f"{routine.symbol}.lock")
    # If the wait times out, or the folder cannot be written, its caller will compile it.
    with suppress(OSError), FileLock(lock, timeout=_LONGEST_WAIT):
        routine.link()


def _has_spare_core() -> bool:
    """A worker has none, and a frozen application's executable is not Python."""
    worker = multiprocessing.parent_process() is not None
    return bool(sys.executable) and not (worker or hasattr(sys, "frozen")) and cpu_count() > 1


def _start(names: list[str]) -> "subprocess.Popen[bytes]":
    command, silent = [sys.executable, "-P", "-m", __name__, *names], subprocess.DEVNULL
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.Popen(command, env=settings, stdin=silent, stdout=silent, stderr=silent)


if __name__ == "__main__":
    with fewer_collections():
        for module, name in (argument.split(":") for argument in sys.argv[1:]):
            _compile_once(getattr(import_module(module), name))
