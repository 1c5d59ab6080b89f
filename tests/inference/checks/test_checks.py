import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import posterisk as pr
from posterisk.models.clocks import lags, wide_first_bars

GJR = {"mu": 0.03, "omega": 0.02, "alpha": 0.02, "gamma": 0.12, "beta": 0.89, "nu": 6}
WHITE = pr.GARCH(1, 0, "normal", "zero"), {"omega": 1, "alpha": 0}


def white(returns):
    """A fit under which the normal scores are the returns themselves."""
    return pr.fix(WHITE[0], returns, WHITE[1])


def test_residuals_are_those_of_a_plain_loop(sp500):
    returns = sp500.iloc[-200:]
    errors, z = returns.to_numpy() - 0.03, []
    variance = 0.02 + (0.02 + 0.06 + 0.89) * np.mean(errors**2)
    for e in errors:
        z.append(e / np.sqrt(variance))
        variance = 0.02 + (0.02 + 0.12 * (e < 0)) * e**2 + 0.89 * variance
    table = pr.fix(pr.GJR(), returns, GJR).residuals()
    assert table.index.equals(returns.index)
    np.testing.assert_allclose(table["residual"], z)
    np.testing.assert_allclose(table["pit"], stats.t.cdf(np.array(z) * np.sqrt(6 / 4), 6))


@pytest.mark.parametrize(("zeros", "moving"), [("keep", 1), ("auto", 101 / 151)])
def test_a_gap_has_no_residual_and_a_zero_is_spread_over_what_it_stands_for(zeros, moving):
    returns = [1.0, -2.4, 0.0, np.nan] * 50 + [1.0]
    table = pr.fix(WHITE[0], returns, WHITE[1], zeros=zeros).residuals()
    assert table.iloc[3::4].isna().all(axis=None)
    below = moving * stats.norm.cdf(-0.5)
    within = stats.uniform(below, 1 - 2 * below)
    assert stats.kstest(table["pit"].iloc[2::4], within.cdf).pvalue > 0.001


def test_statistics_and_their_ranges_are_the_textbook_ones():
    x = np.random.default_rng(0).standard_normal(1000)
    table = white(x).checks().table
    for check, series in (("autocorrelation", x), ("ARCH", x**2)):
        theirs = acorr_ljungbox(series, [10], boxpierce=True).iloc[0]
        assert table.loc[check, "observed"] == pytest.approx(theirs["bp_stat"])
    assert table.loc["skew", "observed"] == pytest.approx(stats.skew(x))
    news = pd.Series(x).rolling(5).sum().shift()
    assert table.loc["sign bias", "observed"] == pytest.approx(news.corr(pd.Series(x**2)), abs=0.01)
    count = (x < stats.norm.ppf(0.01)).sum()
    # Four standard errors of a share of 2000 replicates.
    assert table.loc["tail days", "pvalue"] == pytest.approx(
        stats.binom.sf(count - 1, 1000, 0.01), abs=0.045
    )
    assert table.loc["skew", "pvalue"] == pytest.approx(stats.skewtest(x).pvalue, abs=0.09)


@pytest.mark.parametrize(
    ("truth", "params", "check", "words"),
    [
        (pr.GARCH(1, 0, "normal", pr.ARMA(1, 0)), {"mu": 0, "ar": 0.3}, "autocorrelation", "ARMA"),
        (pr.GARCH(1, 0, "normal", "zero"), {"omega": 0.6, "alpha": 0.4}, "ARCH", "q=1"),
        (
            pr.GJR(1, 1, "normal", "zero"),
            {"omega": 0.1, "gamma": 0.3, "beta": 0.75},
            "sign bias",
            "higher after falls.*Try GJR",
        ),
        (pr.GARCH(1, 0, "skewt", "zero"), {"nu": 20, "skew": 1.5}, "skew", "right tail.*skewt"),
        (pr.GARCH(1, 0, "normal", "zero"), {"omega": 1.7}, "tail days", "1% VaR"),
        (pr.GARCH(1, 0, "t", "zero"), {"nu": 4}, "extreme days", "errors='t'"),
    ],
)
def test_each_fault_is_found_and_put_in_words(truth, params, check, words):
    checks = white(pr.simulate(truth, WHITE[1] | params, 1000, seed=1)).checks()
    assert not checks.ok
    assert pd.Series(repr(checks).splitlines()).str.match(f"{check}: .*{words}").any()


def test_it_finds_the_skew_that_gjr_t_misses(gjr_fit):
    skew = gjr_fit.checks(draws=40).table.loc["skew"]
    assert skew["alarm"]
    assert skew["observed"] < skew["lower"]
    assert skew["advice"] == "Try errors='skewt'."


