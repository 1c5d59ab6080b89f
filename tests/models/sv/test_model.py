"""Stochastic volatility at given parameters: densities, filters, laws and simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, stats

import posterisk as pr
from posterisk.inference.analysis.sv_errors import error_moments
from posterisk.models.definition import stated_fields
from posterisk.models.sv import density as sv_density
from posterisk.models.sv.filter import StateFilter

BASE = {"level": 0.2, "phi": 0.9, "sigma": 0.4}
MIXTURE = {"phi": 0.9, "sigma": 0.4, "W": 0.1, "sigma_z2": 8.0}
MIXTURE |= {"weights": [0.6, 0.3, 0.1], "atoms": [0.0, -2.5, -6.0]}
FORMS = {
    "normal": (pr.SV(), BASE | {"mu": 0.05}),
    "t leverage": (pr.SV("t", True), BASE | {"mu": 0.05, "nu": 5.0, "rho": -0.6}),
    "dpm": (pr.SV("dpm"), MIXTURE),
    "dpm offset": (pr.SV("dpm", offset=0.01), MIXTURE),
}
each_form = pytest.mark.parametrize(("model", "params"), FORMS.values(), ids=FORMS)


@pytest.fixture(scope="module")
def returns():
    """Rounded to ticks, with zeros, gaps and a crash."""
    values = np.round(np.random.default_rng(1).standard_t(5, 40), 1)
    values[[4, 5, 22]], values[[9, 10, 30]], values[17] = 0.0, np.nan, -12.0
    return pd.Series(values, pd.bdate_range("2020-01-01", periods=40), name="r")


def unit_law(nu):
    return stats.norm() if np.isinf(nu) else stats.t(nu, scale=np.sqrt(1 - 2 / nu))


def plain_day(model, params, r, h):
    """The likelihood that updates h, the one that scores the day, and the law of the next h."""
    level, rho, sigma = params.get("level", 0), params.get("rho", 0), params["sigma"]
    mean, width = level + params["phi"] * (h - level), 0.05
    if np.isnan(r):
        return 1, 1, mean, sigma
    if model.errors != "dpm":
        law, e, s = unit_law(params.get("nu", np.inf)), r - params["mu"], np.exp(h / 2)
        height = law.pdf(e / s) / s if r else law.cdf((e + width) / s) - law.cdf((e - width) / s)
        return height, height, mean + rho * sigma * e / s, sigma * np.sqrt(1 - rho**2)
    c, share = model.offset or 1e-12, params["W"]
    weights = [*np.multiply(params["weights"], 1 - share), share]
    law = stats.norm([*params["atoms"], np.log(c)], [np.sqrt(0.05 * 8)] * 3 + [1])
    height = law.pdf(np.log(r**2 + c) - h[:, None]) @ weights
    if r:
        return height, height * abs(r) / (r**2 + c), mean, sigma
    below = law.cdf(np.log(width**2 + c) - h[:, None]) @ weights
    return height if model.offset else share, below, mean, sigma


def plain_filter(model, params, returns):
    """Each day's log score and the smoothed mean of exp(h / 2), on a fine, dense grid."""
    h = np.linspace(-10, 10, 401)
    belief = stats.norm.pdf(h, params.get("level", 0), params["sigma"] / np.sqrt(1 - 0.9**2))
    terms, steps = [], []
    for r in returns:
        height, score, mean, sd = plain_day(model, params, r, h)
        terms.append(np.log(np.sum(belief * score) / belief.sum()))
        joint = (belief * height)[:, None] * np.exp(-0.5 * ((h - mean[:, None]) / sd) ** 2)
        belief = joint.sum(axis=0) + 1e-300
        steps.append(joint / belief)
    belief, smoothed = belief / belief.sum(), []
    for step in reversed(steps):
        belief = step @ belief
        smoothed.append(belief @ np.exp(h / 2))
    return np.array(terms), np.array(smoothed[::-1])


@pytest.mark.parametrize("nu", [np.inf, 2.5, 8.0])
def test_the_chance_of_a_zero_is_right_however_wide_its_interval(nu):
    law = unit_law(nu)
    for centre, half in [(0, 1e-5), (0.3, 0.1), (-2, 0.5), (4, 1), (1, 30), (500, 2000), (0, 1e9)]:
        found = sv_density.censored(float(centre), float(half), nu)[0]
        expected = np.log(law.sf(centre - half) - law.sf(centre + half))
        assert found + sv_density.log_constant(nu)[0] == pytest.approx(expected, abs=2e-5)


@each_form
def test_the_filter_and_smoother_match_brute_force(model, params, returns):
    fit, (terms, smoothed) = pr.fix(model, returns, params), plain_filter(model, params, returns)
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], terms, atol=2e-4)
    ratio = fit.volatility().value / smoothed
    if model.errors == "dpm":
        ratio /= np.sqrt(0.9 * np.dot(params["weights"], np.exp(np.add(params["atoms"], 0.2))))
    np.testing.assert_allclose(ratio, 1, atol=0.06)  # a mean of 1000 paths


