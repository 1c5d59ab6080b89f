import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.data.validation import as_returns, check_alpha, unit_size

DATES = pd.bdate_range("2020-01-01", periods=100)
R = pd.Series(np.random.default_rng(0).normal(0, 0.01, 100), DATES, name="JPM")


def changed(row, value):
    series = R.astype(type(value) if isinstance(value, float) else object)
    series.iloc[row] = value
    return series


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (100 * np.exp(R.cumsum()), "'JPM'.*looks like prices"),
        (1 + R, "gross returns"),
        (0 * R, "'JPM' is constant"),
        (R.iloc[:29], "too few observations: 29"),
        (R * np.nan, "too few observations: 0"),
        (changed(2, np.inf), "'JPM' is infinite on 2020-01-03"),
        (changed(2, "n/a"), "'n/a' on 2020-01-03"),
        (pd.concat([R.iloc[:50], R.iloc[49:]]), "Duplicate date 2020-03-10"),
        (R.iloc[::-1], "not sorted"),
        (pd.DataFrame({"A": R, "B": -R.shift(), "C": 2 * R}), "'A' and 'C' are identical"),
        (pd.concat([R, R], axis=1), "Duplicate column name 'JPM'"),
        (R.reset_index(), "'index' is not numeric"),
        (R.set_axis([f"day {k}" for k in range(100)]), "cannot be read as dates"),
        (pd.DataFrame({"A": R, "B": R.shift()}), "models one series"),
        ("prices.csv", "read_returns"),
        ([], "empty"),
    ],
)
def test_bad_returns_name_their_cause(returns, message):
    with pytest.raises(pr.InputError, match=message):
        pr.fit(pr.GJR(), returns)


@pytest.mark.parametrize(
    "returns",
    [
        R.to_frame(),
        R.astype("Float64"),
        R.set_axis(DATES.date),
        R.to_period("D"),
        *(R.set_axis(DATES.strftime(f)) for f in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%b %d, %Y")),
    ],
)
def test_ordinary_forms_just_work(returns):
    frame = as_returns(returns)
    assert list(frame.index) == list(DATES)
    np.testing.assert_array_equal(frame["JPM"], R)


def test_arrays_are_numbered_and_empty_ends_trimmed():
    frame = as_returns(np.r_[np.nan, R[:50], np.nan, R[50:], np.nan])
    assert (frame.index[0], frame.index[-1], int(frame.isna().sum().iloc[0])) == (1, 101, 1)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (R.shift(), "no value of 'JPM' on 2020-01-01"),
        (np.ones(100), "constant or collinear"),
        (np.arange(99), "99 rows"),
    ],
)
def test_bad_regressors_name_their_cause(exog, message):
    with pytest.raises(pr.InputError, match=message):
        pr.fit(pr.GJR(), R, exog=exog)


@pytest.mark.parametrize(("alpha", "hint"), [(0.99, "0.01"), (0.975, "0.025"), (5, "0.05")])
def test_a_confidence_level_is_not_alpha(alpha, hint):
    with pytest.raises(pr.InputError, match=rf"did you mean {hint}\?"):
        check_alpha(alpha)


@pytest.mark.parametrize(("units", "volatility"), [("decimal", 1.2), ("percent", 0.012)])
def test_implausible_units_are_refused(units, volatility):
    with pytest.raises(pr.InputError, match="implausible"):
        unit_size(units, volatility)
