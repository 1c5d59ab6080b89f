"""The running evidence that an ES is understated."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import posterisk as pr
from posterisk.backtesting.monitoring import monitor

ALPHA = 0.025
VAR = norm.ppf(ALPHA)
ES = -norm.pdf(VAR) / ALPHA


def forecasts(rng, days=1500, factor=1.0, horizon=1):
    sums = np.convolve(rng.normal(size=days + horizon - 1), np.ones(horizon), "valid")
    return pd.DataFrame({"return": sums / horizon**0.5, "var": factor * VAR, "es": factor * ES})


def test_three_days_by_hand():
    table = pd.DataFrame({"return": [-1.5, -2.0, 0.0], "var": -1.0, "es": -2.0})
    # The ratios are 5, 10 and 0, and so the stakes are 0, 4 / 16 and 13 / 97.
    found = monitor(table, 0.1)
    assert found.evidence.tolist() == pytest.approx([1, 3.25, 3.25 * 84 / 97])
    assert found.pvalue == pytest.approx(1 / 3.25)
    assert found.alarm is None
    assert found.verdict.startswith("no alarm")
    assert monitor(table, 0.1, level=0.4).alarm == 1


@pytest.mark.parametrize("horizon", [1, 5])
def test_looking_every_day_keeps_the_size_and_finds_a_small_es(horizon):
    rng = np.random.default_rng(0)

    def alarms(count, factor):
        tables = (forecasts(rng, 1500, factor, horizon) for _ in range(count))
        return np.mean([monitor(each, ALPHA, horizon).alarm is not None for each in tables])

    assert alarms(150, 1.0) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150)
    assert alarms(20, 0.65) > 0.8


@pytest.mark.parametrize("horizon", [1, 5])
def test_evidence_is_dated_when_it_was_known(horizon):
    table = forecasts(np.random.default_rng(0), factor=0.7, horizon=horizon)
    changed = table.copy()
    changed.loc[1000:, "return"] = -1000.0
    first, second = (monitor(each, ALPHA, horizon).evidence for each in (table, changed))
    assert (first != second).idxmax() == 1000 + horizon - 1
    assert np.isfinite(second).all()


def test_nothing_is_staked_at_a_gap():
    table = forecasts(np.random.default_rng(0), factor=0.7)
    table.loc[300:400, "return"] = np.nan
    table.loc[900:950, ["var", "es"]] = np.nan
    found = monitor(table, ALPHA)
    expected = monitor(table.dropna(), ALPHA).evidence.reindex(table.index).ffill()
    pd.testing.assert_series_equal(found.evidence, expected)
    assert found.days == len(table.dropna())


def test_the_upper_tail_is_that_of_a_short_position(sp500):
    returns = sp500.tail(700)
    upper = pr.backtest(pr.EWMA(), -returns, 250, alpha=ALPHA, tail="upper").monitor()
    lower = pr.backtest(pr.EWMA(), returns, 250, alpha=ALPHA).monitor()
    pd.testing.assert_series_equal(upper.evidence, lower.evidence)
    assert lower.evidence.max() > 1


def test_refusals():
    table = forecasts(np.random.default_rng(0))
    with pytest.raises(pr.InputError, match="forecasts no ES"):
        monitor(table.assign(es=np.nan), ALPHA)
    with pytest.raises(pr.InputError, match="level must lie"):
        monitor(table, ALPHA, level=5)
