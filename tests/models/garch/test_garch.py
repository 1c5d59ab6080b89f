"""What is each model's own in the GARCH family, against closed forms and published figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models.observations import Inputs, Observations

DAYS = 150
COMPONENT = {"omega": 0.01, "rho": 0.99, "phi": 0.03, "alpha": 0.04, "gamma": 0.15, "beta": 0.8}
COMMON = {"mu": 0.03, "nu": 6.0}
# Lags make a large graph, which takes up to a minute to compile.
COMPILED = [
    pr.GJR(),
    pytest.param(pr.GJR(2, 3, "skewged", pr.ARMA(2, 3), in_mean=True), marks=pytest.mark.slow),
    pytest.param(pr.APARCH(2, 2, "gat", pr.ARMA(0, 1)), marks=pytest.mark.slow),
    pytest.param(pr.EGARCH(2, 2, "skewt"), marks=pytest.mark.slow),
    pytest.param(pr.FIEGARCH(2, 1, "normal"), marks=pytest.mark.slow),
]


@pytest.fixture(scope="module")
def returns(sp500):
    values = sp500.to_numpy()[-DAYS:].copy()
    values[[1, 20, 21, 22, DAYS - 2]] = np.nan
    return values


@pytest.fixture(scope="module")
def regressors():
    """They run eight days past the returns."""
    return np.random.default_rng(0).gamma(2, [0.5, 10], (DAYS + 8, 2))


@pytest.fixture(scope="module", params=COMPILED, ids=repr)
def compiled(request, returns, regressors):
    """A model, its sample and their density. Plain GJR shares its compilation with other tests."""
    model = request.param
    x = None if model == pr.GJR() else regressors[:DAYS]
    sample = model.checked_sample(Inputs(returns, x, variance_exog=x))
    return model, sample, Density(model, sample)


def test_the_compiled_gradient_matches_finite_differences(compiled):
    density = compiled[2]
    free = density.centre + density.unit * np.random.default_rng(1).normal(0, 0.1, density.size)
    steps = 1e-6 * np.eye(len(free))
    slopes = [(density(free + step)[0] - density(free - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(free)[1], slopes, rtol=1e-5, atol=1e-5, equal_nan=False)


def test_the_compiled_density_has_the_likelihood_that_numpy_gives(compiled):
    """Returns in reverse order have the same prior, which so drops out of the difference."""
    model, sample, density = compiled
    reverse = replace(sample, returns=sample.returns[::-1])
    free = density.centre + 0.1 * density.unit
    draws = density.constrain(free[None])
    expected = model.pointwise(draws, sample).sum() - model.pointwise(draws, reverse).sum()
    assert density(free)[0] - Density(model, reverse)(free)[0] == pytest.approx(expected)


def test_the_bound_on_beta_is_a_persistence_of_one(compiled):
    model, sample, density = compiled
    free = np.random.default_rng(3).normal(0, 1.5, (200, density.size))
    slots = np.split(np.arange(density.size), density.offsets[1:])
    for parameter, own in zip(density.variables.parameters, slots, strict=True):
        if parameter.name in ("nu", "delta", "shape", "skew"):
            free[:, own] = density.centre[own] + 0.1
        if parameter.name == "beta":
            free[0, own] = 15
    derived = pr.VarianceModel.derived(model, density.constrain(free), sample)
    persistence = derived["persistence"][1]
    assert persistence[1:].max() < 1
    assert persistence[0] == pytest.approx(1, abs=1e-5)


def log_likelihood(model, returns, params):
    return pr.fix(model, returns, params).log_likelihood().to_numpy().ravel()


def test_published_garch_benchmark(shared):
    """Fiorentini, Calzolari and Panattoni (1996)."""
    returns = pd.read_csv(shared / "data/dem2gbp.csv")["ret"]
    params = {"mu": -0.00619041, "omega": 0.0107613, "alpha": 0.153134, "beta": 0.805974}
    total = log_likelihood(pr.GARCH(errors="normal"), returns, params).sum()
    assert total == pytest.approx(-1106.60788, abs=1e-4)


GARCH = {"mu": 0.05, "omega": 0.04, "alpha": 0.15, "beta": 0.8, "nu": 6}
EGARCH = {"mu": 0.05, "alpha": 0.2, "gamma": -0.15, "beta": 0.95, "nu": 6}


@pytest.mark.parametrize(
    ("general", "params", "special", "special_params"),
    [
        (pr.GJR(), GARCH | {"gamma": 0}, pr.GARCH(), GARCH),
        (pr.APARCH(), GARCH | {"gamma": 0, "delta": 2}, pr.GARCH(), GARCH),
        (pr.NGARCH(), GARCH | {"theta": 0}, pr.GARCH(), GARCH),
        (pr.GARCH(errors="skewt"), GARCH | {"skew": 1}, pr.GARCH(), GARCH),
        (pr.GARCH(errors="gat"), GARCH | {"skew": 1, "shape": 2, "nu": 3}, pr.GARCH(), GARCH),
        (pr.GARCH(mean=pr.ARMA(1, 1)), GARCH | {"ar": 0, "ma": 0}, pr.GARCH(), GARCH),
        (
            pr.FIEGARCH(),
            EGARCH | {"d": 0, "psi": 0, "level": -0.6},
            pr.EGARCH(),
            EGARCH | {"omega": -0.03},
        ),
    ],
    ids=lambda value: "" if isinstance(value, dict) else repr(value),
)
def test_reduces_to_its_special_case(general, params, special, special_params, sp500):
    returns = sp500.copy()
    returns.iloc[[30, 31, 700]] = np.nan
    found = log_likelihood(general, returns, params)
    np.testing.assert_allclose(found, log_likelihood(special, returns, special_params), atol=1e-10)


def simulated_variance(model, params, returns, horizon):
    fit = pr.fix(model, returns, params)
    first = fit.forecast().covariance().iloc[0, 0]
    return first, fit.forecast(horizon, seed=1, paths=400_000).covariance().iloc[0, 0]


@pytest.mark.parametrize(
    ("model", "extra", "persistence"),
    [
        (pr.GARCH(), {}, 0.85),
        (pr.GJR(), {"gamma": 0.1}, 0.9),
        (pr.NGARCH(), {"theta": 0.5}, 0.8 + 0.05 * 1.25),
    ],
    ids=["GARCH", "GJR", "NGARCH"],
)
def test_multi_step_variance_has_its_closed_form(model, extra, persistence, sp500):
    params = GARCH | {"alpha": 0.05, "nu": 9} | extra
    first, total = simulated_variance(model, params, sp500, 10)
    level = params["omega"] / (1 - persistence)
    assert total == pytest.approx(
        np.sum(level + (first - level) * persistence ** np.arange(10)), rel=0.01
    )
    derived = pr.fix(model, sp500, params).summary()["mean"]
    assert derived["persistence"] == pytest.approx(persistence)
    assert derived["long_run_volatility"] == pytest.approx(np.sqrt(level))
    assert persistence ** derived["half_life"] == pytest.approx(0.5)


def test_multi_step_variance_of_normal_egarch(sp500):
    alpha, gamma, beta, omega = 0.2, -0.15, 0.95, -0.03
    params = {"mu": 0, "alpha": alpha, "gamma": gamma, "beta": beta, "omega": omega}
    first, total = simulated_variance(pr.EGARCH(errors="normal"), params, sp500, 10)

    def factor(w):  # E exp(w * (omega + news))
        sides = sum(
            np.exp(c**2 / 2) * stats.norm.cdf(c) for c in (w * (alpha + gamma), w * (alpha - gamma))
        )
        return np.exp(w * (omega - alpha * np.sqrt(2 / np.pi))) * sides

    days = [first ** (beta**k) * np.prod(factor(beta ** np.arange(k))) for k in range(10)]
    assert total == pytest.approx(sum(days), rel=0.01)


def test_news_impact_is_the_recursion(sp500):
    fit, variance = pr.fix(pr.GJR(), sp500, GARCH | {"gamma": 0.08}), sp500.var(ddof=0)
    today = 0.04 + (0.15 + 0.04 + 0.8) * variance
    expected = np.sqrt(0.04 + np.array([0.23 * 4, 0, 0.15 * 4]) + 0.8 * today)
    np.testing.assert_allclose(pr.news_impact(fit, [-2, 0, 2]).value, expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pr.GJR(errors="student"), "errors 'student'"),
        (lambda: pr.GJR(p=0), "p must be"),
        (lambda: pr.GJR(mean="arma"), "mean must be"),
        (lambda: pr.ARMA(6, 1), "AR order"),
        (lambda: pr.APARCH(delta=0), "delta"),
        (lambda: pr.ComponentGARCH(2, 1), "one lag of each kind"),
        (lambda: pr.NGARCH(1, 0), "one lag of each kind"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(pr.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"beta": 0.9}, "stationary=False"),
        ({"nu": 1.5}, "nu must lie"),
        ({"omega": -1}, "omega must lie"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"alpha": [0.1, 0.1]}, "one number"),
        ({"gamma": 0.1}, "unknown 'gamma'"),
    ],
)
def test_bad_params_are_refused(params, message, sp500):
    with pytest.raises(pr.InputError, match=message):
        pr.fix(pr.GARCH(), sp500, GARCH | params)


def test_symmetric_component_garch_is_a_garch_with_two_lags_of_each_kind(sp500):
    """The coefficients are Engle and Lee's reduced form."""
    omega, rho, phi, alpha, _, beta = COMPONENT.values()
    params = {name: x for name, x in COMPONENT.items() if name != "gamma"} | COMMON
    h = (
        pr.fix(pr.ComponentGARCH(asymmetric=False), sp500, params).volatility().value.to_numpy()
        ** 2
    )
    squares, both = (sp500.to_numpy() - COMMON["mu"]) ** 2, alpha + beta
    expected = omega * (1 - both) + (alpha + phi) * squares[1:-1] + (rho + beta - phi) * h[1:-1]
    expected += -(phi * both + alpha * rho) * squares[:-2] + (phi * both - beta * rho) * h[:-2]
    np.testing.assert_allclose(h[2:], expected)


