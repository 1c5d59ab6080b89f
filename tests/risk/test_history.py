from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import posterisk as pr
from posterisk.inference.draws.posterior import Posterior

NAMES = ["SYS", "OLD", "GONE", "NEW"]
DATES = pd.bdate_range("2020-01-01", periods=80)
LISTED, FAILED = 20, 60  # the row of NEW's first return, and the first without one of GONE
PARAMS = {
    "mu": np.zeros(4),
    "omega": np.full(4, 0.2),
    "alpha": np.full(4, 0.1),
    "beta": np.full(4, 0.8),
    "nu": 6,
    "a": 0.05,
    "b": 0.9,
    "correlation": 0.6 + 0.4 * np.eye(4),
}


@pytest.fixture(scope="module")
def fit():
    values = np.random.default_rng(0).multivariate_normal(
        np.zeros(4), 2 * PARAMS["correlation"], 80
    )
    values[:LISTED, 3] = values[FAILED:, 2] = values[30:33, 1] = np.nan
    return pr.fix(pr.DCC(pr.GARCH()), pd.DataFrame(values, DATES, NAMES), PARAMS)


def test_each_date_has_the_figure_forecast_for_it(fit):
    path = pr.history(pr.delta_covar, fit, system="SYS", alpha=0.01)
    assert path.value.index.equals(DATES)
    assert "[in-sample]" in repr(path)
    for date in DATES[[5, 31, 70]]:
        day = pr.delta_covar(fit.forecast(at=date), "SYS", 0.01)
        pd.testing.assert_series_equal(path.value.loc[date], day.value, check_names=False)


@pytest.mark.parametrize("measure", [pr.covar, pr.mes, pr.value_at_risk])
def test_a_firm_has_figures_only_while_it_trades_and_is_named(fit, measure):
    options = {} if measure is pr.value_at_risk else {"system": "SYS"}
    path, rows = pr.history(measure, fit, **options), np.arange(80)
    assert path.value["OLD"].notna().all()  # a halt is no failure
    assert list(path.value["GONE"].notna()) == list(rows < FAILED)
    assert list(path.value["NEW"].notna()) == list(rows > LISTED)
    assert path.interval()[0].isna().equals(path.value.isna())
    assert len(path.notes) == 2
    assert path.notes[1] == (
        "On 20 of the dates, from 2020-03-25 to 2020-04-21: GONE is left out: it has no return "
        "after 2020-03-24."
    )


def test_groups_go_on_without_a_failed_member(fit):
    forecast = fit.forecast()
    parts = pr.shapley(forecast, "SYS", of="level")
    whole = pr.multi_covar(forecast, "SYS", NAMES[1:])
    assert whole.value == pr.multi_covar(forecast, "SYS", ["OLD", "NEW"]).value
    assert parts.value.sum() == pytest.approx(whole.value)
    assert list(parts.ranks().index) == ["OLD", "NEW"]
    assert "GONE is left out" in repr(parts)
    assert "GONE is left out" in repr(whole)
    with pytest.raises(pr.InputError, match="No institution is trading: GONE"):
        pr.covar(forecast, "SYS", institutions="GONE")


def test_dates_without_the_system_are_passed_over_and_named(fit):
    path = pr.history(pr.multi_covar, fit, start="2020-03", every=5, system="GONE", group="OLD")
    assert path.value.index.equals(DATES[43:FAILED:5])
    assert "The system 'GONE' has no return after" in path.notes[0]


def test_srisk_follows_dated_accounts_over_a_longer_horizon(fit):
    equity = pd.DataFrame(np.arange(80.0)[:, None] + [10, 20, 30], DATES, NAMES[1:])
    options = {"system": "SYS", "debt": dict.fromkeys(NAMES[1:], 800), "units": "percent"}
    path = pr.history(
        pr.srisk, fit, start=DATES[50], every=20, horizon=22, paths=2000, equity=equity, **options
    )
    assert path.rises_with_risk
    for row in (50, 70):
        forecast = fit.forecast(22, at=DATES[row], paths=2000)
        day = pr.srisk(forecast, equity=equity.iloc[row - 1], **options)
        pd.testing.assert_series_equal(path.value.loc[DATES[row]], day.value, check_names=False)
    assert list(path.value["GONE"].isna()) == [False, True]


