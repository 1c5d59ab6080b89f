import errno
import os
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite.binding import Linkage
from numba.core import caching

from posterisk.models._numba import disk_cache
from posterisk.models._numba.compiled import kernel, summing_kernel
from posterisk.models._numba.generated import generated


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def fresh():
    """A kernel as a new process would have it: with nothing but what is on disk."""
    return kernel(lambda x: 2 * x)


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_cut_off_file_is_compiled_again_and_mended(kept, tmp_path):
    fresh()(1.0)
    (file,) = tmp_path.rglob("*.nbc")
    os.truncate(file, int(kept * file.stat().st_size))
    for hits in (0, 1):
        twice = fresh()
        assert (twice(2.0), len(twice.stats.cache_hits)) == (4, hits)


def test_a_full_disk_warns_and_leaves_nothing(tmp_path, monkeypatch):
    def full(file, _):
        file.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    disk_cache._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert fresh()(2.0) == 4
    assert not list(tmp_path.glob("*/*"))


def test_a_callee_gets_no_machine_code_and_serves_a_later_caller_from_disk(tmp_path):
    first = fresh()
    assert kernel(lambda x: first(x) + 1)(1.0) == 3
    assert not first.overloads
    (inner,) = first.callee.overloads.values()
    assert not inner.library.codegen._engine.is_symbol_defined(inner.fndesc.mangled_name)

    second = fresh()
    assert kernel(lambda x: second(x) + 2)(1.0) == 4
    assert second.callee.stats.cache_hits
    assert second(1.0) == 2  # Python cannot run the callee's file, and gets its own
    assert not second.stats.cache_hits


def test_a_callee_can_turn_to_python(capsys):
    show = kernel(lambda x: print(x))
    kernel(lambda x: show(2 * x))(1.5)
    assert capsys.readouterr().out == "3.0\n"


def test_numba_is_left_as_it_was():
    for part in (caching.Cache.load_overload, caching.Cache.save_overload):
        assert part.__module__ == "numba.core.caching"
    assert not [x for x in caching.CacheImpl._locator_classes if "posterisk" in x.__module__]


def test_a_kernel_runs_its_own_copy_of_a_callee_whatever_else_the_process_has_compiled():
    terms = " + ".join(f"np.exp(x[k] / {j})" for j in range(1, 60))  # too long to be inlined
    source = f"def f(x):\n total = 0.0\n for k in range(len(x)): total += {terms}\n return total"
    callee = summing_kernel(generated(source, "f", {"np": np}, None))
    caller = kernel(lambda x: callee(x) + callee(2 * x))
    assert caller(np.zeros(2)) == 4 * 59
    (compiled,) = caller.overloads.values()
    linkages = {x.name: x.linkage for x in compiled.library.get_defined_functions()}
    (inner,) = callee.callee.overloads.values()
    assert linkages[inner.fndesc.mangled_name] == Linkage.internal
    assert Linkage.linkonce_odr not in linkages.values()
