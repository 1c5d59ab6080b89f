"""A compiled density is reused wherever it is the same, and never where it is not."""

import os
import subprocess
import sys
from dataclasses import dataclass

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph

import posterisk as pr
from posterisk.inference.samplers import density as densities
from posterisk.inference.samplers.density import Density
from posterisk.models._pymc.digest import graph_digest
from posterisk.models.definition import Definition

# The skewed t has sums that round differently when they are optimised again inside a caller.
GRADIENTS = """
import hashlib, numpy as np, pymc as pm, posterisk as pr
from numba.core import event
from posterisk.inference.samplers.density import Density

prior = pm.Truncated.dist(pm.Gamma.dist(2, 0.1), lower=3, upper=40)
model = pr.GJR(errors="skewt", priors={"nu": prior})
rng = np.random.default_rng(0)
with event.install_recorder("numba:compile") as compiles:
    density = Density(model, model.checked_sample(rng.standard_t(6, 600)))
points = density.centre + 0.3 * rng.normal(size=(300, density.size))
values = np.array([np.append(*density(x)) for x in points])
print(hashlib.sha256(values).hexdigest(), bool(compiles.buffer))
"""
SETTINGS = {"width": 1.0}


@dataclass(frozen=True, repr=False)
class OneMean(Definition):
    """A normal prior, whose width is in a global and in an attribute that is no field."""

    factor = 1.0

    def data(self, sample):
        return {}

    def define(self, prior, data):
        prior("mu", pm.Normal, 0, SETTINGS["width"] * self.factor, start=0)


def prior_density(definition):
    return Density(definition, pr.GJR().checked_sample([1.0, -2.0] * 20), returns=None)


def slope(definition):
    return prior_density(definition)(np.ones(1))[1][0]


def digest(model, returns):
    built = model.build(returns)
    return graph_digest(built.value_vars, [built.logp()])


def test_every_change_to_a_model_changes_its_key(sp500):
    returns = sp500.iloc[:50]
    models = [
        pr.GJR(),
        pr.GARCH(),
        pr.GJR(1, 2),
        pr.GJR(errors="ged"),
        pr.GJR(errors="skewt"),
        pr.GJR(stationary=False),
        pr.GJR(mean=pr.ARMA(1, 0)),
        pr.GJR(mean=pr.ARMA(0, 1)),
        pr.GJR(priors={"nu": 2 + pm.Gamma.dist(2, 0.1 + 1e-12)}),
        pr.GJR(priors={"nu": 2 + pm.Gamma.dist(2, 0.1 + 2e-12)}),
        pr.GJR(priors={"mu": pm.CustomDist.dist(logp=lambda x: -pt.cosh(x))}),
        pr.GJR(priors={"mu": pm.CustomDist.dist(logp=lambda x: -pt.cos(x))}),
    ]
    assert len({digest(model, returns) for model in models} - {None}) == len(models)
    assert digest(pr.GJR(), returns) == digest(pr.GJR(), returns.copy())


@pytest.mark.slow
def test_a_cold_cache_and_a_warm_one_give_the_same_bits(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", GRADIENTS]
    cold = subprocess.check_output(command, env=settings, text=True).split()
    warm = subprocess.check_output(command, env=settings, text=True).split()
    assert cold[1] == "True"
    assert warm == [cold[0], "False"]


def test_a_prior_in_a_global_or_a_plain_attribute_is_read_again(monkeypatch):
    assert slope(OneMean()) == pytest.approx(-1)
    monkeypatch.setitem(SETTINGS, "width", 2.0)
    assert slope(OneMean()) == pytest.approx(-1 / 4)
    monkeypatch.setattr(OneMean, "factor", 0.5)
    assert slope(OneMean()) == pytest.approx(-1)


def test_a_refit_of_a_users_class_builds_no_model(monkeypatch):
    first = prior_density(OneMean())
    monkeypatch.setattr(densities, "_Compiled", None)
    assert prior_density(OneMean()).address == first.address


def test_priors_that_differ_inside_an_inner_graph_have_their_own_densities():
    def model(weight):
        x = pt.dscalar()
        inner = OpFromGraph([x], [-weight * x**2])
        return OneMean(priors={"mu": pm.CustomDist.dist(logp=lambda value: inner(value))})

    assert [slope(model(1.0)), slope(model(3.0))] == pytest.approx([-2, -6])


def test_a_shared_variable_in_a_prior_counts_at_its_present_value():
    weight = pytensor.shared(1.0)
    model = OneMean(priors={"mu": pm.CustomDist.dist(logp=lambda x: -weight * x**2)})
    assert slope(model) == pytest.approx(-2)
    weight.set_value(3.0)
    assert slope(model) == pytest.approx(-6)


@pytest.mark.slow
# PyTensor gives both warnings of PyMC's own spline.
@pytest.mark.filterwarnings("ignore:Numba will use object mode", "ignore:SplineWrapper should")
def test_an_interpolated_prior_is_compiled_once_in_a_process_and_not_kept(tmp_path, monkeypatch):
    def model(rise):
        prior = pm.Interpolated.dist(np.array([-2.0, 0.0, 2.0]), np.array([1, 1, 1 + 2 * rise]))
        return OneMean(priors={"mu": prior})

    def log_ratio(definition):
        density = Density(
            definition, pr.GJR().checked_sample([1.0, -2.0] * 20), False, returns=None
        )
        return density(np.ones(1))[0] - density(np.zeros(1))[0], density.address

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    gentle, steep, again = (log_ratio(model(rise)) for rise in (1, 4, 1))
    assert [gentle[0], steep[0]] == pytest.approx(np.log([2, 5]))
    assert again == gentle
    assert not list(tmp_path.rglob("log_density*"))


def test_samples_share_the_code_and_not_their_data(sp500):
    model, samples = pr.GJR(), [sp500.iloc[:100], 3 * sp500.iloc[100:400]]
    both = [Density(model, model.checked_sample(returns)) for returns in samples]
    assert both[0].address == both[1].address
    for density, returns in zip(both, samples, strict=True):
        built = model.build(returns)
        point = {v.name: x for v, x in zip(built.value_vars, density.centre, strict=True)}
        expected = built.compile_logp(mode="FAST_COMPILE")(point)
        assert density(density.centre)[0] == pytest.approx(expected, rel=1e-10)
