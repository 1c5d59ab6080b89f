"""What posterisk takes from other libraries beyond their public interfaces.

Each test states what is relied on, so that it shows what a new release has changed. The tests of
`models/_numba/disk_cache.py` do so for numba's compiler and its machine code.
"""

import ctypes
import os
import tomllib
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.caching import FunctionCache
from packaging.requirements import Requirement
from pymc.pytensorf import constant_fold
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from scipy import special, stats

from posterisk.models._numba.cache_keys import named_values
from posterisk.models._numba.compiled import Routine, call
from posterisk.models._pymc.compat import numba_mode
from posterisk.models._pymc.graphs import interpreted
from posterisk.models._pymc.numba_graph import LazyGraph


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
    found = gjr_fit.idata.sample_stats
    assert {"diverging", "energy", "lp", "tree_depth", "n_steps", "step_size"} <= set(found)
    assert (found["n_steps"] < 2 ** (found["tree_depth"] + 1)).all()


def test_numba_gives_a_kernel_an_address_that_another_can_call():
    def difference(x: float, y: float) -> float:
        return x - y

    routine = Routine(numba.njit(_nrt=True)(difference))
    assert numba.njit(lambda address: call(address, (5.0, 3.0)))(int(routine)) == 2


def test_pytensor_shows_the_python_function_of_a_graph_and_the_keys_of_its_operations():
    def compiled(index):
        x = pt.dvector()
        graph = pytensor.function([x], [x[index]], mode=numba_mode()).maker.fgraph
        lazy = LazyGraph(lambda: graph)
        operations = filter(callable, named_values(lazy.function.py_func))
        return lazy, [each._cache.key.value for each in operations]

    lazy, keys = compiled(np.s_[::-1])
    assert all(keys)
    np.testing.assert_array_equal(numba.njit(lambda x: lazy(x))(np.array([1.0, 2.0]))[0], [2, 1])
    assert compiled(np.s_[::-1])[1] == keys != compiled(np.s_[1:])[1]


def test_no_operation_of_a_graph_uses_pytensors_own_cache(monkeypatch, tmp_path):
    """Those inside a fused loop are found only through numba's record of its overloads."""
    used = []
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(FunctionCache, "load_overload", lambda *call: used.append(call))
    x = pt.dvector()
    function = pytensor.function([x], [(pt.exp(x) * x).sum()], mode=numba_mode())
    lazy = LazyGraph(lambda: function.maker.fgraph)
    assert numba.njit(lambda x: lazy(x))(np.ones(2))[0] == pytest.approx(2 * np.e)
    assert not [cache for cache, *_ in used if cache._py_func in CACHED_SRC_FUNCTIONS]


def test_pytensor_has_numba_number_functions_at_random():
    """Counted from 1 in each process, two cached operations can get one name, and be merged."""
    from numba.core.bytecode import FunctionIdentity

    assert FunctionIdentity.from_function(lambda: None).unique_id > 2**64


def test_pymc_turns_a_failed_check_into_minus_infinity_and_differentiates_stably():
    from pymc.pytensorf import compile, rewrite_pregrad

    x = pt.dscalar()
    logp = pm.logp(pm.Normal.dist(0, x), 1.0)
    assert compile([x], logp, mode="FAST_COMPILE")(-1.0) == -np.inf
    slope = pytensor.grad(rewrite_pregrad(pt.log(1 + pt.exp(x))), x)
    assert interpreted([x], slope)(1000.0) == 1


def test_pymc_shows_a_distributions_arguments_and_takes_them_back():
    gamma = pm.Gamma.dist(2, 0.25)
    assert type(gamma.owner.op) is pm.Gamma.rv_type
    arguments = gamma.owner.op.dist_params(gamma.owner)
    assert constant_fold(arguments) == (2, 4)  # a scale, where the user gave a rate
    again = super(pm.Gamma, pm.Gamma).dist(list(arguments))
    densities = interpreted([], [pm.logp(gamma, 3.0), pm.logp(again, 3.0)])()
    np.testing.assert_allclose(densities, stats.gamma(2, scale=4).logpdf(3))


def test_pymc_shows_the_base_and_the_bounds_of_a_truncation():
    from pymc.distributions.truncated import TruncatedRV
    from pymc.logprob.abstract import MeasurableOp
    from pytensor.tensor.random.type import RandomType

    with pm.Model() as model:
        node = pm.Truncated("x", pm.Gamma.dist(2, 0.25), lower=3, upper=9).owner
    assert isinstance(node.op, TruncatedRV)
    assert isinstance(node.op, MeasurableOp)
    assert type(node.op.base_rv_op) is pm.Gamma.rv_type
    _, *numbers = (x for x in node.inputs if not isinstance(x.type, RandomType))
    assert constant_fold(numbers) == (2, 4, 3, 9)
    transform = model.rvs_to_transforms[model["x"]]
    assert constant_fold(transform.get_a_and_b(node.inputs)[:2]) == (3, 9)


def test_pymc_has_the_eta_of_an_lkj_prior_second():
    from pymc.distributions.multivariate import LKJCorrRV

    node = pm.LKJCorr.dist(n=3, eta=2.5).owner
    assert isinstance(node.op, LKJCorrRV)
    assert constant_fold([node.op.dist_params(node)[1]]) == (2.5,)


def test_pymc_finds_the_generators_of_a_graph_and_their_next_states():
    from pymc.pytensorf import collect_default_updates, find_rng_nodes

    path = pm.Normal.dist(pm.Normal.dist())
    generators = find_rng_nodes([path])
    assert len(generators) == 2
    assert set(collect_default_updates([path], must_be_shared=False)) == set(generators)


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
