"""A kernel's key changes with all that is compiled into it, and is None where that is not known."""

import pickle
import sys
from types import ModuleType

import numba
import numpy as np
import pytest

from posterisk.models._numba.compiled import Routine, kernel
from posterisk.models._numba.generated import generated


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def defined(body, key="", **scope):
    """A new kernel, as another process would define it."""
    return kernel(generated(f"def f(x: float) -> float:\n    return {body}", "f", scope, key))


def module_with(factor):
    settings = ModuleType("settings")
    settings.FACTOR = factor
    return settings


def closing_over(factor):
    return kernel(lambda x: factor * x)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: defined(f"{k} * x"),
        lambda k: defined("FACTOR * x", FACTOR=k),
        lambda k: defined("TABLE[1500] * x", TABLE=np.where(np.arange(3000) == 1500, k, 0)),
        lambda k: defined("settings.FACTOR * x", settings=module_with(k)),
        lambda k: defined("helper(x)", helper=defined("FACTOR * x", FACTOR=k)),
        closing_over,
    ],
    ids=["literal", "global", "array", "imported module", "callee", "closure"],
)
def test_kernels_of_one_name_are_told_apart_by_a_constant(make):
    kernels = [make(2.0), make(3.0), make(2.0)]
    assert [each(1.0) for each in kernels] == [2, 3, 2]
    assert [len(each.stats.cache_hits) for each in kernels] == [0, 0, 1]


def test_a_global_is_found_among_hundreds():
    many = {f"k{k}": 0.0 for k in range(300)}
    body = " + ".join(many)
    assert defined(body, **many).posterisk_key != defined(body, **many | {"k299": 1}).posterisk_key


def test_routines_of_one_name_have_their_own_slots():
    assert Routine(defined("2 * x")).symbol != Routine(defined("3 * x")).symbol
    assert Routine(defined("2 * x")).symbol == Routine(defined("2 * x")).symbol


def test_what_cannot_be_hashed_is_not_kept_unless_its_maker_vouches_for_it(tmp_path):
    helper = numba.njit(lambda x: 2 * x)
    unknown = defined("helper(x)", helper=helper)
    for each in (unknown, defined("2 * x", key=None), defined("g(x)", key="vouched", g=unknown)):
        assert each(1.0) == 2
        assert Routine(each).posterisk_key is None
    assert not list(tmp_path.rglob("*.nbc"))
    assert defined("helper(x)", key="twice", helper=helper)(1.0) == 2
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_code_is_not_filed_under_a_key_that_was_taken_before_a_global_changed():
    changed = defined("FACTOR * x", FACTOR=2.0)
    assert changed.posterisk_key
    changed.py_func.__globals__["FACTOR"] = 3.0
    assert changed(1.0) == 3
    assert defined("FACTOR * x", FACTOR=2.0)(1.0) == 2


def test_nor_is_a_caller_of_that_code():
    changed = defined("FACTOR * x", FACTOR=2.0)
    assert changed.posterisk_key
    changed.py_func.__globals__["FACTOR"] = 3.0
    assert defined("helper(x)", helper=changed)(1.0) == 3
    assert defined("helper(x)", helper=defined("FACTOR * x", FACTOR=2.0))(1.0) == 2


def test_the_key_is_of_the_code_in_memory_and_not_of_the_file(tmp_path, monkeypatch):
    source = "from posterisk.models._numba.compiled import kernel\nf = kernel(lambda x: {} * x)"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported():
        module = __import__("upgraded")
        del sys.modules["upgraded"]
        return module.f

    (tmp_path / "upgraded.py").write_text(source.format(2))
    old = imported()
    (tmp_path / "upgraded.py").write_text(source.format(30))
    assert [old(1.0), imported()(1.0)] == [2, 30]


def test_a_generated_routine_is_pickled_with_its_key():
    routine = Routine(defined("np.sqrt(helper(x))", np=np, helper=defined("4 * x")))
    copy = pickle.loads(pickle.dumps(routine))
    assert copy.posterisk_key == routine.posterisk_key is not None
    assert copy.compiled(1.0) == 2
