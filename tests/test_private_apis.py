"""What posterisk takes from other libraries beyond their public interfaces.

Each test states what is relied on, so that it shows what a new release has changed. The tests of
`models/_numba/cache_faults.py` do so for numba's cache.
"""

import ctypes
import os
import tomllib
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import pytest
from packaging.requirements import Requirement
from scipy import special

from posterisk.models._numba.compiled import Routine, call


@pytest.mark.parametrize("library", ["joblib", "numba", "nutpie", "pytensor", "scipy"])
def test_the_library_is_pinned_to_what_was_tested(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    (pin,) = [r for r in map(Requirement, project["project"]["dependencies"]) if r.name == library]
    assert {each.operator for each in pin.specifier} == {">=", "<"}
    assert version(library) in pin.specifier


def test_nutpie_samples_from_bare_c_callbacks(gjr_fit):
    from nutpie.compile_pymc import CompiledPyMCModel

    given = {"compiled_logp_func", "compiled_expand_func", "initial_point_func", "user_data"}
    given |= {"n_expanded", "shape_info", "_n_dim"}
    assert given <= {field.name for field in fields(CompiledPyMCModel)}
    stats = gjr_fit.idata.sample_stats
    assert {"diverging", "energy", "lp", "tree_depth", "n_steps", "step_size"} <= set(stats)
    assert (stats["n_steps"] < 2 ** (stats["tree_depth"] + 1)).all()


def test_numba_gives_a_kernel_an_address_that_another_can_call():
    def difference(x: float, y: float) -> float:
        return x - y

    routine = Routine(numba.njit(_nrt=True)(difference))
    assert numba.njit(lambda address: call(address, (5.0, 3.0)))(int(routine)) == 2


def test_pytensor_caches_source_under_its_key_and_shows_its_jitted_function():
    import pytensor
    import pytensor.tensor as pt
    from pytensor.link.numba.cache import compile_numba_function_src

    from posterisk.models._pymc.compat import numba_mode

    def compiled(key):
        source, scope = "def probe(x):\n    return x + 1", {"__name__": "posterisk"}
        function = compile_numba_function_src(source, "probe", scope, cache_key=key)
        return numba.cfunc("float64(float64)", cache=True)(function)

    assert compiled("posterisk_probe").ctypes(1) == 2
    assert compiled("posterisk_probe").cache_hits == 1
    x = pt.dvector()
    graph = pytensor.function([x], [x[::-1]], mode=numba_mode()).vm.jit_fn
    assert callable(graph.py_func)
    np.testing.assert_array_equal(graph(np.array([1.0, 2.0]))[0], [2, 1])


def test_scipy_exports_the_bessel_functions_with_this_signature():
    from posterisk.models.dcc.dynamics import _BESSEL

    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature = signature(("PyCapsule_GetName", ctypes.pythonapi))
    for name, external in zip(("k0e", "k1e"), _BESSEL, strict=True):
        capsule = special.cython_special.__pyx_capi__[name]
        assert signature(capsule) == b"double (double, int __pyx_skip_dispatch)"
        function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_int)(int(external))
        assert function(0.7, 0) == getattr(special, name)(0.7)


def test_joblibs_workers_have_a_limit_on_their_growth():
    from joblib.externals.loky import process_executor

    assert "_MAX_MEMORY_LEAK_SIZE" in process_executor._process_worker.__code__.co_names


def test_joblibs_executor_starts_workers_and_kills_them():
    import psutil
    from joblib.externals.loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(1, initializer=os.chdir, initargs=(Path(__file__).parent,))
    worker = executor.submit(os.getpid).result()
    assert Path(executor.submit(os.getcwd).result()).samefile(Path(__file__).parent)
    executor.shutdown(kill_workers=True)
    assert not psutil.pid_exists(worker)
