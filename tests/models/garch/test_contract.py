"""What every variance model must do, against its equation in a plain loop.

One of the models is written here, as a user would write it.
"""

from functools import cache
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.integrate import quad
from scipy.special import binom

import posterisk as pr
from posterisk.models import catalog
from posterisk.models._pymc.graphs import interpreted
from posterisk.models.errors.laws import Errors

DAYS = 150
COMING = np.array([1.5, -2, 0, 0.3, -1, 2, 0.1, -0.5])  # the errors of the days after the sample


class Threshold(pr.VarianceModel):
    """Zakoian's model of the standard deviation, with lags, and with the default at a gap."""

    def priors(self, prior, scale, errors):
        prior("omega", pm.InverseGamma.dist(2, 0.05 * scale))
        prior("rise", pm.HalfNormal.dist(0.1), lags=self.p)
        prior("fall", pm.Uniform.dist(0, 0.5), lags=self.p)
        prior("beta", 1 - pm.Beta.dist(1, 3), start=0.5)

    def to_state(self, variance, p):
        return pt.sqrt(variance)

    def to_variance(self, sd, p):
        return sd**2

    def step(self, sd, shock, p):
        return p.omega + pt.switch(shock > 0, p.rise, -p.fall) * shock + p.beta * sd


GJR = {"omega": 0.03, "alpha": 0.03, "gamma": 0.15, "beta": 0.8}
APARCH = {"omega": 0.03, "alpha": 0.08, "gamma": 0.5, "beta": 0.8, "delta": 1.3}
LOG = {"alpha": 0.15, "gamma": -0.12, "beta": 0.8}
LONG = LOG | {"level": -0.5, "d": 0.3, "psi": 0.1}
COMPONENT = {"omega": 0.01, "rho": 0.99, "phi": 0.1, "alpha": 0.01, "gamma": 0.3, "beta": 0.75}
THRESHOLD = {"omega": 0.05, "rise": 0.02, "fall": 0.2, "beta": 0.85}
T = {"mu": 0.05, "nu": 6}
SKEWED = T | {"skew": 0.8}
# Options and values for an ARMA mean with volatility in it, and for regressors in the variance.
FULL = {"errors": "skewt", "mean": pr.ARMA(2, 2), "in_mean": True}
EXTRA = SKEWED | {"ar": [0.3, -0.1], "ma": [-0.2, 0.15], "lambda": 0.2}
EXTRA |= {"variance_coef": [0.05, 0.002]}
TWO = {"alpha": [0.03, 0.02], "gamma": [0.15, -0.01], "beta": [0.5, 0.3]}

# Each case compiles its own three loops.
QUICK = [
    (pr.GARCH(), {"omega": 0.03, "alpha": 0.1, "beta": 0.8} | T),
    (pr.GJR(errors="skewt"), GJR | SKEWED),
    (pr.EGARCH(errors="skewt"), LOG | {"omega": -0.1} | SKEWED),
    (pr.ComponentGARCH(errors="skewt"), COMPONENT | SKEWED),
    (pr.NGARCH(errors="skewt"), {"omega": 0.03, "alpha": 0.08, "theta": 1, "beta": 0.8} | SKEWED),
    (pr.GAS(), LOG | {"omega": -0.1} | T),
    (Threshold(2, 1, **FULL), THRESHOLD | {"rise": [0.02, 0], "fall": [0.1, 0.05]} | EXTRA),
]
SLOW = [
    (pr.APARCH(errors="skewt"), APARCH | SKEWED),
    (pr.FIEGARCH(), LONG | T),
    (pr.GARCH(2, 0, "normal", "zero"), {"omega": 0.5, "alpha": [0.2, 0.3]}),
    (pr.GJR(2, 3, **FULL), GJR | TWO | {"beta": [0.4, 0.2, 0.1]} | EXTRA),
    (pr.APARCH(2, 2, **FULL), APARCH | TWO | EXTRA),
    (pr.EGARCH(2, 2, **FULL), TWO | {"omega": -0.1, "gamma": [-0.4, 0.05]} | EXTRA),
    (pr.FIEGARCH(2, 2, **FULL), LONG | {"psi": [0.1, -0.2], "beta": [0.5, 0.2]} | EXTRA),
    (pr.ComponentGARCH(**FULL), COMPONENT | EXTRA),
    (pr.GAS(errors="normal"), LOG | {"omega": -0.1, "mu": 0, "score_nu": 5}),
]


