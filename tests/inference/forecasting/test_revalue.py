"""A book's profit, against closed forms, brute force and Black and Scholes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.historical import Historical
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.zeros import JointWithZeros
from posterisk.models.standstills import Standstills

NAMES = ["A", "B", "EURUSD"]
COVARIANCE = np.array([[4, 3, -0.4], [3, 9, 0.3], [-0.4, 0.3, 1]]) / 100
WIDE = pr.Forecast.elliptical(pd.DataFrame(COVARIANCE, NAMES, NAMES), mean=0.01)


def uncertain(draws=40, nu=6.0):
    """A t forecast in decimals, whose volatility has a posterior standard deviation of 5%."""
    scales = np.exp(0.05 * stats.norm.ppf((np.arange(draws) + 0.5) / draws))
    covariances = scales[:, None, None] ** 2 * COVARIANCE / 100
    return pr.Forecast(NormalMixture.elliptical(np.zeros((draws, 3)), covariances, "t", nu), NAMES)


def brute_force(profits, alpha):
    """The VaR and the ES of equally likely profits, each with its standard error."""
    tail = np.sort(profits)[: round(alpha * len(profits))]
    error = np.sqrt(np.mean((tail[-1] - tail) ** 2) / len(tail))
    return (tail[-1], error), (tail.mean(), error)


@pytest.mark.parametrize("amount", [1e6, -1e6])
@pytest.mark.parametrize("joint", [False, True])
def test_a_lognormal_position(amount, joint):
    forecast = WIDE if joint else WIDE.series("B")
    profit = forecast.revalue({"B": amount}, units="decimal")
    side = np.sign(amount)
    z = stats.norm.ppf(0.01)
    var = amount * np.expm1(0.01 + side * 0.3 * z)
    es = amount * (np.exp(0.01 + 0.3**2 / 2) * stats.norm.cdf(z - side * 0.3) / 0.01 - 1)
    assert pr.value_at_risk(profit).value == pytest.approx(var, rel=2e-4)
    assert pr.expected_shortfall(profit, 0.01).value == pytest.approx(es, rel=2e-4)
    assert (es < -1e6) == (amount < 0)  # a short position can lose more than its amount
    assert not pr.expected_shortfall(profit).notes


def test_a_linear_book_is_exact_in_every_draw_even_on_few_paths():
    forecast = uncertain()
    weights = {"A": 3e5, "B": -1e5, "EURUSD": 2e5}
    profit = forecast.revalue({k: {"sensitivity": x} for k, x in weights.items()}, paths=2000)
    for measure in (pr.value_at_risk, pr.expected_shortfall):
        exact = measure(forecast, weights=weights)
        np.testing.assert_allclose(measure(profit).draws, exact.draws, rtol=2e-3)
        assert measure(profit).value == pytest.approx(exact.value, rel=2e-3)


def test_a_linear_book_under_a_normal_law():
    weights = np.array([2.0, -1.0, 0.5])
    profit = WIDE.revalue(lambda returns: returns[NAMES] @ weights)
    exact = stats.norm(0.01 * weights.sum(), np.sqrt(weights @ COVARIANCE @ weights))
    assert pr.value_at_risk(profit).value == pytest.approx(exact.ppf(0.01), rel=1e-4)
    assert profit.cdf(-0.5) == pytest.approx(exact.cdf(-0.5), rel=1e-3)


def test_a_long_short_book_abroad_against_brute_force():
    book = pr.Book({"A": 1e6, "B": {"amount": -6e5, "currency": "EUR"}}, currency="USD")
    a, b, euro = np.random.default_rng(1).multivariate_normal([0.01] * 3, COVARIANCE, 2_000_000).T
    var, es = brute_force(1e6 * np.expm1(a) - 6e5 * np.expm1(b + euro), 0.025)
    profit = WIDE.revalue(book, units="decimal")
    # Our own paths are half as many, so the difference has at most √3 times the error.
    assert pr.value_at_risk(profit, 0.025).value == pytest.approx(var[0], abs=6 * var[1])
    assert pr.expected_shortfall(profit).value == pytest.approx(es[0], abs=6 * es[1])


def black_scholes_put(spot, strike=95.0, years=0.25, volatility=0.3):
    width = volatility * np.sqrt(years)
    d = np.log(spot / strike) / width + width / 2
    return strike * stats.norm.cdf(width - d) - spot * stats.norm.cdf(-d)


@pytest.mark.parametrize(("held", "level"), [(1000, 0.99), (-1000, 0.01)])
def test_a_put_is_black_scholes_at_the_stocks_quantile(held, level):
    def put(returns):
        return held * (black_scholes_put(100 * np.exp(returns["A"])) - black_scholes_put(100.0))

    forecast = uncertain(20)
    found = pr.value_at_risk(forecast.revalue(put, paths=4000))
    moves = pd.DataFrame({"A": forecast.law.marginal(0).quantile(level)})
    np.testing.assert_allclose(found.draws.to_numpy().ravel(), put(moves), rtol=2e-3)


def test_any_units_give_the_same_money():
    book = {"A": 1e6, "B": -4e5}
    percent = pr.Forecast.elliptical(pd.DataFrame(1e4 * COVARIANCE, NAMES, NAMES), mean=1)
    found = pr.expected_shortfall(percent.revalue(book, "percent", paths=5000))
    assert found.value == pytest.approx(
        pr.expected_shortfall(WIDE.revalue(book, "decimal", paths=5000)).value
    )
    with pytest.raises(pr.InputError, match="units='decimal' is implausible"):
        percent.revalue(book, "decimal")
    with pytest.raises(pr.InputError, match="Say which units"):
        percent.revalue(book)
    with pytest.raises(pr.InputError, match="basis points a period"):
        WIDE.revalue({"A": {"dv01": 100}}, "decimal")
    with pytest.raises(pr.InputError, match="figures that are returns"):
        found.amount(1, "percent")


def test_own_paths_are_revalued_one_by_one():
    paths = np.random.default_rng(0).normal(0, 0.1, (3, 2000, 3))
    forecast = pr.Forecast(SimulatedJoint(paths), NAMES)
    profit = forecast.revalue({"A": 5.0, "B": -2.0}, "decimal")
    np.testing.assert_allclose(profit.law.returns, np.sort(np.expm1(paths) @ [5, -2, 0]))
    alone = forecast.series("A").revalue({"A": 5.0}, "decimal", log=False)
    np.testing.assert_allclose(alone.law.returns, np.sort(5 * paths[..., 0]))


def test_a_few_of_the_own_paths_are_matched_to_all():
    paths = np.random.default_rng(0).standard_t(5, (2, 40_000, 3))
    forecast = pr.Forecast(SimulatedJoint(paths), NAMES)
    found = pr.expected_shortfall(forecast.revalue(lambda r: r["A"] - r["B"], paths=1000))
    whole = pr.expected_shortfall(forecast, weights=[1, -1, 0])
    # Unmatched, 25 paths in the tail would have a standard error of 7%.
    np.testing.assert_allclose(found.draws, whole.draws, rtol=0.01)


def test_prices_that_stand_still():
    law = JointWithZeros(WIDE.law, Standstills.independent(np.array([[0.5, 0, 0]])))
    profit = pr.Forecast(law, NAMES).revalue({"A": 1}, "decimal", paths=100_000)
    exact = np.expm1(stats.norm.ppf(0.05 / 0.5, 0.01, 0.2))
    assert pr.value_at_risk(profit, 0.05).value == pytest.approx(exact, rel=0.02)  # 4 errors


def test_a_historical_simulation_uses_each_day_of_the_series_held():
    days = np.random.default_rng(0).normal(0, 0.02, (300, 3))
    days[:200, 2] = np.nan
    profit = pr.Forecast(Historical(days, NAMES), NAMES).revalue({"A": 1, "B": -1}, "decimal")
    np.testing.assert_allclose(profit.law.returns[0], np.sort(np.expm1(days[:, :2]) @ [1, -1]))


def test_a_wild_gain_does_not_decide_a_short_books_es_in_silence():
    paths = np.random.default_rng(0).normal(0, 0.05, (1, 2000, 3))
    paths[0, 0, 0] = np.log(31)
    forecast = pr.Forecast(SimulatedJoint(paths), NAMES)
    losses = np.sort(-np.expm1(paths[0, :, 0]))[:50]

    capped = pr.expected_shortfall(forecast.revalue({"A": -1}, "decimal"))
    assert capped.value == pytest.approx(np.maximum(losses, -1).mean())
    assert "On 1 of 2,000 paths" in capped.notes[0]
    chosen = pr.expected_shortfall(forecast.revalue({"A": -1}, "decimal", cap=4))
    assert chosen.value == pytest.approx(np.maximum(losses, -4).mean())
    with pytest.warns(pr.DataWarning, match="under the usual cap"):
        full = forecast.revalue({"A": -1}, "decimal", cap=np.inf)
    assert pr.expected_shortfall(full).value == pytest.approx(losses.mean())
    assert not pr.expected_shortfall(forecast.revalue({"A": 1}, "decimal")).notes
    without_units = forecast.revalue(lambda returns: -np.expm1(returns["A"]))
    assert "The worst 1 of 2,000 paths" in pr.expected_shortfall(without_units).notes[0]


def test_a_scenario_of_the_market_applies_to_the_profit():
    stressed = WIDE.revalue({"A": 1e6, "B": -5e5}, "decimal", paths=20_000).given({"A": 0.9})
    rest = stats.norm(0.01 + 3 / 4 * 0.89, np.sqrt(0.09 - 0.03**2 / 0.04))
    exact = 1e6 * np.expm1(0.9) - 5e5 * np.expm1(rest.ppf(0.99))
    found = pr.value_at_risk(stressed)
    assert found.value == pytest.approx(exact, rel=1e-3)
    assert "given A at 0.9" in repr(found)
    certain = WIDE.revalue({"A": 1e6}, "decimal", paths=1000).given({"A": -0.2})
    assert pr.expected_shortfall(certain).value == pytest.approx(1e6 * np.expm1(-0.2))


def test_the_effect_of_a_trade_has_a_tight_interval():
    forecast = uncertain()
    book = pr.Book({"A": 1e6, "B": 1e6})
    before = pr.expected_shortfall(forecast.revalue(book, "decimal", paths=5000))
    after = pr.expected_shortfall(forecast.revalue(book + {"B": -2e4}, "decimal", paths=5000))
    effect = after - before
    low, high = effect.interval()
    assert 0.85 * effect.value < low < high < 1.15 * effect.value
    assert high - low < 0.02 * np.ptp(before.interval())
    assert not effect.notes


def test_a_law_of_ones_own_and_its_seed():
    class Shared(pr.JointLaw):
        size = 1
        dimension = 2
        logpdf = None

        def sample(self, rng, count):
            return rng.normal(size=(1, count, 2)).cumsum(axis=2)

    forecast = pr.Forecast(Shared(), ["A", "B"])
    figures = [
        pr.value_at_risk(forecast.revalue(lambda r: r.sum(axis=1), paths=100_000, seed=seed)).value
        for seed in (0, 0, 1)
    ]
    assert figures[0] == figures[1] != figures[2]
    assert figures[0] == pytest.approx(np.sqrt(5) * stats.norm.ppf(0.01), rel=0.02)  # 4 errors


@pytest.mark.parametrize(
    ("book", "options", "message"),
    [
        ({"a": 1}, {}, r"Position 1 \('a'\): The returns have no series 'a'. Did you mean 'A'"),
        (lambda returns: 1.0, {}, "one profit for each"),
        (lambda returns: returns["A"].where(returns["A"] > 0), {}, "gives nan for the returns A"),
        ({"A": 1}, {"cap": -1}, "cap is a gain"),
        ({"A": 1}, {"paths": 10**9}, "would not fit in memory"),
        ([1, 2, 3], {}, "A book is a dict"),
    ],
)
def test_refusals(book, options, message):
    with pytest.raises(pr.InputError, match=message):
        WIDE.revalue(book, "decimal", **options)


def test_few_paths_are_remarked_on_only_where_the_book_is_far_from_linear():
    forecast = uncertain()
    linear = forecast.revalue({"A": 1e6, "B": 5e5}, "decimal", paths=1000)
    assert not pr.value_at_risk(linear).notes
    assert "Too few paths" in pr.value_at_risk(linear, 1e-4).notes[0]
    straddle = forecast.revalue(lambda returns: -returns["A"].abs(), paths=3000)
    assert "noise widens" in pr.value_at_risk(straddle).notes[0]
