"""Models of a realised measure: against plain loops, and wherever returns go."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import posterisk as pr
from posterisk.backtesting import window as windows
from posterisk.inference.samplers.density import Density
from posterisk.models._pymc.graphs import interpreted
from posterisk.models.catalog import ERROR_FAMILIES
from posterisk.models.errors.laws import Errors
from posterisk.models.garch.likelihood import _measure_noise
from posterisk.models.observations import Inputs, Observations

DAYS = 300
COMMON = {"mu": 0.05, "nu": 6, "xi": -0.3, "measure_sd": 0.5}
LOG = COMMON | {"delta1": -0.05, "delta2": 0.4, "tau1": -0.08, "tau2": 0.2, "gamma": 0.3}
LOG |= {"share": 0.3, "beta": 0.5, "rho": 0.98, "omega": 0.004}
LINEAR = COMMON | {"delta": 0.3, "alpha": 0.01, "gamma": 0.06, "kappa": 0.3, "beta": 0.6}
LINEAR |= {"omega": 0.06}
FIRST = COMMON | {"phi": 0.9, "tau1": -0.05, "tau2": 0.1, "gamma": 0.3, "beta": 0.65, "omega": 0.1}
PLAIN = {"mu": 0.05, "nu": 6, "omega": 0.06, "alpha": 0.1, "gamma": 0.06, "beta": 0.81}
DYNAMICS = {"a": 0.03, "b": 0.9}
ERRORS = stats.t(6, scale=np.sqrt(4 / 6))
MEAN_SIZE = 0.75  # E|z| under those errors


class FirstForm(pr.VarianceModel):
    """The log-linear form of Hansen, Huang and Shek, as a user would write it."""

    logarithmic = True

    def priors(self, prior, scale, errors):
        for name in ("omega", "beta", "gamma", "phi", "tau1", "tau2"):
            prior(name, pm.Normal.dist(0, 1), start=0.3)
        prior("xi", pm.Normal.dist(prior.measure_level, 1))

    def measurement(self, log_variance, shock, p):
        z = shock * pt.exp(-log_variance / 2)
        return p.xi + p.phi * log_variance + p.tau1 * z + p.tau2 * (z**2 - 1)

    def step(self, log_variance, shock, p):
        log_measure = self.measurement(log_variance, shock, p) + p.surprise
        return p.omega + p.beta * log_variance + p.gamma * log_measure


# Each takes the states, and the day's shock and log measure, which are NaN at a gap. It gives the
# next states, and the mean of the day's log measure. The first state is the variance.
def log_day(p, states, shock, log_measure):
    h, q = np.log(states)
    z = np.clip(shock / np.exp(h / 2), -4, 4)
    size = (abs(z) if abs(z) > 0.2 else 0.1 + 2.5 * z**2) - MEAN_SIZE
    mean = p.xi + h + p.delta1 * z + p.delta2 * size
    u = np.clip(np.nan_to_num(log_measure - mean), -2.5, 2.5)
    news = np.nan_to_num(p.tau1 * z + p.tau2 * size + p.gamma * u)
    trend = p.omega + p.rho * q + p.share * news
    return np.exp([trend + p.beta * (h - q) + (1 - p.share) * news, trend]), mean


def linear_day(p, states, shock, log_measure):
    variance = states[0]
    if np.isnan(shock):
        return [p.omega + (p.alpha + p.gamma / 2 + p.beta + p.kappa) * variance], np.nan
    expected = (1 - p.delta) * variance + p.delta * shock**2
    mean = p.xi + np.log(expected) - p.measure_sd**2 / 2
    measure = expected if np.isnan(log_measure) else np.exp(min(log_measure, mean + 2.5) - p.xi)
    weight = p.alpha + p.gamma * (shock < 0)
    return [p.omega + weight * shock**2 + p.beta * variance + p.kappa * measure], mean


def first_day(p, states, shock, log_measure):
    h = np.log(states[0])
    z = shock / np.exp(h / 2)
    mean = p.xi + p.phi * h + np.nan_to_num(p.tau1 * z + p.tau2 * (z**2 - 1))
    known = mean if np.isnan(log_measure + shock) else log_measure
    return [np.exp(p.omega + p.beta * h + p.gamma * known)], mean


CASES = {
    "log": (pr.RealizedGARCH(), LOG, log_day),
    "linear": (pr.RealizedGJR(), LINEAR, linear_day),
    "own": (FirstForm(), FIRST, first_day),
}
TOLERANCE = 5e-5  # the quadrature misses the mean of exp(u) by 3e-5


def simulated(seed, days=DAYS):
    rng = np.random.default_rng(seed)
    p = SimpleNamespace(**LOG)
    states = [1.0, 1.0]
    rows = []
    for z in ERRORS.rvs(days, rng):
        shock = np.sqrt(states[0]) * z
        log_measure = log_day(p, states, shock, np.nan)[1] + p.measure_sd * rng.normal()
        states = log_day(p, states, shock, log_measure)[0]
        rows.append((p.mu + shock, np.exp(log_measure)))
    table = pd.DataFrame(rows, pd.bdate_range("2020-01-01", periods=days))
    return table[0].rename("A"), table[1].rename("five minutes")


@pytest.fixture(scope="module")
def data():
    """Returns with a gap and a crash, and a measure with gaps, a zero and two wild values."""
    returns, measure = simulated(0)
    returns.iloc[[40, 41]] = np.nan
    returns.iloc[100] = -7.0
    measure.iloc[[41, 60, 61]] = np.nan
    measure.iloc[70] = 0
    measure.iloc[[80, 90]] *= [100, 0.02]
    return returns, measure


@pytest.fixture(scope="module")
def panel():
    """Three series, of which the last has no measure."""
    pairs = {name: simulated(seed) for seed, name in enumerate("ABC", 1)}
    returns, measures = (pd.DataFrame({k: x[i] for k, x in pairs.items()}) for i in (0, 1))
    return returns, measures[["B", "A"]]


@pytest.mark.parametrize("case", CASES)
def test_the_filter_both_densities_and_paths_match_a_plain_loop(case, data):
    model, params, day = CASES[case]
    returns, measure = data
    p = SimpleNamespace(**params)
    shocks = returns - p.mu
    logs = np.log(measure.where(measure > 0))
    states = day(p, [(shocks**2).mean()] * 2, np.nan, np.nan)[0]
    rows = []
    for shock, log_measure in zip(shocks, logs, strict=True):
        sd = np.sqrt(states[0])
        states, mean = day(p, states, shock, log_measure)
        of_measure = stats.norm.logpdf(log_measure + 0 * shock, mean, p.measure_sd)
        rows.append((sd, ERRORS.logpdf(shock / sd) - np.log(sd), of_measure))
    sd, of_returns, of_measures = np.nan_to_num(rows).T

    fit = pr.fix(model, returns, params, realized=measure)
    np.testing.assert_allclose(fit.volatility().value, sd, TOLERANCE)
    np.testing.assert_allclose(fit.log_likelihood().to_numpy().ravel(), of_returns, atol=1e-3)
    found = model.pointwise_measures(fit.draws(), fit.sample)[0]
    np.testing.assert_allclose(found, of_measures, atol=1e-3)

    z = ERRORS.rvs((3, 8), np.random.default_rng(1))
    paths = model.driver(fit.draws(), fit.sample, DAYS)(0, z)
    for path, errors, noises in zip(paths, z, _measure_noise(z), strict=True):
        ahead = states
        for value, error, noise in zip(path, errors, noises, strict=True):
            shock = np.sqrt(ahead[0]) * error
            assert value - p.mu == pytest.approx(shock, TOLERANCE)
            ahead = day(p, ahead, shock, day(p, ahead, shock, np.nan)[1] + p.measure_sd * noise)[0]


def test_ten_days_have_the_variance_of_the_closed_form(data):
    returns, measure = data
    fit = pr.fix(pr.RealizedGJR(), returns, LINEAR | {"nu": 30}, realized=measure)
    persistence = 0.01 + 0.06 / 2 + 0.3 + 0.6
    level = 0.06 / (1 - persistence)
    first = fit.forecast().covariance().iloc[0, 0]
    expected = sum(level + persistence**k * (first - level) for k in range(10))
    sums = fit.forecast(10, paths=200_000).law.returns.ravel()
    squares = (sums - sums.mean()) ** 2
    assert abs(squares.mean() - expected) < 4 * stats.sem(squares)
    assert fit.summary().loc["persistence", "mean"] == pytest.approx(persistence, TOLERANCE)


def test_the_noise_of_the_measure_is_independent_of_the_errors():
    z = np.random.default_rng(0).standard_normal((20_000, 2))
    pairs = np.corrcoef(np.hstack([z, _measure_noise(z), _measure_noise(-z)]).T)
    assert np.abs(pairs - np.eye(6)).max() < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("law", ERROR_FAMILIES)
def test_every_error_law_serves(law, data):
    returns, measure = data
    model = pr.RealizedGARCH(errors=law)
    declared = model.declared(model.data(model.checked_sample(Inputs(returns, realized=measure))))
    params = {p.name: float(p.start) for p in declared}
    fit = pr.fix(model, returns, params, realized=measure)
    sd = fit.volatility().value.iloc[-1]
    expected = Errors(law, params).logpdf((returns.iloc[-1] - params["mu"]) / sd) - np.log(sd)
    assert fit.log_likelihood().to_numpy().flat[-1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("case", ["log", "linear"])
def test_a_measure_changed_on_or_after_a_day_leaves_its_forecast_alone(case, data):
    model, params, _ = CASES[case]
    returns, measure = data
    changed = measure * np.where(np.arange(DAYS) >= 250, 3, 1)
    fits = [pr.fix(model, returns, params, realized=x) for x in (measure, changed)]
    for row, same in ((250, True), (251, False)):
        for options in ({}, {"horizon": 5, "paths": 4000}):
            forecasts = (fit.forecast(at=returns.index[row], **options) for fit in fits)
            first, second = (pr.value_at_risk(each).value for each in forecasts)
            assert (first == second) == same


def test_xi_takes_up_the_units_of_the_measure(data):
    returns, measure = data
    model = pr.RealizedGARCH()
    shifted = LOG | {"xi": LOG["xi"] + np.log(1e-4)}
    decimal = pr.fix(model, returns, shifted, realized=1e-4 * measure).volatility().value
    np.testing.assert_allclose(
        decimal, pr.fix(model, returns, LOG, realized=measure).volatility().value
    )


def test_an_updated_fit_filters_on_and_is_saved_whole(data, tmp_path):
    returns, measure = data
    model = pr.RealizedGJR()
    whole = pr.fix(model, returns, LINEAR, realized=measure).forecast().covariance()
    early = pr.fix(model, returns.iloc[:280], LINEAR, realized=measure)
    with pytest.raises(pr.InputError, match="Pass realized for the new days"):
        early.update(returns.iloc[280:])
    with pytest.warns(pr.DataWarning, match="same units"):
        early.update(returns.iloc[280:], realized=1e4 * measure)
    with pytest.warns(pr.DataWarning, match="none of the dates"):
        early.update(returns.iloc[280:], realized=measure.iloc[:280])
    by_name = early.update(returns.iloc[280:281], realized={"A": 2.0})
    assert by_name.sample.realized["A"].iloc[-1] == 2
    later = early.update(returns.iloc[280:-1], realized=measure)
    later.update(returns.iloc[-1:], realized=measure.iloc[-1]).save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.sample.realized["A"], measure)
    np.testing.assert_allclose(loaded.forecast().covariance(), whole)


def test_what_would_go_unused_or_is_lacking_is_refused(data):
    returns, measure = data
    refusals = [
        (pr.GJR(), measure, "takes no realised measure"),
        (pr.RealizedGARCH(), None, "needs a realised measure"),
        (pr.RealizedGARCH(), np.log(measure + 0.01), "not its logarithm"),
        (pr.RealizedGARCH(), measure.to_numpy()[1:], "has the shape"),
        (pr.RealizedGARCH(), pd.DataFrame({"High": measure, "Low": measure}), "realized_variance"),
    ]
    for model, realized, message in refusals:
        with pytest.raises(pr.InputError, match=message):
            pr.fit(model, returns, realized=realized)
    with pytest.raises(pr.InputError, match="takes no realised measure"):
        pr.backtest(pr.EWMA(), returns, 250, realized=measure)
    with pytest.raises(pr.InputError, match="no AIC"):
        pr.fix(pr.RealizedGARCH(), returns, LOG, realized=measure).information_criteria()


def test_the_default_does_without_a_measure_that_is_all_zeros_and_gaps(data):
    returns, measure = data
    model = pr.Ensemble()
    for useless in (0 * measure, measure.shift(5000, "D")):
        with pytest.warns(pr.DataWarning, match="fewer than 30 values above zero"):
            sample = model.checked_sample(Inputs(returns, realized=useless))
        assert model.for_sample(sample) == model.for_sample(Observations.empty(sample.names))


def test_each_margin_finds_its_own_measure_and_one_without_is_a_plain_gjr(panel):
    returns, measures = panel
    params = LINEAR | DYNAMICS | {"correlation": 0.5 + 0.5 * np.eye(3)}
    fit = pr.fix(pr.DCC(pr.RealizedGJR()), returns, params, realized=measures)
    found = fit.volatility().value
    for name in "AB":
        alone = pr.fix(pr.RealizedGJR(), returns[name], LINEAR, realized=measures)
        np.testing.assert_allclose(found[name], alone.volatility().value)
    plain = pr.fix(pr.GJR(), returns["C"], PLAIN).volatility().value
    np.testing.assert_allclose(found["C"], plain, 10 * TOLERANCE)
    stressed = fit.forecast().given({"A": -4.0})
    assert pr.value_at_risk(stressed).value["B"] < pr.value_at_risk(fit.forecast()).value["B"]


def test_each_pair_finds_its_own_measures(panel):
    returns, measures = panel
    pair = LINEAR | DYNAMICS | {"correlation": 0.5 + 0.5 * np.eye(2)}
    model = pr.Pairwise(pr.DCC(pr.RealizedGJR()), system="C")
    fit = pr.fix(model, returns, {"C": LINEAR, "A": pair, "B": pair}, realized=measures)
    alone = pr.fix(pr.RealizedGJR(), returns["B"], LINEAR, realized=measures)
    np.testing.assert_allclose(fit.pair("B").volatility().value["B"], alone.volatility().value)


def test_the_default_uses_the_measures_that_it_is_given(panel):
    returns, measures = panel

    def default(names):
        model = pr.Ensemble()
        return model.for_sample(model.checked_sample(Inputs(returns[names], realized=measures)))

    assert list(default(["A"]).members) == ["RealizedGARCH-skewt", "RealizedGJR-skewt", "GJR-skewt"]
    margins = next(iter(default(["A", "B", "C"]).members.values())).margins
    assert [margins[name].uses_realized for name in "ABC"] == [True, True, False]


@pytest.fixture
def unsampled(monkeypatch):
    """Replace a refit's sampler by fixed values."""

    def fit_sample(model, sample, settings, stages):
        joint = DYNAMICS | {"correlation": 0.5 + 0.5 * np.eye(len(sample.names))}
        params = LINEAR | (joint if model.joint else {})
        return replace(pr.fix(model, sample.given, params, **sample.tables), sample=sample)

    monkeypatch.setattr(windows, "fit_sample", fit_sample)


