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
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import numba
from filelock import FileLock
from joblib import cpu_count
from numba.core.event import trigger_event

from .._garbage import fewer_collections
from .cache_faults import cache_folder, can_lock
from .cache_keys import digest
from .compiled import External, Routine

_FEWEST = 3  # small routines, which repay the second process's imports as one density does
_LONGEST_WAIT = 120  # seconds, for code that the other process is compiling
# The wait is told as numba tells of compiling, for which the progress display listens.
_WAITING = {"dispatcher": None, "args": (), "return_type": None}
_STARTED: list["subprocess.Popen[bytes]"] = []
_IS_SECOND = threading.Event()


@contextmanager
def compiled_meanwhile(
    routines: Sequence[External], first: Sequence[Callable[[], object]] = ()
) -> Iterator[None]:
    """Have another process compile these routines during the block, and then share the rest.

    Before them it makes the calls in `first`, for what they leave in the cache. If an outer block's
    process is still at work, this one starts no other.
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
        if not _work_is_shared():
            with suppress(OSError):
                process = stack.enter_context(_start(first, missing))
                stack.callback(process.kill)
                _STARTED.append(process)
        yield
        for routine in reversed(missing):
            _compile_once(routine)


@contextmanager
def in_turn(key: str | None) -> Iterator[None]:
    """Wait while the other process compiles what has this key, so that the block can load it."""
    folder = cache_folder(numba.config.CACHE_DIR)
    with ExitStack() as stack:
        # Without the lock both processes may compile the same code, which does no harm.
        with suppress(OSError):
            if key and _work_is_shared() and can_lock(folder):
                lock = FileLock(folder / f"{digest(key)}.lock", timeout=_LONGEST_WAIT)
                with trigger_event("numba:compile", _WAITING):
                    stack.enter_context(lock)
        yield


def _compile_once(routine: Routine) -> None:
    with in_turn(routine.symbol):
        routine.link()


def _work_is_shared() -> bool:
    return _IS_SECOND.is_set() or any(process.poll() is None for process in _STARTED)


def _has_spare_core() -> bool:
    """A worker has none, and a frozen application's executable is not Python."""
    worker = multiprocessing.parent_process() is not None
    return bool(sys.executable) and not (worker or hasattr(sys, "frozen")) and cpu_count() > 1


def _start(
    first: Sequence[Callable[[], object]], routines: list[Routine]
) -> "subprocess.Popen[bytes]":
    """Start the second process, which reads its tasks one by one from its standard input."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"]
    folders = [entry for entry in sys.path if entry and isinstance(entry, str)]  # as imports do
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    silent = subprocess.DEVNULL
    # A user's module is not imported again, as that could run a whole script.
    ours = [routine for routine in routines if routine.__module__.startswith("posterisk.")]
    with tempfile.TemporaryFile() as tasks:
        for task in [*first, *(partial(_compile_once, routine) for routine in ours)]:
            with suppress(pickle.PicklingError, TypeError):
                tasks.write(pickle.dumps(task))
        tasks.seek(0)
        return subprocess.Popen(command, env=settings, stdin=tasks, stdout=silent, stderr=silent)


def _serve() -> None:
    """Be the second process."""
    _IS_SECOND.set()
    with fewer_collections(), suppress(EOFError):
        while True:
            pickle.load(sys.stdin.buffer)()
