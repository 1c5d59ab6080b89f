import errno
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest
from numba.core import event

from posterisk.models._numba import second_process
from posterisk.models._numba.compiled import Routine
from posterisk.models._pymc import correlations, sums

# The first process only waits, so the second must have filled the cache.
SCRIPT = """
import functools, os, pathlib, sys, time
import numpy as np
from posterisk.models._numba import compiled, generated, second_process
from posterisk.models._pymc import sums

sys.path.append(pathlib.Path.cwd())
second_process._has_spare_core = lambda: True
written = generated.generated("def f(x: float) -> float: return K * x", "f", {"K": 2.0}, "")
routines = [*sums.ROUTINES, compiled.Routine(compiled.kernel(written))]
assert not any(routine.is_cached() for routine in routines)
with second_process.compiled_meanwhile(routines, first=[functools.partial(os.mkdir, sys.argv[1])]):
    deadline = time.monotonic() + 300
    while not all(routine.is_cached() for routine in routines) and time.monotonic() < deadline:
        time.sleep(0.1)
assert all(routine.compiled.stats.cache_hits for routine in routines)
assert sums.matrix_sums(np.arange(6.0).reshape(2, 3), 1).tolist() == [3, 12]
"""


@pytest.mark.slow
def test_the_first_process_loads_what_the_second_compiled(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "called"], env=settings, check=True)
    assert (tmp_path / "called").is_dir()


@pytest.mark.parametrize("executable", ["no such program", "false"])
def test_a_second_process_that_fails_costs_nothing(monkeypatch, executable):
    routines = [*sums.ROUTINES, correlations.correlation_matrix]
    linked = []
    monkeypatch.setattr(sys, "path", [*sys.path, Path.cwd()])
    monkeypatch.setattr(Routine, "is_cached", lambda _: False)
    monkeypatch.setattr(Routine, "link", lambda routine: linked.append(routine))
    monkeypatch.setattr(second_process, "_has_spare_core", lambda: True)
    monkeypatch.setattr(sys, "executable", executable)
    with second_process.compiled_meanwhile(routines):
        assert not linked
    assert set(linked) == set(routines)


def test_an_inner_block_starts_a_process_only_once_the_outer_one_has_ended(monkeypatch):
    start = MagicMock()
    process = start.return_value.__enter__.return_value
    monkeypatch.setattr(second_process, "_start", start)
    monkeypatch.setattr(second_process, "_STARTED", [])
    monkeypatch.setattr(second_process, "_has_spare_core", lambda: True)
    monkeypatch.setattr(second_process, "_compile_once", lambda _: None)
    monkeypatch.setattr(Routine, "is_cached", lambda _: False)
    routines = [*sums.ROUTINES, correlations.correlation_matrix]
    with second_process.compiled_meanwhile(routines):
        for exit_status, started in ((None, 1), (0, 2)):
            process.poll.return_value = exit_status
            with second_process.compiled_meanwhile(routines):
                assert start.call_count == started


def test_the_wait_for_the_other_process_is_told_as_compiling(monkeypatch):
    told = []
    monkeypatch.setattr(second_process, "_work_is_shared", lambda: True)
    monkeypatch.setattr(Routine, "link", lambda _: None)
    with event.install_recorder("numba:compile") as events:
        lock = MagicMock()
        lock.return_value.__enter__ = lambda _: told.extend(e.is_start for _, e in events.buffer)
        monkeypatch.setattr(second_process, "FileLock", lock)
        second_process._compile_once(sums.matrix_sums)
    assert told == [True]


def test_no_lock_is_waited_for_where_files_cannot_be_locked(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    linked = []
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(second_process, "FileLock", None)
    monkeypatch.setattr(second_process, "_work_is_shared", lambda: True)
    monkeypatch.setattr(Routine, "link", lambda routine: linked.append(routine))
    second_process._compile_once(sums.matrix_sums)
    assert linked == [sums.matrix_sums]