def test_var_keeps_its_predictive_value_and_its_band(fit):
    draws = fit.posterior.draws.isel(draw=[0, 0, 0]).assign_coords(draw=range(3))
    draws["omega"] = draws["omega"] * draws["draw"].copy(data=[0.2, 1, 5])
    spread = replace(fit, posterior=replace(fit.posterior, draws=draws))
    path = pr.history(pr.value_at_risk, spread, start=DATES[-2], weights={"OLD": 1, "SYS": 2})
    day = pr.value_at_risk(spread.forecast(at=DATES[-1]), weights={"OLD": 1, "SYS": 2})
    assert list(path.to_frame().iloc[-1]) == pytest.approx(list(day.to_frame().iloc[0]))
    assert day.value < float(day.draws.mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2021"}, "select no date"),
        ({"end": "soon"}, "select no date"),
        ({"every": 0}, "every must be"),
        ({"paths": 1000}, "horizon above 1"),
        ({"alpha": 0.95}, "did you mean 0.05"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.history(pr.covar, fit, system="SYS", **options)


def test_only_a_measure_and_a_fit_are_taken(fit):
    with pytest.raises(pr.InputError, match="a measure and a fit"):
        pr.history(pr.covar, fit.forecast(), system="SYS")
    with pytest.raises(pr.InputError, match="must give an Estimate"):
        pr.history(lambda forecast: forecast.mean(), fit)


def test_the_mean_over_time_is_that_of_each_draws_own_path(fit):
    """Also where the measure keeps fewer draws on some dates, as `shapley` does."""
    returns, omegas = fit.returns, np.linspace(0.1, 0.8, 8)
    fits = [pr.fix(fit.model, returns, PARAMS | {"omega": omega}) for omega in omegas]
    draws = xr.concat([each.posterior.draws for each in fits], "draw").assign_coords(draw=range(8))

    def measure(forecast):
        return pr.covar(forecast, "SYS", draws=4 if forecast.absent else 8)

    found = pr.history(measure, replace(fit, posterior=Posterior(draws)), every=5).mean("date")
    each = np.array([pr.history(measure, one, every=5).value.mean() for one in fits[::2]])
    np.testing.assert_allclose(found.draws[0], each)
    np.testing.assert_allclose(found.interval(0.5), np.quantile(each, [0.25, 0.75], axis=0))
    assert found.notes[-1] == "Gaps are left out: each mean is of 11 to 16 of the 16 figures."
    assert found.ranks().shape == (3, 3)


def test_a_mean_over_complete_dates_or_another_axis(fit):
    path = pr.history(pr.covar, fit, system="SYS", every=5)
    np.testing.assert_allclose(path.mean().value, path.value.mean())
    np.testing.assert_allclose(path.mean(complete=True).value, path.value.dropna().mean())
    np.testing.assert_allclose(path.mean("series").value, path.value.mean(axis=1))
    assert path.mean().mean("series").value == pytest.approx(path.value.mean().mean())
    early = pr.history(pr.covar, fit, system="SYS", end=DATES[3])
    assert early.mean().value.isna().tolist() == [False, False, True]
    with pytest.raises(pr.InputError, match="no date with every figure"):
        early.mean(complete=True)
    with pytest.raises(pr.InputError, match="Unknown dim"):
        path.mean().mean("date")
    with pytest.raises(pr.InputError, match="one figure"):
        path.mean().mean("series").mean()


def test_days_added_by_update_are_out_of_sample(fit):
    returns = fit.returns["SYS"]
    params = {"mu": 0, "omega": 0.2, "alpha": 0.1, "beta": 0.8, "nu": 6}
    updated = pr.fix(pr.GARCH(), returns.iloc[:70], params).update(returns.iloc[70:])
    later = pr.history(pr.value_at_risk, updated, start=DATES[70])
    assert "in-sample" not in repr(later)
    both = pr.history(pr.value_at_risk, updated, start=DATES[69])
    assert both.provenance.in_sample
    assert f"from {DATES[70].date()} on are out of sample" in both.notes[-1]


def test_money_along_the_sample_is_that_of_each_date(fit):
    held = {"SYS": -6e5, "OLD": -4e5}
    path = pr.history(pr.value_at_risk, fit, start=DATES[78], weights=held)
    day = pr.value_at_risk(fit.forecast(at=DATES[79]), weights=held)
    assert path.amount(1, "percent").value.iloc[-1] == pytest.approx(day.amount(1, "percent").value)
    with pytest.raises(pr.InputError, match="short position gains"):
        path.mean().amount(-1, "percent")


def test_accounts_are_doubted_and_dated_once_for_all_the_dates(fit):
    debt = pd.DataFrame({"OLD": [800]}, ["2008-06-30"])
    equity = pd.DataFrame({"OLD": 50}, DATES)
    options = {"system": "SYS", "institutions": "OLD", "mes_weight": 1, "leverage_weight": 1}
    with pytest.warns(pr.DataWarning, match="old figures") as caught:
        path = pr.history(pr.ses, fit, start=DATES[70], debt=debt, equity=equity, **options)
    assert len(caught) == 1
    assert len([note for note in path.notes if "is as of" in note]) == 2
