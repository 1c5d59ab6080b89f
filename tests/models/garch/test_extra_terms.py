"""Regressors in the variance and volatility in the mean, against a plain loop and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import binom

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models.garch.component_recursion import ComponentRecursion, extend_component
from posterisk.models.garch.extra_terms import ExtraTerms
from posterisk.models.garch.log_recursion import LogRecursion, extend_log
from posterisk.models.garch.power_recursion import PowerRecursion, extend_power

DAYS, SIZE = 150, np.sqrt(2 / np.pi)
GJR = {"omega": 0.03, "alpha": 0.03, "gamma": 0.15, "beta": 0.8}
LOG = {"alpha": 0.15, "gamma": -0.12, "beta": 0.8}
VARIANCES = {
    pr.GJR: GJR,
    pr.APARCH: {"omega": 0.03, "alpha": 0.08, "gamma": 0.5, "beta": 0.8, "delta": 1.3},
    pr.EGARCH: LOG | {"omega": -0.1},
    pr.FIEGARCH: LOG | {"level": -0.5, "d": 0.3, "psi": 0.1},
    pr.ComponentGARCH: GJR | {"omega": 0.01, "rho": 0.97, "phi": 0.02},
}
MEAN = {"mu": -0.05, "ar": [0.3, -0.1], "ma": [-0.2, 0.15]}
COEF = {"variance_coef": [0.05, 0.002]}


@pytest.fixture(scope="module")
def returns(sp500):
    values = sp500.to_numpy()[-DAYS:].copy()
    values[[1, 20, 21, 22, DAYS - 2]] = np.nan
    return values


@pytest.fixture(scope="module")
def regressors():
    """They run eight days past the returns."""
    return np.random.default_rng(0).gamma(2, [0.5, 10], (DAYS + 8, 2))


def plain_loop(kind, params, returns, x, z=()):
    """The mean and the sd of each day under normal errors, and of days to come at the errors z."""
    v = {"lambda": 0, "variance_coef": [0, 0], "delta": 2} | params
    mu, delta, days = v["mu"], v["delta"], len(returns) + len(z)
    m, s, e, deviation, h, news = np.zeros((6, days))

    def arma(t):
        lags = (v["ar"], deviation), (v["ma"], e)
        return mu + sum(w * y[t - i] for ws, y in lags for i, w in enumerate(ws, 1) if t >= i)

    def impact(shock):
        if kind is pr.APARCH:
            return v["alpha"] * (abs(shock) - v["gamma"] * shock) ** delta
        return (v["alpha"] + v["gamma"] * (shock < 0)) * shock**2

    for t, r in enumerate(returns):  # the start comes from the residuals without lambda·s
        e[t], deviation[t] = (0, arma(t) - mu) if np.isnan(r) else (r - arma(t), r - mu)
    first = np.mean(e[: len(returns)][~np.isnan(returns)] ** 2)
    trend, both = first, (impact(1) + impact(-1)) / 2
    moment = stats.halfnorm.expect(lambda y: y**delta)
    memory = np.convolve(binom(np.arange(days) + v.get("d", 0.5) - 1, range(days)), [1, 0.1])
    for t in range(days):
        unseen = not t or (t <= len(returns) and np.isnan(returns[t - 1]))
        intercept = v.get("omega", v.get("level", 0) * (1 - v["beta"])) + x[t] @ v["variance_coef"]
        if issubclass(kind, pr.EGARCH):
            if not unseen:
                shock = e[t - 1] / s[t - 1]
                news[t] = v["alpha"] * (abs(shock) - SIZE) + v["gamma"] * shock
            h[t] = intercept + v["beta"] * (h[t - 1] if t else np.log(first))
            h[t] += memory[: t + 1] @ news[t::-1] if "d" in v else news[t]
            s[t] = np.exp(h[t] / 2)
        elif "rho" in v:
            last = h[t - 1] if t else first
            square, news[t] = (last, both * last) if unseen else (e[t - 1] ** 2, impact(e[t - 1]))
            move = news[t] - both * trend + v["beta"] * (last - trend)
            trend = intercept + v["rho"] * trend + v["phi"] * (square - last)
            h[t] = trend + move
            s[t] = np.sqrt(h[t])
        else:
            last = h[t - 1] if t else first ** (delta / 2)
            expected = both * last * (moment if t else 1)
            h[t] = intercept + v["beta"] * last + (expected if unseen else impact(e[t - 1]))
            s[t] = h[t] ** (1 / delta)
        m[t] = arma(t) + v["lambda"] * s[t]
        r = returns[t] if t < len(returns) else m[t] + s[t] * z[t - len(returns)]
        e[t], deviation[t] = (0, m[t] - mu) if np.isnan(r) else (r - m[t], r - mu)
    return m, s


@pytest.mark.parametrize("terms", [COEF, {"lambda": 0.3}, COEF | {"lambda": -0.2}], ids=" ".join)
@pytest.mark.parametrize("kind", VARIANCES)
def test_likelihood_forecast_and_paths_match_a_plain_loop(kind, terms, returns, regressors):
    model = kind(errors="normal", mean=pr.ARMA(2, 2), in_mean="lambda" in terms)
    x = regressors - 2 * issubclass(kind, pr.EGARCH)  # these take any sign
    params, z = VARIANCES[kind] | MEAN | terms, np.array([1.5, -2, 0, 0.3, -1, 2, 0.1, -0.5])
    m, s = plain_loop(kind, params, returns, x, z)

    def rows(which):
        return x[which] if "variance_coef" in terms else None

    fit = pr.fix(model, returns, params, variance_exog=rows(slice(DAYS)))
    expected = np.nan_to_num(stats.norm.logpdf(returns, m[:DAYS], s[:DAYS]))
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], expected, atol=1e-7)
    var = pr.value_at_risk(fit.forecast(variance_exog=rows(DAYS)), 0.01).value
    assert var == pytest.approx(stats.norm.ppf(0.01, m[DAYS], s[DAYS]))
    path = m[DAYS:] + s[DAYS:] * z
    later = fit.update(path, variance_exog=rows(slice(DAYS, None)))
    np.testing.assert_allclose(later.volatility().value, s, rtol=1e-7)
    driven = model.driver(fit.draws(), later.sample, DAYS)(0, np.array([-z, z]))
    np.testing.assert_allclose(driven[1], path, atol=1e-7)


@pytest.mark.parametrize("kind", VARIANCES)
def test_many_draws_at_once_give_what_each_gives_alone(kind, returns, regressors):
    model = kind(errors="normal", mean="zero", in_mean=True)
    sample = model.checked_sample(returns, variance_exog=regressors[:DAYS])
    params = VARIANCES[kind] | COEF | {"lambda": 0.2}
    draws = {name: np.multiply.outer([1, 0.99, 0.98], x) for name, x in params.items()}
    alone = [each.logp(sample.values) for each in model.at_each_draw(draws, sample)]
    np.testing.assert_allclose(model.pointwise(draws, sample), alone, equal_nan=False)


LAGS = [[0.05, 0.02]], [[0.15, -0.01]], [[0.5, 0.3]]
KERNELS = {
    "squares": (extend_power, PowerRecursion, ([0.2], *LAGS, [2.0], [0.55], [0.45]), [1]),
    "powers": (extend_power, PowerRecursion, ([0.2], *LAGS, [1.3], [0.5], [0.4]), [0]),
    "logs": (extend_log, LogRecursion, ([0.1], *LAGS, [[1, 0.4, 0.2]], [0.8]), []),
    "components": (
        extend_component,
        ComponentRecursion,
        ([0.2], [0.95], [0.05], [0.03], [0.15], [0.7], [0.55]),
        [],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("price", [0.0, 0.3])
@pytest.mark.parametrize("name", KERNELS)
def test_each_kernels_gradient_matches_finite_differences(name, price):
    (extend, recursion, weights, options), rng = KERNELS[name], np.random.default_rng(1)
    seen, x, bars = np.ones((1, 40)), rng.uniform(-1, 1, (40, 2)), rng.normal(size=(2, 1, 41))
    seen[0, [1, 10, 11, 39]], bars[..., -1] = 0, 0
    terms = [price], [[0.3, -0.1]], [[-0.2, 0.15]], [[0.05, 0.02]]
    values = [np.array(each, float) for each in (*weights, rng.normal(size=(1, 40)), [1.3], *terms)]

    def arguments():
        c, (residuals, initial, *extra) = values[: len(weights)], values[len(weights) :]
        return recursion(*c), residuals, initial, ExtraTerms(*extra, x), seen, *options

    def total(array, place, step):
        array[place] += step
        net, path, _ = extend(*arguments())
        array[place] -= step
        return np.sum(bars[0, :, :40] * net + bars[1, :, :40] * path[0][:, :40])

    found = extend.backward(*arguments(), extend(*arguments()), bars[0, :, :40], bars[1])
    for array, bar in zip(values, [*found[0], *found[1:3], *found[3]], strict=True):
        if not (name == "squares" and array.flat[0] == 2):  # that kernel holds delta at 2
            places = np.ndindex(array.shape)
            slopes = [(total(array, at, 1e-6) - total(array, at, -1e-6)) / 2e-6 for at in places]
            np.testing.assert_allclose(bar.ravel(), slopes, rtol=1e-5, atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_the_compiled_gradient_matches_finite_differences(returns, regressors):
    model = pr.GJR(errors="normal", in_mean=True)
    density = Density(model, model.checked_sample(returns, variance_exog=regressors[:DAYS]))
    free = density.centre + density.unit * np.random.default_rng(1).normal(0, 0.5, density.size)
    steps = 1e-6 * np.eye(len(free))
    slopes = [(density(free + step)[0] - density(free - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(free)[1], slopes, rtol=1e-5, atol=1e-5, equal_nan=False)


def test_the_term_structure_follows_the_coming_regressors(returns, regressors):
    params = GJR | COEF | {"mu": 0}
    fit = pr.fix(pr.GJR(errors="normal"), returns, params, variance_exog=regressors[:DAYS])
    coming = regressors[DAYS:] * np.arange(1, 9)[:, None]
    curve = pr.term_structure(fit, 8, variance_exog=coming, paths=100_000, seed=1).value.to_numpy()
    expected = 0.03 + coming[1:] @ COEF["variance_coef"] + 0.905 * curve[:-1] ** 2
    # At a kurtosis under 4, a variance from 100,000 paths has a standard error under 0.55%.
    np.testing.assert_allclose(curve[1:] ** 2, expected, rtol=4 * np.sqrt(2) * 0.0055)
    level = (0.03 + regressors[:DAYS].mean(axis=0) @ COEF["variance_coef"]) / (1 - 0.905)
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
    model, places = kind(), []
    for factor, unit in ((1, 1), (0.01, 250)):
        sample = model.checked_sample(factor * returns, variance_exog=unit * regressors[:DAYS])
        p = next(p for p in model.variables(sample).parameters if p.name == "variance_coef")
        if p.relative:
            places.append(p.upper * unit / factor**1.5)
        elif kind is pr.GJR:
            places.append(p.arguments[1] / unit * factor**2)
        else:
            places.append(p.arguments[1] * unit)
    np.testing.assert_allclose(*places)


@pytest.mark.parametrize(("kind", "name"), [(pr.EGARCH, "omega"), (pr.FIEGARCH, "level")])
def test_the_intercepts_prior_makes_up_for_a_regressors_origin(kind, name, returns, regressors):
    """The log of a regressor moves by a constant when its units change."""
    model, bounds = kind(), []
    for x in (regressors[:DAYS, 0], regressors[:DAYS, 0] + 30):
        data = model.data(model.checked_sample(returns, variance_exog=x))
        declared = model.declared(data, {"variance_coef": np.array([0.2]), "beta": np.array(0.5)})
        bounds.append(next(p.lower for p in declared if p.name == name))
    assert bounds[0] - bounds[1] == pytest.approx(6 if name == "omega" else 12)