def test_each_series_of_a_joint_fit_is_checked_as_it_would_be_alone(stocks):
    returns = stocks.iloc[-300:, :2].copy()
    returns.iloc[:40, 1] = np.nan
    fit = pr.fix(pr.CCC(pr.GJR()), returns, GJR | {"correlation": [[1, 0.5], [0.5, 1]]})
    alone = pr.fix(pr.GJR(), returns["SP500"] / 100, GJR | {"mu": 3e-4, "omega": 2e-6})
    pd.testing.assert_frame_equal(fit.residuals().xs("SP500", axis=1, level=1), alone.residuals())
    checks = fit.checks()
    numbers = ["observed", "lower", "upper", "pvalue"]
    pd.testing.assert_frame_equal(checks.table.loc["SP500"][numbers], alone.checks().table[numbers])
    assert checks.table[numbers].notna().all(axis=None)
    labels = checks.plot(Figure().subplots()).get_yticklabels()
    assert labels[9].get_text().startswith("BAC, skew (p = ")


def two_clocks():
    """Tokyo gets the news of New York's afternoon a day later."""
    early, late, first, second = np.random.default_rng(5).normal(size=(4, 601))
    new_york = 0.4 * early[1:] + 0.8 * late[1:] + 0.45 * first[1:]
    tokyo = 0.4 * early[1:] + 0.8 * late[:-1] + 0.45 * second[1:]
    return pd.DataFrame({"NY": new_york, "Tokyo": tokyo}, pd.bdate_range("2016-01-04", periods=600))


def hourly_bars(first_bar):
    days = pd.bdate_range("2023-01-02", periods=100)
    hours = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in range(10, 17)])
    widths = np.where(hours.hour == 10, first_bar, 1)
    return pd.Series(widths * np.random.default_rng(1).normal(size=700), hours, name="x")


def with_bad_tick():
    returns = two_clocks()["NY"]
    returns.iloc[[-5, -4]] = [-29, 29]
    return returns


def fixed(returns, **options):
    if returns.ndim == 1:
        return pr.fix(WHITE[0], returns, WHITE[1], **options)
    params = WHITE[1] | {"correlation": np.eye(2)}
    return pr.fix(pr.CCC(WHITE[0], errors="normal"), returns, params, **options)


@pytest.mark.parametrize(
    ("returns", "claim", "words"),
    [
        (two_clocks(), "clocks", "'Tokyo' follows 'NY' of the period before"),
        (hourly_bars(4), "clocks", r"first bar of a day is wider than the rest \([34].\d times"),
        (with_bad_tick(), "prices", "2018-04-16.*bad tick"),
    ],
    ids=["lag", "first bar", "tick"],
)
def test_a_doubt_about_the_returns_is_named_by_the_fit_and_by_its_checks(returns, claim, words):
    with pytest.warns(pr.DataWarning, match=words) as caught:
        fit = fixed(returns)
    with pytest.warns(pr.DataWarning, match=words) as again:
        checks = fit.checks()
    assert [each.filename for each in (*caught, *again)] == [__file__] * 2
    assert checks.notes[0] in repr(checks)
    assert not checks.ok
    with pr.trust(claim):
        assert not fixed(returns).checks().notes


def test_update_names_a_bad_tick_once():
    returns = with_bad_tick()
    with pytest.warns(pr.DataWarning, match="bad tick"), pr.trust("units"):
        later = fixed(returns.iloc[:-10]).update(returns.iloc[-10:-2])
    later.update(returns.iloc[-2:])


def test_a_model_that_allows_for_the_night_gets_no_warning():
    returns = hourly_bars(4)
    night = pd.DataFrame({"night": 1.0 * (returns.index.hour == 10)}, returns.index)
    fit = pr.fix(WHITE[0], returns, WHITE[1] | {"variance_coef": 15}, variance_exog=night)
    assert not fit.checks().notes


def test_ordinary_returns_are_on_one_clock(stocks):
    assert not lags(stocks)
    assert not wide_first_bars(hourly_bars(1).to_frame())
    # Each of two series follows itself, and they are correlated.
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000)
    assert not lags(pd.DataFrame(signal.lfilter([1], [1, -0.5], shocks, axis=0)))


def test_only_the_markets_that_close_before_new_york_follow_it(shared):
    found = lags(pd.read_csv(shared / "data/indices6_logret.csv.gz", index_col=0))
    assert found[0].follower == "HSI"
    assert {lag.leader for lag in found} <= {"SP500", "NASDAQ"}
