"""Figures of log returns as changes in value, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import posterisk as pr
from posterisk.backtesting.result import simple_table
from posterisk.models.predictive.base import Simulated
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.reporting.output.tables import Numbers
from posterisk.reporting.report.losses import Converter
from posterisk.reporting.report.source import Source
from posterisk.reporting.text import in_reading_order

NAMES, WEIGHTS = ["market", "bank", "gold"], {"bank": 1.0, "market": -0.5}
COVARIANCE = np.array([[1, 1.2, 0], [1.2, 4, 0], [0, 0, 1]]) / 100
CONVERT = Converter(Source(""))


def lognormal_shortfall(sd, alpha):
    return np.exp(sd**2 / 2) * stats.norm.cdf(stats.norm.ppf(alpha) - sd) / alpha - 1


def shown_shortfall(forecast, alpha, units="decimal"):
    convert = Converter(Source("", "log", units))
    return convert.shortfall(pr.expected_shortfall(forecast, alpha), forecast, alpha).value


@pytest.fixture(scope="module")
def forecast():
    """Normal log returns, so wild that the scales differ, under draws of the volatility."""
    scales = np.exp(0.05 * np.random.default_rng(1).standard_normal(1000))
    matrices = scales[:, None, None] ** 2 * COVARIANCE
    return pr.Forecast(NormalMixture.elliptical(np.zeros((1000, 3)), matrices), NAMES)


@pytest.fixture(scope="module")
def simple(forecast):
    return np.expm1(forecast.sample(1_000_000, seed=2))


@pytest.mark.parametrize("sd", [0.001, 0.02, 0.3, 1.5])
@pytest.mark.parametrize("whole", [1, 100])
def test_the_es_of_a_lognormal_price(sd, whole):
    day = pr.Forecast.elliptical([[(whole * sd) ** 2]])
    value = shown_shortfall(day, 0.025, "percent" if whole == 100 else "decimal")
    assert value == pytest.approx(whole * lognormal_shortfall(sd, 0.025), rel=1e-5)


def test_the_es_under_heavy_tails_is_not_the_exponential_of_the_es():
    day, law = pr.Forecast.elliptical([[0.1**2]], df=2.5), stats.t(2.5, scale=0.1 * np.sqrt(0.2))
    exact = integrate.quad(lambda p: np.expm1(law.ppf(p)), 0, 0.01)[0] / 0.01
    assert shown_shortfall(day, 0.01) == pytest.approx(exact, rel=1e-4)
    assert np.expm1(pr.expected_shortfall(day, 0.01).value) < 1.05 * exact


def test_the_es_of_simulated_returns_is_their_mean_in_the_tail():
    returns = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, scale=0.2)
    value = shown_shortfall(pr.Forecast(Simulated(returns[None]), ["A"]), 0.05)
    assert value == pytest.approx(np.expm1(returns[:1000]).mean(), rel=1e-3)


def test_the_interval_of_an_es_is_that_of_every_draw(forecast):
    shown = CONVERT.shortfall(pr.expected_shortfall(forecast), forecast, 0.025)
    each = lognormal_shortfall(np.sqrt(forecast.law.variance()), 0.025)
    np.testing.assert_allclose(shown.interval(), np.quantile(each, [0.05, 0.95], axis=0), rtol=1e-3)


def test_the_mes_is_a_mean_of_simple_returns(forecast, simple):
    shown = CONVERT.mes(pr.mes(forecast, "market"), forecast, "market", 0.05)
    # Each draw has its own VaR, where brute force has one: that differs by under 1%.
    fallen = simple.loc[simple["market"] < simple["market"].quantile(0.05), ["bank", "gold"]]
    assert ((shown.value - fallen.mean()).abs() < 4 * fallen.sem()).all()
    assert shown.value["gold"] == pytest.approx(np.expm1(0.01 / 2), rel=0.05)


def test_a_portfolio_is_the_weighted_sum_of_simple_returns(forecast, simple):
    log = {
        "portfolio_var": pr.value_at_risk(forecast, 0.01, WEIGHTS),
        "portfolio_es": pr.expected_shortfall(forecast, 0.025, WEIGHTS),
        "component_es": pr.component_es(forecast, 0.025, WEIGHTS),
    }
    shown = CONVERT.portfolio(log, forecast, WEIGHTS, (0.01, 0.025))
    parts = simple[list(WEIGHTS)] * pd.Series(WEIGHTS)
    whole = parts.sum(axis=1)
    tail = parts[whole < whole.quantile(0.025)]
    # Four standard errors: 0.0005 each of brute force and of the correction.
    error = 4 * np.hypot(0.0005, 0.0005)
    assert shown["portfolio_var"].value == pytest.approx(whole.quantile(0.01), abs=error)
    np.testing.assert_allclose(shown["component_es"].value, tail.mean(), atol=error)
    assert shown["component_es"].value.sum() == pytest.approx(shown["portfolio_es"].value)
    assert abs(np.expm1(log["component_es"].value["bank"]) - tail["bank"].mean()) > error


def test_shapley_values_add_up_to_the_converted_total(forecast):
    log = pr.shapley(forecast.thin(4), "market")
    total = CONVERT.shares(log).draws.sum("series")
    np.testing.assert_allclose(total, np.expm1(log.draws.sum("series")))


@pytest.mark.parametrize("source", [("simple", "decimal"), (None, "percent"), ("log", None)])
def test_only_log_returns_in_known_units_are_converted(forecast, source):
    convert, es = Converter(Source("", *source)), pr.expected_shortfall(forecast)
    for shown in (convert.quantile(es), convert.shortfall(es, forecast, 0.025)):
        pd.testing.assert_series_equal(shown.value, es.value)


def test_a_backtest_is_drawn_in_changes_in_value():
    returns = np.random.default_rng(0).normal(0, 20, 400)
    with pr.trust("units"):
        result = pr.backtest(pr.EWMA(), returns, window=200)
    table, sd = simple_table(result, 100), result.scores["volatility"] / 100
    np.testing.assert_allclose(table["var"], 100 * np.expm1(sd * stats.norm.ppf(0.01)))
    exact = 100 * lognormal_shortfall(sd, 0.01)
    plain = 100 * np.expm1(result.table()["es"] / 100)
    assert abs((table["es"] - exact).mean()) < abs((plain - exact).mean()) / 4


@pytest.mark.parametrize(
    ("amount", "written"),
    [(1.2345, "-1.23"), (42_639, "-42,600"), (2_361_000_000, "-2.36 billion")],
)
def test_money_has_three_digits(amount, written):
    assert Numbers.of_money(amount)(-amount) == written


def test_what_follows_a_persian_name_keeps_its_order():
    assert in_reading_order("بانک ملت, سینا: -3%") == "بانک ملت\u200e, سینا\u200e: -3%"
