"""CCC and DCC under the normal inverse Gaussian law, at given parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.saving.encoding import decode, encode

NAMES = ["A", "B", "C"]
RHO = np.array([[1, 0.7, 0.6], [0.7, 1, 0.5], [0.6, 0.5, 1]])
PARAMS = {"mu": dict.fromkeys(NAMES, 0.03), "omega": 0.05, "alpha": 0.03, "gamma": 0.1}
PARAMS |= {"beta": 0.87, "a": 0.05, "b": 0.9, "correlation": RHO}
PARAMS |= {"shape": 1.7, "skew": [-0.4, -0.2, 0.1]}
MODEL = pr.DCC(pr.GJR(), "nig")


@pytest.fixture(scope="module")
def returns():
    returns = pr.simulate(MODEL, PARAMS, 200, seed=0)
    returns.iloc[20:30, 1] = returns.iloc[50] = np.nan
    return returns


def test_paths_follow_the_law_of_the_forecast(returns):
    fit = pr.fix(MODEL, returns, PARAMS)
    law, rng = fit.forecast().law, np.random.default_rng(0)
    paths = MODEL.simulator(fit.draws(), fit.sample, len(returns))(0, 20_000, 1, rng)[:, 0]
    for sample in (paths, law.sample(rng, 20_000)[0]):
        for weights in np.array([[1.0, 0, 0], [1, 1, 1], [1, 0, -1]]):
            assert stats.kstest(sample @ weights, law.portfolio(weights).cdf).pvalue > 1e-3


def test_the_volatilities_and_correlations_are_those_of_the_recursions(returns):
    fit = pr.fix(MODEL, returns, PARAMS)
    symmetric = {name: x for name, x in PARAMS.items() if name not in ("shape", "skew")}
    whole = returns.dropna()  # at a gap, GJR needs E[z²; z < 0], which the skew changes
    ours = pr.fix(MODEL, whole, PARAMS).forecast().covariance()
    theirs = pr.fix(pr.DCC(pr.GJR(), "normal"), whole, symmetric).forecast().covariance()
    np.testing.assert_allclose(ours, theirs)
    assert np.all(np.diff(fit.draws()["persistence"][0]) < 0)  # a longer left tail raises it


def test_a_saved_fit_gives_the_same_figures(returns, tmp_path):
    fit = pr.fix(MODEL, returns, PARAMS)
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    first, second = (pr.mes(each.forecast(), "A").value for each in (fit, loaded))
    assert loaded.model == MODEL
    np.testing.assert_array_equal(first, second)


def test_skews_are_checked(returns):
    with pytest.raises(pr.InputError, match="skew must lie between"):
        pr.fix(MODEL, returns, PARAMS | {"skew": [0, 1.2, 0]})
    with pytest.raises(pr.InputError, match="numbers by series"):
        pr.fix(MODEL, returns, PARAMS | {"skew": [0, 0.2]})


APART = pr.DCC([pr.GJR(), pr.GJR(errors="skewt"), pr.GJR(errors="normal")], "nig", own_tails=True)


def test_with_own_tails_the_forecast_still_follows_the_joint_law(returns):
    own = {"joint_shape": PARAMS["shape"], "joint_skew": PARAMS["skew"], "nu": [4, 9], "skew": 0.8}
    params, whole = {k: x for k, x in PARAMS.items() if k != "shape"} | own, returns.dropna()
    apart, shared = pr.fix(APART, whole, params), pr.fix(MODEL, whole, PARAMS)
    np.testing.assert_allclose(apart.log_likelihood(), shared.log_likelihood())
    first, second = (pr.value_at_risk(fit.forecast()).value for fit in (apart, shared))
    np.testing.assert_allclose(first, second)


def test_own_tails_have_no_joint_posterior(returns):
    with pytest.raises(pr.InputError, match="stages=1 is not possible: with own_tails"):
        pr.fit(APART, returns, stages=1)
    with pytest.raises(pr.InputError, match="no single PyMC model"):
        APART.build(returns)
    with pytest.raises(pr.InputError, match="own_tails"):
        pr.CCC(own_tails="yes")


def test_own_tails_are_saved_only_where_they_are_set():
    assert decode(encode(APART)) == APART
    assert "own_tails" not in encode(MODEL)["options"]


@pytest.mark.slow
def test_own_tails_give_each_margin_its_own_posterior():
    params = {"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
    both = {str(nu): pr.simulate(pr.GARCH(), params | {"nu": nu}, 1500, seed=nu) for nu in (3, 30)}
    returns = pd.DataFrame(both)
    fit = pr.fit(pr.DCC(own_tails=True), returns, seed=1)
    ours, alone = fit.summary(), pr.fit(pr.GARCH(), returns["3"], seed=2).summary()
    for name in ("nu", "omega", "alpha", "beta"):
        first, second = ours.loc[f"{name}[3]"], alone.loc[name]
        error = second["sd"] * np.sqrt(1 / first["ess_bulk"] + 1 / second["ess_bulk"])
        assert abs(first["mean"] - second["mean"]) < 4 * error
    assert ours.loc["nu[3]", "upper"] < ours.loc["joint_nu", "mean"] < ours.loc["nu[30]", "lower"]