@pytest.mark.parametrize(
    ("change", "named"), [({"beta": 0.9}, "beta"), ({"phi": 0.85}, "phi"), ({"rho": 1.01}, "rho")]
)
def test_component_values_outside_the_bounds_are_refused(change, named, sp500):
    with pytest.raises(pr.InputError, match=named):
        pr.fix(pr.ComponentGARCH(), sp500, COMPONENT | COMMON | change)


def test_calm_after_a_huge_fall_leaves_the_component_variance_at_its_floor():
    returns = np.concatenate([[-100.0], np.tile([0.01, -0.01], 150)])
    params = {"omega": 0.01, "rho": 0.99, "phi": 0.1, "alpha": 0, "gamma": 0.4, "beta": 0.78}
    model = pr.ComponentGARCH(errors="normal", mean="zero")
    draws = {name: np.array([x], dtype=float) for name, x in params.items()}
    variance = model.volatility(draws, Observations.of(returns)) ** 2
    assert variance.min() >= 0.01


@pytest.mark.parametrize(
    ("model", "params", "expected"),
    [
        (pr.ComponentGARCH(), COMPONENT, 1),  # whose rho is not that of stochastic volatility
        (pr.NGARCH(), {"omega": 0.03, "alpha": 0.05, "theta": -0.5, "beta": 0.8}, 0),
        (pr.GAS(), {"omega": 0, "alpha": 0.1, "gamma": 0.05, "beta": 0.9}, 1),
    ],
    ids=["component", "NGARCH", "GAS"],
)
def test_leverage_is_read_from_the_news_impact(model, params, expected, sp500):
    assert pr.leverage_probability(pr.fix(model, sp500, params | COMMON)) == expected


