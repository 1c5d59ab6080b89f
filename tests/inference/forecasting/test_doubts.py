"""No figure is absurd in silence."""

import warnings

import numpy as np
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference import fitting
from posterisk.inference.forecasting import doubts
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.base import Simulated
from posterisk.models.predictive.location_scale import LocationScale

EGARCH = pr.EGARCH(errors="normal", mean="zero")
WILD = {"omega": 10, "alpha": 0.1, "gamma": 0, "beta": 0}


@pytest.mark.parametrize(("gamma", "factor"), [(-0.1, 10 + 400**2), (0.4, 0.1)])
def test_one_shock_does_only_so_much_to_egarch(gamma, factor):
    params = {"omega": 0, "alpha": 0.2, "gamma": gamma, "beta": 0}
    fit = pr.fix(EGARCH, np.random.default_rng(1).normal(size=100), params)
    shock = -400 * fit.forecast().covariance().iloc[0, 0] ** 0.5
    with pr.trust("units", "prices"):
        fit = fit.update([shock])
    assert fit.forecast().covariance().iloc[0, 0] == pytest.approx(factor)


def test_a_moment_that_a_few_draws_make_says_so():
    law = LocationScale(np.zeros(1000), np.r_[np.ones(995), np.full(5, 1e4)], Errors("normal"))
    forecast = pr.Forecast(law, ["x"])
    with pytest.warns(pr.DataWarning, match="few posterior draws.*deviation is 1\\."):
        forecast.covariance()
    assert "few posterior draws" in repr(forecast)
    with pytest.warns(pr.DataWarning, match="ES of x rests on a few"):
        assert "few posterior draws" in repr(pr.expected_shortfall(forecast))
    assert "few posterior draws" not in repr(pr.value_at_risk(forecast))
    assert doubts.volatility(law) == 1

    paths = np.random.default_rng(1).normal(size=(1, 20_000))
    assert "few" not in repr(pr.Forecast(Simulated(paths), ["x"]))
    paths[0, 0] = 1e3
    assert "few simulated paths" in repr(pr.Forecast(Simulated(paths), ["x"]))


def test_a_sampler_that_fails_on_kept_zeros_names_them(monkeypatch):
    def fail(*_):
        raise RuntimeError("All initialization points failed")

    monkeypatch.setattr(fitting, "run_sampler", fail)
    returns = np.random.default_rng(1).normal(size=100)
    with pytest.raises(RuntimeError):
        pr.fit(pr.APARCH(), returns)
    returns[50:80] = 0
    with pytest.raises(pr.InputError, match="zero from 50 to 79"):
        pr.fit(pr.APARCH(), returns, zeros="keep")


def awkward_returns(rng):
    """Heavy tails in any units, with any of: ticks, thin trading, a halt, a gap, a broken peg."""
    days = rng.integers(60, 300)
    x, (ticks, thin, halt, gap, peg) = rng.standard_t(rng.uniform(1, 6), days), rng.random(5) < 0.4
    x = np.round(x, 1) if ticks else x
    x[rng.random(days) < thin * rng.uniform(0.1, 0.6)] = 0
    x[rng.integers(days // 2, days) :][: 40 * halt] = 0
    x[rng.integers(10, days) :][: 15 * gap] = np.nan
    x[-rng.integers(1, 4)] += peg * rng.choice([-400, 400])
    return x * 10 ** rng.uniform(-4, 2)


def check_var(fit, horizon):
    """Give whether a VaR is within five ranges of its sample. If not, it must say so."""
    options = {"draws": 20, "paths": 500} if horizon > 1 else {}
    var, returns = pr.value_at_risk(fit.forecast(horizon, **options)), fit.returns.iloc[:, 0]
    most = 5 * (returns.max() - returns.min()) * horizon**0.5 + abs(returns).max() * (horizon - 1)
    within = abs(var.value) <= most + abs(returns.mean())
    assert np.isfinite(var.value)
    assert within or "times the range" in repr(var)
    return within


@pytest.mark.filterwarnings("ignore::posterisk.DataWarning")  # of the halts that are put in
def test_a_var_is_within_five_ranges_or_says_so_at_any_parameters():
    within = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        returns = awkward_returns(rng)
        square, (alpha, gamma) = np.nanmedian(returns[returns != 0] ** 2), rng.uniform(0, 0.4, 2)
        for model, params in {
            pr.GJR(): {"omega": square / 10, "alpha": alpha, "gamma": gamma, "beta": 0.35},
            pr.EGARCH(): {"omega": np.log(square) / 10, "alpha": alpha, "gamma": gamma - 0.2},
        }.items():
            fit = pr.fix(model, returns, {"mu": 0, "nu": rng.uniform(2.5, 8), "beta": 0.9} | params)
            within += [check_var(fit, horizon) for horizon in (1, 10)]
    assert np.mean(within) > 0.9
    assert not check_var(pr.fix(EGARCH, stats.norm.rvs(size=50, random_state=1), WILD), 1)


@pytest.mark.parametrize("seed", range(6))
def test_a_fitted_var_is_within_five_ranges_or_warns(seed):
    returns = awkward_returns(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pr.fit(pr.GJR(), returns, draws=100, tune=100, chains=1, seed=1, progress=False)
        within = [check_var(fit, horizon) for horizon in (1, 10)]
    assert all(within) or any("times the range" in str(each.message) for each in caught)
