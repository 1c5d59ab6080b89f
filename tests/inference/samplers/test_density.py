"""A compiled density is reused wherever it is the same, and never where it is not."""

import os
import subprocess
import sys
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models._pymc.graphs import graph_digest

WIDTH_OF = """
import sys, numpy as np, pymc as pm, posterisk as pr
from numba.core import event
from posterisk.inference.samplers.density import Density

for width in sys.argv[1:]:
    model = pr.GARCH(1, 0, "normal", priors={"mu": pm.Normal.dist(0, float(width))})
    with event.install_recorder("numba:compile") as compiles:
        prior = Density(model, model.checked_sample([1.0, -2.0] * 20), returns=None)
    print(round(prior(np.ones(3))[1][0], 9), bool(compiles.buffer))
"""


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
    assert len({digest(model, returns) for model in models}) == len(models)
    assert digest(pr.GJR(), returns) == digest(pr.GJR(), returns.copy())


def test_the_key_sees_order_axes_and_the_middle_of_a_long_constant():
    x, y, ones = pt.matrix(), pt.matrix(), np.ones(5000)
    other = np.where(np.arange(5000) == 2500, 2.0, 1.0)
    graphs = [x - y, y - x, x.sum(0), x.sum(1), x * ones, x * other, x[1:], x[:1], x.T, x.cumsum(1)]
    for a, b in combinations(graphs, 2):
        assert graph_digest([x, y], [a]) != graph_digest([x, y], [b])


@pytest.mark.slow
def test_a_new_process_loads_the_same_model_and_compiles_another(tmp_path):
    def run(*widths):
        settings = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
        command = [sys.executable, "-c", WIDTH_OF, *widths]
        return subprocess.check_output(command, env=settings, text=True).splitlines()

    assert run("2") == ["-0.25 True"]
    assert run("2", "4") == ["-0.25 False", "-0.0625 True"]


def test_samples_share_the_code_and_not_their_data(sp500):
    model, samples = pr.GJR(), [sp500.iloc[:100], 3 * sp500.iloc[100:400]]
    densities = [Density(model, model.checked_sample(returns)) for returns in samples]
    assert densities[0].address == densities[1].address
    for density, returns in zip(densities, samples, strict=True):
        built = model.build(returns)
        point = {v.name: x for v, x in zip(built.value_vars, density.centre, strict=True)}
        expected = built.compile_logp(mode="FAST_COMPILE")(point)
        assert density(density.centre)[0] == pytest.approx(expected, rel=1e-10)
