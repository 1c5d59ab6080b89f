import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import ndtr

import posterisk as pr
from posterisk.inference.samplers.geometry import find_modes
from posterisk.models.copula.model import _PointwiseLikelihood
from posterisk.models.copula.scores import mapped, score, tabulate
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.location_scale import LocationScale
from posterisk.models.predictive.simulated import Simulated

NAMES = ["A", "B", "C"]
CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, -0.1], [0.3, -0.1, 1]])
GARCH = {"mu": pd.Series(0.0, NAMES), "omega": 0.05, "alpha": 0.1, "beta": 0.85}
PAIR = {"mu": pd.Series(0.0, NAMES[:2])}
SV = {"level": 0.0, "phi": 0.9, "sigma": 0.3}
NORMAL = pr.GARCH(errors="normal")


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("gaussian", {"correlation": CORRELATION}),
        ("gaussian", {"correlation": CORRELATION, "a": 0.05, "b": 0.9}),
        ("t", {"correlation": CORRELATION, "copula_nu": 5.0}),
        ("t", {"correlation": CORRELATION, "copula_nu": 5.0, "a": 0.05, "b": 0.9}),
        ("clayton", {"theta": 1.2}),
        ("gumbel", {"theta": 1.6}),
        ("frank", {"theta": 4.0}),
        ("frank", {"theta": -4.0} | PAIR),
        ("survival_clayton", {"theta": 0.8}),
        ("survival_gumbel", {"theta": 2.5}),
    ],
)
def test_the_second_stage_finds_the_simulated_dependence(family, truth):
    model, params = pr.Copula(family, NORMAL, dynamic="a" in truth), GARCH | truth
    returns = pr.simulate(model, params, 3000, seed=0)
    returns = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    fit = pr.fix(model, returns, params)
    sample, layout = fit.sample, model.dependence_layout(fit.sample)
    scores = np.column_stack([model.innovations(*x)[0] for x in model.split(fit.draws(), sample)])
    density = layout.posterior(model.dependence_likelihood(scores, sample))
    mode = find_modes(density, [layout.unconstrain(layout.start())])[0].whitening
    errors = mode.from_free(layout.unconstrain(layout.pack(fit.draws())[0])[None])
    assert (errors**2).sum() < stats.chi2(errors.size).isf(0.001)
    assert np.diag(mode.factor).max() < 0.5


@pytest.fixture(scope="module")
def returns():
    frame = pr.simulate(pr.Copula("clayton", NORMAL), GARCH | PAIR | {"theta": 2.0}, 400, seed=0)
    frame.iloc[100:120, 0] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(returns):
    return pr.fit(pr.Copula("clayton", NORMAL), returns, chains=2, seed=1, progress=False)


def test_both_ways_of_sampling_recover_theta(fit, returns):
    joint = pr.fit(fit.model, returns, stages=1, chains=2, seed=1, progress=False)
    assert (fit.stages, joint.stages) == (2, 1)
    two, one = (each.summary(0.99).loc["theta"] for each in (fit, joint))
    assert max(two["lower"], one["lower"]) < 2 < min(two["upper"], one["upper"])
    assert two["sd"] == pytest.approx(one["sd"], rel=0.35)


