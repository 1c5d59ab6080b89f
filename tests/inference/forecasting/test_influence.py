"""The note on a figure that one or two days account for."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

GJR = {"mu": 0, "omega": 0.03, "alpha": 0.05, "gamma": 0.06, "beta": 0.89, "nu": 7}
PAIR = GJR | {"correlation": [[1, 0.5], [0.5, 1]]}


def returns_with(wild):
    """Two series of unit variance. The first has these returns, by row."""
    values = np.random.default_rng(0).normal(size=(500, 2))
    values[list(wild), 0] = list(wild.values())
    return pd.DataFrame(values, pd.bdate_range("2016-01-04", periods=500), ["A", "B"])


def fixed(model, returns, params):
    with pr.trust("prices"):
        return pr.fix(model, returns, params)


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize(
    ("wild", "words"),
    [
        ({495: -29, 496: 29}, "Two days account for most of the forecast of A: 2017-11-27 (-29)"),
        ({495: -20}, "One day accounts for most of the forecast of A: 2017-11-27 (-20)."),
        ({460: -60}, "One day accounts"),
    ],
)
def test_a_figure_that_wild_days_have_doubled_names_them(wild, words, horizon):
    spoilt, clean = (
        fixed(pr.GJR(), returns_with(days)["A"], GJR).forecast(horizon) for days in (wild, {})
    )
    for measure in (pr.value_at_risk, pr.expected_shortfall):
        assert measure(spoilt).value < 2 * measure(clean).value
        assert any(words in note for note in measure(spoilt).notes)
        assert not measure(clean).notes


def test_a_day_that_the_model_has_not_followed_gets_no_note():
    returns = returns_with({495: 20})["A"]
    assert not pr.value_at_risk(fixed(pr.GJR(), returns, GJR | {"alpha": 0}).forecast()).notes
    assert not pr.value_at_risk(fixed(pr.GJR(), returns, GJR).forecast(at=returns.index[495])).notes


def test_a_day_that_has_set_the_parameters_is_named_however_old():
    returns = returns_with({30: -70})["A"]
    constant = {"omega": returns.var(), "alpha": 0}
    forecast = fixed(pr.GARCH(1, 0, "normal", "zero"), returns, constant).forecast()
    assert "2016-02-15" in pr.value_at_risk(forecast).notes[0]


def test_each_day_of_a_pass_has_the_notes_of_its_own_forecast():
    fit = fixed(pr.GJR(), returns_with({495: -20})["A"], GJR)
    noted = [bool(forecast.provenance.notes) for _, forecast in fit.forecasts(494)]
    assert noted == [False, False, True, True, True, True]


def test_the_note_is_on_the_figures_that_hold_the_series():
    forecast = fixed(pr.CCC(pr.GJR()), returns_with({495: -20}), PAIR).forecast()
    holding = (
        pr.value_at_risk(forecast),
        pr.component_es(forecast, weights=[0.5, 0.5]),
        pr.delta_covar(forecast, "B"),
        pr.value_at_risk(forecast.given({"B": -2}), weights={"A": 1}),
    )
    for figure in holding:
        assert sum("One day accounts" in note for note in figure.notes) == 1
    assert not pr.value_at_risk(forecast.series("B")).notes
    assert not pr.value_at_risk(forecast, weights={"B": 1}).notes
