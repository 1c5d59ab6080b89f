from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

NAMES = ["A", "SYS", "B"]
CORRELATION = np.array([[1, 0.7, 0.4], [0.7, 1, 0.5], [0.4, 0.5, 1]])
PARAMS = {"mu": pd.Series([0.1, 0.05, 0], NAMES), "omega": [0.3, 0.1, 0.2], "alpha": 0.1}
PARAMS |= {"beta": 0.8, "a": 0.03, "b": 0.9, "correlation": CORRELATION}
MEASURES = [
    lambda f: pr.covar(f, "SYS"),
    lambda f: pr.delta_covar(f, "SYS", distress="below"),
    lambda f: pr.multi_covar(f, "SYS", ["A", "B"]),
    lambda f: pr.shapley(f, "SYS"),
    lambda f: pr.mes(f, "SYS"),
    lambda f: pr.mes(f, "SYS", threshold=-2),
]


def forecast(model, **params):
    returns = pr.simulate(pr.DCC(errors="normal"), PARAMS, 100, seed=0)
    return pr.fix(model, returns, PARAMS | params).forecast()


@pytest.fixture(scope="module")
def clayton():
    return forecast(pr.Copula("clayton", dynamic=True), theta=1.0, nu=6)


@pytest.mark.parametrize("measure", MEASURES)
def test_independent_normal_shocks_give_the_figures_of_dcc(measure):
    ours = forecast(pr.Copula("clayton", pr.GARCH(errors="normal"), dynamic=True), theta=0)
    expected = measure(forecast(pr.DCC(errors="normal"))).value
    assert np.array(measure(ours).value) == pytest.approx(np.array(expected), rel=0.02)


def test_each_draw_keeps_its_own_volatility(clayton):
    law, factors = clayton.law.take(np.zeros(70, int)), np.linspace(1, 2, 70)[:, None]
    wider = replace(
        clayton, law=replace(law, location=factors * law.location, scale=factors * law.scale)
    )
    for measure in (MEASURES[0], MEASURES[4]):
        expected = np.tile(measure(clayton).value, (70, 1))
        assert measure(wider).draws.to_numpy()[0] / factors == pytest.approx(expected, rel=0.06)


def test_what_is_too_rare_to_simulate_is_refused(clayton):
    with pytest.raises(pr.InputError, match=r"too rare.*larger alpha"):
        pr.multi_covar(clayton, "SYS", ["A", "B"], alpha=0.001)
    with pytest.raises(pr.InputError, match=r"too rare.*milder threshold"):
        pr.mes(clayton, "SYS", threshold=-60)


def test_tau_and_tail_dependence_say_what_they_are_of(clayton):
    tau = pr.kendall_tau(clayton, "A", "B", of="shocks")
    assert (tau.name, tau.value) == ("Kendall's tau of the shocks of A and B", pytest.approx(1 / 3))
    assert pr.tail_dependence(clayton, of="shocks").value.tolist() == [0.5] * 3
    assert pr.kendall_tau(clayton, "A", "SYS").value > tau.value
    for measure in (pr.kendall_tau, pr.tail_dependence):
        with pytest.raises(pr.InputError, match="leave it out"):
            measure(forecast(pr.DCC(), nu=6), of="shocks")
