"""Markov switching at given parameters: the filter, its gradient and the simulator."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models.markov import hamilton
from posterisk.models.markov.variances import volatility_floor
from posterisk.models.observations import Inputs, Observations
from posterisk.models.parameters import given

TWO = {"mu": [0.1, -0.3], "transition": [[0.95, 0.05], [0.2, 0.8]]}
THREE = {
    "mu": [0.1, 0.0, -0.4],
    "transition": [[0.9, 0.08, 0.02], [0.15, 0.8, 0.05], [0.1, 0.3, 0.6]],
}
GARCH = {"omega": [0.02, 0.3], "alpha": [0.05, 0.15], "beta": [0.9, 0.7]}
RICH = (
    pr.MarkovSwitching(2, 2, "t", "garch"),
    TWO | GARCH | {"nu": 7, "ar": [[0.2, 0.1], [-0.3, 0.2]]},
)


def long_run(transition):
    return np.linalg.matrix_power(np.array(transition), 5000)[0]


def terms(fit):
    return fit.log_likelihood().to_numpy()[0, 0]


@pytest.fixture
def gappy(sp500):
    returns = sp500.iloc[:150].copy()
    returns.iloc[[1, 20, 21, 22, 70, 148]] = np.nan
    returns.iloc[[30, 31]] = 0.0
    return returns


@pytest.fixture
def exog(gappy):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), gappy.index, ["x", "y"])


def test_matches_statsmodels(sp500):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    r, x = sp500.to_numpy(), np.random.default_rng(0).normal(size=2000)
    ar, sigma = [0.1, -0.1, 0.3], np.array([0.4, 0.9, 2.0])
    params = THREE | {"ar": ar, "sigma": sigma, "coef": 0.05}
    fit = pr.fix(pr.MarkovSwitching(3, 1), r, params, exog=x)
    regressors = np.c_[np.append(r.mean(), r[:-1]), x]
    peer = MarkovRegression(
        r, 3, exog=regressors, switching_exog=[True, False], switching_variance=True
    )
    moves = np.array(THREE["transition"])[:, :2].T.ravel()
    result = peer.smooth(np.r_[moves, THREE["mu"], ar, 0.05, sigma**2], cov_type="none")
    np.testing.assert_allclose(terms(fit), result.llf_obs, atol=1e-10)
    for kind in ("predicted", "filtered", "smoothed"):
        theirs = getattr(result, f"{kind}_marginal_probabilities")
        np.testing.assert_allclose(pr.regime_probabilities(fit, kind).value, theirs, atol=1e-10)
    np.testing.assert_allclose(pr.expected_durations(fit).value, result.expected_durations)


@pytest.mark.parametrize("variance", ["constant", "garch"])
def test_matches_enumeration_of_every_path_over_eight_days(variance):
    r, nu = np.array([0.3, -1.2, 0.0, 2.5, -0.4, -3.0, 0.8, 0.1]), 5
    mu, ar, moves = np.array(THREE["mu"]), np.array([0.2, 0, -0.3]), np.array(THREE["transition"])
    e = r[:, None] - mu - ar * np.append(r.mean(), r[:-1])[:, None]
    if variance == "garch":
        own = {"omega": [0.05, 0.2, 0.9], "alpha": [0.05, 0.1, 0.3], "beta": [0.8, 0.85, 0.5]}
        omega, alpha, beta = map(np.array, own.values())
        h = [omega + (alpha + beta) * (e**2).mean(axis=0)]
        for residual in e[:-1]:
            h.append(omega + alpha * residual**2 + beta * h[-1])
    else:
        r[4] = np.nan
        ar, own = 0 * ar, {"sigma": np.array([0.5, 1, 2.5])}
        e, h = r[:, None] - mu, own["sigma"] ** 2
    density = np.nan_to_num(stats.t.pdf(e, nu, scale=np.sqrt(np.array(h) * (1 - 2 / nu))), nan=1)
    paths = np.array(list(product(range(3), repeat=8)))
    prior = long_run(moves)[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    joint = prior[:, None] * density[np.arange(8), paths].cumprod(axis=1)  # by path and days seen

    model = pr.MarkovSwitching(3, 1, "t", variance)
    sample = Observations(pd.DataFrame({"r": r}), pd.DataFrame(index=range(8)), 8)
    draws = model.read(THREE | own | {"ar": ar, "nu": nu}, sample)
    np.testing.assert_allclose(
        model.pointwise(draws, sample)[0].cumsum(), np.log(joint.sum(axis=0))
    )
    known = {"predicted": np.c_[prior, joint[:, :-1]], "filtered": joint, "smoothed": joint[:, -1:]}
    for kind, weights in known.items():
        shares = np.stack([(weights * (paths == k)).sum(0) / weights.sum(0) for k in range(3)], 1)
        np.testing.assert_allclose(model.probabilities(draws, sample, kind)[0], shares)


def test_equal_regimes_are_one(gappy):
    params = THREE | {"mu": 0.05, "sigma": 1.2}
    fit = pr.fix(pr.MarkovSwitching(3), gappy, params)
    np.testing.assert_allclose(terms(fit), np.nan_to_num(stats.norm.logpdf(gappy, 0.05, 1.2)))
    assert pr.value_at_risk(fit.forecast()).value == pytest.approx(stats.norm.ppf(0.01, 0.05, 1.2))


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_equal_garch_regimes_are_garch(gappy, exog, errors):
    params = {"mu": 0.05, "omega": 0.03, "alpha": 0.12, "beta": 0.85, "coef": [0.1, -0.2]}
    params |= {"nu": 6} if errors == "t" else {}
    one = pr.fix(pr.GARCH(errors=errors), gappy, params, exog=exog)
    model = pr.MarkovSwitching(errors=errors, variance="garch")
    two = pr.fix(model, gappy, TWO | params, exog=exog)
    np.testing.assert_allclose(terms(two), terms(one), atol=1e-11)
    np.testing.assert_allclose(two.volatility().value, one.volatility().value)
    shortfalls = [pr.expected_shortfall(f.forecast(exog=[[1.0, 2.0]])).value for f in (one, two)]
    assert shortfalls[1] == pytest.approx(shortfalls[0])


def test_a_gap_passes_on_the_expected_return_and_squared_residuals(gappy):
    fit = pr.fix(RICH[0], gappy, RICH[1])
    gap, after = (fit.forecast(at=gappy.index[day]).law for day in (70, 71))
    np.testing.assert_allclose(after.weights, gap.weights @ TWO["transition"])
    for k, (old, new) in enumerate(zip(gap.components, after.components, strict=True)):
        lags = np.dot(RICH[1]["ar"][k], [gap.mean()[0], gappy.iloc[69]])
        square = gap.variance() + (gap.mean() - old.mean()) ** 2
        omega, alpha, beta = (values[k] for values in GARCH.values())
        assert new.mean() == pytest.approx(TWO["mu"][k] + lags)
        assert new.variance() == pytest.approx(omega + alpha * square + beta * old.variance())


@pytest.mark.parametrize(
    "model",
    [pr.MarkovSwitching(ar=1), pr.MarkovSwitching(errors="t", variance="garch")],
    ids=str,
)
@pytest.mark.slow
def test_the_gradient_of_the_sampled_density_matches_finite_differences(model, gappy):
    """The tests of fitted regimes compile these two as well."""
    density, rng = Density(model.unordered(), model.checked_sample(gappy)), np.random.default_rng(1)
    for free in density.centre + density.unit * rng.normal(0, 0.7, (3, density.size)):
        steps = 1e-6 * np.eye(len(free))
        slopes = [(density(free + step)[0] - density(free - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(density(free)[1], slopes, rtol=1e-5, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    "model",
    [
        pr.MarkovSwitching(),
        pr.MarkovSwitching(4, 1, "t"),
        pr.MarkovSwitching(3, 2, "t", "garch"),
        pr.MarkovSwitching(2, 5, "normal", "garch", stationary=False),
    ],
    ids=str,
)
class TestAtRandomValues:
    def draws(self, model, sample, count):
        """Values in no order, which the model then moves inside its bounds."""
        data, rng, rows = model.data(sample), np.random.default_rng(1), []
        for _ in range(count):
            starts = {
                p.name: np.squeeze(p.start * rng.lognormal(0, 0.7, p.shape))
                + rng.normal(0, 0.05, p.shape).squeeze()
                for p in model.declared(data)
            }
            starts["transition"] = rng.dirichlet(np.full(model.regimes, 3), model.regimes)
            rows.append(model.declared(data, starts))
        return {
            p.name: np.array([row[k].start.squeeze() for row in rows])
            for k, p in enumerate(rows[0])
        }

    def test_the_filters_gradient_matches_finite_differences(self, model, gappy, exog):
        sample = model.checked_sample(Inputs(gappy, exog))
        values = {name: x[0] for name, x in self.draws(model, sample, 1).items()}
        switching, returns = model.define(given(values), model.data(sample)), sample.values[:, 0]
        regimes = hamilton.Regimes(*(np.array(x, dtype=float) for x in switching.regimes))
        regimes = regimes._replace(ar=regimes.ar.reshape(model.regimes, model.ar))

        def total(name, move):
            moved = regimes._replace(**{name: getattr(regimes, name) + move})
            return hamilton.log_density(moved, returns, switching.given).sum()

        gradients = hamilton.log_density.evaluate([*regimes, returns, *switching.given, 1])[1]
        for name, gradient in gradients._asdict().items():
            steps = 1e-6 * np.eye(gradient.size).reshape(gradient.size, *gradient.shape)
            if name == "transition":  # whose rows must go on summing to 1
                steps -= steps.mean(axis=-1, keepdims=True)
                gradient = gradient - gradient.mean(axis=-1, keepdims=True)
            slopes = [(total(name, step) - total(name, -step)) / 2e-6 for step in steps]
            np.testing.assert_allclose(gradient.ravel(), slopes, 1e-5, 1e-5, equal_nan=False)

    def test_the_bounds_keep_the_regimes_in_order(self, model, gappy, exog):
        sample = model.checked_sample(Inputs(gappy, exog))
        sigma = model.regime_volatility(self.draws(model, sample, 200), sample)
        assert (np.diff(sigma) > 0).all()
        assert sigma.min() > volatility_floor(sample) > 0


def test_each_days_law_has_the_likelihoods_density_and_sees_nothing_later(gappy, monkeypatch):
    monkeypatch.setattr("posterisk.models.markov.model._BLOCK_NUMBERS", 100)
    early = pr.fix(RICH[0], gappy.iloc[:120], RICH[1])
    fit = early.update(gappy.iloc[120:])
    laws = {date: forecast.law for date, forecast in fit.forecasts()}
    densities = [law.logpdf(gappy[date])[0] for date, law in laws.items()]
    np.testing.assert_allclose(np.nan_to_num(densities), terms(fit))
    np.testing.assert_allclose(
        [law.variance()[0] for law in laws.values()], fit.volatility().value ** 2
    )
    assert early.forecast().law.quantile(0.01) == laws[gappy.index[120]].quantile(0.01)


def test_normal_scores_are_those_of_each_days_law(gappy):
    fit = pr.fix(RICH[0], gappy, RICH[1])
    uniforms = [forecast.law.cdf(gappy[date])[0] for date, forecast in fit.forecasts()]
    scores = next(fit.model.at_each_draw(fit.draws(), fit.sample)).scores(fit.sample.values)
    np.testing.assert_allclose(scores.eval(mode="FAST_COMPILE")[:, 0], stats.norm.ppf(uniforms))


def test_a_wild_return_leaves_the_filter_finite(sp500):
    returns = sp500.iloc[:100].copy()
    returns.iloc[50] = -90
    with pytest.warns(pr.DataWarning, match="A price may be wrong"):
        fit = pr.fix(pr.MarkovSwitching(), returns, TWO | {"sigma": [0.5, 1]})
    assert terms(fit)[50] == pytest.approx(-0.5 * 89.7**2, rel=2e-3)
    assert pr.regime_probabilities(fit, "smoothed").value.iloc[50, 1] == pytest.approx(1)


def simulated(fit, paths, horizon, copula):
    rng = np.random.default_rng(1)
    uniforms = rng.random((paths, horizon)) if copula else None
    simulate = fit.model.simulator(fit.draws(), fit.sample, fit.sample.days)
    return simulate(0, paths, horizon, rng, uniforms)[:, :, 0]


def assert_mean(values, expected):
    errors = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4 * errors)


@pytest.mark.parametrize("copula", [False, True])
def test_the_variance_of_a_sum_matches_the_closed_form(gappy, copula):
    mu, sigma, moves = (
        np.array([0.5, 0, -1.5]),
        np.array([0.5, 1, 2]),
        np.array(THREE["transition"]),
    )
    fit = pr.fix(pr.MarkovSwitching(3), gappy, THREE | {"mu": mu, "sigma": sigma})
    powers = [np.linalg.matrix_power(moves, day) for day in range(10)]
    shares = fit.forecast().law.weights[0] @ np.array(powers)
    mean, square = (shares @ mu).sum(), (shares @ (mu**2 + sigma**2)).sum()
    square += 2 * sum(shares[s] * mu @ powers[t - s] @ mu for t in range(10) for s in range(t))
    sums = simulated(fit, 100_000, 10, copula).sum(axis=1)
    assert_mean(sums, mean)
    assert_mean(sums**2, square)
    forecast = fit.forecast(10, paths=200_000)
    assert forecast.covariance().iloc[0, 0] == pytest.approx(square - mean**2, rel=0.02)


@pytest.mark.parametrize("copula", [False, True])
def test_garch_variances_ahead_match_the_closed_form(gappy, copula):
    params = TWO | GARCH | {"mu": 0, "nu": 10}
    fit = pr.fix(pr.MarkovSwitching(errors="t", variance="garch"), gappy, params)
    law, moves = fit.forecast().law, np.array(TWO["transition"])
    omega, alpha, beta = map(np.array, GARCH.values())
    shares, expected = law.weights[0], []
    joint = np.outer(shares, [part.variance()[0] for part in law.components])  # E[h_k; regime j]
    for _ in range(15):
        expected.append(np.trace(joint))
        joint = moves.T @ (np.outer(shares, omega) + np.outer(np.diag(joint), alpha) + joint * beta)
        shares = shares @ moves
    assert_mean(simulated(fit, 100_000, 15, copula) ** 2, expected)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_uniforms_give_the_quantiles_of_each_days_law(gappy, exog, errors):
    params = {k: v for k, v in RICH[1].items() if k != "nu" or errors == "t"} | {
        "coef": [0.3, -0.2]
    }
    model = pr.MarkovSwitching(2, 2, errors, "garch")
    early = pr.fix(model, gappy.iloc[:120], params, exog=exog.iloc[:120])
    uniforms = np.append(np.random.default_rng(0).random(27), [0.5, 1 - 1e-6, 1e-9])
    sample = early.update(gappy.iloc[120:], exog.iloc[120:]).sample
    path = model.simulator(early.draws(), sample, 120)(0, 1, 30, None, uniforms[None])[0, :, 0]
    with pr.trust("units", "prices"):  # the path has extreme quantiles on purpose
        fit = early.update(pd.Series(path, gappy.index[120:], name=gappy.name), exog.iloc[120:])
    found = [forecast.cdf(r) for (_, forecast), r in zip(fit.forecasts(120), path, strict=True)]
    np.testing.assert_allclose(stats.norm.ppf(found), stats.norm.ppf(uniforms), atol=1e-5)


def test_the_filter_finds_its_own_simulation_uniform():
    returns = pr.simulate(*RICH, 2000, seed=1)
    fit = pr.fix(RICH[0], returns, RICH[1])
    uniforms = np.array([forecast.law.cdf(returns[day])[0] for day, forecast in fit.forecasts()])
    assert stats.kstest(uniforms, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(uniforms[1:], uniforms[:-1])[0, 1]) < 0.07


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regimes": 1}, "regimes"),
        ({"regimes": 5}, "regimes"),
        ({"ar": 6}, "ar"),
        ({"errors": "ged"}, "errors"),
        ({"variance": "egarch"}, "variance"),
        ({"stationary": False}, "garch"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.MarkovSwitching(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"omega": [0, 1]}, "omega must be above 0"),
        ({"alpha": [0.2, 0.1]}, "stationary=False"),
        ({"alpha": 0, "beta": 1}, "beta must be below 1"),
        ({"nu": 2}, "nu must be above 2"),
        ({"transition": np.eye(2)}, "never reach"),
        ({"transition": [[0.9, 0.2], [0.1, 0.8]]}, "sum to 1"),
        ({"mu": [0, 0, 0]}, "regime"),
    ],
)
def test_bad_values_are_refused(gappy, change, message):
    with pytest.raises(pr.InputError, match=message):
        pr.fix(RICH[0], gappy, RICH[1] | change)


def test_given_regimes_keep_their_labels_and_may_absorb(gappy):
    params = {"mu": 0, "sigma": [2, 1], "transition": [[0.9, 0.1], [0, 1]]}
    fit = pr.fix(pr.MarkovSwitching(), gappy, params)
    np.testing.assert_allclose(terms(fit), np.nan_to_num(stats.norm.logpdf(gappy)), atol=1e-9)
    assert list(pr.expected_durations(fit).value) == pytest.approx([10, np.inf])
