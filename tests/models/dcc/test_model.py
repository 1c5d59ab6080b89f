"""CCC and DCC as whole models, mostly at given parameters."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import maximise
from posterisk.models.dcc import dynamics
from posterisk.models.dcc import model as dcc

NAMES = ["SP500", "BAC", "GE"]
RHO = np.array([[1, 0.7, 0.6], [0.7, 1, 0.5], [0.6, 0.5, 1]])
GARCH = {"mu": 0.03, "alpha": [0.05, 0.08, 0.06], "beta": 0.9, "omega": [0.03, 0.05, 0.06]}
PARAMS = GARCH | {"nu": 7, "a": 0.04, "b": 0.9, "correlation": RHO}
MIXED = [pr.GJR(mean=pr.ARMA(1, 1)), pr.EGARCH(mean="zero"), pr.GARCH(p=2)]
MODELS = [
    pr.CCC(errors="normal"),
    pr.DCC(pr.GJR()),
    pr.DCC(MIXED, asymmetric=True),
    pr.DCC(errors="laplace", asymmetric=True, generalized=True),
    pr.DCC([pr.GJR(), pr.EGARCH(), pr.GJR()], "nig"),
]


def without(params, *names):
    return {name: value for name, value in params.items() if name not in names}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[NAMES].iloc[-300:]


@pytest.fixture(scope="module")
def gappy(returns):
    gappy = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    gappy.iloc[:40, 1] = gappy.iloc[100] = gappy.iloc[-10:, 2] = np.nan
    return gappy


def near_start(model, sample, count):
    """Draws that differ a little from the typical values, made without compiling anything."""
    rng, data, draws = np.random.default_rng(1), model.data(sample), []
    variables = model.variables(sample)
    for _ in range(count):
        moved = {}
        for p in variables.parameters:
            x = p.start * rng.uniform(0.9, 1, p.shape) + 0.01 * (p.start == 0)
            x = p.start ** rng.integers(1, 3) if p.region == "correlation" else x
            moved[p.variable] = x[..., 0] if p.one_lag else x
        inside = model.declared(data, moved)
        draws.append({p.variable: p.start[..., 0] if p.one_lag else p.start for p in inside})
    return variables.from_pymc({name: np.array([x[name] for x in draws]) for name in draws[0]})


def near_centre(density):
    return density.centre + density.unit * np.random.default_rng(1).normal(0, 0.1, density.size)


def slopes(function, x):
    return [(function(x + move) - function(x - move)) / 2e-6 for move in 1e-6 * np.eye(len(x))]


@pytest.mark.slow
def test_the_compiled_density_is_that_of_the_pymc_model_with_an_exact_gradient(gappy, interpreted):
    model = pr.DCC()
    density, theirs = Density(model, model.checked_sample(gappy)), interpreted(model.build(gappy))
    free = near_centre(density)
    value, gradient = density(free)
    assert value == pytest.approx(theirs.value(free), abs=1e-8)
    np.testing.assert_allclose(gradient, slopes(lambda x: density(x)[0], free), 1e-5, 1e-5)


@pytest.mark.parametrize("model", MODELS[2:], ids=["mixed", "generalized", "skewed"])
def test_the_posterior_gradient_is_exact(model, gappy, interpreted, monkeypatch):
    monkeypatch.setattr(dynamics, "_POLE_SMOOTHING", 0.0)  # which bends the gradient on purpose
    exog = pd.DataFrame({"x": np.sin(np.arange(len(gappy)))}, gappy.index)
    density = interpreted(model.build(gappy, exog=exog))
    free = near_centre(density)
    np.testing.assert_allclose(density(free)[1], slopes(density.value, free), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_each_days_law_gives_the_likelihood(model, gappy, monkeypatch):
    monkeypatch.setattr(dcc, "_NUMBERS_AT_ONCE", 500)  # several batches of draws and of days
    sample = model.checked_sample(gappy)
    draws = near_start(model, sample, 3)
    days = zip(model.predict(draws, sample, 30), sample.values[30:], strict=False)
    densities = np.transpose([law.logpdf(x) for law, x in days])
    np.testing.assert_allclose(model.pointwise(draws, sample)[:, 30:], densities, atol=1e-9)


def test_dcc_without_dynamics_is_ccc(gappy):
    constant = pr.fix(pr.CCC(), gappy, without(PARAMS, "a", "b"))
    still = pr.fix(pr.DCC(), gappy, PARAMS | {"a": 0, "b": 0})
    np.testing.assert_allclose(still.log_likelihood(), constant.log_likelihood())
    np.testing.assert_allclose(constant.correlation("BAC", "GE").value, 0.5)


def test_the_general_forms_reduce_to_dcc(gappy):
    plain = pr.fix(pr.DCC(), gappy, PARAMS)
    general = pr.fix(pr.DCC(asymmetric=True, generalized=True), gappy, PARAMS | {"g": 0})
    np.testing.assert_allclose(general.log_likelihood(), plain.log_likelihood())


def test_an_asymmetric_model_keeps_the_long_run_correlation_given(returns):
    fit = pr.fix(pr.DCC(asymmetric=True), returns, PARAMS | {"g": 0.06})
    np.testing.assert_allclose(fit.draws()["correlation"][0], RHO)
    np.testing.assert_allclose(fit.correlation().value.iloc[0], [0.7, 0.6, 0.5])


def test_uncorrelated_normal_series_have_their_own_likelihoods(gappy):
    gappy = gappy.loc[gappy.dropna().index[0] :]  # alone, a series would start at its first return
    joint = pr.fix(pr.CCC(errors="normal"), gappy, GARCH | {"correlation": np.eye(3)})
    total = 0
    for i, name in enumerate(NAMES):
        own = {key: np.broadcast_to(value, 3)[i] for key, value in GARCH.items()}
        total += pr.fix(pr.GARCH(errors="normal"), gappy[name], own).log_likelihood().sum()
    assert float(joint.log_likelihood().sum()) == pytest.approx(float(total))


def test_a_crash_moves_the_next_day_and_not_its_own(returns):
    fit = pr.fix(pr.DCC(), returns.iloc[:-1], PARAMS)
    crashed = fit.update(0 * returns.iloc[-1:] - 20)
    before = fit.forecast().covariance()
    pd.testing.assert_frame_equal(crashed.forecast(at=returns.index[-1]).covariance(), before)
    assert (crashed.forecast().covariance() > 2 * before).all(axis=None)


def test_the_posterior_is_the_same_in_any_units(gappy):
    model, changes = pr.DCC(), []
    for factor in (1, 0.01):
        density = Density(model, model.checked_sample(factor * gappy))
        changes.append(density(near_centre(density))[1] * density.unit)
    np.testing.assert_allclose(*changes, atol=1e-7)


@pytest.mark.parametrize("errors", ["t", "normal", "laplace"])
def test_a_simulated_day_has_the_law_of_the_forecast(returns, errors):
    params = PARAMS if errors == "t" else without(PARAMS, "nu")
    fit, weights = pr.fix(pr.DCC(errors=errors), returns, params), np.array([1, -0.5, 0.7])
    simulate = fit.model.simulator(fit.draws(), fit.sample, len(returns))
    paths = simulate(0, 200_003, 1, np.random.default_rng(0))[:, 0]
    levels = np.array([0.01, 0.2, 0.95])
    quantiles = fit.forecast().law.portfolio(weights).quantile(levels[:, None])
    shares = (paths @ weights <= quantiles).mean(axis=1)
    assert (np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / len(paths))).all()


def test_parameters_are_recovered_from_a_long_simulation(at_mode):
    model, params = pr.DCC(asymmetric=True), PARAMS | {"g": 0.05}
    named = params | {"correlation": pd.DataFrame(RHO, NAMES, NAMES)}
    returns = pr.simulate(model, named, 20_000, seed=0)
    assert list(returns) == NAMES
    found = at_mode(model, returns).draws()
    for name, room in {"a": 0.01, "g": 0.02, "b": 0.02, "nu": 0.5, "correlation": 0.04}.items():
        np.testing.assert_allclose(found[name][0], params[name], atol=room)


@pytest.fixture
def at_mode(interpreted):
    def fixed(model, returns):
        density = interpreted(model.build(returns))
        return pr.fix(model, returns, density.constrain(maximise(density, density.centre)[1]))

    return fixed


# Tomorrow's correlations, above the diagonal, from rmgarch 1.4-2 by two-step maximum likelihood.
RMGARCH = {
    ("normal", False): [0.732, 0.746, 0.763, 0.632, 0.591, 0.792, 0.306, 0.608, 0.325, 0.308],
    ("t", False): [0.735, 0.757, 0.757, 0.612, 0.601, 0.803, 0.276, 0.609, 0.332, 0.278],
    ("t", True): [0.744, 0.758, 0.76, 0.628, 0.607, 0.806, 0.307, 0.61, 0.357, 0.304],
    ("laplace", False): [0.733, 0.755, 0.756, 0.613, 0.598, 0.797, 0.28, 0.605, 0.335, 0.281],
}


def tomorrow(fit):
    return fit.forecast().law.correlation().mean(axis=0)[np.triu_indices(5, 1)]


@pytest.mark.parametrize(("errors", "asymmetric"), RMGARCH)
def test_the_mode_agrees_with_rmgarch(stocks, at_mode, errors, asymmetric):
    fit = at_mode(pr.DCC(errors=errors, asymmetric=asymmetric), stocks)
    np.testing.assert_allclose(tomorrow(fit), RMGARCH[errors, asymmetric], atol=0.05)


def test_the_joint_posterior_converges_and_agrees_with_rmgarch(stocks):
    fit = pr.fit(pr.DCC(), stocks, stages=1, seed=1)
    assert fit.stages == 1
    np.testing.assert_allclose(tomorrow(fit), RMGARCH["t", False], atol=0.05)
    assert 0.01 < fit.summary().loc["correlation[SP500, BAC]", "sd"] < 0.05


def test_days_of_zeros_leave_the_laplace_posterior_proper(returns):
    stale = returns.copy()
    stale.iloc[::30] = 0.0
    model, params = pr.DCC(errors="laplace"), without(PARAMS, "nu")
    at, near = (
        pr.fix(model, stale, params | {"mu": mu}).log_likelihood().sum() for mu in (0, 1e-3)
    )
    assert abs(at - near) < 0.1


def test_margins_by_name_save_load_and_forecast_the_same(returns, tmp_path):
    model = pr.DCC({"GE": pr.GARCH(), "BAC": pr.GJR(), "SP500": pr.GARCH()}, asymmetric=True)
    fit = pr.fix(model, returns, PARAMS | {"gamma": {"BAC": 0.02}, "g": 0.01})
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == model == pickle.loads(pickle.dumps(model))
    assert hash(loaded.model) == hash(model)
    first, second = (f.forecast(3, paths=500).covariance() for f in (fit, loaded))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(("last", "shared"), [(pr.GARCH(), True), (pr.FIEGARCH(), False)])
def test_a_margin_at_the_stationarity_bound_is_named(returns, last, shared):
    model = pr.DCC([pr.GARCH(), pr.GARCH(), last])
    sample = model.checked_sample(returns)
    draws = near_start(model, sample, 4)
    draws["beta"][:, 1] = 0.9999 - draws["alpha"][:, 1]
    draws |= {name: x for name, (_, x) in model.derived(draws, sample).items()}
    assert ("persistence" in draws) == shared
    (note,) = [line for line in model.notes(draws, sample) if "stationarity bound" in line]
    assert note.startswith("BAC: 100% of the draws")


def test_a_margins_own_prior_wins(returns):
    own, common = pm.Normal.dist(0, 0.01), pm.Normal.dist(0, 0.5)
    margins = [pr.GARCH(priors={"mu": own}), pr.GARCH(), pr.GARCH(mean="zero")]
    model = pr.DCC(margins, priors={"mu": common, "nu": pm.Gamma.dist(9, 1)})
    priors = model.describe_priors(returns)
    expected = ["Normal(0, 0.01)", "Normal(0, 0.5)", "Gamma(9, 1)"]
    assert list(priors[["mu[SP500]", "mu[BAC]", "nu"]]) == expected


def test_each_kind_of_margin_has_its_own_pymc_variables(returns):
    built = pr.DCC([pr.GJR(), pr.APARCH(), pr.GJR()]).build(returns)
    shapes = {rv.name: rv.type.shape for rv in built.free_RVs}
    assert (shapes["margin0::gamma"], shapes["margin1::gamma"]) == ((2,), (1,))
    assert "margin0::delta" not in shapes
    first, second, stacked = pm.draw(
        [built[name] for name in ("margin0::mu", "margin1::mu", "mu")], mode="FAST_COMPILE"
    )
    assert list(stacked) == [first[0], second[0], first[1]]


def test_replaced_errors_are_noted(returns):
    fit = pr.fix(pr.DCC(pr.GARCH(errors="skewged")), returns, PARAMS)
    assert any("skewged" in note for note in fit.model.notes(fit.draws(), fit.sample))


def test_two_stages_are_the_default():
    sample = pr.DCC().checked_sample(np.random.default_rng(0).normal(size=(100, 2)))
    chosen = [pr.DCC().sampler(sample, stages) for stages in (None, 1, 2)]
    assert chosen == ["two_stage", "nuts", "two_stage"]


NOISE = np.random.default_rng(0).normal(size=(100, 61))


def apart(returns):
    returns = returns.copy()
    returns.iloc[:150, :2] = returns.iloc[150:, 2] = np.nan
    return returns


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda r: pr.DCC(pr.GJR), "Call it"),
        (lambda r: pr.DCC("garch"), "cannot have 'garch'"),
        (lambda r: pr.DCC(pr.DCC()), "one series"),
        (lambda r: pr.DCC([]), "one for each"),
        (lambda r: pr.DCC(errors="skewt"), "Unknown errors"),
        (lambda r: pr.DCC(pr.GJR(priors={"nu": pm.HalfNormal.dist(9)})), "joint law replaces"),
        (lambda r: pr.fit(pr.DCC(), r["GE"]), "at least two series"),
        (lambda r: pr.fit(pr.DCC(), NOISE), "at most 60 series"),
        (lambda r: pr.fit(pr.DCC(), NOISE[:40, :30]), "too few"),
        (lambda r: pr.fit(pr.DCC(), apart(r)), "'GE' shares no date"),
        (lambda r: pr.fit(pr.DCC([pr.GJR()] * 2), r), "2 models, for the 3"),
        (lambda r: pr.fit(pr.DCC({"GE": pr.GJR()}), r), "no model for"),
        (lambda r: pr.fit(pr.DCC({"SP50": pr.GJR()}), r), "Did you mean 'SP500'"),
        (lambda r: pr.fit(pr.DCC(priors={"g": pm.HalfNormal.dist(9)}), r), "priors names 'g'"),
        (lambda r: pr.fix(pr.DCC(), r, PARAMS | {"b": 0.97}), "stays below 1"),
        (lambda r: pr.fix(pr.DCC(), r, PARAMS | {"correlation": 2 * RHO}), "correlation matrix"),
        (lambda r: pr.fix(pr.DCC(), r, without(PARAMS, "correlation")), "lacks 'correlation'"),
        (
            lambda r: pr.fix(pr.DCC(generalized=True), r, PARAMS | {"b": [0.955, 0.1, 0.9]}),
            "not positive definite",
        ),
    ],
)
def test_bad_input_is_refused(returns, attempt, message):
    with pytest.raises(pr.InputError, match=message):
        attempt(returns)


@pytest.mark.parametrize("model", [pr.DCC(), pr.DCC(generalized=True)], ids=["plain", "own"])
def test_the_pymc_model_has_the_likelihood(model, gappy):
    fit, options = pr.fix(model, gappy, PARAMS), {"mode": "FAST_COMPILE"}
    terms = pm.compute_log_likelihood(
        fit.idata,
        model=fit.pymc_model,
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs=options,
    )
    np.testing.assert_allclose(terms["returns"], fit.log_likelihood())
    wanted = [fit.pymc_model[name] for name in ("returns", "correlation")]
    returns, correlations = pm.draw(wanted, 3, random_seed=0, **options)
    assert np.isfinite(returns).all()
    assert np.linalg.eigvalsh(correlations).min() > 0
