"""Guesses at prices and units are made on good evidence, and each can be overruled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.cli import main
from posterisk.data.validation import as_returns, refuse_equal_moves, refuse_twins, unit_size
from posterisk.models.observations import Observations

Z = pd.Series(np.random.default_rng(1).normal(size=500), pd.bdate_range("2015-01-05", periods=500))
WALK = 50 + Z.cumsum() / 2
BILLS = 0.02 + 0.003 * Z


@pytest.mark.parametrize(
    "figures",
    [
        WALK.mask(WALK.index == WALK.index[400], -37),
        WALK.mask(WALK.index > WALK.index[400], 0),
        np.log(WALK / 1000),
        WALK.iloc[:30],
        7.8 + Z / 1000,
        1 + Z / 10,
        100 + 8 * Z,
        1e6 * np.exp(Z),
    ],
    ids=["oil", "failed", "log", "short", "peg", "gross", "gross percent", "volume"],
)
def test_what_are_no_returns_are_refused_unless_vouched_for(figures):
    with pytest.raises(pr.InputError, match=r'looks like prices.*pr.trust\("returns"\)'):
        as_returns(figures)
    with pr.trust("returns"):
        np.testing.assert_array_equal(as_returns(figures).iloc[:, 0], figures)


@pytest.mark.parametrize(
    ("returns", "message"),
    [(BILLS, "never falls"), (100 * BILLS, "never falls"), (WALK - WALK.mean(), "moves slowly")],
)
def test_doubtful_returns_are_taken_with_a_warning_at_the_users_line(returns, message):
    with pytest.warns(pr.DataWarning, match=message) as caught:
        assert len(as_returns(returns)) == 500
    assert caught[0].filename == __file__
    with pr.trust("returns"):
        as_returns(returns)


def test_forty_days_that_each_lose_five_percent_are_returns():
    tests = pr.evaluate(np.full(40, -5.0), -2.0)
    assert tests.loc["kupiec", "statistic"] == pytest.approx(-2 * 40 * np.log(0.01))


@pytest.mark.parametrize(
    "fund",
    [-0.002 + Z.cumsum() / 1e5, (WALK / 5000).mask(Z > 2, -0.001), np.linspace(-5.2, -5, 40)],
    ids=["negative rates", "bills with losses", "limit down"],
)
def test_slow_returns_with_losses_are_only_warned_of(fund):
    with pytest.warns(pr.DataWarning, match="keeps its sign"):
        np.testing.assert_array_equal(as_returns(fund).iloc[:, 0], fund)


def test_equal_moves_are_refused_by_name_but_are_no_twins():
    moves = pd.DataFrame({"A": (-0.01 + 1e-17 * Z).where(Z > 0, 0)})
    with pytest.raises(pr.InputError, match=r"'A' hardly trades.*every return is -0\.01"):
        refuse_equal_moves(moves)
    refuse_twins(moves.assign(B=2 * moves["A"]))


def test_no_stretch_of_real_returns_is_doubted(stocks):
    for start in range(0, 1470, 30):
        assert len(Observations.of(stocks.iloc[start : start + 30]).returns) == 30
    halted = stocks["JPM"].mask(np.arange(1500) > 900, 0)
    assert len(as_returns(halted)) == 1500


def test_trust_covers_only_its_claim_and_its_block():
    with pr.trust("units"), pytest.raises(pr.InputError, match="prices"):
        as_returns(WALK)
    with pr.trust("returns"), pr.trust("dates"):
        as_returns(WALK)
    with pytest.raises(pr.InputError, match="prices"):
        as_returns(WALK)
    with pytest.raises(pr.InputError, match="not 'unit'"), pr.trust("unit"):
        pass


def test_a_quiet_fund_in_percent_loses_what_it_should():
    def loss(sd):
        forecast = pr.Forecast.elliptical(pd.DataFrame({"fund": [sd**2]}))
        return pr.value_at_risk(forecast).amount(1e6, units="percent", log=False).value

    with pytest.warns(pr.DataWarning, match="taken as given.*0.04% a period.*would mean 4%"):
        assert loss(0.04) == pytest.approx(400 * stats.norm.ppf(0.99))
    with pytest.raises(pr.InputError, match=r'pr.trust\("units"\)'):
        loss(0.003)
    with pr.trust("units"):
        assert loss(0.003) == pytest.approx(30 * stats.norm.ppf(0.99))
        assert unit_size("decimal", 0.5) == 1


def test_a_column_in_other_units_is_named(stocks):
    mixed = stocks.assign(BAC=stocks["BAC"] / 100)
    with pytest.warns(pr.DataWarning, match=r"different units.*typically: 'BAC' 0\.0\d+ times as"):
        pr.CCC().checked_sample(mixed)
    few = mixed.iloc[:60]
    with pytest.warns(pr.DataWarning, match="'BAC'"):
        pr.backtest(pr.EWMA(), few, window=50, weights={"BAC": 0.5, "JPM": 0.5})
    pr.backtest(pr.EWMA(), few, window=50, weights={"XOM": 0.5, "JPM": 0.5})
    with pr.trust("units"):
        pr.CCC().checked_sample(mixed)


def test_a_backtest_that_was_vouched_for_needs_no_further_word():
    with pr.trust("returns"):
        result = pr.backtest(pr.HistoricalSimulation(), WALK.iloc[:200] - 100, window=100)
    assert len(result.returns) == 100
    assert "kupiec" in result.tests().index


def test_the_reader_and_the_command_line_can_be_overruled(tmp_path, capsys):
    BILLS.to_csv(tmp_path / "bills.csv")
    np.testing.assert_allclose(pr.read_returns(tmp_path / "bills.csv", "returns").iloc[:, 0], BILLS)
    WALK.to_csv(tmp_path / "walk.csv")
    command = ["report", str(tmp_path / "walk.csv"), "--kind", "returns", "--units", "decimal"]
    assert main(command) == 1
    assert "use --trust returns." in " ".join(capsys.readouterr().err.split())
    assert main([*command, "--trust", "returns"]) == 1
    assert "use --trust units." in " ".join(capsys.readouterr().err.split())
    assert main([*command, "--trust", "returns,units", "--system", "absent"]) == 1
    assert "Unknown --system" in capsys.readouterr().err
