import numpy as np
import pandas as pd
import polars as pl
import pytest

import posterisk as pr

RUN = {"window": 100, "refit_every": 6, "seed": 1, "executor": 1}
MODELS = [pr.DCC(), pr.GARCH(), pr.HistoricalSimulation()]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


@pytest.fixture
def returns(stocks):
    return stocks[["BAC", "GE", "XOM"]].iloc[-110:].copy()


@pytest.fixture
def weights(returns):
    """Of the days to forecast alone, and without GE."""
    values = np.random.default_rng(0).uniform(0.2, 1, (10, 2))
    return pd.DataFrame(values, returns.index[100:], ["XOM", "BAC"])


@each_model
def test_a_constant_table_is_the_constant_portfolio(model, given, returns, weights):
    weights[:] = [0.7, -0.2]
    dated, constant = (
        pr.backtest(model, returns, **RUN, weights=each) for each in (weights, weights.iloc[0])
    )
    pd.testing.assert_frame_equal(dated.table(), constant.table())
    pd.testing.assert_frame_equal(dated.scores, constant.scores)


@pytest.mark.parametrize("model", MODELS[::2], ids=["DCC", "historical"])
@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_each_day_is_forecast_as_if_its_weights_had_always_been_held(
    model, tail, given, returns, weights
):
    table = pr.backtest(model, returns, **RUN, weights=weights, tail=tail).table()
    assert table["return"].tolist() == pytest.approx((returns * weights).sum(axis=1)[100:].tolist())
    for day in (3, 6):
        held = pr.backtest(model, returns, **RUN, weights=weights.iloc[day], tail=tail)
        pd.testing.assert_series_equal(table.iloc[day], held.table().iloc[day])


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_a_model_of_one_series_follows_leverage_and_mix_between_refits(
    tail, given, returns, weights
):
    weights[:] = [0.5, 0.5]
    weights.iloc[2], weights.iloc[3], weights.iloc[4] = [1.5, 1.5], [-0.5, -0.5], [0, 1]
    var = pr.backtest(pr.GARCH(), returns, **RUN, weights=weights, tail=tail).table()["var"]

    def forecast(series, day):
        return pr.fix(pr.GARCH(), series[:100], given).update(series[100 : 100 + day]).forecast()

    halves = returns[["XOM", "BAC"]].mean(axis=1)
    factor = returns["BAC"][:100].std() / halves[:100].std()
    cases = {2: (halves, 3), 3: (halves, -1), 4: (returns["BAC"] / factor, factor)}
    for day, (series, size) in cases.items():
        expected = pr.value_at_risk(forecast(series, day), weights=[size], tail=tail)
        assert var.iloc[day] == pytest.approx(expected.value)


@each_model
def test_later_weights_change_nothing(model, given, returns, weights):
    later = weights.copy()
    later.iloc[3:] = [-3, 1]
    first, second = (
        pr.backtest(model, returns, **RUN, weights=w).table() for w in (weights, later)
    )
    pd.testing.assert_frame_equal(first[:3], second[:3], check_exact=True)
    assert (first[3:] != second[3:]).all(axis=None)


@each_model
def test_a_gap_counts_only_in_what_is_held(model, given, returns, weights):
    returns.iloc[[102, 104], 0], weights.iloc[2, 1] = np.nan, 0
    table = pr.backtest(model, returns, **RUN, weights=weights).table()
    assert table["return"].isna().tolist() == [day == 4 for day in range(10)]
    assert table["var"].notna().all()


def test_a_horizon_keeps_the_weights_of_its_first_day(returns, weights):
    result = pr.backtest(pr.EWMA(), returns, **RUN, weights=weights, horizon=3)
    expected = (returns.rolling(3).sum().shift(-2) * weights)[weights.columns][100:108]
    assert result.returns[:8].tolist() == pytest.approx(expected.sum(axis=1).tolist())


def test_arrays_and_polars_tables(returns, weights):
    whole = weights.reindex(index=returns.index, columns=returns.columns, fill_value=0)
    first, *others = (
        pr.backtest(pr.EWMA(), returns, **RUN, weights=each).table()
        for each in (weights, whole.to_numpy(), pl.from_pandas(weights.reset_index()))
    )
    for other in others:
        pd.testing.assert_frame_equal(first, other)


def test_weights_taken_at_the_close_are_warned_of(stocks):
    returns = stocks[["BAC", "GE", "XOM"]].iloc[:160]
    values = np.exp(returns.cumsum() / 100)
    shares = values.div(values.sum(axis=1), axis=0)
    with pytest.warns(pr.DataWarning, match=r"weights\.shift\(\)") as caught:
        pr.backtest(pr.EWMA(), returns, 100, weights=shares)
    assert caught[0].filename == __file__
    pr.backtest(pr.EWMA(), returns, 100, weights=shares.shift())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: w.iloc[::2], "no row for 5 of the days to forecast, first 2008-09-02"),
        (lambda w: w.iloc[1:], "no row for 1 of"),
        (lambda w: w.rename(columns={"BAC": "BAX"}), "Did you mean 'BAC'"),
        (lambda w: w.assign(BAC=w["BAC"].shift()), "no value of 'BAC' on 2008-08-29"),
        (lambda w: w.mul(np.arange(10) != 9, axis=0), "all zero on 2008-09-12"),
        (lambda w: w.reset_index(drop=True), "on any date of the returns"),
        (lambda w: w.to_numpy(), "10 rows, and the returns 110"),
        (lambda w: np.ones((110, 2)), "a column for each"),
        (lambda w: w * np.inf, "infinite"),
    ],
)
def test_bad_tables(returns, weights, change, message):
    with pytest.raises(pr.InputError, match=message):
        pr.backtest(pr.DCC(), returns, **RUN, weights=change(weights))


def test_a_series_without_a_past_fails_its_window_by_date(given, returns, weights):
    returns.iloc[:100, 0], weights.iloc[:3, 1], weights.iloc[6:, 1] = np.nan, 0, 0
    with pytest.warns(RuntimeWarning, match="portfolio of 2008-09-04 has too few returns"):
        pr.backtest(pr.GARCH(), returns, **RUN, weights=weights)
