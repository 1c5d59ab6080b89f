"""Lagged means, against the same models fitted to returns from which the lags are taken by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models._pymc.terms import evaluated

NAMES = ["NY", "Tokyo", "London"]
A = np.array([[-0.05, 0.0, 0.1], [0.6, -0.1, 0.2], [0.3, 0.05, -0.2]])
MU = np.array([0.3, -0.2, 0.1])
RHO = np.array([[1, 0.2, 0.5], [0.2, 1, 0.3], [0.5, 0.3, 1]])
MARGINS = {"mu": MU, "omega": [0.05, 0.1, 0.2], "alpha": 0.06, "beta": 0.88, "nu": 7}
DYNAMICS = {"a": 0.04, "b": 0.9}
REGIMES = {"correlation_0": RHO, "correlation_1": RHO**0.5, "relative_variance": [1, 2]}
REGIMES["transition"] = [[0.9, 0.1], [0.2, 0.8]]
CASES = {
    "CCC": (pr.CCC(), {"correlation": RHO}),
    "DCC": (pr.DCC([pr.GARCH(), pr.GARCH(stationary=False), pr.GARCH()]), {"correlation": RHO}),
    "copula": (pr.Copula("gaussian", dynamic=True), {"correlation": RHO}),
    "regimes": (pr.SwitchingDCC(), REGIMES),
}
MODEL = pr.DCC(lagged_means=True)
PARAMS = MARGINS | DYNAMICS | {"correlation": RHO, "lagged": A}


@pytest.fixture(scope="module")
def returns():
    simulated = pr.simulate(MODEL, PARAMS, 300, seed=1).set_axis(NAMES, axis=1)
    return simulated.set_axis(pd.bdate_range("2020-01-01", periods=300))


@pytest.fixture(scope="module")
def gappy(returns):
    gappy = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    gappy.iloc[:30, 2] = np.nan
    gappy.iloc[[0, -1], :2] = returns.iloc[[0, -1], :2]
    return gappy


def two_clocks():
    """Tokyo gets New York's late news a day later."""
    early, late, first, second = np.random.default_rng(5).normal(size=(4, 601))
    new_york = 0.4 * early[1:] + 0.8 * late[1:] + 0.2**0.5 * first[1:]
    tokyo = 0.4 * early[1:] + 0.8 * late[:-1] + 0.2**0.5 * second[1:]
    return pd.DataFrame({"NY": new_york, "Tokyo": tokyo}, pd.bdate_range("2016-01-04", periods=600))


def true_var(past):
    """The ten-day 1% VaR of equal parts of `two_clocks`, by conditioning a normal law on days."""
    days = len(past) + 10
    next_day = np.kron(np.eye(days, k=-1), [[0, 0], [0.64, 0]])
    covariance = np.kron(np.eye(days), [[1, 0.16], [0.16, 1]]) + next_day + next_day.T
    known = past.size
    total = 0.5 * covariance[known:].sum(axis=0)
    slopes = np.linalg.solve(covariance[:known, :known], total[:known])
    variance = 0.5 * total[known:].sum() - slopes @ total[:known]
    return stats.norm.ppf(0.01, slopes @ past.to_numpy().ravel(), np.sqrt(variance))


def effects(returns, fitted=None):
    """A (r - mu) for each day and the next. A missing return counts as the fitted days' mean."""
    centre = returns.iloc[:fitted].mean()
    return (np.vstack([centre, returns.fillna(centre)]) - MU) @ A.T


def paths(fit, horizon, start=None):
    start = fit.sample.days if start is None else start
    simulate = fit.model.simulator(fit.draws(), fit.sample, start)
    return simulate(0, 16, horizon, np.random.default_rng(2))


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_plain_model_of_the_returns_less_their_lags(case, gappy):
    plain, dependence = CASES[case]
    params = MARGINS | dependence | ({} if case == "CCC" else DYNAMICS)
    fit = pr.fix(replace(plain, lagged_means=True), gappy, params | {"lagged": A})
    known = effects(gappy)
    by_hand = pr.fix(plain, gappy - known[:-1], params)
    np.testing.assert_allclose(fit.draws()["mu"][0], MU)
    np.testing.assert_allclose(fit.log_likelihood(), by_hand.log_likelihood(), atol=1e-9)
    np.testing.assert_allclose(fit.forecast().law.mean()[0], MU + known[-1], atol=1e-9)
    for start in (100, len(gappy)):
        expected = paths(by_hand, 3, start)
        expected[:, 0] += known[start]
        for day in (1, 2):
            expected[:, day] += (expected[:, day - 1] - MU) @ A.T
        np.testing.assert_allclose(paths(fit, 3, start), expected, atol=1e-9)


def test_the_pymc_model_has_that_likelihood(gappy):
    built = MODEL.build(gappy)
    assert built.named_vars_to_dims["lagged"] == ("series", "leader")
    fit = pr.fix(MODEL, gappy, PARAMS)
    terms = pm.logp(built["returns"], gappy.to_numpy())
    found = evaluated([terms], {rv: fit.draws()[rv.name][0] for rv in built.free_RVs})[0]
    np.testing.assert_allclose(found, fit.log_likelihood()[0, 0])


