"""Figures as money, against each position revalued on simulated returns."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

NAMES = ["A", "B"]
DAILY = pd.DataFrame([[4e-4, 3e-4], [3e-4, 9e-4]], NAMES, NAMES)
DAY = pr.Forecast.elliptical(DAILY, df=6)
TEN_DAYS = pr.Forecast.elliptical(10 * DAILY, df=6)


def revalued(forecast, held):
    """The 1% VaR and the 2.5% ES as losses. Their simulation error is about 0.5%."""
    profit = np.expm1(forecast.sample(400_000, seed=0)) @ held
    return -profit.quantile(0.01), -profit[profit <= profit.quantile(0.025)].mean()


@pytest.mark.parametrize(
    ("forecast", "held"),
    [
        (TEN_DAYS, [6e5, 4e5]),
        (TEN_DAYS, [-5e5, -5e5]),
        (TEN_DAYS, [0, -1e6]),
        (DAY, [13e5, -3e5]),
        (DAY, [5e6, -3e6]),
        (DAY, [1e6, -1e6]),
    ],
)
def test_a_portfolio_loses_what_its_positions_do_on_any_base(forecast, held):
    held = pd.Series(held, NAMES)
    measures = (pr.value_at_risk, pr.expected_shortfall)
    for measure, expected in zip(measures, revalued(forecast, held), strict=True):
        loss = measure(forecast, weights=held).amount(1, "decimal").value
        assert loss == pytest.approx(expected, rel=0.05)
        for same in (
            measure(forecast, weights=held / 8e6).amount(8e6, "decimal"),
            measure(forecast, weights=-held / 1e6, tail="upper").amount(-1e6, "decimal"),
            measure(forecast.portfolio(held)).amount(1, "decimal"),
            measure(forecast.portfolio(-held), weights=[-0.5]).amount(2, "decimal"),
        ):
            assert same.value == pytest.approx(loss)


def test_long_weights_that_sum_to_one_convert_as_one_series():
    var = pr.value_at_risk(TEN_DAYS, weights=[0.6, 0.4])
    assert var.amount(1e6, "decimal").value == pytest.approx(-1e6 * np.expm1(var.value))


def test_a_short_position_takes_the_upper_tail():
    lower = pr.value_at_risk(DAY.series("B"))
    with pytest.raises(pr.InputError, match='tail="upper"'):
        lower.amount(-1e6, "decimal")
    with pytest.raises(pr.InputError, match='tail="upper"'):
        pr.covar(DAY, "A").amount(-1e6, "decimal")
    exact = 1e6 * np.expm1(-lower.value)
    upper = pr.value_at_risk(DAY.series("B"), tail="upper")
    assert upper.amount(-1e6, "decimal").value == pytest.approx(exact)
    weighted = pr.value_at_risk(DAY.series("B"), weights=[-1e6])
    assert weighted.amount(1, "decimal").value == pytest.approx(exact)


@pytest.mark.parametrize(
    ("forecast", "weights"),
    [
        (TEN_DAYS, [5, -3]),
        (TEN_DAYS, [1.3, -0.3]),
        (pr.Forecast.elliptical(60 * DAILY), [-1, -1]),
        (pr.Forecast.elliptical(0.08**2 * np.eye(10), df=6), [-1] * 10),
        (DAY.given({"A": -0.08}), [5, -3]),
    ],
)
def test_short_positions_that_move_too_far_are_refused_but_as_simple_returns(forecast, weights):
    var = pr.value_at_risk(forecast, weights=weights)
    with pytest.raises(pr.InputError, match="Revalue each position"):
        var.amount(1e6, "decimal")
    assert var.amount(1e6, "decimal", log=False).value == pytest.approx(-1e6 * var.value)


def test_money_in_both_the_weights_and_the_position_is_doubted():
    with pytest.warns(pr.DataWarning, match="pass a position of 1"):
        pr.value_at_risk(DAY, weights=[6e5, 4e5]).amount(1e6, "decimal")


@pytest.mark.parametrize("held", [[6e5, 4e5], [-6e5, -4e5], [5e6, -3e6]])
def test_components_add_up_in_money(held):
    parts = pr.component_es(DAY, weights=held).amount(1, "decimal")
    whole = pr.expected_shortfall(DAY, weights=held).amount(1, "decimal")
    assert parts.value.sum() == pytest.approx(whole.value)
    np.testing.assert_allclose(parts.draws.sum("series"), whole.draws)


def test_a_difference_says_what_its_amount_means():
    normal = pr.covar(DAY, "A").value - pr.delta_covar(DAY, "A").value
    further = 1e6 * (1 - np.exp(pr.covar(DAY, "A").value - normal))
    found = pr.delta_covar(DAY, "A").amount(1e6, "decimal")
    np.testing.assert_allclose(found.value, further)
    assert "normal state" in found.notes[-1]


def test_amounts_by_name_value_each_series():
    var = pr.value_at_risk(DAY)
    held = pd.Series({"B": 2e6, "A": 1e6})
    np.testing.assert_allclose(
        var.amount(held, "decimal").value, -held[NAMES] * np.expm1(var.value)
    )
    assert var.amount({"B": 2e6}, "decimal").value["A"] == 0
    for position, words in [
        ({"A": 1e6, "B": -1e6}, "short position gains"),
        ({"C": 1e6}, "series in position"),
        ({"A": np.nan}, "finite number"),
        ([1e6, 2e6], "finite number"),
        ("1m", "finite number"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            var.amount(position, "decimal")
    for whole in (pr.value_at_risk, pr.component_es):
        with pytest.raises(pr.InputError, match="as weights"):
            whole(DAY, weights=[0.5, 0.5]).amount(held, "decimal")
