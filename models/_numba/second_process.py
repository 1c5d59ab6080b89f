"""Compile on a second core. numba compiles one function at a time, so that takes a process.

The two processes share nothing but the cache on disk. Each looks there before it compiles, so
if the second one is slow, or fails, the first does the work itself.
"""

import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock
from joblib import cpu_count
from numba.core.event import trigger_event

from .._garbage import fewer_collections
from .cache_faults import can_lock
from .compiled import External, Routine

_FEWEST = 3  # small routines, which repay the second process's imports as one density does
_LONGEST_WAIT = 120  # seconds, for a routine that the other process is compiling
_STARTED: list["subprocess.Popen[bytes]"] = []


@contextmanager
def compiled_meanwhile(routines: Sequence[External]) -> Iterator[None]:
    """Have another process compile these routines during the block, and then share the rest.

    If an outer block's process is still at work, this one starts no other.
    """
    missing = [
        each
        for each in routines
        if isinstance(each, Routine) and each.posterisk_key and not each.is_cached()
    ]
    large = [each for each in missing if getattr(each, "is_density", False)]
    if not (large or len(missing) >= _FEWEST) or not _has_spare_core():
        yield
        return
    missing = list(dict.fromkeys(large + missing))
    with ExitStack() as stack:
        if all(process.poll() is not None for process in _STARTED):
            with suppress(OSError):
                process = stack.enter_context(_start(missing))
                stack.callback(process.kill)
                _STARTED.append(process)
        yield
        for routine in reversed(missing):
            _compile_once(routine)


def _compile_once(routine: Routine) -> None:
    """Compile a routine, or wait for the process that is doing so and load it."""
    file = routine.compiled.disk.file(routine.signature)
    what = {"dispatcher": routine.compiled, "args": routine.signature.args, "return_type": None}
    with ExitStack() as stack:
        # Without the lock both processes may compile the routine, which does no harm. By the
        # event, the progress display tells of the wait as it does of compiling here.
        with suppress(OSError), trigger_event("numba:compile", what):
            if file and can_lock(file.parent):
                stack.enter_context(FileLock(file.with_suffix(".lock"), timeout=_LONGEST_WAIT))
        routine.link()


def _has_spare_core() -> bool:
    """A worker has none, and a frozen application's executable is not Python."""
    worker = multiprocessing.parent_process() is not None
    return bool(sys.executable) and not (worker or hasattr(sys, "frozen")) and cpu_count() > 1


def _start(routines: list[Routine]) -> "subprocess.Popen[bytes]":
    """Start the second process, which reads the routines one by one from its standard input."""
    command = [sys.executable, "-P", "-m", __name__]
    folders = [entry for entry in sys.path if entry and isinstance(entry, str)]  # as imports do
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    silent = subprocess.DEVNULL
    with tempfile.TemporaryFile() as tasks:
        for routine in routines:
            # A user's module is not imported again, as that could run a whole script.
            if routine.__module__.startswith("posterisk."):
                with suppress(pickle.PicklingError, TypeError):
                    tasks.write(pickle.dumps(routine))
        tasks.seek(0)
        return subprocess.Popen(command, env=settings, stdin=tasks, stdout=silent, stderr=silent)


if __name__ == "__main__":
    with fewer_collections(), suppress(EOFError):
        while True:
            _compile_once(pickle.load(sys.stdin.buffer))
