from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import posterisk as pr
from posterisk.data.validation import as_regressors, as_returns, check_alpha, unit_size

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
        (pl.LazyFrame({"JPM": R.to_numpy()}), "collect"),
        (pa.table({"from": DATES, "to": DATES, "JPM": R.to_numpy()}), "several columns of dates"),
        (pa.table({"date": [None, *DATES[1:]], "JPM": R.to_numpy()}), "Row 0 has no date"),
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
        R.set_axis(DATES.tz_localize("America/New_York").astype(str)),
        R.set_axis(DATES.tz_localize("Europe/London").strftime("%Y-%m-%dT%H:%M:%S%z")),
        R.set_axis([datetime.fromisoformat(str(d)) for d in DATES.tz_localize("Europe/Berlin")]),
        R.set_axis(DATES.astype("timestamp[ns][pyarrow]")).astype("double[pyarrow]"),
        R.set_axis(pd.Index(DATES.date, dtype="date32[pyarrow]")),
        pa.Table.from_pandas(R.to_frame()),
        pa.table({"JPM": R.to_numpy(), "when": DATES}),
        pl.DataFrame({"when": list(DATES.date), "JPM": R.to_numpy()}),
        pl.DataFrame({"Date": list(DATES.strftime("%d/%m/%Y")), "JPM": R.to_numpy()}),
        *(R.set_axis(DATES.strftime(f)) for f in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%b %d, %Y")),
    ],
)
def test_ordinary_forms_just_work(returns):
    frame = as_returns(returns)
    assert list(frame.index) == list(DATES)
    np.testing.assert_array_equal(frame["JPM"], R)


def test_one_time_zone_is_kept():
    zoned = DATES.tz_localize("Asia/Tokyo")
    for index in zoned.astype(str), zoned.astype(pd.ArrowDtype(pa.timestamp("s", "Asia/Tokyo"))):
        frame = as_returns(R.set_axis(index))
        assert isinstance(frame.index, pd.DatetimeIndex)
        assert list(frame.index) == list(zoned)


def test_other_libraries_tables_line_up_by_date_if_they_have_dates():
    values = R.to_numpy()
    dated, undated = pl.DataFrame({"date": list(DATES.date), "x": values}), pl.Series("x", values)
    np.testing.assert_array_equal(as_regressors(dated, DATES[5:])["x"], values[5:])
    np.testing.assert_array_equal(as_regressors(undated, DATES)["x"], values)
    var = pd.Series(-0.01, DATES)
    for returns in dated, undated, pa.chunked_array([values]):
        pd.testing.assert_frame_equal(pr.evaluate(returns, var), pr.evaluate(R, var))
    with pytest.raises(pr.InputError, match="do not line up"):
        pr.evaluate(dated, var.shift(freq="B"))
    result = pr.backtest(pr.EWMA(), dated, window=50)
    assert (result.returns.name, result.returns.index[0]) == ("x", DATES[50])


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