def test_ten_days_have_the_variance_of_a_vector_autoregression(returns):
    model = pr.CCC(pr.GARCH(1, 0, mean="zero"), errors="normal", lagged_means=True)
    fit = pr.fix(model, returns, {"omega": 1, "alpha": 0, "correlation": RHO, "lagged": A})
    weights = np.array([0.5, 0.3, 0.2])
    powers = [np.linalg.matrix_power(A, k) for k in range(11)]
    mean = weights @ sum(powers[1:]) @ returns.iloc[-1]
    exposures = weights @ np.cumsum(powers[:10], axis=0)
    sd = np.sqrt(np.einsum("ki,ij,kj", exposures, RHO, exposures))
    found = pr.value_at_risk(fit.forecast(10, paths=40_000), 0.05, weights=weights).value
    error = np.sqrt(0.05 * 0.95 / 40_000) / stats.norm.pdf(stats.norm.ppf(0.05)) * sd
    assert abs(found - stats.norm.ppf(0.05, mean, sd)) < 4 * error


def test_regressors_go_with_it(returns):
    x = pd.Series(np.random.default_rng(3).normal(size=len(returns)), returns.index, name="x")
    coef = np.array([0.5, -1.0, 0.0])
    fit = pr.fix(MODEL, returns, PARAMS | {"coef": coef}, exog=x)
    expected = MU + effects(returns)[-1] + 2 * coef
    np.testing.assert_allclose(fit.forecast(exog=[2.0]).law.mean()[0], expected)
    assert np.isfinite(pr.value_at_risk(fit.forecast(3, exog=[2.0, 0, 1], paths=2000)).value).all()


def test_it_updates_and_saves_without_looking_ahead(gappy, tmp_path):
    fit = pr.fix(MODEL, gappy.iloc[:200], PARAMS).update(gappy.iloc[200:])
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    laws = MODEL.predict(loaded.draws(), loaded.sample, 0)
    np.testing.assert_allclose([law.mean()[0] for law in laws], MU + effects(gappy, 200))


def test_each_series_may_have_its_own_units(returns):
    units = np.array([1, 3, 0.5])
    scaled = {"mu": MU * units, "omega": MARGINS["omega"] * units**2}
    scaled["lagged"] = pd.DataFrame(A * units[:, None] / units, NAMES, NAMES).iloc[::-1, ::-1]
    other = pr.fix(MODEL, returns * units, PARAMS | scaled)
    np.testing.assert_allclose(paths(other, 3), paths(pr.fix(MODEL, returns, PARAMS), 3) * units)
    widths = [
        next(p for p in MODEL.variables(sample).parameters if p.name == "lagged").arguments[-1]
        for sample in map(MODEL.checked_sample, (returns, returns * units))
    ]
    np.testing.assert_allclose(widths[1], widths[0] * units[:, None] / units)


def test_the_warning_on_clocks_advises_it_and_then_is_silent():
    with pytest.warns(pr.DataWarning, match="'Tokyo' follows 'NY'.*lagged_means=True"):
        pr.DCC().checked_sample(two_clocks()).warn()
    MODEL.checked_sample(two_clocks()).warn()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pr.DCC(pr.GJR(mean=pr.ARMA(1)), lagged_means=True), "its own lag"),
        (lambda: pr.Copula("t", pr.SV(), lagged_means=True), "GARCH family"),
        (lambda: pr.CCC([pr.GJR(), pr.GJR(mean="zero")], lagged_means=True), "or none"),
        (lambda: pr.DCC(lagged_means="yes"), "lagged_means"),
        (lambda: pr.Pairwise(MODEL, "NY"), "Pairwise cannot have lagged_means"),
        (lambda: pr.simulate(MODEL, PARAMS | {"lagged": np.eye(3)}, 5), "eigenvalue"),
    ],
)
def test_what_it_cannot_take_is_refused(make, message):
    with pytest.raises(pr.InputError, match=message):
        make()


@pytest.mark.slow
def test_tokyo_beside_new_york_gets_its_ten_day_risk():
    returns = two_clocks()
    fit = pr.fit(pr.DCC(pr.GJR(), lagged_means=True), returns, seed=1, cores=1)

    def var(at):
        ten = fit.forecast(10, at, draws=20, paths=2000)
        return pr.value_at_risk(ten, weights=[0.5, 0.5]).value

    # The sample ends on a fall in New York, which Tokyo has yet to follow.
    assert var(None) == pytest.approx(true_var(returns.iloc[-30:]), rel=0.08)
    assert true_var(returns.iloc[:0]) == pytest.approx(-6.85, abs=0.005)
    assert np.mean([var(at) for at in returns.index[20::30]]) == pytest.approx(-6.85, rel=0.08)
    assert not fit.checks().notes
    assert "lagged" in fit.pymc_models["Tokyo"].named_vars
