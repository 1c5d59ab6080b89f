"""What `update` makes of later returns, and `forecast` of a period."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import posterisk as pr
from posterisk.inference.extending import check_continues

PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.2, "beta": 0.85, "nu": 6}


def fixed(returns, **options):
    return pr.fix(pr.GJR(), returns, PARAMS, **options)


def var(fit, **options):
    return pr.value_at_risk(fit.forecast(**options)).value


@pytest.mark.parametrize(
    ("later", "claim", "message"),
    [
        (lambda r: r.iloc[-1:], "dates", "skip from .* to 2018-12-31"),
        (lambda r: r.iloc[[0, 1, 8]], "dates", "skip from"),
        (lambda r: 135 + r.iloc[:1], "units prices", "Is it a price"),
        (lambda r: 12 + r.iloc[:3] / 10, "returns", "as prices do"),
        (lambda r: r.iloc[:3] / 100, "units", "same units"),
        (lambda r: r.iloc[:3] * 100, "units prices", "in other units"),
    ],
)
def test_doubtful_updates_are_warned_of_unless_vouched_for(later, claim, message, sp500):
    fit, new = fixed(sp500.iloc[:500]), later(sp500.iloc[500:])
    with pytest.warns(pr.DataWarning) as caught:
        warned = fit.update(new)
    assert len(caught) == len(claim.split())
    assert re.search(message, str(caught[0].message))
    with pr.trust(*claim.split()):
        assert fit.update(new).returns.equals(warned.returns)


def test_new_returns_are_checked_as_a_fits_are(sp500):
    fit, later = fixed(sp500.iloc[:500]), sp500.iloc[500:560]
    with pytest.raises(pr.InputError, match="looks like prices"):
        fit.update(1 + later / 100)
    with pytest.raises(pr.InputError, match="same units"):
        fit.update(later / 100)
    with pr.trust("units"):
        assert len(fit.update(later / 100).returns) == 560


def test_a_year_of_real_days_and_a_crash_pass_one_by_one(sp500):
    fit = fixed(sp500.iloc[:40])
    for day in range(40, 300, 2):
        fit = fit.update(sp500.iloc[day : day + 2])
    assert len(fit.update(0 * sp500.iloc[300:301] - 20).returns) == 301


def test_the_crash_of_2020_passes_at_once_and_day_by_day():
    stocks = 100 * pr.load_dataset("us_stocks").loc["2017":"2020"]
    check_continues(stocks[:"2019"], len(stocks[:"2019"]), stocks["2020":])
    fit = fixed(stocks["JPM"][:"2019"]).update(stocks["JPM"]["2020":"2020-03-12"])
    assert fit.update(stocks["JPM"]["2020-03-13":"2020-03-13"]).returns.iloc[-1, 0] > 16


def test_a_wild_return_hides_no_other_and_is_not_excused_by_later_ones(sp500):
    fit, new = fixed(sp500.iloc[:500]), sp500.iloc[500:]
    with pr.trust("units", "prices"):
        mistaken = fit.update(0 * new.iloc[:1] + 50)
    with pr.trust("prices"):
        with pytest.warns(pr.DataWarning, match="Is it a price"):
            mistaken.update(0 * new.iloc[1:2] + 51)
        fall = -16 * sp500.iloc[:500].std()
        rise = 25 * sp500.iloc[:500].std()
        fit.update(0 * new.iloc[:2] + [fall, rise])
        with pytest.warns(pr.DataWarning, match="Is it a price"):
            fit.update(0 * new.iloc[:2] + [rise, fall])


def test_weeks_and_day_numbers_have_their_own_steps(sp500):
    weeks = sp500.resample("W").sum()
    assert len(fixed(weeks.iloc[:100]).update(weeks.iloc[100:]).returns) == len(weeks)
    with pytest.warns(pr.DataWarning, match="skip from"):
        fixed(weeks.iloc[:100]).update(weeks.iloc[101:])
    with pytest.warns(pr.DataWarning, match="same frequency"):
        fixed(weeks.iloc[:100]).update(sp500[weeks.index[99] :].iloc[:5])
    with pytest.warns(pr.DataWarning, match="skip from 99 to 101"):
        fixed(sp500.to_numpy()[:100]).update(pd.Series([1.0], [101]))


def test_polars_tables_and_other_zones_update_by_date(sp500):
    old, new = sp500.iloc[:100], sp500.iloc[100:103]
    table = pl.DataFrame({"date": list(new.index.date), "SP500": new.to_numpy()})
    expected = var(fixed(old).update(new))
    assert var(fixed(old).update(table)) == expected
    assert var(fixed(old.to_numpy()).update(pl.Series(new.to_numpy()))) == expected
    zoned = fixed(old.tz_localize("Asia/Tokyo"))
    later = zoned.update(new.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    assert list(later.returns.index.tz_localize(None)) == list(sp500.index[:103])


def test_polars_regressors_go_by_name(sp500):
    x = pd.DataFrame({"x": np.sin(np.arange(101)), "y": np.cos(np.arange(101))}, sp500.index[:101])
    fit = pr.fix(pr.GJR(), sp500.iloc[:100], PARAMS | {"coef": [0.1, -0.2]}, exog=x)
    swapped = pl.DataFrame({"y": [1.0], "x": [5.0]})
    assert fit.forecast(exog=swapped).mean().iloc[0] == pytest.approx(0.35)
    later = fit.update(sp500.iloc[100:101], swapped)
    assert later.forecast(at=sp500.index[100]).mean().iloc[0] == pytest.approx(0.35)


def test_a_period_names_its_row(sp500):
    months = pd.period_range("2000-01", periods=60, freq="M")
    fit = fixed(pd.Series(sp500.to_numpy()[:60], months))
    expected = var(fixed(sp500.to_numpy()[:60]), at=57)
    assert var(fit, at=months[57]) == var(fit, at="2004-10") == expected
    path = pr.history(pr.value_at_risk, fit, start=months[57], end=months[58]).value
    assert (len(path), path.iloc[0]) == (2, pytest.approx(expected))
    for absent in pd.Period("2004"), pd.Period("2005-01"), "NaT":
        with pytest.raises(pr.InputError, match="not a date of the sample"):
            fit.forecast(at=absent)
