"""Backtests through stale prices and halts."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.backtesting import window as windows
from posterisk.backtesting.plan import Plan

MODEL = pr.GARCH(errors="normal", mean="zero")
RUN = {"window": 100, "refit_every": 25, "executor": 1, "seed": 1, "progress": False}


@pytest.fixture
def params(monkeypatch):
    """Replace the sampler by a GARCH at these values."""
    values = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}

    def fit_sample(model, sample, settings, stages):
        return replace(pr.fix(model, sample.returns, values, zeros="keep"), sample=sample)

    monkeypatch.setattr(windows, "fit_sample", fit_sample)
    return values


@pytest.fixture
def stale():
    returns = pd.Series(np.random.default_rng(1).normal(size=200))
    returns[122:162], returns[162] = 0, -9
    return returns


@pytest.mark.parametrize("model", [MODEL, pr.EWMA()], ids=repr)
def test_a_halt_is_neither_scored_nor_foreseen(model, params, stale):
    with pytest.warns(pr.DataWarning, match="from 122 to 161:") as caught:
        result = pr.backtest(model, stale, **RUN)
    assert len(caught) == 1
    assert list(result.returns.index[result.returns.isna()]) == list(range(126, 162))
    var, kept = result.table()["var"], pr.backtest(model, stale, **RUN, zeros="keep").table()["var"]
    assert var[161] < 0.8 * var[122] < 0.7 * var[122] < kept[161]
    resumed = stale.mask(stale.index >= 126, np.random.default_rng(2).normal(size=200))
    other = pr.backtest(model, resumed, **RUN).table()["var"]
    pd.testing.assert_series_equal(other.loc[:126], var.loc[:126])


def test_the_return_that_ends_a_halt_is_scored_over_all_of_it(params, stale):
    params.update(omega=1, alpha=0, beta=0)
    with pytest.warns(pr.DataWarning):
        result = pr.backtest(MODEL, stale, **RUN)
    assert result.scores["log_score"][162] == pytest.approx(stats.norm.logpdf(-9, 0, 41**0.5))
    assert result.table()["var"][163] == pytest.approx(stats.norm.ppf(0.01))


def test_each_window_has_its_own_atom(params):
    params.update(omega=1, alpha=0, beta=0)
    rng = np.random.default_rng(1)
    returns = pd.Series(rng.normal(size=150) * (rng.random(150) < 0.4))
    var = pr.backtest(MODEL, returns, **RUN).table()["var"]
    for row in (100, 125):
        moves = np.mean(returns[row - 100 : row] != 0)
        assert var[row + 3] == pytest.approx(stats.norm.ppf(0.01 / moves))


def test_an_absurd_var_is_warned_of(params, stale):
    params.update(omega=1e4)
    with pytest.warns(pr.DataWarning, match="times the range"):
        pr.backtest(MODEL, stale[:110], **RUN)


def test_an_earlier_checkpoint_resumes_as_it_began(stale, tmp_path, monkeypatch):
    identity, run = Plan.identity, RUN | {"checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(
            Plan,
            "identity",
            lambda plan: {
                k: v for k, v in identity(plan).items() if k not in ("zeros", "reopening")
            },
        )
        then = pr.backtest(pr.EWMA(), stale, **run, zeros="keep")
    assert "zeros" not in json.loads((tmp_path / "backtest.json").read_text())
    with pytest.warns(pr.DataWarning, match="resumed as it began"):
        now = pr.backtest(pr.EWMA(), stale, **run)
    pd.testing.assert_frame_equal(now.table(), then.table())

    pr.backtest(pr.EWMA(), stale, **RUN, checkpoint=tmp_path / "new", zeros="keep")
    with pytest.raises(pr.InputError, match="differs in zeros"):
        pr.backtest(pr.EWMA(), stale, **RUN, checkpoint=tmp_path / "new")
