"""A level of volatility that shifts: against a plain loop, and through all that a model does."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models._pymc.graphs import interpreted

MODEL = pr.GJR(shifting=True)
PLAIN = {"mu": 0.05, "nu": 6, "omega": 0.03, "alpha": 0.03, "gamma": 0.15, "beta": 0.8}
CHANGES = [0.3, -0.2, 0.1, 0.4, -0.5]
PARAMS = PLAIN | {"level_change": CHANGES}
FITTED = 2100


@pytest.fixture(scope="module")
def returns():
    values = 100 * pr.load_dataset("markets")["SP500"].dropna().to_numpy()[-FITTED - 50 :]
    values[[5, 1500, 1501, FITTED - 2]] = np.nan
    return values


def plain_loop(returns, fitted, price=0.0):
    """Each day's mean and volatility, to the day after the returns."""
    age = fitted - 1 - np.arange(len(returns) + 1)
    level = np.exp(-np.interp(age, [0, 125, 250, 500, 1000, 2000], np.cumsum([0, *CHANGES])))
    variance = 0.03 + 0.905 * np.nanmean((returns[:fitted] - 0.05) ** 2) / level[0] ** 2
    volatility = np.empty(len(level))
    for t, r in enumerate(np.append(returns, np.nan)):
        volatility[t] = level[t] * np.sqrt(variance)
        shock = (r - 0.05 - price * volatility[t]) / level[t]
        news = 0.105 * variance if np.isnan(r) else (0.03 + 0.15 * (shock < 0)) * shock**2
        variance = 0.03 + news + 0.8 * variance
    return 0.05 + price * volatility, volatility


def test_the_likelihood_and_the_forecast_match_a_plain_loop_after_an_update(returns):
    fit = pr.fix(MODEL, returns[:FITTED], PARAMS).update(returns[FITTED:])
    mean, volatility = plain_loop(returns, FITTED)
    law = stats.t(6, mean, volatility * np.sqrt(4 / 6))
    terms = np.nan_to_num(law.logpdf(np.append(returns, 0)))[:-1]
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], terms, atol=1e-9)
    assert pr.value_at_risk(fit.forecast(), 0.01).value == pytest.approx(law.ppf(0.01)[-1])


@pytest.mark.parametrize("price", [0, pytest.param(0.2, marks=pytest.mark.slow)])
def test_paths_follow_the_level_inside_the_sample_and_keep_it_afterwards(returns, price):
    model = pr.GJR(shifting=True, in_mean=bool(price))
    fit = pr.fix(model, returns[:FITTED], PARAMS | ({"lambda": price} if price else {}))
    start = FITTED - 300
    z = np.random.default_rng(0).standard_normal((1, 320))
    path = model.driver(fit.draws(), fit.sample, start)(0, z)[0]
    # The loop's start-up value differs with the path, but is long forgotten.
    mean, volatility = plain_loop(np.append(returns[:start], path), FITTED, price)
    np.testing.assert_allclose(path, mean[start:-1] + volatility[start:-1] * z[0])
    expected = plain_loop(returns[:FITTED], FITTED, price)[1][:-1]
    np.testing.assert_allclose(fit.volatility().value, expected)


def test_a_simulation_without_a_sample_is_at_the_latest_level():
    expected = pr.simulate(pr.GJR(), PLAIN, 300, seed=1)
    np.testing.assert_allclose(pr.simulate(MODEL, PARAMS, 300, seed=1), expected)


def test_the_gradient_matches_finite_differences(returns):
    with pm.Model() as built:
        changes = pm.Flat("changes", shape=5)
        MODEL.observe("r", returns, PLAIN | {"level_change": changes})
    found = interpreted([*built.value_vars], pt.grad(built.logp(), built.value_vars[0]))(CHANGES)

    def total(changes):
        fit = pr.fix(MODEL, returns, PLAIN | {"level_change": changes})
        return float(fit.log_likelihood().sum())

    rises = [total(CHANGES + step) - total(CHANGES - step) for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(found, np.array(rises) / 2e-5, rtol=1e-5, atol=1e-5)


def test_each_margin_of_a_joint_model_has_a_level_of_its_own(returns):
    both = np.column_stack([returns, returns[::-1]])[-600:]
    own = {"level_change": [CHANGES, np.zeros(5)], "correlation": [[1, 0.3], [0.3, 1]]}
    volatility = pr.fix(pr.CCC(MODEL), both, PLAIN | own).volatility().value.to_numpy()
    np.testing.assert_allclose(volatility[:, 0], plain_loop(both[:, 0], 600)[1][:-1])
    unshifted = pr.fix(pr.GJR(), both[:, 1], PLAIN).volatility().value
    np.testing.assert_allclose(volatility[:, 1], unshifted)


def test_a_saved_fit_keeps_its_knots_where_they_were_fitted(returns, tmp_path):
    fit = pr.fix(MODEL, returns[:FITTED], PARAMS).update(returns[FITTED:])
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    np.testing.assert_allclose(loaded.volatility().value, plain_loop(returns, FITTED)[1][:-1])


def test_shifting_is_true_or_false():
    with pytest.raises(pr.InputError, match="shifting"):
        pr.GJR(shifting=400)
