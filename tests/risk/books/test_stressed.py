"""Stressed VaR and ES, against a search written out."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

HELD = pd.Series({"SP500": 1e6, "NASDAQ": -8e5})


@pytest.fixture(scope="module")
def history():
    return pr.load_dataset("markets").loc[:"2010"]


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_worst_period_by_brute_force(history, horizon):
    profits = np.expm1(history[HELD.index].rolling(horizon).sum().dropna()) @ HELD
    periods = [np.sort(profits.to_numpy()[k : k + 200]) for k in range(len(profits) - 199)]
    shortfalls = [period[:5].mean() for period in periods]
    options = {"units": "decimal", "horizon": horizon, "window": 200}
    es = pr.stressed_es(history, HELD, **options)
    assert es.value == pytest.approx(min(shortfalls))
    assert es.profits.nsmallest(5).mean() == pytest.approx(es.value)
    assert len(profits[es.start : es.end]) == 200
    assert es.interval()[0] < es.value < es.interval()[1]
    var = pr.stressed_var(history, HELD, **options)
    assert var.value == pytest.approx(min(period[1:3].mean() for period in periods))


def test_the_period_is_a_year_and_depends_on_the_book(history):
    long = pr.stressed_es(history, {"SP500": 1e6}, units="decimal")
    short = pr.stressed_es(history.resample("W").sum(), {"NASDAQ": -1e6}, units="decimal")
    assert long.start < pd.Timestamp("2008-10-15") < long.end
    assert short.end.year <= 2001
    for found in (long, short):
        assert 355 <= (found.end - found.start).days <= 372


def test_a_holiday_is_no_zero_and_a_late_listing_is_named():
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (100, 2)), columns=["A", "B"])
    table.loc[:29, "B"] = np.nan
    table.loc[60:61] = [[-0.2, np.nan], [0.0, -0.2]]  # B catches up after its holiday
    found = pr.stressed_es(table, {"A": 1, "B": -1}, units="decimal", window=69)
    assert found.profits[61] == pytest.approx(0)
    assert found.start == 30
    assert "Only 69 of the history's 100 dates are searched: B" in found.notes[0]


def test_what_is_not_held_hides_no_history(history):
    late = history.assign(WTI=history["WTI"].iloc[-50:])
    found = pr.stressed_es(late, {**HELD, "WTI": 0}, units="decimal")
    assert found.value == pr.stressed_es(history, HELD, units="decimal").value


def test_refusals(history):
    with pytest.raises(pr.InputError, match="less than a year"):
        pr.stressed_var(history.iloc[:100], HELD, units="decimal")
    with pytest.raises(pr.InputError, match="units='decimal' is implausible"):
        pr.stressed_var(100 * history, HELD, units="decimal")
    with pytest.raises(pr.InputError, match="looks like prices"):
        pr.stressed_var(np.exp(history.cumsum()), HELD, units="decimal")
