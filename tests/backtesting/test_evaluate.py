import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import posterisk as pr
from posterisk.backtesting import coverage

COVERAGE = ["kupiec", "independence", "conditional_coverage", "dynamic_quantile"]


def with_breaches(days, rows):
    """Returns, a VaR and an ES, with a breach on these rows alone."""
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2000-01-03", periods=days)
    var = pd.Series(-2 - rng.random(days), dates)
    returns = pd.Series(rng.uniform(-1.9, 1.9, days), dates)
    returns.iloc[rows] = var.iloc[rows] - rng.exponential(0.5, len(var.iloc[rows]))
    return returns, var, var - 0.5


def garch(series, days=1000):
    shocks, variance = (
        np.random.default_rng(1).standard_normal((series, days)),
        np.ones((series, days)),
    )
    for day in range(1, days):
        variance[:, day] = 0.02 + (0.15 * shocks[:, day - 1] ** 2 + 0.83) * variance[:, day - 1]
    return np.sqrt(variance) * shocks, np.sqrt(variance)


# Taleblou and Davoudi (2019), tables 6 and 7, whose digits are cut.
@pytest.mark.parametrize(
    ("alpha", "breaches", "statistic"),
    [
        (0.025, 6, 21.242),
        (0.025, 33, 2.389),
        (0.025, 19, 1.608),
        (0.025, 24, 0.041),
        (0.01, 3, 6.825),
        (0.01, 21, 9.284),
        (0.01, 6, 1.886),
        (0.01, 12, 0.379),
    ],
)
def test_published_kupiec_statistics(alpha, breaches, statistic):
    returns, var, _ = with_breaches(1000, slice(breaches))
    assert 0 <= pr.evaluate(returns, var, alpha).loc["kupiec", "statistic"] - statistic < 0.001


# Sajjadi and Abtahi (2017), tables 2 and 3.
@pytest.mark.parametrize(("breaches", "pvalue"), [(40, 5.091e-07), (58, 0.0090488)])
def test_published_kupiec_pvalues_reject(breaches, pvalue):
    returns, var, _ = with_breaches(1593, slice(breaches))
    row = pr.evaluate(returns, var, 0.05).loc["kupiec"]
    assert row["pvalue"] == pytest.approx(pvalue, rel=1e-3)
    assert row["verdict"].startswith("rejected: too few breaches")


# VaRTest of the R package rugarch 1.5-4.
@pytest.mark.parametrize(
    ("alpha", "column", "kupiec", "conditional"),
    [
        (0.01, "VaR_01", 1.65770194677141, 3.36005940356745),
        (0.025, "VaR_025", 1.25361380795183, 2.26986716512412),
        (0.05, "VaR_05", 0.112675276413329, 0.15565013009849),
    ],
)
def test_it_agrees_with_rugarch(shared, alpha, column, kupiec, conditional):
    data = pd.read_csv(shared / "data/dem2gbp_rolling_forecasts.csv", index_col=0)
    found = pr.evaluate(data["ret"], data[column], alpha)["statistic"]
    assert [found["kupiec"], found["conditional_coverage"]] == pytest.approx([kupiec, conditional])


def test_independence_is_the_g_test_of_the_transitions():
    returns, var, _ = with_breaches(100, [10, 11, 12, 40, 70, 71])
    expected = stats.chi2_contingency([[90, 3], [3, 3]], False, "log-likelihood")
    row = pr.evaluate(returns, var, 0.05).loc["independence"]
    assert [row["statistic"], row["pvalue"]] == pytest.approx([expected.statistic, expected.pvalue])
    assert "clusters" in row["verdict"]


@pytest.mark.parametrize("units", [1, 1e-4])
def test_dynamic_quantile_is_the_regression(units):
    returns, var, _ = with_breaches(400, [10, 11, 14, 40, 70, 72, 300, 333])
    hits = (returns < var) - 0.05
    design = pd.concat([*(hits.shift(k) for k in (1, 2, 3, 4)), var, returns.shift() ** 2], axis=1)
    fitted = sm.OLS(hits.iloc[4:].to_numpy(), sm.add_constant(design.iloc[4:].to_numpy())).fit()
    expected = np.sum(fitted.fittedvalues**2) / (0.05 * 0.95)
    row = pr.evaluate(units * returns, units * var, 0.05).loc["dynamic_quantile"]
    assert [row["statistic"], row["pvalue"]] == pytest.approx(
        [expected, stats.chi2.sf(expected, 7)]
    )


