"""Backtests over several days, and the tests of forecasts that overlap."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import posterisk as pr
from posterisk.backtesting import coverage, losses, overlap, superiority
from posterisk.backtesting.horizon import without_noise
from posterisk.models.predictive.base import Simulated

RUN = {"window": 100, "refit_every": 6, "seed": 1, "executor": 1}
NORMAL = pr.GARCH(errors="normal")


def sums(daily, horizon):
    return pd.Series(daily).rolling(horizon).sum().shift(1 - horizon)


@pytest.fixture
def constant(given):
    """Independent normal returns, of mean 0.1 and variance 1."""
    del given["nu"]
    given.update(omega=1, alpha=0, beta=0)


def test_the_sum_of_independent_normals(constant, sp500):
    returns = sp500.iloc[:111]
    result = pr.backtest(NORMAL, returns, **RUN, horizon=10)
    table, law = result.table(), stats.norm(1, 10**0.5)
    pd.testing.assert_series_equal(result.returns, sums(returns, 10)[100:], check_freq=False)
    # Four standard errors of a quantile of 100,000 paths.
    error = 4 * np.sqrt(0.01 * 0.99 / 1e5) / law.pdf(law.ppf(0.01))
    assert table["var"].to_numpy() == pytest.approx(law.ppf(0.01), abs=error)
    assert table["es"].mean() == pytest.approx(law.expect(ub=law.ppf(0.01)) / 0.01, abs=error)
    assert result.scores["pit"][:2].tolist() == pytest.approx(
        law.cdf(table["return"][:2]), abs=0.007
    )
    assert result.scores["var_1_day"].to_numpy() == pytest.approx(stats.norm.ppf(0.01, 0.1))
    assert "9 days have no return over all 10 days" in repr(result)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_a_portfolio_is_forecast_as_a_fit_does(given, stocks, tail):
    returns, weights = stocks[["BAC", "GE"]].iloc[-103:], {"BAC": 1, "GE": -0.5}
    options = {"alpha": 0.1, "weights": weights, "tail": tail}
    result = pr.backtest(pr.DCC(), returns, **RUN, **options, horizon=3, draws=1, paths=40_000)
    params = given | {"a": 0.05, "b": 0.9, "correlation": 0.5 + 0.5 * np.eye(2)}
    forecast = pr.fix(pr.DCC(), returns[:100], params).update(returns[100:-1])
    var = pr.value_at_risk(forecast.forecast(3, paths=200_000), **options)
    assert result.table()["var"].iloc[-1] == pytest.approx(var.value, rel=0.035)  # 4 errors


def test_no_forecast_sees_its_own_days(given, sp500):
    returns = sp500.iloc[:112]
    first, second = (
        pr.backtest(pr.GARCH(), each, **RUN, horizon=5, draws=1, paths=500).table()["var"]
        for each in (returns, returns - 9 * (np.arange(112) >= 103))
    )
    assert (first == second).tolist() == [True] * 4 + [False] * 8


def test_a_halt_is_not_scored_and_the_day_that_ends_it_is_stretched(constant):
    returns = pd.Series(np.random.default_rng(1).normal(size=116))
    returns[104:112] = np.nan
    options = RUN | {"horizon": 3, "reopening": "span", "draws": 1, "paths": 20_000}
    result = pr.backtest(NORMAL, returns, **options)
    assert list(result.returns.dropna().index) == [100, 101, 112, 113]
    assert result.scores["volatility"][[112, 113]].tolist() == pytest.approx(
        np.sqrt([9 + 2, 3]), rel=4 / np.sqrt(2 * 20_000)
    )


def test_the_interval_leaves_out_the_noise_of_the_paths():
    rng = np.random.default_rng(0)
    scales = 1 + 0.04 * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    law = Simulated(scales[:, None] * rng.standard_normal((400, 1000)))
    true, each = scales.std() * stats.norm.ppf(0.99), law.quantile(0.01)
    assert each.std() > 1.4 * true
    # The standard error is 8%: that of a variance of 400, of which two fifths are left.
    assert without_noise(each, law, 0.01).std() == pytest.approx(true, rel=0.25)


def test_the_baselines_are_the_textbook_ones(sp500):
    returns, options = sp500.iloc[:125], RUN | {"window": 109, "alpha": 0.05}
    rolling, z = returns.shift().rolling(109), stats.norm.ppf(0.05)
    ten_days = returns.rolling(10).sum().shift().rolling(100)
    expected = {
        pr.HistoricalSimulation(): ten_days.apply(lambda x: np.sort(x)[4:6].mean(), raw=True),
        pr.VarianceCovariance(): 10 * rolling.mean() + z * 10**0.5 * rolling.std(),
        pr.EWMA(): 10**0.5 * pr.backtest(pr.EWMA(), returns, **options).table()["var"],
    }
    for model, var in expected.items():
        found = pr.backtest(model, returns, **options, horizon=10).table()["var"]
        assert found.tolist() == pytest.approx(var[-16:].tolist())


def test_capital_takes_ten_days_from_the_backtest_and_breaches_from_one(sp500):
    returns, model = sp500.iloc[:260], pr.HistoricalSimulation()
    one = pr.backtest(model, returns, 100)
    ten = pr.backtest(model, returns, 100, alpha=[0.01, 0.025], horizon=10)
    expected = one.capital("frtb", es=ten.table(0.025)["es"])
    assert expected["breaches"].iloc[-1] > 0
    for found in (ten.capital("frtb"), one.capital("frtb", es=ten)):
        pd.testing.assert_frame_equal(found, expected)
    old = ten.capital()
    assert old["var_10_days"].tolist() == (-ten.table()["var"]).tolist()
    assert old["breaches"].tolist() == one.capital()["breaches"].tolist()

    short = returns.iloc[:115]
    for call, message in [
        (pr.backtest(model, short, 100, horizon=5).capital, "horizon=1 or 10, not 5"),
        (lambda: pr.backtest(pr.EWMA(), short, 100, horizon=10).capital("frtb"), "forbids"),
        (lambda: one.capital("frtb", es=one), "and has horizon=1"),
        (lambda: pr.backtest(model, short / 100, 100).capital("frtb", es=ten), "same returns"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 30}, "no 30 days in a row"),
        ({"exog": np.arange(120) % 7}, "regressors of days that lie ahead"),
        ({"model": pr.QuantileRegression(0.1)}, "one day alone"),
        ({"paths": 5}, "paths must be"),
        ({"paths": 500, "horizon": 1}, "paths is for"),
        ({"tail": "both"}, "Unknown tail"),
        ({"model": pr.HistoricalSimulation(), "window": 30, "horizon": 20}, "needs 40 returns"),
    ],
)
def test_what_cannot_be_forecast_is_refused(sp500, options, message):
    usual = {"model": pr.GJR(), "returns": sp500.iloc[:120], "window": 100, "horizon": 10}
    with pytest.raises(pr.InputError, match=message):
        pr.backtest(**usual | options)


def test_the_p_values_of_a_subsample_match_an_enumeration(monkeypatch):
    monkeypatch.setattr(overlap, "_ENOUGH", np.inf)  # so that all 20,000 replicates are run
    rng, hits = np.random.default_rng(0), np.array([0, 0, 1, 1, 1, 0, 0, 0, 0, 0], bool)
    every = np.array(list(product([False, True], repeat=10)))
    for plain, found, rate in [
        (lambda x: coverage.kupiec(x, 0.1), overlap.kupiec(hits, 0.1), 0.1),
        (coverage.independence, overlap.independence(hits, rng), 0.3),
        (
            lambda x: coverage.conditional_coverage(x, 0.1),
            overlap.conditional_coverage(hits, 0.1, rng),
            0.1,
        ),
    ]:
        assert found.statistic == pytest.approx(plain(hits).statistic)
        extreme = np.array([plain(x).statistic for x in every]) >= found.statistic - 1e-9
        exact = np.where(every, rate, 1 - rate).prod(axis=1) @ extreme
        assert found.pvalue == pytest.approx(exact, abs=4 * np.sqrt(exact / 20_000))


@pytest.mark.parametrize("spread", [0, 0.3])
def test_the_dynamic_quantile_statistic_is_the_usual_one(spread):
    rng = np.random.default_rng(1)
    returns, var = rng.standard_normal(100), -1.3 + spread * rng.random(100)
    found = overlap.dynamic_quantile(returns, var, 0.1, rng).statistic
    assert found == pytest.approx(coverage.dynamic_quantile(returns, var, 0.1).statistic)


def test_subsamples_keep_their_places_across_a_gap():
    returns = sums(np.random.default_rng(2).standard_normal(404), 5)[:400]
    returns[37:39] = np.nan
    var = stats.norm.ppf(0.05, scale=0.7 * 5**0.5)
    parts = [(returns[k::5].dropna() < var).to_numpy() for k in range(5)]
    least = min(overlap.kupiec(hits, 0.05).pvalue for hits in parts)
    found = pr.evaluate(returns, var, 0.05, horizon=5)
    assert found.loc["kupiec", "pvalue"] == pytest.approx(5 * least)
    assert found.loc["traffic_light", "verdict"].startswith("not tested")


def test_mcneil_frey_takes_overlapping_breaches_as_one():
    returns = pd.Series(np.zeros(90))
    returns[[3, 4, 8, 20, 25, 40, 41, 70]] = [-3, -4, -2.5, -2.2, -5, -3.5, -3.1, -2.1]
    found = pr.evaluate(returns, -2, 0.05, -3, volatility=1, horizon=5).loc["mcneil_frey"]
    assert found["statistic"] == pytest.approx(stats.ttest_1samp([-0.5, 0.8, -2, -0.6, 0.9], 0)[0])


@pytest.mark.slow
def test_correct_forecasts_pass_where_the_tests_of_one_day_reject_them():
    rng, var = np.random.default_rng(3), stats.norm.ppf(0.05, scale=5**0.5)
    series = [sums(rng.standard_normal(504), 5)[:500] for _ in range(60)]

    def rejected(count, var, **options):
        pvalues = [pr.evaluate(each, var, 0.05, **options)["pvalue"][:4] for each in series[:count]]
        return pd.DataFrame(pvalues).lt(0.05).mean()

    assert (rejected(60, var, horizon=5) <= stats.binom.ppf(0.999, 60, 0.05) / 60).all()
    assert rejected(10, var)["independence"] == 1
    assert rejected(3, 0.5 * var, horizon=5)["kupiec"] == 1


def test_daily_returns_are_told_from_sums(sp500):
    with pytest.warns(pr.DataWarning, match=r"rolling\(10\).sum\(\).shift\(-9\)"):
        pr.evaluate(sp500[:150], -8.0, horizon=10)
    pr.evaluate(sums(sp500, 30)[:500], -12.0, horizon=30)
    with pytest.raises(pr.InputError, match="two_sided needs horizon=1"):
        pr.evaluate(sums(sp500, 10), -8.0, es=-9.0, horizon=10, two_sided=True)


def test_a_backtest_runs_every_test_on_subsamples(sp500):
    result = pr.backtest(pr.EWMA(), sp500.iloc[:260], 100, alpha=0.1, horizon=4, seed=1)
    found, pit = result.tests(), result.scores["pit"]
    least = min(stats.kstest(pit[k::4].dropna(), "uniform").pvalue for k in range(4))
    assert found.loc["uniformity", "pvalue"] == pytest.approx(min(1, 4 * least))
    table = result.table()
    ratios = (table["return"] / table["es"]).where(table["return"] < table["var"], 0)
    z2 = [1 - ratios[table["return"].notna()][k::4].mean() / 0.1 for k in range(4)]
    assert np.isclose(z2, found.loc["acerbi_szekely", "statistic"]).any()


def test_diebold_mariano_reaches_over_the_overlap():
    difference = 0.1 + sums(np.random.default_rng(4).standard_normal(519), 20)[:500].to_numpy()
    peer = sm.OLS(difference, np.ones(500)).fit(cov_type="HAC", cov_kwds={"maxlags": 80})
    found = superiority.diebold_mariano(difference, np.zeros(500), 20)
    assert found.statistic == pytest.approx(peer.tvalues[0])
    assert found.pvalue == pytest.approx(2 * stats.t.sf(abs(found.statistic), 1.5 * 500 / 80))


def test_ranking_takes_the_penalty_from_subsamples():
    returns = sums(np.random.default_rng(5).standard_normal(604), 5)[:600]
    true = stats.norm.ppf(0.05, scale=5**0.5)
    tables = {k: pd.DataFrame({"return": returns, "var": k * true}) for k in (0.3, 1, 3)}
    found = pr.rank(tables, 0.05, horizon=5)
    assert found.loc[[0.3, 1, 3], "in_mcs"].tolist() == [False, True, False]
    parts = [returns[k::5].to_numpy() / 100 for k in range(5)]
    each = [losses.penalty(part, np.full(120, true / 100), 0.05).total for part in parts]
    assert found.loc[1, "penalty"] == pytest.approx(np.mean(each))
    with pytest.raises(pr.InputError, match="ranking needs 100"):
        pr.rank({k: table[:99] for k, table in tables.items()}, 0.05, horizon=5)
    runs = {h: pr.backtest(pr.EWMA(), returns[::5], 100, horizon=h) for h in (1, 2)}
    with pytest.raises(pr.InputError, match="same horizon"):
        pr.rank(runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [pr.GJR(mean=pr.ARMA(1, 1)), pr.SV(), pr.MarkovSwitching(ar=1), pr.Copula("clayton")],
    ids=lambda model: type(model).__name__,
)
def test_sampled_models_look_no_further_under_every_option(model, stocks):
    returns = stocks[["BAC", "GE"]].iloc[-156:]
    weights = pd.DataFrame(np.random.default_rng(0).random((156, 2)), returns.index, ["BAC", "GE"])
    options = {"weights": weights, "tail": "upper", "horizon": 3, "draws": 8, "paths": 200}
    options |= {"fit_options": {"draws": 30, "tune": 40, "chains": 1}, "seed": 1, "executor": 1}
    with pytest.warns(pr.ConvergenceWarning):
        first, second = (
            pr.backtest(model, each, 150, **options).table()
            for each in (returns, returns.sub(20 * (np.arange(156) >= 152), axis=0))
        )
    assert (first["var"] == second["var"]).tolist() == [True] * 3 + [False] * 3
    assert (first["lower"] <= first["upper"]).all()
    assert (first["es"] > first["var"]).all()
