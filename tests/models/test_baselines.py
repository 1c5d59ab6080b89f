"""The baselines as fits, and filtered historical simulation against a plain loop."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

import posterisk as pr

FILTERED = pr.FilteredHistoricalSimulation()
CLASSICAL = [pr.HistoricalSimulation(), pr.VarianceCovariance(), pr.EWMA(0.97)]
FITTED = 1000


@pytest.fixture(scope="module")
def returns():
    """Three series in percent, of which the last lists late."""
    table = 100 * pr.load_dataset("markets")[["SP500", "NASDAQ"]].iloc[-FITTED - 30 :]
    table["late"] = table["SP500"] + np.random.default_rng(0).normal(size=len(table))
    table.iloc[:450, 2] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(returns):
    return pr.fit(FILTERED, returns.iloc[:FITTED])


def scenarios(fit, name):
    """Tomorrow's return under each past day's shock, by the recursion written out."""
    p = fit.posterior.draws.sel(series=name).squeeze().to_pandas()
    residuals = fit.returns[name].dropna() - p["mu"]
    variances = [np.mean(residuals**2)]
    for e in residuals:
        variances.append(p["omega"] + (p["alpha"] + p["gamma"] * (e < 0)) * e**2)
        variances[-1] += p["beta"] * variances[-2]
    return p["mu"] + residuals / np.sqrt(variances[:-1]) * np.sqrt(variances[-1])


def test_the_filter_is_estimated_by_the_normal_quasi_likelihood(fit):
    peer = arch_model(fit.returns["SP500"], o=1).fit(disp="off").params
    ours = fit.posterior.draws.sel(series="SP500").squeeze().to_pandas()
    np.testing.assert_allclose(ours[["mu", "omega", "alpha", "gamma", "beta"]], peer, atol=1e-3)


def test_the_figures_are_those_of_the_rescaled_past_days(fit):
    system = scenarios(fit, "SP500")
    firm = scenarios(fit, "NASDAQ")
    forecast = fit.forecast()
    weights = {"SP500": 2, "NASDAQ": -1}
    var = np.quantile(2 * system - firm, 0.05, method="hazen")
    assert pr.value_at_risk(forecast, 0.05, weights).value == pytest.approx(var, rel=2e-3)
    mes = firm[system.nsmallest(50).index].mean()
    assert pr.mes(forecast, "SP500").value["NASDAQ"] == pytest.approx(mes, rel=2e-3)
    # Of 50 returns, the 5% quantile has the rank 0.05 * 51.
    second, third = np.sort(system[firm.nsmallest(50).index])[1:3]
    covar = pr.covar(forecast, "SP500", distress="below").value["NASDAQ"]
    assert covar == pytest.approx(0.45 * second + 0.55 * third, rel=2e-3)


def test_a_late_listing_leaves_the_other_figures_alone(fit, returns):
    without = pr.fit(FILTERED, returns.iloc[:FITTED, :2]).forecast()
    for measure in (pr.covar, pr.delta_covar, pr.mes):
        both = measure(fit.forecast(), "SP500").value
        assert both["NASDAQ"] == pytest.approx(measure(without, "SP500").value["NASDAQ"])
        assert both["late"] < 0
    weights = {"SP500": 1, "NASDAQ": 1}
    parts = pr.component_es(fit.forecast(), weights=weights).value
    assert parts.sum() == pytest.approx(pr.expected_shortfall(without, weights=weights).value)


def test_too_few_days_of_distress_are_refused_by_name(fit):
    with pytest.raises(
        pr.InputError, match=r"Only 11 of the 550 fitted days have late .* needs 49"
    ):
        pr.covar(fit.forecast(), "SP500", 0.02, "below", institutions="late")
    with pytest.raises(pr.InputError, match="historical mean needs 5"):
        pr.mes(fit.forecast(), "SP500", threshold=-50)
    assert list(fit.forecast().law.obstacles([(1, 0), (2, 0)], 0.035)) == [(2, 0)]


def test_units_do_not_matter(fit, returns):
    decimal = pr.fit(FILTERED, returns.iloc[:FITTED] / 100).forecast()
    expected = pr.value_at_risk(fit.forecast()).value / 100
    np.testing.assert_allclose(pr.value_at_risk(decimal).value, expected, rtol=1e-4)


def test_a_longer_horizon_draws_whole_past_days(returns):
    pair = pr.fit(FILTERED, returns.iloc[:FITTED, :2])
    paths = pair.simulator(pair.draws(), pair.sample, FITTED)(0, 200, 2, np.random.default_rng(0))
    days = pair.forecast().law.returns
    assert np.abs(paths[:, :1] - days).max(axis=2).min(axis=1).max() < 1e-9
    # A fall raises the next day's volatility.
    assert np.corrcoef(np.minimum(paths[:, 0, 0], 0), np.abs(paths[:, 1, 0]))[0, 1] < 0


@pytest.mark.parametrize("model", [FILTERED, *CLASSICAL], ids=repr)
def test_a_fit_gives_the_figures_of_the_backtest(model, returns, tmp_path):
    series = returns["SP500"]
    table = pr.backtest(model, series, FITTED, refit_every=30, executor=1).table()
    fit = pr.fit(model, series.iloc[:FITTED])
    var = pr.value_at_risk(fit.forecast())
    assert var.value == pytest.approx(table["var"].iloc[0])
    assert np.ptp(var.draws.to_numpy()) == 0
    assert "no width" in repr(var)
    assert "no width" in repr(fit)
    fit.update(series.iloc[FITTED:-1]).save(tmp_path / "fit.nc")
    later = pr.load(tmp_path / "fit.nc")
    assert later.model == model
    es = pr.expected_shortfall(later.forecast(), 0.01)
    assert es.value == pytest.approx(table["es"].iloc[-1])


@pytest.mark.parametrize("model", CLASSICAL, ids=repr)
def test_ten_days_of_a_fit_are_those_of_the_backtest(model, returns):
    series = returns["SP500"]
    table = pr.backtest(model, series, FITTED, alpha=0.05, horizon=10).table()
    forecast = pr.fit(model, series.iloc[:FITTED]).forecast(10, paths=100_000, seed=0)
    # Four standard errors of the simulated share, and one step of the 991 past sums.
    assert forecast.cdf(table["var"].iloc[0]) == pytest.approx(0.05, abs=0.0028 + 0.001)


def test_a_changed_future_changes_no_earlier_forecast(returns):
    changed = returns.copy()
    changed.iloc[-12:] *= 2
    options = {"refit_every": 10, "weights": {"SP500": 1, "late": 1}, "executor": 1}
    first, second = (
        pr.backtest(FILTERED, each, FITTED, **options).table()[["var", "es"]]
        for each in (returns, changed)
    )
    pd.testing.assert_frame_equal(first.iloc[:-11], second.iloc[:-11])
    assert (first.iloc[-11:] != second.iloc[-11:]).all(axis=None)


def test_what_needs_a_posterior_is_refused(fit, returns):
    with pytest.raises(pr.InputError, match="is for one series"):
        pr.fit(pr.EWMA(), returns)
    with pytest.raises(pr.InputError, match="takes no regressors"):
        pr.fit(FILTERED, returns["SP500"], exog=returns["NASDAQ"])
    with pytest.raises(pr.InputError, match="for a member"):
        pr.Ensemble([pr.GJR(), FILTERED])
    for call in (fit.information_criteria, fit.log_likelihood, lambda: fit.pymc_model):
        with pytest.raises(pr.InputError, match="is a baseline"):
            call()
