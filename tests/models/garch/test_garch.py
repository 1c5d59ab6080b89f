"""The GARCH family's kernels, against plain loops, finite differences and published figures."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import binom

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models.errors.laws import ERROR_LAWS, Errors
from posterisk.models.mean.arma import as_arma
from posterisk.models.observations import Observations
from posterisk.models.parameters import given

# Each of these costs a compilation. Between them they have every recursion and every error law.
COMPILED = [
    pr.GJR(),
    pr.GJR(2, 3, errors="skewged", mean=pr.ARMA(2, 3)),
    pr.APARCH(2, 2, errors="gat", mean=pr.ARMA(0, 1)),
    pr.APARCH(errors="ged", delta=1, stationary=False),
    pr.EGARCH(errors="laplace", stationary=False),
    pr.EGARCH(2, 2, errors="skewt", mean=pr.ARMA(1, 1)),
    pr.FIEGARCH(2, 1, errors="normal"),
    pr.GJR(errors="nig"),
    pr.GJR(errors="skewnormal"),
    pr.GJR(errors="jsu"),
]
# Lags make a large graph, which takes up to a minute to compile.
SOME_SLOW = [pytest.param(m, marks=pytest.mark.slow) if m != pr.GJR() else m for m in COMPILED]
MODELS = [
    *COMPILED,
    pr.GARCH(errors="normal"),
    pr.GARCH(2, 0, mean="zero"),
    pr.GJR(errors="gat", stationary=False, mean=pr.ARMA(5, 5, constant=False)),
    pr.APARCH(errors="skewt"),
    pr.FIEGARCH(),
    pr.FIEGARCH(2, 2, errors="normal"),
]


def sample_for(model, returns, gaps):
    returns = returns.iloc[-(1100 if isinstance(model, pr.FIEGARCH) else 150) :].copy()
    if not gaps:
        return Observations.of(returns)
    returns.iloc[[1, 20, 21, 22, 90]] = np.nan
    returns.iloc[50] = 0
    return Observations.of(returns, np.random.default_rng(0).normal(size=(len(returns), 2)))


def somewhere(model, sample):
    """One admissible draw near the typical values, with no parameter at a special value."""
    data, rng = model.data(sample), np.random.default_rng(1)

    def values(parameters):
        return {p.name: p.start[..., 0] if p.one_lag else p.start for p in parameters}

    moved = {
        name: x * rng.normal(1, 0.02, x.shape) + rng.uniform(0.005, 0.03, x.shape)
        for name, x in values(model.declared(data)).items()
    }
    return {name: x[None] for name, x in values(model.declared(data, moved)).items()}


def density_of(model, returns):
    sample = sample_for(model, returns, gaps=True)
    if model == pr.GJR():  # without regressors it shares its compilation with other tests
        sample = Observations.of(sample.returns)
    return Density(model, sample), sample


def plain_terms(model, values, sample):
    """The definitions, day by day."""
    r, mean, errors = sample.values[:, 0], as_arma(model.mean), Errors(model.errors, values)
    v = {name: np.atleast_1d(value) for name, value in values.items()}
    mu, days = values.get("mu", 0), len(r)

    def past(weights, series, t, before):
        return sum(w * (series[t - i] if t >= i else before) for i, w in enumerate(weights, 1))

    def expectation(f):
        mode = 0.0 if errors.name == "nig" else float(-errors._law._m / errors._law._s)
        cuts = [-np.inf, *sorted([0, mode]), np.inf]
        parts = pairwise(cuts)
        return sum(quad(lambda z: f(z) * np.exp(errors.logpdf(z)), *part)[0] for part in parts)

    e, filled = np.zeros(days), r.copy()
    for t in range(days):
        m = mu + past(v["ar"] if mean.p else [], filled - mu, t, 0) + past(v.get("ma", []), e, t, 0)
        m += sample.regressors[t] @ v.get("coef", np.empty(0))
        filled[t] = m if np.isnan(r[t]) else r[t]
        e[t] = filled[t] - m
    seen, h, beta = ~np.isnan(r), np.zeros(days), v.get("beta", [])
    first = np.mean(e[seen] ** 2)

    if isinstance(model, pr.EGARCH):
        size, news = expectation(abs), np.zeros((len(v["alpha"]), days))
        if "d" in v:
            lags = np.arange(1001)
            weights = np.convolve(binom(lags + values["d"] - 1, lags), [1, *v["psi"]])
        for t in range(days):
            if "d" in v:
                recent = news[0, :t][::-1][: len(weights)]
                h[t] = values["level"] * (1 - sum(beta)) + weights[: len(recent)] @ recent
            else:
                h[t] = values["omega"] + sum(row[t - i] for i, row in enumerate(news, 1) if t >= i)
            h[t] += past(beta, h, t, np.log(first))
            z = e[t] / np.exp(h[t] / 2)
            news[:, t] = seen[t] * (v["alpha"] * (abs(z) - size) + v["gamma"] * z)
        s = np.exp(h / 2)
    else:
        delta = values.get("delta", getattr(model, "delta", None) or 2)
        gamma = v.get("gamma", 0 * v["alpha"])

        def impact(x, i):
            if isinstance(model, pr.APARCH):
                return v["alpha"][i] * (abs(x) - gamma[i] * x) ** delta
            return (v["alpha"][i] + gamma[i] * (x < 0)) * x**2

        expected = [expectation(lambda z, i=i: impact(z, i)) for i in range(model.p)]
        for t in range(days):
            h[t] = values["omega"] + past(beta, h, t, first ** (delta / 2))
            for i in range(model.p):
                day = t - 1 - i
                if day < 0:
                    h[t] += (impact(first**0.5, i) + impact(-(first**0.5), i)) / 2
                else:
                    h[t] += impact(e[day], i) if seen[day] else expected[i] * h[day]
        s = h ** (1 / delta)
    return np.where(seen, errors.logpdf(e / s) - np.log(s), 0)


@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps and regressors"])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_value_matches_a_plain_loop(model, gaps, sp500):
    sample = sample_for(model, sp500, gaps)
    draws = somewhere(model, sample)
    expected = plain_terms(model, {name: x[0] for name, x in draws.items()}, sample)
    np.testing.assert_allclose(model.pointwise(draws, sample)[0], expected, atol=1e-6)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_many_draws_at_once_give_what_each_gives_alone(model, sp500):
    sample = sample_for(model, sp500, gaps=True)
    draws = {
        k: np.concatenate([x, 0.98 * x, 0.95 * x]) for k, x in somewhere(model, sample).items()
    }
    alone = [each.logp(sample.values) for each in model.at_each_draw(draws, sample)]
    np.testing.assert_allclose(model.pointwise(draws, sample), alone, equal_nan=False)


def test_the_gradient_of_every_error_law_is_checked():
    assert {model.errors for model in COMPILED} == set(ERROR_LAWS)


@pytest.mark.parametrize("model", SOME_SLOW, ids=repr)
def test_gradient_matches_finite_differences(model, sp500):
    density = density_of(model, sp500)[0]
    free = density.centre + density.unit * np.random.default_rng(1).normal(0, 0.1, density.size)
    steps = 1e-6 * np.eye(len(free))
    slopes = [(density(free + step)[0] - density(free - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(free)[1], slopes, rtol=1e-5, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("model", SOME_SLOW, ids=repr)
def test_the_compiled_density_has_the_likelihood_that_numpy_gives(model, sp500):
    """Returns in reverse order have the same prior, which so drops out of the difference."""
    density, sample = density_of(model, sp500)
    reverse = Observations(sample.returns[::-1], sample.exog, sample.fitted)
    free = density.unconstrain({name: x[0] for name, x in somewhere(model, sample).items()})
    forwards, backwards = (
        model.pointwise(density.constrain(free[None]), each).sum() for each in (sample, reverse)
    )
    assert density(free)[0] - Density(model, reverse)(free)[0] == pytest.approx(
        forwards - backwards
    )


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_simulation_steps_as_the_filter_does(model, sp500):
    """Filtering a simulated path gives back the errors that drove it."""
    sample = sample_for(model, sp500, gaps=False)
    draws, z = somewhere(model, sample), np.random.default_rng(2).normal(size=(3, 12))
    path = model.driver(draws, sample, sample.days)(0, z)[-1]
    longer = pd.DataFrame(np.append(sample.values, path))
    location, scale = model.moments(
        draws, Observations(longer, longer[[]], sample.days), sample.days
    )
    np.testing.assert_allclose((path - location[0, :-1]) / scale[0, :-1], z[-1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("model", [m for m in COMPILED if m.stationary], ids=repr)
def test_the_bound_on_beta_is_a_persistence_of_one(model, sp500):
    density, sample = density_of(model, sp500)
    free = np.random.default_rng(3).normal(0, 1.5, (200, density.size))
    slots = np.split(np.arange(density.size), density.offsets[1:])
    for parameter, own in zip(density.variables.parameters, slots, strict=True):
        if parameter.name in ("nu", "delta", "shape", "skew"):
            free[:, own] = density.centre[own] + 0.1
        if parameter.name == "beta":
            free[0, own] = 15
    recursion = model.define(given(density.constrain(free)), model.data(sample)).recursion
    assert recursion.persistence()[1:].max() < 1
    assert recursion.persistence()[0] == pytest.approx(1, abs=1e-5)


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
        (pr.GARCH(2, 2), GARCH | {"alpha": [0.15, 0], "beta": [0.8, 0]}, pr.GARCH(), GARCH),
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
        (pr.APARCH(delta=2), {"gamma": 0.5}, 0.8 + 0.05 * 1.25),
    ],
    ids=["GARCH", "GJR", "APARCH"],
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
    from scipy.stats import norm

    alpha, gamma, beta, omega = 0.2, -0.15, 0.95, -0.03
    params = {"mu": 0, "alpha": alpha, "gamma": gamma, "beta": beta, "omega": omega}
    first, total = simulated_variance(pr.EGARCH(errors="normal"), params, sp500, 10)

    def factor(w):  # E exp(w * (omega + news))
        sides = sum(
            np.exp(c**2 / 2) * norm.cdf(c) for c in (w * (alpha + gamma), w * (alpha - gamma))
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
