"""Component GARCH, against a plain loop, its GARCH(2, 2) form and finite differences."""

import numpy as np
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.garch.component_recursion import (
    ComponentRecursion,
    filter_component,
    filter_component_gradient,
)

PARAMS = {"omega": 0.01, "rho": 0.99, "phi": 0.03, "alpha": 0.04, "gamma": 0.15, "beta": 0.8}
COMMON = {"mu": 0.03, "nu": 6.0}


def recursion(values):
    return ComponentRecursion(*np.array(values, dtype=float)[:, None])


def test_the_var_matches_a_plain_loop_through_gaps(sp500):
    returns = sp500.iloc[-300:].copy()
    returns.iloc[[5, 100, 101, 102]] = np.nan
    omega, rho, phi, alpha, gamma, beta = PARAMS.values()
    residuals = returns - COMMON["mu"]
    variance = trend = omega + rho * (residuals**2).mean()
    for e in residuals:
        square, fall = (variance, variance / 2) if np.isnan(e) else (e**2, min(e, 0) ** 2)
        move = alpha * (square - trend) + gamma * (fall - trend / 2) + beta * (variance - trend)
        trend = omega + rho * trend + phi * (square - variance)
        variance = trend + move
    expected = COMMON["mu"] + np.sqrt(variance * 4 / 6) * stats.t.ppf(0.01, 6)
    fit = pr.fix(pr.ComponentGARCH(), returns, PARAMS | COMMON)
    assert pr.value_at_risk(fit.forecast(), 0.01).value == pytest.approx(expected)


def test_the_symmetric_form_is_a_garch_with_two_lags_of_each_kind(sp500):
    """The coefficients are Engle and Lee's reduced form."""
    omega, rho, phi, alpha, _, beta = PARAMS.values()
    params = {name: x for name, x in PARAMS.items() if name != "gamma"} | COMMON
    h = (
        pr.fix(pr.ComponentGARCH(asymmetric=False), sp500, params).volatility().value.to_numpy()
        ** 2
    )
    squares, both = (sp500.to_numpy() - COMMON["mu"]) ** 2, alpha + beta
    expected = omega * (1 - both) + (alpha + phi) * squares[1:-1] + (rho + beta - phi) * h[1:-1]
    expected += -(phi * both + alpha * rho) * squares[:-2] + (phi * both - beta * rho) * h[:-2]
    np.testing.assert_allclose(h[2:], expected)


def test_calm_after_a_huge_fall_leaves_the_variance_positive():
    residuals = np.append(-100.0, np.zeros(300))[None]
    c = recursion([0.01, 0.99, 0.1, 0.0, 0.4, 0.78, 0.5])
    variance, trend = filter_component(c, residuals, np.ones(1), np.ones_like(residuals))
    assert trend.min() == 0.01  # the floor was reached
    assert variance.min() >= 0.01


@pytest.mark.parametrize("shock", [-1.0, -60.0], ids=["ordinary", "reaching the floor"])
def test_the_gradient_matches_finite_differences(shock):
    rng = np.random.default_rng(0)
    residuals, seen, weights = rng.normal(size=60), np.ones((1, 60)), rng.normal(size=(1, 61))
    residuals[3], seen[0, [10, 11, 59]] = shock, 0
    point = np.concatenate([[0.01, 0.99, 0.1, 0.01, 0.4, 0.75, 0.55], residuals, [1.3]])

    def arguments(x):
        return recursion(x[:7]), x[None, 7:-1], x[-1:], seen

    def total(x):
        return np.sum(weights * np.log(filter_component(*arguments(x))[0]))

    path = filter_component(*arguments(point))
    assert (path[1].min() == 0.01) == (shock < -1)
    bar = filter_component_gradient(*arguments(point), path, weights / path[0])
    slopes = [(total(point + step) - total(point - step)) / 2e-7 for step in 1e-7 * np.eye(68)]
    found = np.concatenate([*bar[0], bar[1][0], bar[2]])
    np.testing.assert_allclose(found, slopes, rtol=1e-5, atol=1e-5)


def test_simulation_steps_as_the_filter_does(sp500):
    model, past = pr.ComponentGARCH(), sp500.to_numpy()[-200:]
    fit, z = pr.fix(model, past, PARAMS | COMMON), np.random.default_rng(2).normal(size=(2, 12))
    draws = {name: np.array([x]) for name, x in (PARAMS | COMMON).items()}
    path = model.driver(draws, fit.sample, 200)(0, z)[-1]
    scale = fit.update(path).volatility().value.to_numpy()[-12:]
    np.testing.assert_allclose((path - COMMON["mu"]) / scale, z[-1])


@pytest.mark.parametrize(
    ("change", "named"), [({"beta": 0.9}, "beta"), ({"phi": 0.85}, "phi"), ({"rho": 1.01}, "rho")]
)
def test_values_outside_the_bounds_are_refused(change, named, sp500):
    with pytest.raises(pr.InputError, match=named):
        pr.fix(pr.ComponentGARCH(), sp500, PARAMS | COMMON | change)


def test_more_lags_are_refused():
    with pytest.raises(pr.InputError, match="one lag of each kind"):
        pr.ComponentGARCH(2, 1)


def test_leverage_is_read_from_gamma_and_not_from_rho(sp500):
    assert pr.leverage_probability(pr.fix(pr.ComponentGARCH(), sp500, PARAMS | COMMON)) == 1
