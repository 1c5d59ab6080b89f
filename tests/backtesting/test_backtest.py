import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.backtesting import window as windows
from posterisk.models.baselines import Baseline

QUICK = {"draws": 30, "tune": 40, "chains": 1}
HALVES = {"BAC": 0.5, "GE": 0.5}


def quick(model, returns, **options):
    """Real refits, too short to converge."""
    defaults = {"window": 150, "refit_every": 6, "fit_options": QUICK, "seed": 1, "executor": 1}
    with pytest.warns(pr.ConvergenceWarning) as caught:
        result = pr.backtest(model, returns, **defaults | options)
    assert len(caught) == 1
    return result


@pytest.fixture
def fixed(monkeypatch):
    """Replace the sampler by a GARCH at given values, and list the samples that it is given."""
    samples = []

    def fit_sample(model, sample, settings, stages):
        samples.append(sample.returns)
        params = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85, "nu": 6}
        if model.joint:
            params |= {"a": 0.05, "b": 0.9, "correlation": 0.5 + 0.5 * np.eye(len(sample.names))}
        return pr.fix(model, sample.returns, params, zeros="keep")

    monkeypatch.setattr(windows, "fit_sample", fit_sample)
    return samples


def test_a_default_refit_converges_and_forecasts_as_a_fit_does(sp500):
    returns = sp500.iloc[-1005:]
    result = pr.backtest(pr.GJR(), returns, 1000, 20, [0.05, 0.01], seed=1)
    fit = pr.fit(pr.GJR(), returns.iloc[:1000], seed=2)
    forecast, last = fit.update(returns.iloc[1000:-1]).forecast(), returns.iloc[-1]
    for alpha in (0.01, 0.05):
        var, es = pr.value_at_risk(forecast, alpha), pr.expected_shortfall(forecast, alpha)
        expected = [last, var.value, es.value, *var.interval(0.9)]
        assert result.table(alpha).iloc[-1].tolist() == pytest.approx(expected, rel=0.03)
    volatility, es = forecast.covariance().iloc[0, 0] ** 0.5, pr.expected_shortfall(forecast).value
    expected = [volatility, forecast.cdf(last), np.log(forecast.pdf(last)), es]
    assert result.scores.iloc[-1].tolist() == pytest.approx(expected, rel=0.02)
    assert result.converged
    assert result.refits["ess"].iloc[0] > 400
    assert list(result.refits.iloc[0][["start", "end"]]) == list(returns.index[[0, 999]])


