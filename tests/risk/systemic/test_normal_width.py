"""The width of the normal state, under each kind of law."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.models.predictive.base import SimulatedJoint

NAMES = ["SYS", "A", "B"]
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=NAMES)
MARGINS = {"mu": 0.1, "omega": [0.2, 0.5, 0.1], "alpha": 0.1, "beta": 0.8}
MATRIX = {"correlation": [[1, 0.8, 0.6], [0.8, 1, 0.5], [0.6, 0.5, 1]]}
JSU = {"shape": 1.6, "skew": -0.5}
MODELS = {
    "t": (pr.CCC(), MATRIX | {"nu": 5}),
    "nig": (pr.CCC(errors="nig"), MATRIX | {"shape": 1.5, "skew": -0.2}),
    "t copula": (pr.Copula("t", pr.GARCH(errors="jsu")), MATRIX | JSU | {"copula_nu": 4}),
    "clayton": (pr.Copula("clayton", pr.GARCH(errors="skewnormal")), {"skew": 0.8, "theta": 2}),
}


def fixed(name):
    return pr.fix(MODELS[name][0], RETURNS, MARGINS | MODELS[name][1])


@pytest.mark.parametrize("name", MODELS)
def test_matches_brute_force(name):
    forecast = fixed(name).forecast()
    paths = forecast.law.sample(np.random.default_rng(0), 300_000)
    system, *firms = paths[0].T
    for width in (0.3, 2):
        first, second = (abs(x - x.mean()) <= width * x.std() for x in firms)
        for group, met in [(["A"], first), (["A", "B"], first & second)]:
            error = np.sqrt(0.1 * 0.9 / met.sum())
            for each in (forecast, pr.Forecast(SimulatedJoint(paths), NAMES)):
                found = pr.multi_covar(each, "SYS", group, 0.1, "normal", normal_width=width)
                assert np.mean(system[met] <= found.value) == pytest.approx(0.1, abs=4 * error)


@pytest.mark.parametrize("name", MODELS)
def test_the_widest_state_is_no_condition_and_the_narrowest_a_point(name):
    forecast = fixed(name).forecast()

    def within(width):
        return pr.multi_covar(forecast, "SYS", NAMES[1:], state="normal", normal_width=width).value

    assert within(99) == pytest.approx(pr.value_at_risk(forecast, 0.05).value["SYS"], rel=0.002)
    assert within(0.0011) == pytest.approx(within(0.02), rel=0.002)


def test_every_measure_takes_it():
    fit, narrow = fixed("t"), {"system": "SYS", "normal_width": 0.5}
    day = fit.forecast(at=39)

    def delta(group):
        calm = pr.multi_covar(day, group=group, state="normal", **narrow)
        return pr.multi_covar(day, "SYS", group).value - calm.value

    assert pr.delta_covar(day, distress="below", **narrow).value["A"] == pytest.approx(delta("A"))
    path = pr.history(pr.shapley, fit, start=39, **narrow)
    assert path.value.loc[39].sum() == pytest.approx(delta(["A", "B"]))
    assert "within 0.5 sd" in path.name


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (pr.delta_covar, {"normal_width": 2}, "median"),
        (pr.multi_covar, {"group": "A", "normal_width": 2}, "does not use"),
        (pr.shapley, {"of": "level", "normal_width": 2}, "does not use"),
        (pr.shapley, {"normal_width": 0}, "standard deviations"),
        (pr.shapley, {"normal_width": "1"}, "standard deviations"),
    ],
)
def test_a_width_that_is_wrong_or_idle_is_refused(measure, options, message):
    with pytest.raises(pr.InputError, match=message):
        measure(fixed("t").forecast(), "SYS", **options)


def test_the_other_directions_take_the_width_too():
    forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}), df=5)
    options = {"distress": "below", "normal_width": 0.3}
    expected = pr.delta_covar(forecast, "B", **options).value["A"]
    assert expected != pytest.approx(pr.delta_covar(forecast, "B", distress="below").value["A"])
    assert pr.exposure_covar(forecast, "A", **options).value["B"] == pytest.approx(expected)
    assert pr.covar_network(forecast, **options).value.loc["A", "B"] == pytest.approx(expected)