def equation(model, v, i):
    """What lag i adds to the state h after a shock e; the state of a variance; its inverse."""
    alpha, gamma, beta, rise, fall = (
        np.append(v.get(name, 0), np.zeros(5))[i]
        for name in ("alpha", "gamma", "beta", "rise", "fall")
    )
    power = 1 if isinstance(model, Threshold) else v.get("delta", 2)

    def added(h, e):
        if isinstance(model, Threshold):
            return rise * max(e, 0) + fall * max(-e, 0) + beta * h
        if isinstance(model, pr.APARCH):
            return alpha * (abs(e) - gamma * e) ** power + beta * h
        if isinstance(model, pr.NGARCH):
            return alpha * (e - v["theta"] * np.sqrt(h)) ** 2 + beta * h
        if not model.logarithmic:
            return (alpha + gamma * (e < 0)) * e**2 + beta * h
        z = e / np.exp(h / 2)
        if isinstance(model, pr.GAS):
            nu = v.get("score_nu") or v["nu"]
            u = (nu + 1) * z**2 / (nu - 2 + z**2) - 1
            return alpha * u - gamma * np.sign(z) * (u + 1) + beta * h
        news = alpha * (abs(z) - expectation(model, v, abs)) + gamma * z
        return np.clip(news, -np.log(10), np.log(10 + z**2)) + beta * h

    if model.logarithmic:
        return added, np.log, np.exp
    return added, lambda variance: variance ** (power / 2), lambda h: h ** (2 / power)


def expectation(model, v, function):
    return _expectation(model.errors, v.get("nu"), v.get("skew"), function)


@cache
def _expectation(law, nu, skew, function):
    errors = Errors(law, {"nu": nu, "skew": skew})
    mode = float(errors.quantile(1 / (1 + (skew or 1) ** 2)))
    parts = pairwise([-np.inf, *sorted([0, mode]), np.inf])
    return sum(quad(lambda z: function(z) * np.exp(errors.logpdf(z)), *part)[0] for part in parts)


def plain_loop(model, params, returns, x, coming=()):
    """The mean and the sd of each day, and of days to come at these errors."""
    v = {"mu": 0, "lambda": 0, "variance_coef": [0, 0], "ar": [], "ma": []} | params
    days = len(returns) + len(coming)
    m, s, e, deviation, h, news = np.zeros((6, days))
    lags = [equation(model, v, i)[0] for i in range(max(model.p, model.q))]
    _, to_state, to_variance = equation(model, v, 0)
    betas = np.append(v.get("beta", 0), np.zeros(5))
    # A model that is not logarithmic is proportional to its state, when the shock is to s.
    means = [
        betas[i] if model.logarithmic else expectation(model, v, lambda z, f=added: f(1, z))
        for i, added in enumerate(lags)
    ]

    def arma(t):
        pairs = (v["ar"], deviation), (v["ma"], e)
        return v["mu"] + sum(w * y[t - i] for ws, y in pairs for i, w in enumerate(ws, 1) if t >= i)

    def from_day(t, i):
        if t < 0 and isinstance(model, pr.GARCH | pr.APARCH):
            return (
                lags[i](to_state(first), first**0.5) + lags[i](to_state(first), -(first**0.5))
            ) / 2
        if t < 0 or (t < len(returns) and np.isnan(returns[t])):
            return means[i] * (to_state(first) if t < 0 else h[t])
        return lags[i](h[t], e[t])

    for t, r in enumerate(returns):  # the start comes from the residuals without lambda·s
        deviation[t] = (arma(t) if np.isnan(r) else r) - v["mu"]
        e[t] = deviation[t] + v["mu"] - arma(t)
    first = np.mean(e[: len(returns)][~np.isnan(returns)] ** 2)
    trend = first
    for t in range(days):
        omega = v["level"] * (1 - betas.sum()) if "level" in v else v["omega"]
        omega += x[t] @ v["variance_coef"]
        h[t] = omega + sum(from_day(t - 1 - i, i) for i in range(len(lags)))
        last = h[t - 1] if t else to_state(first)
        if "d" in v:
            k = np.arange(1001)
            memory = np.convolve(binom(k + v["d"] - 1, k), np.append(1, v["psi"]))[1 : t + 1]
            news[t] = from_day(t - 1, 0) - betas[0] * last
            h[t] += memory @ news[:t][::-1][: len(memory)]
        if "rho" in v:
            unseen = t == 0 or (t <= len(returns) and np.isnan(returns[t - 1]))
            move = h[t] - omega - means[0] * trend
            surprise = 0 if unseen else e[t - 1] ** 2 - last
            trend = omega + max(v["rho"] * trend + v["phi"] * surprise, 0)
            h[t] = trend + move
        s[t] = np.sqrt(to_variance(h[t]))
        m[t] = arma(t) + v["lambda"] * s[t]
        r = returns[t] if t < len(returns) else m[t] + s[t] * coming[t - len(returns)]
        deviation[t] = (m[t] if np.isnan(r) else r) - v["mu"]
        e[t] = deviation[t] + v["mu"] - m[t]
    return m, s