@pytest.mark.parametrize(
    "model",
    [
        pr.GJR(mean=pr.ARMA(1, 1)),
        pr.EGARCH(),
        pr.APARCH(),
        pr.FIEGARCH(),
        pr.SV(errors="t", leverage=True),
        pr.SV(errors="dpm"),
        pr.MarkovSwitching(ar=1),
        pr.DCC(),
        pr.Copula("clayton"),
        pr.HistoricalSimulation(),
        pr.EWMA(),
        pr.VarianceCovariance(),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_no_look_ahead(model, stocks):
    returns = stocks[["BAC", "GE"]].iloc[-162:]
    changed = returns.copy()
    changed.iloc[152:] -= 20
    changed.iloc[153], changed.iloc[154], changed.iloc[155] = 1e-7, 0.0, np.nan
    run = pr.backtest if isinstance(model, Baseline) else quick
    first, second = (
        run(model, data, window=150, refit_every=6, weights=HALVES, seed=1, draws=8)
        for data in (returns.iloc[:156], changed)
    )
    ours, theirs = (each.table().drop(columns="return").to_numpy() for each in (first, second))
    np.testing.assert_array_equal(ours[:3], theirs[:3])
    pd.testing.assert_frame_equal(first.scores.iloc[:2], second.scores.iloc[:2], check_exact=True)
    assert (ours[3] != theirs[3]).all()
    assert np.isfinite(theirs).all()
    assert second.scores["log_score"].isna().tolist() == [day == 5 for day in range(12)]


def test_a_refit_sees_its_window_alone(fixed, sp500):
    returns = sp500.iloc[:125]
    pr.backtest(pr.GARCH(), returns, 100, 10, executor=1)
    pr.backtest(pr.GARCH(), returns, 100, 10, expanding=True, executor=1)
    spans = [(0, 100), (10, 110), (20, 120), (0, 100), (0, 110), (0, 120)]
    assert [list(s.index) for s in fixed] == [list(returns.index[a:b]) for a, b in spans]


def test_a_regressor_is_that_of_the_day_forecast(sp500):
    lagged = pd.Series(np.random.default_rng(0).standard_normal(160), sp500.index[:160], name="x")
    result = quick(pr.GARCH(), sp500.iloc[:160] + 10 * lagged, exog=lagged, refit_every=10)
    assert result.table()["var"].corr(lagged) > 0.98


def test_a_quantile_regression_gives_its_var_alone_and_looks_no_further(sp500):
    def run(returns):
        model, sizes = pr.QuantileRegression(0.1), returns.abs().shift(fill_value=0)
        return quick(model, returns, refit_every=15, exog=sizes)

    returns = sp500.iloc[:180]
    first, second = run(returns), run(returns - 20 * (returns.index >= returns.index[160]))
    same = first.table()["var"] == second.table()["var"]
    assert same.tolist() == [True] * 11 + [False] * 19
    assert first.alphas == (0.1,)
    assert first.table()["es"].isna().all()
    assert first.tests().index[-2:].tolist() == ["dynamic_quantile", "traffic_light"]
    assert first.tests()["verdict"].str.endswith("[2 of 2 refits not converged]").all()


def test_a_portfolio_with_a_halt(fixed, stocks):
    returns, weights = stocks[["BAC", "GE", "XOM"]].iloc[:300].copy(), {"BAC": 2, "GE": -1}
    returns.iloc[90:230, 0] = returns.iloc[250, 2] = np.nan
    result = pr.backtest(pr.DCC(), returns, 100, 100, weights=weights, executor=1)
    expected = (2 * returns["BAC"] - returns["GE"]).iloc[100:]
    assert result.returns.to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)
    assert result.table()["var"].notna().all()
    assert result.refits["start"].tolist() == list(returns.index[[0, 60]])
    assert "130 days have no return" in repr(result)
    assert "in 70 days" in result.tests().loc["kupiec", "verdict"]

    fit = windows.fit_sample(pr.DCC(), pr.DCC().checked_sample(returns.iloc[60:200]), None, None)
    var = pr.value_at_risk(fit.update(returns.iloc[200:-1]).forecast(), weights=weights)
    assert result.table()["var"].iloc[-1] == pytest.approx(var.value)


@pytest.mark.parametrize(
    ("series", "first_release", "stages"), [(2, 0, None), (2, 1, 1), (7, 1, None)]
)
def test_a_checkpoint_keeps_the_stages_it_began_with(
    fixed, monkeypatch, tmp_path, series, first_release, stages
):
    returns = np.random.default_rng(0).normal(size=(110, series))
    asked = []
    fit_sample = windows.fit_sample
    monkeypatch.setattr(windows, "fit_sample", lambda *x: asked.append(x[-1]) or fit_sample(*x))
    options = {"weights": np.ones(series), "executor": 1, "checkpoint": tmp_path}
    pr.backtest(pr.DCC(), returns, 100, **options)
    (tmp_path / "window-0000100.npz").unlink()
    if first_release:  # whose header has no rules for zeros
        header = json.loads((tmp_path / "backtest.json").read_text())
        del header["zeros"], header["reopening"]
        (tmp_path / "backtest.json").write_text(json.dumps(header))
    pr.backtest(pr.DCC(), returns, 100, **options)
    assert asked == [None, stages]


def test_a_window_that_stood_still_reaches_back(fixed, sp500):
    returns = sp500.iloc[:220].copy()
    returns.iloc[100:200] = 0.0
    result = pr.backtest(pr.GARCH(), returns, 100, 100, executor=1, zeros="keep")
    assert result.refits["start"].iloc[1] == returns.index[90]
    assert np.isfinite(result.scores).all(axis=None)


def test_a_series_not_yet_listed_fails_by_date(fixed, stocks):
    returns = stocks[["BAC", "GE"]].iloc[:200].copy()
    returns.iloc[:90, 1] = np.nan
    with pytest.warns(RuntimeWarning, match=f"1 of 2 windows failed.*{returns.index[100].date()}"):
        result = pr.backtest(pr.DCC(), returns, 100, 50, weights=HALVES, executor=1)
    assert "'GE' has too few observations" in result.failures[returns.index[100]]
    assert result.table()["var"].isna().tolist() == [True] * 50 + [False] * 50
    assert result.capital()["breaches"].iloc[50] == 50
    assert "50 days without a forecast" in result.tests().loc["kupiec", "verdict"]
    assert "FAILED: 1 of 2" in repr(result)
    assert not result.converged


def test_the_baselines_are_the_textbook_ones(sp500):
    returns, z = sp500.iloc[:700], stats.norm.ppf(0.025)
    rolling = returns.shift().rolling(400)
    expected = {
        pr.HistoricalSimulation(): rolling.apply(lambda x: np.sort(x)[9:11].mean(), raw=True),
        pr.VarianceCovariance(): rolling.mean() + z * rolling.std(),
        pr.EWMA(): z * np.sqrt((returns.shift() ** 2).ewm(alpha=0.06, adjust=False).mean()),
    }
    results = {model: pr.backtest(model, returns, 400, 7, 0.025) for model in expected}
    for model, var in expected.items():
        assert results[model].table()["var"].to_numpy() == pytest.approx(var.iloc[400:].to_numpy())
    worst = np.sort(returns.iloc[:400])[:10].mean()
    assert results[pr.HistoricalSimulation()].table()["es"].iloc[0] == pytest.approx(worst)
    ranking = pr.rank(results, by="log_score")
    assert ranking["log_score"].is_monotonic_decreasing
    scale = expected[pr.EWMA()].iloc[400:] / z
    score = stats.norm.logpdf(returns.iloc[400:], 0, scale).mean()
    assert ranking["log_score"].loc[pr.EWMA()] == pytest.approx(score)
    growing = pr.backtest(pr.VarianceCovariance(), returns, 690, expanding=True).scores
    assert growing["volatility"].iloc[-1] == pytest.approx(returns.iloc[:-1].std())


def test_zeros_are_scored_as_an_interval_and_their_transforms_spread():
    rng = np.random.default_rng(4)
    returns = pd.Series(np.round(rng.standard_normal(700)))
    history = pr.backtest(pr.HistoricalSimulation(), returns, 200, seed=1)
    assert history.tests().loc["uniformity", "pvalue"] > 0.05
    normal = pr.backtest(pr.EWMA(), returns, 200, seed=1).scores[history.returns == 0]
    chance = 2 * stats.norm.cdf(0.5 / normal["volatility"]) - 1
    assert normal["log_score"].to_numpy() == pytest.approx(np.log(chance))
    assert stats.kstest((normal["pit"] - 0.5) / chance + 0.5, "uniform").pvalue > 0.05


def test_acerbi_szekely_matches_a_simulation_of_whole_samples():
    @dataclass(frozen=True)
    class Standard(pr.EWMA):
        def law(self, past, window):
            return super().law(np.ones(1), 1)

    rng = np.random.default_rng(5)
    result = pr.backtest(Standard(), 1.08 * rng.standard_normal(530), 30, alpha=0.05, seed=1)
    var, es = stats.norm.ppf(0.05), -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05

    def z2(returns):
        return 1 - np.mean(returns * (returns < var), axis=-1) / (0.05 * es)

    row, seen = pr.evaluate(result).loc["acerbi_szekely"], z2(result.returns.to_numpy())
    assert row["statistic"] == pytest.approx(seen)
    expected = np.mean(z2(rng.standard_normal((10_000, 500))) <= seen)
    assert row["pvalue"] == pytest.approx(expected, abs=0.02)
    tail = stats.truncnorm(-np.inf, var)
    assert stats.kstest(result._tails.ravel(), tail.cdf).pvalue > 0.05


def test_choosing_among_alphas(sp500):
    result = pr.backtest(pr.EWMA(), sp500.iloc[:200], 100, alpha=[0.05, 0.025])
    assert result.tests().index.get_level_values("alpha").unique().tolist() == [0.025, 0.05]
    assert result.table(1 - 0.95).columns.tolist() == ["return", "var", "es", "lower", "upper"]
    for call in (result.table, result.capital):
        with pytest.raises(pr.InputError, match=r"no alpha of 0.01. Choose from \[0.025, 0.05\]"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": pr.GJR}, "Call it"),
        ({"model": pr.EWMA}, "Call it"),
        ({"window": 300}, "nothing to forecast"),
        ({"window": 10}, "at least 30"),
        ({"refit_every": 0}, "refit_every"),
        ({"alpha": [0.01, 0.95]}, "did you mean 0.05"),
        ({"alpha": []}, "empty"),
        ({"model": pr.QuantileRegression(0.1), "alpha": 0.05}, "0.1 quantile alone"),
        ({"weights": None}, "Give weights"),
        ({"weights": {"BAX": 1}}, "Did you mean 'BAC'"),
        ({"weights": {"BAC": 0}}, "all zero"),
        ({"fit_options": {"chain": 2}}, "Did you mean 'chains'"),
        ({"fit_options": {"draws": 0}}, "draws"),
        ({"fit_options": {"seed": 1}}, "backtest itself"),
        ({"fit_options": {"stages": 2}}, "joint models"),
        ({"executor": "dask"}, "executor must be"),
        ({"model": pr.EWMA(), "exog": np.arange(300)}, "no regressors"),
    ],
)
def test_bad_input_is_refused_before_any_fit(fixed, stocks, options, message):
    usual = {"model": pr.GJR(), "returns": stocks.iloc[:300], "window": 100, "weights": HALVES}
    with pytest.raises(pr.InputError, match=message):
        pr.backtest(**usual | options)
    assert not fixed