def test_a_symmetric_model_has_no_leverage(sp500):
    with pytest.raises(pr.InputError, match="no leverage effect"):
        pr.leverage_probability(pr.fix(pr.GARCH(), sp500, GARCH))


def test_the_score_of_gas_is_the_slope_of_students_density():
    """With these values the next log variance is u: twice the score in the log variance."""
    returns = np.tile([1.0, -1.0], 20)
    fit = pr.fix(
        pr.GAS(), returns, {"mu": 0, "nu": 5, "omega": 0, "alpha": 1, "gamma": 0, "beta": 0}
    )
    shocks = np.array([-30, -2, 0.3, 4])
    up, down = (
        stats.t(5, scale=np.exp(h / 2) * (3 / 5) ** 0.5).logpdf(shocks) for h in (1e-5, -1e-5)
    )
    found = np.log(pr.news_impact(fit, shocks).value ** 2)
    np.testing.assert_allclose(found, 2 * (up - down) / 2e-5, rtol=1e-6)


def test_the_term_structure_follows_the_coming_regressors(returns, regressors):
    coef = [0.05, 0.002]
    params = {"mu": 0, "omega": 0.03, "alpha": 0.03, "gamma": 0.15, "beta": 0.8}
    params["variance_coef"] = coef
    fit = pr.fix(pr.GJR(errors="normal"), returns, params, variance_exog=regressors[:DAYS])
    coming = regressors[DAYS:] * np.arange(1, 9)[:, None]
    curve = pr.term_structure(fit, 8, variance_exog=coming, paths=100_000, seed=1).value.to_numpy()
    expected = 0.03 + coming[1:] @ coef + 0.905 * curve[:-1] ** 2
    # At a kurtosis under 4, a variance from 100,000 paths has a standard error under 0.55%.
    np.testing.assert_allclose(curve[1:] ** 2, expected, rtol=4 * np.sqrt(2) * 0.0055)
    level = (0.03 + regressors[:DAYS].mean(axis=0) @ coef) / (1 - 0.905)
    assert fit.summary().loc["long_run_volatility", "mean"] == pytest.approx(np.sqrt(level))