def test_a_backtest_sees_earlier_measures_alone_and_its_checkpoint_knows_them(
    panel, unsampled, tmp_path
):
    returns, measures = panel
    changed = measures.mul(np.where(np.arange(DAYS) >= 290, 3, 1), axis=0)
    options = {"window": 280, "refit_every": 15, "executor": 1, "progress": False, "seed": 1}

    def var(realized, weights=(1, 0, 0), model=pr.RealizedGJR(), **more):  # noqa: B008
        result = pr.backtest(model, returns, weights=weights, realized=realized, **options, **more)
        return result.table()["var"].to_numpy()

    first = var(measures, checkpoint=tmp_path)
    assert (first == var(changed)).tolist() == [True] * 11 + [False] * 9
    assert json.loads((tmp_path / "backtest.json").read_text())["format_version"] == 6
    with pytest.raises(pr.InputError, match="differs in realized"):
        var(changed, checkpoint=tmp_path)
    with pytest.raises(pr.InputError, match="do not give that of the portfolio"):
        var(measures, weights=(1, 1, 1))
    joint = pr.DCC(pr.RealizedGJR())
    np.testing.assert_allclose(var(measures, model=joint), first)
    rolled = pr.rolling(pr.value_at_risk, joint, returns, realized=measures, **options)
    np.testing.assert_allclose(rolled.value["A"], first)