def test_size_and_power_at_five_percent():
    returns, volatility = garch(1500)

    def rejected(forecasts):
        pvalues = [
            [
                coverage.kupiec(r < var, 0.05).pvalue,
                coverage.independence(r < var).pvalue,
                coverage.conditional_coverage(r < var, 0.05).pvalue,
                coverage.dynamic_quantile(r, var, 0.05).pvalue,
            ]
            for r, var in zip(returns, forecasts, strict=False)
        ]
        return pd.DataFrame(pvalues, columns=COVERAGE).lt(0.05).mean()

    true = stats.norm.ppf(0.05) * volatility
    assert rejected(true).between(0.03, 0.10).all()
    assert (rejected(0.8 * true[:200]).drop("independence") > 0.9).all()
    constant = np.quantile(returns[:200], 0.05, axis=1, keepdims=True) + np.zeros(1000)
    assert (rejected(constant).drop("kupiec") > 0.3).all()


def test_mcneil_frey_is_a_t_test_on_normal_residuals():
    residuals = np.random.default_rng(2).normal(-0.1, 1, 200)
    expected = stats.ttest_1samp(residuals, 0, alternative="less")
    found = coverage.mcneil_frey(residuals, np.random.default_rng(0))
    assert found.statistic == pytest.approx(expected.statistic)
    assert found.pvalue == pytest.approx(expected.pvalue, abs=0.02)


def test_mcneil_frey_finds_an_es_that_is_too_shallow():
    returns, var, es = with_breaches(2000, slice(0, None, 20))
    verdicts = [
        pr.evaluate(returns, var, 0.05, e).loc["mcneil_frey", "verdict"] for e in (es, es + 0.3)
    ]
    assert [verdict.split(":")[0] for verdict in verdicts] == ["not rejected", "rejected"]
    scaled = pr.evaluate(returns, var, 0.05, es, volatility=1).loc["mcneil_frey", "statistic"]
    assert scaled == pytest.approx(stats.ttest_1samp((returns - es)[::20], 0).statistic)


@pytest.mark.parametrize(("count", "mean"), [(200, -0.1), (200, 0.2), (2500, 0.02)])
def test_the_two_sided_mcneil_frey_is_a_two_sided_t_test(count, mean):
    residuals = np.random.default_rng(2).normal(mean, 1, count)
    found = coverage.mcneil_frey(residuals, np.random.default_rng(0), two_sided=True)
    assert found.pvalue == pytest.approx(stats.ttest_1samp(residuals, 0).pvalue, abs=0.02)


def test_only_the_two_sided_test_finds_an_es_that_is_too_deep():
    returns, var, es = with_breaches(2000, slice(0, None, 20))
    usual, found = (pr.evaluate(returns, var, 0.05, es - 0.3, two_sided=x) for x in (False, True))
    pd.testing.assert_frame_equal(found.drop("mcneil_frey_two_sided"), usual)
    assert usual.loc["mcneil_frey", "verdict"].startswith("not rejected")
    assert found.loc["mcneil_frey_two_sided", "verdict"].endswith("risk is overstated")
    with pytest.raises(pr.InputError, match="needs forecasts of the ES"):
        pr.evaluate(returns, var, 0.05, two_sided=True)


def test_the_transforms_reveal_a_wrong_law():
    normals = np.random.default_rng(3).standard_normal(1001)
    right, wide = stats.norm.cdf(normals), stats.norm.cdf(1.4 * normals)
    moving = stats.norm.cdf((normals[1:] + 0.3 * normals[:-1]) / np.sqrt(1.09))
    assert [coverage.berkowitz(u).pvalue < 0.05 for u in (right, wide, moving)] == [0, 1, 1]
    assert [coverage.uniformity(u).pvalue < 0.05 for u in (right, wide)] == [0, 1]
    scores = normals[1:], sm.add_constant(normals[:-1])
    ratio = 2 * (sm.OLS(*scores).fit().llf - stats.norm.logpdf(normals[1:]).sum())
    assert coverage.berkowitz(right).statistic == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("days", "rows", "kupiec", "light"),
    [
        (1000, [], -2000 * np.log(0.95), "green"),
        (1000, slice(None), -2000 * np.log(0.05), "red"),
        (20, [-1], 0, "green"),
        (3800, slice(0, None, 20), 0, "green"),
        (1, [], -2 * np.log(0.95), "green"),
    ],
)
def test_extreme_cases_are_finite(days, rows, kupiec, light):
    returns, var, es = with_breaches(days, rows)
    found = pr.evaluate(returns, var, 0.05, es)
    assert np.isfinite(found["statistic"]).all()
    assert found["pvalue"].between(0, 1).all()
    assert found.loc["kupiec", "statistic"] == pytest.approx(kupiec, abs=1e-9)
    assert found.loc["traffic_light", "verdict"].startswith(light)


