"""Wrong prices are named, and repaired on request. Real crashes pass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import posterisk as pr
from posterisk.data.suspects import check_prices, find_suspects

DAYS = pd.bdate_range("2020-01-06", periods=200)
PRICES = pd.DataFrame({"A": 50 * np.exp(np.random.default_rng(0).normal(0, 0.01, 200).cumsum())})
PRICES.index = DAYS
FORMS = {
    ("log", "decimal"): lambda logs: logs,
    ("log", "percent"): lambda logs: 100 * logs,
    ("simple", "decimal"): np.expm1,
    ("simple", "percent"): lambda logs: 100 * np.expm1(logs),
}


def spoilt(factor, start, stop=None):
    prices = PRICES.copy()
    prices.iloc[start:stop] *= factor
    return prices


def log_returns(prices):
    return np.log(prices / prices.ffill().shift()).iloc[1:]


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        table.to_csv(tmp_path / "file.csv")
        return pr.read_returns(tmp_path / "file.csv", **options)

    return read


@pytest.mark.parametrize("form", [*FORMS.values(), lambda logs: 10_000 * logs])
@pytest.mark.parametrize(
    ("prices", "words"),
    [
        (spoilt(0.75, 100, 101), "undone on 2020-05-26, like a bad tick"),
        (spoilt(10, 100, 101), "undone on 2020-05-26, like a bad tick"),
        (spoilt(1.07 / 2, 100), "split of 2:1"),
        (spoilt(10, 100), "split of 1:10"),
    ],
)
def test_a_fault_is_named_in_any_units(prices, words, form):
    (suspect,) = find_suspects(form(log_returns(prices)))
    assert suspect.date == DAYS[100]
    assert words in str(suspect)


@pytest.mark.parametrize("form", FORMS.values())
@pytest.mark.parametrize("name", ["markets", "us_stocks"])
def test_the_crashes_of_the_example_data_pass(name, form):
    assert find_suspects(form(pr.load_dataset(name))) == []


def test_a_jump_after_a_long_halt_passes():
    prices = spoilt(0.5, 100)
    prices.iloc[60:100] = np.nan
    assert find_suspects(log_returns(prices)) == []


def test_a_loss_of_more_than_everything_is_named(read):
    returns = np.expm1(log_returns(PRICES))
    returns.iloc[50] = -1.25
    with pytest.warns(pr.DataWarning, match="2020-03-17 .* loses over 100%"):
        check_prices(returns)
    with pytest.warns(pr.DataWarning, match="2020-03-17 .* loses over 100%"):
        read(returns, kind="returns", compounding="simple")
    returns.iloc[50] = -1  # a failure
    check_prices(returns)


def test_only_new_days_are_named_since_a_date():
    returns = log_returns(spoilt(0.75, 100, 101))
    with pytest.warns(pr.DataWarning, match="bad tick"):
        check_prices(returns, since=DAYS[101])
    check_prices(returns, since=DAYS[102])


def test_the_reader_changes_nothing_unasked(read):
    prices = spoilt(0.75, 100, 101)
    with pytest.warns(pr.DataWarning, match="'A' on 2020-05-25.*bad tick.*repair=True"):
        assert_allclose(read(prices), log_returns(prices))
    with pr.trust("prices"):
        assert_allclose(read(prices), log_returns(prices))
    assert_allclose(read(PRICES, repair=True), log_returns(PRICES))


@pytest.mark.parametrize(("compounding", "units"), FORMS)
@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_a_repair_gives_the_returns_of_the_right_prices(read, kind, compounding, units):
    form = FORMS[compounding, units]
    wrong = spoilt(0.5, 150)
    wrong.iloc[100] *= 0.75
    right = PRICES.copy()
    right.iloc[100] = np.nan
    table = wrong if kind == "prices" else form(log_returns(wrong))
    with pytest.warns(pr.DataWarning, match="Repaired 2.*2020-05-25.*a gap.*2020-08-03.*2:1"):
        repaired = read(table, kind=kind, compounding=compounding, units=units, repair=True)
    assert_allclose(repaired, form(log_returns(right)), atol=1e-12)


def test_a_jump_by_no_usual_ratio_becomes_a_gap(read):
    with pytest.warns(pr.DataWarning, match="spin-off: it is now a gap"):
        repaired = read(spoilt(0.43, 100), repair=True)
    assert_allclose(repaired, log_returns(PRICES).drop(DAYS[100]).reindex(DAYS[1:]), atol=1e-12)
