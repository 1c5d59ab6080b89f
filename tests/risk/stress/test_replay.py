import numpy as np
import pandas as pd
import pytest

import posterisk as pr

NAMES, WEIGHTS, PERIOD = ["SP500", "JPM"], {"JPM": 1.0, "SP500": -0.5}, ("2008-03", "2008-03")
PARAMS = {"mu": 0, "omega": 0.05, "alpha": 0.1, "beta": 0.85, "nu": 6, "a": 0.04, "b": 0.9}
PARAMS["correlation"] = pd.DataFrame([[1, 0.7], [0.7, 1]], NAMES, NAMES)


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[NAMES].iloc[-700:]


@pytest.mark.parametrize("scaling", ["daily", "start", "none"])
def test_it_matches_the_recursion_written_out(returns, scaling):
    variances = [returns.var().to_numpy()]  # the start is long forgotten by the period
    for day in returns.to_numpy():
        variances.append(0.05 + 0.1 * day**2 + 0.85 * variances[-1])
    then = pd.DataFrame(np.sqrt(variances[:-1]), returns.index, NAMES).loc["2008-03"]
    today = np.sqrt(variances[-1])
    ratio = {"daily": today / then, "start": today / then.iloc[0], "none": 1}[scaling]
    expected, fit = returns.loc["2008-03"] * ratio, pr.fix(pr.DCC(), returns, PARAMS)
    each = pr.replay(fit, None, *PERIOD, scaling=scaling, cumulative=False)
    np.testing.assert_allclose(each.value, expected)
    whole = pr.replay(fit, WEIGHTS, *PERIOD, scaling=scaling)
    np.testing.assert_allclose(whole.value, (expected @ pd.Series(WEIGHTS)).cumsum())
    assert whole.value.index.equals(expected.index)
    assert not whole.notes


def test_the_interval_is_that_of_the_volatilities(gjr_fit):
    found = pr.replay(gjr_fit, start="2011-08-01", end="2011-08-08", draws=50)
    lower, upper = found.interval()
    assert ((lower < found.value) & (found.value < upper)).all()
    assert found.amount(100, "percent").value.iloc[-1] > 0


def test_a_gap_is_no_zero(returns):
    gappy = returns.copy()
    gappy.loc["2008-03-10", "JPM"] = np.nan
    found = pr.replay(pr.fix(pr.DCC(), gappy, PARAMS), WEIGHTS, *PERIOD, scaling="none")
    assert list(found.value.index[found.value.isna()]) == [pd.Timestamp("2008-03-10")]
    assert found.value.iloc[-1] == pytest.approx(gappy.loc["2008-03"].sum() @ pd.Series(WEIGHTS))
    assert "JPM has no return on 1 of the dates" in found.notes[0]
    steps = pr.replay(
        pr.fix(pr.DCC(), gappy, PARAMS), WEIGHTS, *PERIOD, scaling="none", cumulative=False
    )
    both_days = gappy.loc["2008-03-10":"2008-03-11"].sum() @ pd.Series(WEIGHTS)
    assert steps.value["2008-03-11"] == pytest.approx(both_days)
    np.testing.assert_allclose(steps.value.cumsum(), found.value)


def test_a_replay_in_money_revalues_the_positions_or_is_refused(returns):
    fit = pr.fix(pr.DCC(), returns, PARAMS)
    period = {"start": "2008-03-03", "end": "2008-03-14", "scaling": "none"}
    held = pd.Series(-1e6, NAMES)
    exact = -np.expm1(returns.loc["2008-03-03":"2008-03-14"].cumsum() / 100) @ held
    each = pr.replay(fit, **period).amount(held, "percent")
    np.testing.assert_allclose(each.value.sum(axis=1), exact)
    whole = pr.replay(fit, held, **period).amount(1, "percent")
    assert whole.value.iloc[-1] == pytest.approx(exact.iloc[-1], rel=0.05)
    with pytest.raises(pr.InputError, match="give replay a Book"):
        pr.replay(fit, {NAMES[0]: 1, NAMES[1]: -1}, **period).amount(1e6, "percent")


def test_what_cannot_be_replayed_is_named(returns):
    late = returns.copy()
    late.loc[:"2007-01", "JPM"] = np.nan
    fit = pr.fix(pr.DCC(), late, PARAMS)
    with pytest.raises(pr.InputError, match="'JPM' is held"):
        pr.replay(fit, WEIGHTS, "2006-06", "2006-07")
    with pytest.raises(pr.InputError, match="select no date"):
        pr.replay(fit, WEIGHTS, "1987-10", "1987-10")
    with pytest.raises(pr.InputError, match="takes a Fit"):
        pr.replay(fit.forecast(), WEIGHTS)
    assert "Only a part" in pr.replay(fit, WEIGHTS, "2008-09", "2008-12").notes[0]


def test_a_book_is_revalued_exactly(returns):
    fit = pr.fix(pr.DCC(), returns, PARAMS)
    held = pd.Series({"SP500": 1e6, "JPM": -1e6})
    exact = np.expm1(returns.loc["2008-03"].cumsum() / 100) @ held
    options = {"scaling": "none", "units": "percent"}
    np.testing.assert_allclose(pr.replay(fit, pr.Book(held), *PERIOD, **options).value, exact)
    steps = pr.replay(fit, pr.Book(held), *PERIOD, cumulative=False, **options)
    np.testing.assert_allclose(steps.value.cumsum(), exact)


@pytest.mark.parametrize("scaling", ["daily", "start", "none"])
def test_a_history_longer_than_the_sample(returns, scaling):
    period = ("2006-11", "2006-12")
    short = pr.fix(pr.DCC(), returns.iloc[-250:], PARAMS)
    whole = pr.replay(pr.fix(pr.DCC(), returns, PARAMS), WEIGHTS, *period, scaling=scaling)
    found = pr.replay(short, WEIGHTS, *period, scaling=scaling, history=returns)
    np.testing.assert_allclose(found.value, whole.value, rtol=1e-6)
    with pytest.raises(pr.InputError, match="same units"):
        pr.replay(short, WEIGHTS, *period, scaling=scaling, history=returns / 100)
    with pytest.raises(pr.InputError, match="history has no series 'JPM'"):
        pr.replay(short, WEIGHTS, *period, scaling=scaling, history=returns[["SP500"]])