def test_a_simulation_has_its_regressors_dates_level_and_premium():
    x = pd.Series(np.tile([0.0, 8.0], 10_000), pd.date_range("1970", periods=20_000), name="x")
    model = pr.GARCH(1, 0, "normal", "zero", in_mean=True)
    params = {"omega": 1, "alpha": 0, "variance_coef": 1, "lambda": 0.5}
    returns = pr.simulate(model, params, len(x), seed=1, variance_exog=x)
    z = returns / np.sqrt(1 + x) - 0.5
    assert returns.index.equals(x.index)
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=4 / np.sqrt(len(x)))


@pytest.mark.parametrize("kind", [pr.GJR, pr.APARCH, pr.FIEGARCH])
def test_the_priors_are_the_same_in_any_units(kind, returns, regressors):
    """Each parameter keeps its place under its prior, when its typical value is converted."""
    model = kind()
    places = []
    for factor, unit in ((1, 1), (0.01, 250)):
        sample = model.checked_sample(
            Inputs(factor * returns, variance_exog=unit * regressors[:DAYS])
        )
        p = next(p for p in model.variables(sample).parameters if p.name == "variance_coef")
        if p.relative:
            places.append(p.upper * unit / factor**1.5)
        elif kind is pr.GJR:
            places.append(p.arguments[1] / unit * factor**2)
        else:
            places.append(p.arguments[1] * unit)
    np.testing.assert_allclose(*places)


@pytest.mark.parametrize(
    ("kind", "name"), [(pr.EGARCH, "omega"), (pr.GAS, "omega"), (pr.FIEGARCH, "level")]
)
def test_the_intercepts_prior_makes_up_for_a_regressors_origin(kind, name, returns, regressors):
    """The log of a regressor moves by a constant when its units change."""
    model = kind()
    bounds = []
    for x in (regressors[:DAYS, 0], regressors[:DAYS, 0] + 30):
        data = model.data(model.checked_sample(Inputs(returns, variance_exog=x)))
        declared = model.declared(data, {"variance_coef": np.array([0.2]), "beta": np.array(0.5)})
        bounds.append(next(p.lower for p in declared if p.name == name))
    assert bounds[0] - bounds[1] == pytest.approx(6 if name == "omega" else 12)
