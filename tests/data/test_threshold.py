import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import posterisk as pr


def simulate(count, days, *, below=0.2, above=0.2, alpha=0.0, beta=0.0):
    """Autoregressions with a threshold at zero and GARCH errors, a column each."""
    shocks = np.random.default_rng(0).normal(size=(days, count))
    y, error, variance = np.zeros((days, count)), 0.0, 1.0
    for t in range(1, days):
        variance = 1 - alpha - beta + alpha * error**2 + beta * variance
        error = np.sqrt(variance) * shocks[t]
        y[t] = np.where(y[t - 1] <= 0, below, above) * y[t - 1] + error
    return y


def rejections(y):
    table = pr.threshold_tests(y, replications=199)
    return (table["verdict"] == "threshold effect").groupby("test").mean()


@pytest.fixture(scope="module")
def case():
    """A series with gaps, its tests, and its regression on two lags with a delay of three."""
    series = pd.Series(simulate(1, 150, below=-0.1)[:, 0], name="A")
    series[[0, 40, 41, 90]] = np.nan
    lags = pd.concat([series.shift(k) for k in range(4)], axis=1).dropna().to_numpy()
    table = pr.threshold_tests(series, order=2, delay=3, replications=10_000).loc["A"]
    return table, lags[:, 0], sm.add_constant(lags[:, 1:3]), lags[:, 3]


def test_tsay_matches_a_regression_refitted_for_each_case(case):
    table, y, x, by = case
    y, x = y[np.argsort(by)], x[np.argsort(by)]
    start, predictive = len(y) // 10 + 2, []
    for i in range(start, len(y)):
        fit = sm.OLS(y[:i], x[:i]).fit()
        spread = np.sqrt(1 + x[i] @ fit.normalized_cov_params @ x[i])
        predictive.append((y[i] - x[i] @ fit.params) / spread)
    test = sm.OLS(predictive, x[start:]).fit().f_test(np.eye(3))
    found = table.loc["tsay", ["statistic", "pvalue", "observations"]].tolist()
    assert found == pytest.approx([test.fvalue, test.pvalue, len(y)])


def test_hansen_matches_a_regression_for_each_threshold(case):
    table, y, x, by = case
    errors = sm.OLS(y, x).fit().resid
    multipliers = np.random.default_rng(1).normal(size=(len(y), 10_000))
    observed, simulated = {}, []
    for threshold in by[[0.15 <= np.mean(by <= value) <= 0.85 for value in by]]:
        lower = x * (by <= threshold)[:, None]
        scores = (lower - x @ np.linalg.lstsq(x, lower)[0]) * errors[:, None]
        # Wooldridge's robust LM: the explained sum of squares of ones on the scores.
        basis = np.linalg.qr(scores)[0]
        observed[threshold] = (basis.sum(axis=0) ** 2).sum()
        simulated.append(((basis.T @ multipliers) ** 2).sum(axis=0))
    best = max(observed, key=observed.get)
    assert table.loc["hansen", "statistic"] == pytest.approx(observed[best])
    assert table.loc["hansen", "threshold"] == best
    pvalue = np.mean(np.max(simulated, axis=0) >= observed[best])
    assert table.loc["hansen", "pvalue"] == pytest.approx(pvalue, abs=0.025)


def test_both_hold_their_size():
    # The standard error of a 5% rate in 200 series is 1.5 points.
    assert rejections(simulate(200, 150)).between(0.01, 0.095).all()


def test_only_hansen_holds_its_size_when_volatility_clusters():
    rates = rejections(simulate(100, 200, alpha=0.5, beta=0.3))
    assert rates["hansen"] < 0.115 < rates["tsay"]


def test_both_find_a_threshold():
    assert (rejections(simulate(20, 300, below=-0.6, above=0.6)) >= 0.9).all()


def test_the_second_threshold_matches_a_regression_for_each_pair():
    series = pd.Series(simulate(1, 70, below=-0.5)[:, 0], name="A")
    series[30] = np.nan
    y, by = pd.concat([series, series.shift()], axis=1).dropna().to_numpy().T

    def squares(*thresholds):
        regimes = np.searchsorted(sorted(thresholds), by) == np.arange(len(thresholds) + 1)[:, None]
        if regimes.mean(axis=1).min() < 0.15:
            return np.inf
        return np.linalg.lstsq(np.vstack([regimes, regimes * by]).T, y)[1][0]

    first = min(by, key=squares)
    second = min(by, key=lambda other: squares(first, other))
    refined = min(by, key=lambda other: squares(second, other))
    table = pr.threshold_tests(series, regimes=3).loc["A"]
    found = table.loc["hansen_second", ["statistic", "threshold", "second_threshold"]].tolist()
    statistic = len(y) * (squares(first) / squares(second, refined) - 1)
    assert found == pytest.approx([statistic, *sorted([second, refined])])
    usual = pr.threshold_tests(series).loc["A"]
    pd.testing.assert_frame_equal(table.loc[usual.index, usual.columns], usual)


def test_one_threshold_does_not_pass_for_two_though_volatility_clusters():
    y = simulate(40, 200, below=-0.6, above=0.6, alpha=0.5, beta=0.3)
    pvalues = pr.threshold_tests(y, regimes=3, replications=99)["pvalue"].unstack()
    assert (pvalues["hansen_second"] < 0.05).sum() <= stats.binom.ppf(0.999, 40, 0.05)


def test_a_second_threshold_is_found_in_any_units():
    y = np.random.default_rng(0).normal(size=600)
    for t in range(1, 600):
        y[t] += 0.9 * y[t - 1] if -0.8 < y[t - 1] <= 0.8 else -0.5 * y[t - 1]
    small, large = (pr.threshold_tests(k * y, regimes=3).iloc[-1] for k in (0.01, 1))
    assert large["verdict"] == "second threshold"
    assert large[["threshold", "second_threshold"]].tolist() == pytest.approx([-0.8, 0.8], abs=0.1)
    assert small.iloc[:2].tolist() == pytest.approx(large.iloc[:2].tolist())


def test_ties_that_leave_no_third_regime_are_not_testable():
    returns = np.random.default_rng(0).choice([-1.0, 0.5, 1.0], 200, p=[0.5, 0.05, 0.45])
    assert pr.threshold_tests(returns, regimes=3)["verdict"].iloc[-1] == "not testable"


def test_units_do_not_matter_and_ties_are_ordinary(sp500):
    returns = sp500.where(sp500.abs() > 0.2, 0).clip(lower=-0.5)  # halts and a price limit
    small, large = pr.threshold_tests(returns / 100), pr.threshold_tests(returns)
    assert small["pvalue"].notna().all()
    np.testing.assert_allclose(small[["statistic", "pvalue"]], large[["statistic", "pvalue"]])
    np.testing.assert_allclose(100 * small["threshold"], large["threshold"])


@pytest.mark.parametrize(
    "options",
    [
        {"order": 0},
        {"order": 9},
        {"delay": 21},
        {"trim": 0.5},
        {"replications": 5},
        {"regimes": 4},
        {"trim": 0.3, "regimes": 3},
    ],
)
def test_bad_options_are_refused(sp500, options):
    with pytest.raises(pr.InputError, match=next(iter(options))):
        pr.threshold_tests(sp500[:60], **options)
