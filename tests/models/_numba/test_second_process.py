import os
import subprocess
import sys

import pytest

from posterisk.models._numba import second_process
from posterisk.models._numba.compiled import Routine
from posterisk.models._pymc import correlations, sums

# The first process only waits, so the second must have filled the cache.
SCRIPT = """
import time
import numpy as np
from posterisk.models._numba import second_process
from posterisk.models._pymc import correlations, sums

second_process._has_spare_core = lambda: True
routines = [*sums.ROUTINES, correlations.correlation_matrix]
assert not any(routine.is_cached() for routine in routines)
with second_process.compiled_meanwhile(routines):
    deadline = time.monotonic() + 300
    while not all(routine.is_cached() for routine in routines) and time.monotonic() < deadline:
        time.sleep(0.1)
assert all(routine.compiled.stats.cache_hits for routine in routines)
assert sums.matrix_sums(np.arange(6.0).reshape(2, 3), 1).tolist() == [3, 12]
"""


@pytest.mark.slow
def test_the_first_process_loads_what_the_second_compiled(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT], env=settings, check=True)


@pytest.mark.parametrize("executable", ["no such program", "false"])
def test_a_second_process_that_fails_costs_nothing(monkeypatch, executable):
    routines, linked = [*sums.ROUTINES, correlations.correlation_matrix], []
    monkeypatch.setattr(Routine, "is_cached", lambda _: False)
    monkeypatch.setattr(Routine, "link", lambda routine: linked.append(routine))
    monkeypatch.setattr(second_process, "_has_spare_core", lambda: True)
    monkeypatch.setattr(sys, "executable", executable)
    with second_process.compiled_meanwhile(routines):
        assert not linked
    assert set(linked) == set(routines)