def test_a_test_that_was_not_run_prints_no_pvalue_and_rejects_nothing():
    returns, var, es = with_breaches(100, [50])
    found = pr.evaluate(returns, var, 0.01, es)
    assert found.loc["mcneil_frey", "verdict"] == "not tested: it needs 5 breaches, and there is 1"
    assert (found["pvalue"] > 0.05).all()
    for table in (found, found.round(3), found[["pvalue", "verdict"]]):
        with pd.option_context("display.width", 300, "display.max_columns", 9):
            blank = [line.split()[0] for line in repr(table).splitlines() if "NaN" in line]
        assert blank == ["mcneil_frey"]
    assert found._repr_html_().count("NaN") == 2


@pytest.mark.parametrize(("count", "zone"), [(4, "green"), (5, "amber"), (9, "amber"), (10, "red")])
def test_the_traffic_light_counts_the_last_year(count, zone):
    returns, var, _ = with_breaches(400, [0, 1, 2, 149, *range(150, 150 + count)])
    row = pr.evaluate(returns, var, 0.01).loc["traffic_light"]
    assert (row["statistic"], row["verdict"].split(":")[0]) == (count, zone)
    assert row["pvalue"] == pytest.approx(stats.binom.sf(count - 1, 250, 0.01))


def test_gaps_and_missing_forecasts():
    returns, var, _ = with_breaches(200, [50, 90])
    var.iloc[:10] = returns.iloc[20] = np.nan
    assert "2 in 189 days" in pr.evaluate(returns, var).loc["kupiec", "verdict"]
    var.iloc[100:103] = np.nan
    with pytest.warns(pr.DataWarning, match="3 days, first on 2000-05-22"):
        found = pr.evaluate(returns, var)
    assert "2 in 186 days" in found.loc["kupiec", "verdict"]
    assert found.loc["traffic_light", "statistic"] == 5


def test_arrays_numbers_and_ties():
    returns, var, _ = with_breaches(200, [50, 90])
    pd.testing.assert_frame_equal(
        pr.evaluate(list(returns), var.to_numpy()), pr.evaluate(returns, var)
    )
    assert "2 in 200" in pr.evaluate(returns, -2).loc["kupiec", "verdict"]
    assert "0 in 200" in pr.evaluate(returns, returns.min()).loc["kupiec", "verdict"]
    assert "units" in pr.evaluate(returns / 100, var).loc["kupiec", "verdict"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, v, e: (r, -v), "wrong sign"),
        (lambda r, v, e: (r, v, 0.01, -e), "Pass -es"),
        (lambda r, v, e: (r, e, 0.01, v), "es is above var on 2000-01-03"),
        (lambda r, v, e: (r, v.shift(1, freq="B")), "do not line up: 2000-01-03"),
        (lambda r, v, e: (r, v.reset_index(drop=True)), "do not line up"),
        (lambda r, v, e: (r, v.to_numpy()[1:]), "lengths differ"),
        (lambda r, v, e: (r, v, 0.99), "did you mean 0.01"),
        (lambda r, v, e: (r, v * np.nan), "nothing to test"),
        (lambda r, v, e: (100 + r, v), "prices"),
        (lambda r, v, e: (r, pd.concat([v, e], axis=1)), "2 columns"),
        (lambda r, v, e: (r,), "needs the forecasts"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(pr.InputError, match=message):
        pr.evaluate(*change(*with_breaches(100, [5])))


def test_it_needs_neither_pymc_nor_numba():
    code = (
        "import sys, posterisk as pr, posterisk.backtesting.losses\n"
        "pr.evaluate([-3, 1, -1] * 20, -2, es=-2.5)\n"
        "assert not {'pymc', 'pytensor', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
