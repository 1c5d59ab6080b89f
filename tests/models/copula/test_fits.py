import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import ndtr
from statsmodels.distributions.copula.api import GumbelCopula

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import find_modes
from posterisk.models.copula.scores import mapped, score, tabulate
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.base import Simulated
from posterisk.models.predictive.location_scale import LocationScale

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
def test_the_second_stage_finds_the_simulated_dependence(family, truth, interpreted):
    model, params = pr.Copula(family, NORMAL, dynamic="a" in truth), GARCH | truth
    returns = pr.simulate(model, params, 3000, seed=0)
    returns = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    fit = pr.fix(model, returns, params)
    sample = fit.sample
    scores = np.column_stack([model.innovations(*x)[0] for x in model.split(fit.draws(), sample)])
    density = interpreted(model.build_dependence(scores))
    mode = find_modes(density, [density.centre])[0].whitening
    errors = mode.from_free(density.unconstrain({k: x[0] for k, x in fit.draws().items()})[None])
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


@pytest.mark.slow
def test_both_ways_of_sampling_recover_theta(fit, returns):
    joint = pr.fit(fit.model, returns, stages=1, chains=2, seed=1, progress=False)
    assert (fit.stages, joint.stages) == (2, 1)
    two, one = (each.summary(0.99).loc["theta"] for each in (fit, joint))
    assert max(two["lower"], one["lower"]) < 2 < min(two["upper"], one["upper"])
    assert two["sd"] == pytest.approx(one["sd"], rel=0.35)


def test_the_compiled_joint_gradient_is_exact(fit):
    density = Density(fit.model, fit.sample)
    free, steps = density.centre + 0.1 * density.unit, 1e-5 * np.eye(density.size)
    slopes = [(density(free + step)[0] - density(free - step)[0]) / 2e-5 for step in steps]
    assert density(free)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-4)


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


def pymc_terms(fit, **states):
    values = fit.model.variables(fit.sample).to_pymc(fit.draws())
    values, built = {name: x[0] for name, x in values.items()} | states, fit.pymc_model
    assert {rv.name for rv in built.free_RVs} == values.keys()
    logp = pm.logp(built["returns"], fit.sample.values)
    return logp.eval({rv: values[rv.name] for rv in built.free_RVs}, mode="FAST_COMPILE")


def test_the_pymc_model_has_the_same_likelihood(returns):
    fit = pr.fix(pr.Copula("gumbel", NORMAL), returns.iloc[:40], GARCH | PAIR | {"theta": 1.5})
    assert pymc_terms(fit) == pytest.approx(fit.log_likelihood().to_numpy().ravel())


def test_the_pymc_model_takes_an_sv_margin_given_its_path(returns):
    model, days = pr.Copula("gumbel", [NORMAL, pr.SV()]), returns.iloc[:40]
    fit = pr.fix(model, days, GARCH | PAIR | SV | {"theta": 1.5})
    h = np.random.default_rng(0).normal(0, 0.5, len(days))
    law = stats.norm(0, np.column_stack([fit.volatility().value["A"], np.exp(h / 2)]))
    expected = law.logpdf(days).sum(axis=1) + GumbelCopula(1.5).logpdf(law.cdf(days))
    assert pymc_terms(fit, **{"margin1::h": h}) == pytest.approx(expected)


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