class Case:
    """A model at given values, on returns with gaps, a zero and a fall that reaches every bound."""

    def __init__(self, model, params, sp500):
        self.model = model
        self.params = params
        self.days = 1100 if isinstance(model, pr.FIEGARCH) else DAYS  # past the cut of its memory
        self.returns = sp500.to_numpy()[-self.days :].copy()
        self.returns[[1, 20, 21, 22, -2]] = np.nan
        self.returns[50] = 0
        self.returns[60] = -30
        self.x = np.random.default_rng(0).gamma(2, [0.5, 10], (self.days + len(COMING), 2))
        if model.logarithmic:  # which takes any sign
            self.x -= [1, 20]
        self.options = {"variance_exog": self.regressors(slice(self.days))}
        self.fit = pr.fix(model, self.returns, params, **self.options)

    def regressors(self, rows):
        return self.x[rows] if "variance_coef" in self.params else None


@pytest.fixture(
    scope="module",
    params=QUICK + [pytest.param(each, marks=pytest.mark.slow) for each in SLOW],
    ids=lambda each: type(each[0]).__name__ + ("-full" if each[0].in_mean else ""),
)
def case(request, sp500):
    with pr.trust("prices"):
        return Case(*request.param, sp500)


def test_every_model_of_the_catalog_is_tested():
    tested = {type(model).__name__ for model, _ in QUICK + SLOW}
    assert tested > set(catalog.words("garch").values())


def test_likelihood_forecast_and_paths_match_a_plain_loop(case):
    days = case.days
    m, s = plain_loop(case.model, case.params, case.returns, case.x, COMING)
    errors = Errors(case.model.errors, case.params)
    terms = errors.logpdf(np.nan_to_num(case.returns - m[:days]) / s[:days]) - np.log(s[:days])
    expected = np.where(np.isnan(case.returns), 0, terms)
    np.testing.assert_allclose(case.fit.log_likelihood()[0, 0], expected, atol=1e-6)

    var = pr.value_at_risk(case.fit.forecast(variance_exog=case.regressors(days)), 0.01).value
    assert var == pytest.approx(m[days] + s[days] * errors.quantile(0.01))

    path = m[days:] + s[days:] * COMING
    later = case.fit.update(path, variance_exog=case.regressors(slice(days, None)))
    np.testing.assert_allclose(later.volatility().value, s, rtol=1e-6)
    drive = case.model.driver(case.fit.draws(), later.sample, days)
    np.testing.assert_allclose(drive(0, np.array([-COMING, COMING]))[1], path, atol=1e-6)


def test_many_draws_at_once_give_what_each_gives_alone(case):
    sample = case.fit.sample
    draws = {name: np.multiply.outer([1, 0.99, 0.98], x) for name, x in case.params.items()}
    alone = [each.logp(sample.values) for each in case.model.at_each_draw(draws, sample)]
    np.testing.assert_allclose(case.model.pointwise(draws, sample), alone, equal_nan=False)


def test_the_gradient_matches_finite_differences(case):
    values = {name: np.array(x, dtype=float) for name, x in case.params.items()}
    with pm.Model() as built:
        free = {name: pm.Flat(name, shape=x.shape) for name, x in values.items()}
        case.model.observe("r", case.returns, free, **case.options)
    slopes = pt.grad(built.logp(), built.value_vars)
    gradient = interpreted(built.value_vars, slopes)(*values.values())

    for (name, x), found in zip(values.items(), gradient, strict=True):
        steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
        draws = {key: np.repeat(each[None], 2 * x.size, axis=0) for key, each in values.items()}
        draws[name] = x + np.concatenate([steps, -steps])
        up, down = case.model.pointwise(draws, case.fit.sample).sum(axis=1).reshape(2, -1)
        np.testing.assert_allclose(found.ravel(), (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


def test_the_long_run_volatility_is_where_a_long_gap_leads(case):
    returns = np.append(case.returns[:DAYS], np.full(2000, np.nan))
    x = np.tile(case.x[: case.days].mean(axis=0), (len(returns), 1))
    s = plain_loop(case.model, case.params, returns, x)[1]
    summary = case.fit.summary()["mean"]
    assert summary["long_run_volatility"] == pytest.approx(s[-1], rel=1e-5)
    if "persistence" in summary and (case.model.p, case.model.q) == (1, 1):
        to_state = equation(case.model, case.params, 0)[1]
        day = DAYS + (300 if "rho" in case.params else 2)  # once only the trend is left
        before, after = to_state(s[day : day + 2] ** 2) - to_state(s[-1] ** 2)
        assert summary["persistence"] == pytest.approx(after / before, rel=1e-5)
        assert summary["persistence"] ** summary["half_life"] == pytest.approx(0.5)


def test_its_priors_make_a_model_that_can_start(case):
    built = case.model.build(case.returns, **case.options)
    sample = case.fit.sample
    starts = {p.name: p.start for p in case.model.variables(sample).parameters}
    assert {rv.name for rv in built.free_RVs} == set(case.params)
    assert np.isfinite(case.model.pointwise(case.model.read(starts, sample), sample)).all()
