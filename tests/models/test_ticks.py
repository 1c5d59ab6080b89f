"""Zeros that come from rounding, against those of days without trade."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.models.trading import Rules, RulesWithoutTicks, Trading

MODEL = pr.GARCH(errors="normal", mean="zero")
WHITE = {"omega": 16, "alpha": 0, "beta": 0}
NOISE = np.random.default_rng(0).normal(size=751)
TRADED = np.random.default_rng(1).random(750) > 0.3


def judged(returns, rules=None):
    table = pd.DataFrame(returns)
    return Trading.of(table, len(table), rules or Rules(), [False] * table.shape[1])


def rounded_changes(deviation):
    return np.diff(np.cumsum(deviation * NOISE).round())


def penny_prices(price, volatility):
    return pd.Series(price * np.exp(np.cumsum(volatility * NOISE))).round(2)


@pytest.mark.parametrize("units", [1, 0.01, 37])
@pytest.mark.parametrize(
    ("returns", "thin"),
    [
        pytest.param(rounded_changes(4), False, id="basis points"),
        pytest.param(rounded_changes(1), False, id="a quiet yield"),
        pytest.param(np.log(penny_prices(2, 0.02)).diff(), False, id="log returns"),
        pytest.param(penny_prices(1, 0.04).pct_change(), False, id="simple returns"),
        pytest.param(rounded_changes(4) * TRADED, True, id="rounded and thin"),
        pytest.param(NOISE[1:] * TRADED, True, id="thin"),
        pytest.param(NOISE * (abs(NOISE) > 0.2), True, id="a hole, and no grid"),
        pytest.param(rounded_changes(0.3), True, id="too many for a density"),
    ],
)
def test_only_zeros_that_a_tick_explains_go_without_an_atom(returns, thin, units):
    assert judged(units * returns).thin == [thin]
    assert judged(units * returns, RulesWithoutTicks()).thin == [True]


def test_a_hedge_of_rounded_yields_keeps_its_var():
    covariance = np.array([[16, 15.68], [15.68, 16]])
    moves = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 751)
    changes = pd.DataFrame(moves.cumsum(axis=0).round(), columns=["A", "B"]).diff().dropna()
    params = WHITE | {"correlation": changes.corr().to_numpy()}
    fit = pr.fix(pr.CCC(MODEL, errors="normal"), changes, params)
    # Each rounding of a level adds a variance of 1/12, and the hedge's change has four of them.
    true = -2.326 * np.sqrt(2 * (16 - 15.68) + 4 / 12)
    assert pr.value_at_risk(fit.forecast(), weights=[-1, 1]).value == pytest.approx(true, rel=0.1)
    assert "rounding to its tick" in fit.diagnostics.notes[0]


def test_a_quiet_spell_is_no_halt_but_a_halt_is():
    quiet = rounded_changes(np.repeat([4, 0.2, 4], [300, 100, 351]))
    assert judged(quiet, RulesWithoutTicks()).stale.any()
    assert not judged(quiet).matters
    halted = rounded_changes(4)
    halted[300:315] = 0
    assert judged(halted).stale[300:315].all()


def test_update_takes_new_rounded_zeros_as_they_are():
    returns = pd.Series(rounded_changes(1))
    later = pr.fix(MODEL, returns.iloc[:500], WHITE).update(returns.iloc[500:])
    np.testing.assert_array_equal(later.sample.values[:, 0], returns)


def test_a_probability_given_for_rounded_zeros_is_ignored_with_a_warning():
    returns = pd.DataFrame({"rounded": rounded_changes(4), "thin": NOISE[1:] * TRADED})
    model = pr.CCC(MODEL, errors="normal")
    for given in ([0.1, 0.3], {"rounded": 0.1, "thin": 0.3}):
        params = WHITE | {"correlation": np.eye(2), "zero_probability": given}
        with pytest.warns(pr.DataWarning, match="ignored for .'rounded'"):
            assert pr.fix(model, returns, params).draws()["zero_probability"] == 0.3
    with pytest.warns(pr.DataWarning, match="ignored"):
        pr.fix(MODEL, returns["rounded"], WHITE | {"zero_probability": 0.1})


def test_a_saved_fit_keeps_the_atom_under_which_it_was_sampled(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(Rules, "finds_ticks", False)
        fit = pr.fix(MODEL, rounded_changes(4), WHITE)
        fit.save(tmp_path / "fit.nc")
    opened = pr.load(tmp_path / "fit.nc")
    assert opened.sample.trading.thin == [True]
    assert opened.log_likelihood().equals(fit.log_likelihood())
    assert "zero_probability" in opened.pymc_model.named_vars


def test_treasury_yields_have_no_atom_and_tehran_banks_keep_theirs(shared):
    yields = pd.read_csv(shared / "data/us_par_yields.csv.gz", index_col=0).diff()
    assert not any(judged(yields).thin)
    assert not judged(yields).stale.any()
    banks = pd.read_csv(shared / "data/tse_banks_logret.csv", index_col=0)
    assert len(judged(banks).thin_names) == 7
    assert judged(banks).thin == judged(banks, RulesWithoutTicks()).thin