@each_form
def test_each_days_law_gives_the_filters_score(model, params, returns):
    fit = pr.fix(model, returns, params)
    for (date, forecast), term in zip(fit.forecasts(), fit.log_likelihood()[0, 0], strict=True):
        if not np.isnan(returns[date]):
            assert forecast.law.log_score(returns[date], 0.05) == pytest.approx(
                float(term), abs=1e-4
            )


@each_form
def test_later_returns_change_nothing(model, params, returns):
    early = pr.fix(model, returns[:36], params)
    later = early.update(returns[36:] * 5)
    at = later.forecast(at=returns.index[36])
    assert pr.value_at_risk(at).value == pytest.approx(
        pr.value_at_risk(early.forecast()).value, rel=1e-12
    )
    np.testing.assert_allclose(later.log_likelihood()[..., :36], early.log_likelihood(), rtol=1e-12)


def test_a_filter_that_starts_late_has_forgotten_its_start(sp500):
    model, params = pr.SV(mean="zero"), {"level": 0.0, "phi": 0.98, "sigma": 0.15}
    sample = model.checked_sample(sp500)
    states = StateFilter(model, model.read(params, sample), sample)
    assert states._first_day(0, 2000) > 1000
    whole = states.run(0, predicted=1).predicted
    np.testing.assert_allclose(states.predicted(0, 2000).predicted, whole, atol=1e-10)


@each_form
@pytest.mark.parametrize("state", [{}, {"h_last": 0.7}])
def test_the_law_agrees_with_itself_and_with_simulation(model, params, state, returns):
    fit = pr.fix(model, returns, params | state)
    law, p = fit.forecast().law, np.array([[1e-5], [0.01], [0.3], [0.8]])
    np.testing.assert_allclose(law.cdf(law.quantile(p)), p, rtol=1e-8)
    for x in law.quantile(p[1:3])[:, 0]:
        logs = np.linspace(np.log(-x), 9, 1501)
        density = np.exp(law.logpdf(-np.exp(logs)[:, None])[:, 0] + logs)
        assert integrate.simpson(density, x=logs) == pytest.approx(law.cdf(x)[0], rel=1e-6)
        mean = -integrate.simpson(density * np.exp(logs), x=logs)
        assert mean == pytest.approx(law.partial_mean(x)[0], rel=1e-5)

    rng, count = np.random.default_rng(0), 100_000
    simulate = model.simulator(fit.draws(), fit.sample, len(returns))
    for paths in law.sample(rng, count)[0], simulate(0, count, 1, rng)[:, 0, 0]:
        shares = (paths <= law.quantile(p)).mean(axis=1, keepdims=True)
        assert np.all(np.abs(shares - p) < 4 * np.sqrt(p / count))
        assert paths.var() == pytest.approx(law.variance()[0], rel=0.05)
    steered = simulate(0, 3, 2, rng, np.tile(p[1:], 2))[:, :1, 0]
    assert np.all(np.abs(law.cdf(steered) - p[1:]) < 4 * np.sqrt(p[1:] / 50_000))


def test_a_known_state_gives_the_closed_form_variance(returns):
    model, params = FORMS["t leverage"]
    forecast = pr.fix(model, returns, params | {"h_last": 1.0}).forecast()
    z = (returns.iloc[-1] - 0.05) * np.exp(-0.5)
    mean = 0.2 + 0.9 * 0.8 - 0.6 * 0.4 * z
    assert forecast.covariance().iloc[0, 0] == pytest.approx(np.exp(mean + 0.16 * 0.64 / 2))


def test_simulated_states_follow_the_model():
    model = pr.SV("t", True, pr.ARMA(1, 0))
    params = FORMS["t leverage"][1] | {"ar": 0.3, "nu": 10.0}
    path = model.simulate_states(params, 100_000, seed=3)
    np.testing.assert_array_equal(path["returns"], pr.simulate(model, params, 100_000, seed=3))
    r, h = path["returns"].to_numpy() - 0.05, path["h"].to_numpy()
    z = ((r[1:] - 0.3 * r[:-1]) * np.exp(-h[1:] / 2))[:-1]
    eta = (h[2:] - 0.2 - 0.9 * (h[1:-1] - 0.2)) / 0.4
    np.testing.assert_allclose(np.cov(z, eta), [[1, -0.6], [-0.6, 1]], atol=0.02)
    np.testing.assert_allclose([z.mean(), eta.mean()], 0, atol=0.015)