def test_it_saves_and_loads(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    first, second = (
        pr.value_at_risk(each.forecast(draws=8), weights=[1, -2])
        for each in (fit, pr.load(tmp_path / "fit.nc"))
    )
    assert first.value == second.value
    assert first.draws.equals(second.draws)


def test_simulation_noise_is_small_beside_the_posterior_spread(fit):
    law, weights = fit.forecast(draws=16).law, np.array([0.5, 0.5])
    quick = law.portfolio(weights).quantile(0.01)
    alone = [law.take(np.array([d])).portfolio(weights).quantile(0.01)[0] for d in range(16)]
    assert np.std(quick - alone) < 0.25 * np.std(alone)


def test_samples_and_components_follow_the_portfolio(fit):
    forecast, weights = fit.forecast(draws=16), {"A": 1.0, "B": -0.4}
    losses = np.sort(forecast.sample(200_000, seed=0) @ pd.Series(weights))[:5000]
    shortfall = pr.expected_shortfall(forecast, weights=weights).value
    assert shortfall == pytest.approx(losses.mean(), rel=0.015)
    assert pr.component_es(forecast, 0.025, weights).value.sum() == pytest.approx(shortfall)


@pytest.mark.parametrize(("margin", "own"), [(NORMAL, {}), (pr.SV(), SV)])
def test_the_pymc_model_has_the_same_likelihood(returns, margin, own):
    model, params = pr.Copula("gumbel", [NORMAL, margin]), GARCH | PAIR | own | {"theta": 1.5}
    fit = pr.fix(model, returns.iloc[:40], params)
    built, values = model.build(returns.iloc[:40]), {k: v[0] for k, v in fit.draws().items()}
    assert {rv.name for rv in built.free_RVs} == params.keys()
    logp = pm.logp(built["returns"], fit.sample.values)
    found = logp.eval({rv: values[rv.name] for rv in built.free_RVs}, mode="FAST_COMPILE")
    assert found == pytest.approx(fit.log_likelihood().to_numpy().ravel())


def test_the_slow_likelihood_has_the_gradient_of_the_compiled_one(returns):
    fit = pr.fix(pr.Copula("frank", NORMAL), returns, GARCH | PAIR | {"theta": 3.0})
    theta = fit.model.layout(fit.sample).pack(fit.draws())[0]
    value, gradient = _PointwiseLikelihood(fit.model, fit.sample).value_and_gradient(theta)
    expected = fit.model.likelihood(fit.sample).value_and_gradient(theta)
    assert np.append(gradient, value) == pytest.approx(np.append(*expected[::-1]), rel=1e-4)


def test_margins_of_different_kinds():
    model = pr.Copula("survival_gumbel", {"A": NORMAL, "B": pr.SV()})
    params = GARCH | PAIR | SV | {"theta": 2.0}
    returns = pr.simulate(model, params, 150, seed=0)
    fit = pr.fix(model, returns, params)
    forecast, alone = fit.forecast(), pr.fix(pr.SV(), returns["B"], SV | {"mu": 0.0}).forecast()
    expected = pr.value_at_risk(alone).value
    assert pr.value_at_risk(forecast).value["B"] == pytest.approx(expected)
    assert pr.value_at_risk(forecast, weights={"B": 1}).value == pytest.approx(expected, rel=0.002)
    day = model.simulator(fit.draws(), fit.sample, 150)(0, 20_000, 2, np.random.default_rng(0))[
        :, 0
    ]
    assert stats.kendalltau(*day.T).statistic == pytest.approx(0.5, abs=0.015)
    assert stats.kstest(alone.law.cdf(day[:, 1:]).ravel(), "uniform").statistic < 0.015


def test_a_score_takes_its_place_within_an_atom():
    law = Simulated(np.array([[-1.0, 0, 0, 0, 1]]))
    assert [ndtr(score(law, 0.0, place))[0] for place in (0, 0.25, 1)] == pytest.approx(
        [0.2, 0.35, 0.8]
    )


@pytest.mark.parametrize(
    "errors",
    [
        Errors("normal"),
        Errors("skewt", {"nu": 2.5, "skew": 0.8}),
        Errors("skewged", {"shape": 0.6, "skew": 1.2}),
    ],
)
def test_tabulated_quantiles(errors):
    law, points = (
        LocationScale(np.array([0.1]), np.array([2.0]), errors),
        np.linspace(-4.5, 4.5, 91),
    )
    scores, returns = tabulate(law)
    exact = law.quantile(ndtr(points)[:, None])[:, 0]
    tails, found = np.abs(points) > 1, mapped(scores[0], returns[0], points)
    assert found[tails] == pytest.approx(exact[tails], rel=0.002)
    assert found[~tails] == pytest.approx(exact[~tails], abs=0.02)
