"""A fit's forecasts and updates: no look-ahead, and gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr

PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.2, "beta": 0.85, "nu": 6}


def var(fit, **options):
    return pr.value_at_risk(fit.forecast(**options)).value


def test_a_crash_moves_the_next_days_var_and_not_its_own(sp500):
    fit, later = pr.fix(pr.GJR(), sp500.iloc[:60], PARAMS), sp500.iloc[60:70]
    crash = later.copy()
    crash.iloc[5] = -20
    calm, shaken = fit.update(later), fit.update(crash)
    assert var(shaken, at=later.index[5]) == var(calm, at=later.index[5])
    assert var(shaken, at=later.index[6]) < 3 * var(calm, at=later.index[6])
    assert var(calm, at=later.index[0]) == var(fit)


def test_forecasts_say_what_they_have_seen(sp500):
    fit = pr.fix(pr.GJR(), sp500.iloc[:-5], PARAMS).update(sp500.iloc[-5:])
    latest, past = fit.forecast(), fit.forecast(3, at="2018-10-10", paths=100)
    assert (latest.origin, latest.horizon, latest.in_sample) == (sp500.index[-1], 1, False)
    assert (past.origin, past.horizon, past.in_sample) == (pd.Timestamp("2018-10-09"), 3, True)
    assert "in-sample" in repr(pr.value_at_risk(past))
    assert not fit.forecast(at=sp500.index[-2]).in_sample
    with pytest.raises(pr.InputError, match="2018-10-13 is not a date"):
        fit.forecast(at="2018-10-13")


def test_a_gap_advances_the_variance_by_its_expectation(sp500):
    fit = pr.fix(pr.GJR(), sp500, PARAMS)
    gap = pd.Series([np.nan], [pd.Timestamp("2019-01-02")])
    before, after = (f.forecast().covariance().iloc[0, 0] for f in (fit, fit.update(gap)))
    assert after == pytest.approx(0.03 + 0.98 * before)
    assert fit.update(gap).log_likelihood()[0, 0, -1] == 0


def test_updating_day_by_day_is_updating_at_once(gjr_fit):
    later = pd.Series([1.0, np.nan, -3.0], pd.bdate_range("2019-01-02", periods=3))
    stepped = gjr_fit
    for k in range(3):
        stepped = stepped.update(later.iloc[[k]])
    assert var(stepped) == var(gjr_fit.update(later)) != var(gjr_fit)
    assert len(gjr_fit.returns) == 2000


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda r: r.iloc[-3:], "later dates only"),
        (lambda r: r.iloc[-50:].shift(200, "D") / 100, "same units"),
        (lambda r: [0.1], "dated as"),
    ],
)
def test_bad_updates_are_refused(later, message, sp500):
    with pytest.raises(pr.InputError, match=message):
        pr.fix(pr.GJR(), sp500, PARAMS).update(later(sp500))


def test_regressors_enter_the_forecast(sp500):
    exog = pd.DataFrame({"x": np.sin(np.arange(2000)), "y": np.cos(np.arange(2000))}, sp500.index)
    fit = pr.fix(pr.GJR(), sp500, PARAMS | {"coef": {"y": -0.2, "x": 0.1}}, exog=exog)
    assert fit.forecast(exog={"y": 1, "x": 5}).mean().iloc[0] == pytest.approx(0.35)
    two_days = fit.forecast(2, exog=[[5, 1], [10, 0]], paths=200_000)
    assert two_days.mean().iloc[0] == pytest.approx(1.4, abs=0.03)
    with pytest.raises(pr.InputError, match="pass exog"):
        fit.forecast()


def test_volatility_and_log_likelihood_agree(sp500):
    fit = pr.fix(pr.GJR(), sp500, PARAMS)
    expected = stats.t.logpdf(sp500, 6, 0.05, fit.volatility().value * np.sqrt(4 / 6))
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], expected)


def test_summary_and_idata(gjr_fit):
    import arviz as az

    summary = gjr_fit.summary()
    assert {"mu", "omega", "alpha", "gamma", "beta", "nu", "persistence"} <= set(summary.index)
    assert list(summary) == [
        "mean",
        "sd",
        "lower",
        "upper",
        "r_hat",
        "ess_bulk",
        "ess_tail",
        "median",
    ]
    assert summary.loc["nu", "median"] == float(gjr_fit.idata.posterior["nu"].median())
    assert summary.loc["nu", "r_hat"] == pytest.approx(float(az.rhat(gjr_fit.idata)["nu"]))
    assert summary.loc["nu", "mean"] == pytest.approx(float(gjr_fit.idata.posterior["nu"].mean()))


def test_simulate_replicates_the_sample_or_carries_on(sp500):
    returns = sp500.copy()
    returns.iloc[7] = np.nan
    fit = pr.fix(pr.GJR(), returns, PARAMS)
    replica = fit.simulate(seed=1)
    assert replica.isna().equals(returns.isna())
    assert replica.equals(fit.simulate(seed=1))
    assert abs(replica.corr(returns)) < 0.1
    assert len(fit.simulate(5, seed=1)) == 5


def test_the_predictive_law_hangs_together(gjr_fit):
    forecast, grid = gjr_fit.forecast(draws=200), np.linspace(-4, 1, 201)
    assert np.trapezoid(forecast.pdf(grid), grid) == pytest.approx(
        np.ptp(forecast.cdf([-4, 1])), abs=1e-4
    )
    returns = forecast.sample(200_000, seed=1)
    assert (returns < -3).mean() == pytest.approx(forecast.cdf(-3), abs=0.002)
    assert returns.var() == pytest.approx(forecast.covariance().iloc[0, 0], rel=0.03)


def test_a_users_own_joint_forecast():
    covariance = pd.DataFrame([[1, 0.6], [0.6, 4]], list("AB"), list("AB"))
    forecast = pr.Forecast.elliptical(covariance, mean={"B": 1}, df=5)
    law = stats.multivariate_t([0, 1], np.array([[0.6, 0.36], [0.36, 2.4]]), df=5, seed=1)
    assert forecast.pdf({"B": -1, "A": 0.5}) == pytest.approx(law.pdf([0.5, -1]))
    assert forecast.cdf([0.5, -1]) == pytest.approx(law.cdf([0.5, -1]), abs=0.002)
    assert forecast.covariance().equals(covariance.astype(float))
    with pytest.raises(pr.InputError, match="positive definite"):
        pr.Forecast.elliptical(covariance - 3 * np.eye(2))