@each_form
def test_the_pymc_model_has_the_stated_density(model, params, returns):
    h = np.random.default_rng(0).normal(size=len(returns))
    expected = stats.norm.logpdf(h[0], params.get("level", 0), 0.4 / np.sqrt(1 - 0.9**2))
    for t, r in enumerate(returns):
        height, score, mean, sd = plain_day(model, params, r, h[[t]])
        expected += np.log(score if r else height)
        expected += stats.norm.logpdf(h[t + 1], mean, sd) if t + 1 < len(h) else 0
    if model.errors == "dpm":
        model = pr.SV("dpm", truncation=3, offset=model.offset)
    built = remove_value_transforms(model.build(returns))
    density = built.compile_fn(
        built.logp([built["h"], built["returns"]]), mode="FAST_COMPILE", on_unused_input="ignore"
    )
    point = {name: np.array(value) for name, value in params.items()} | {"h": h}
    assert density(point) == pytest.approx(expected.item(), abs=1e-4)


def test_the_error_density_is_standardised_and_has_the_normal_beside_it(returns):
    for model, params in FORMS.values():
        fit, grid = pr.fix(model, returns, params), np.linspace(-30, 15, 901)
        squares = pr.error_density(fit, of="log_square", grid=grid).value
        np.testing.assert_allclose(squares.sum() * 0.05, 1, atol=1e-5)
        np.testing.assert_allclose(grid @ squares * 0.05, -1.2704, atol=1e-4)
        z = np.exp(grid / 2)
        density = pr.error_density(fit, grid=z).value
        np.testing.assert_allclose(z**3 @ density * 0.05, 1, atol=1e-5)
        np.testing.assert_allclose(density["normal"], stats.norm.pdf(z), atol=1e-12)
    with pytest.raises(pr.InputError, match="finite numbers"):
        pr.error_density(fit, grid=[np.nan])
    with pytest.raises(pr.InputError, match="fit of SV"):
        pr.error_density(model)


def test_the_errors_moments_match_simulated_errors(returns):
    moments = error_moments(pr.fix(pr.SV("dpm"), returns, MIXTURE)).value
    rng, shape = np.random.default_rng(0), (40, 25_000)
    xi = rng.choice(MIXTURE["atoms"], shape, p=MIXTURE["weights"])
    xi += rng.normal(0, np.sqrt(0.05 * MIXTURE["sigma_z2"]), shape)
    for scale, x in {
        "log_square": xi,
        "return": rng.choice([-1, 1], shape) * np.exp(xi / 2),
    }.items():
        batches = np.array([x.var(axis=1), stats.kurtosis(x, axis=1, fisher=False)])
        assert (abs(moments.loc[scale] - batches.mean(axis=1)) < 4 * stats.sem(batches, 1)).all()
    with pytest.raises(pr.InputError, match="errors='dpm'"):
        error_moments(pr.fix(pr.SV(mean="zero"), returns, BASE))


@pytest.mark.parametrize("options", [{}, {"theta": 7.5, "lambda_": 1.5}])
def test_the_prior_of_the_concentration_follows_its_options(options, returns):
    model, points = pr.SV("dpm", **options), np.array([0.3, 2.0, 40.0])
    theta, shape = options.get("theta", 2), options.get("lambda_", 5)
    density = pm.logp(model.build(returns)["M"], points).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(density, stats.betaprime.logpdf(points, shape, shape, scale=theta))
    assert {each.name for each in stated_fields(model)} & {"theta", "lambda_"} == set(options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "skewt"}, "Unknown errors"),
        ({"errors": "dpm", "leverage": True}, "no leverage"),
        ({"errors": "dpm", "mean": "constant"}, "no mean"),
        ({"errors": "dpm", "kappa": 1}, "kappa must"),
        ({"errors": "dpm", "offset": 0}, "offset must"),
        ({"errors": "dpm", "truncation": 1}, "truncation must"),
        ({"errors": "dpm", "theta": 0}, "theta must"),
        ({"errors": "dpm", "lambda_": "5"}, "lambda_ must"),
        ({"errors": "dpm", "theta": 1, "priors": {"M": pm.Gamma.dist(2, 1)}}, "only one"),
        ({"theta": 1}, "for errors='dpm'"),
        ({"kappa": 0.01}, "for errors='dpm'"),
        ({"mean": "ar"}, "mean must"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.SV(**options)


@pytest.mark.parametrize(
    ("form", "change", "message"),
    [
        ("normal", {"phi": 1}, "inside its bounds"),
        ("normal", {"sigma": -1}, "sigma must lie"),
        ("normal", {"h_last": "high"}, "h_last must"),
        ("dpm", {"weights": [0.5, 0.2, 0.1]}, "sum to 1"),
        ("dpm", {"atoms": [0.0]}, "same length"),
    ],
)
def test_bad_parameters_are_refused(form, change, message, returns):
    model, params = FORMS[form]
    with pytest.raises(pr.InputError, match=message):
        pr.fix(model, returns, params | change)