def test_a_measure_that_begins_after_the_fitted_days_is_not_used(data):
    returns, measure = data
    sample = pr.RealizedGJR().checked_sample(Inputs(returns, realized=measure.iloc[200:]))
    assert np.isnan(sample.fitted_to(220).log_measures).all()
    assert np.isfinite(sample.fitted_to(240).log_measures[200:]).all()


def test_a_shifting_level_scales_the_measure_with_the_returns(data):
    returns, measure = data
    params = LINEAR | {"level_change": [0.4, 0, 0, 0, 0]}
    fit = pr.fix(pr.RealizedGJR(shifting=True), returns, params, realized=measure)
    growth = np.exp(0.4 * np.minimum(np.arange(DAYS)[::-1] / 125, 1))
    scaled = LINEAR["mu"] + (returns - LINEAR["mu"]) * growth
    level = pr.fix(pr.RealizedGJR(), scaled, LINEAR, realized=measure * growth**2)
    np.testing.assert_allclose(fit.forecast().covariance(), level.forecast().covariance(), 1e-6)


@pytest.mark.slow
def test_the_sampled_density_is_the_pymc_models_and_has_its_gradient(data):
    returns, measure = data
    model = pr.RealizedGARCH()
    sample = model.checked_sample(Inputs(returns, realized=measure))
    density = Density(model, sample)
    point = density.unconstrain(LOG)
    value, gradient = density(point)
    built = model.build(returns, realized=measure)
    assert value == pytest.approx(interpreted(built.value_vars, built.logp())(*point))
    steps = 1e-6 * np.eye(len(point))
    slopes = [(density(point + step)[0] - density(point - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_fit_recovers_the_truth_in_any_units_and_compare_scores_returns_alone():
    returns, measure = simulated(5, 700)
    options = {"chains": 2, "seed": 1, "progress": False}
    fit = pr.fit(pr.RealizedGARCH(), returns.iloc[:690] / 100, realized=measure, **options)
    truth = pd.Series(LOG | {"xi": LOG["xi"] + np.log(1e4)}).drop(["mu", "omega"])
    table = fit.summary().loc[truth.index]
    assert ((table["mean"] - truth).abs() < 4 * table["sd"]).all()

    fixed = pr.fix(pr.RealizedGARCH(), returns, LOG, realized=measure)
    scores = pr.compare({"realized": fixed, "plain": pr.fix(pr.GJR(), returns, PLAIN)}, days=50)
    expected = fixed.log_likelihood().to_numpy()[..., -50:].sum()
    assert scores.loc["realized", "elpd"] == pytest.approx(expected)
