"""CCC and DCC under the normal inverse Gaussian law, at given parameters."""

import numpy as np
import pytest
from scipy import stats

import posterisk as pr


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
