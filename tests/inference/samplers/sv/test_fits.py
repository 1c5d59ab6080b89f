"""Fits of stochastic volatility, against published figures and simulated truths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import posterisk as pr
from posterisk.inference.fitting import checked_settings, fit_sample
from posterisk.inference.samplers.sv import sampler
from posterisk.models.observations import Inputs
from posterisk.models.trading import Rules

# Posterior mean and sd from stochvol 3.2.7; with leverage, from its exact sampler.
STOCHVOL = {
    ("normal", False): {
        "level": (-0.7170, 0.1516),
        "phi": (0.94635, 0.01183),
        "sigma": (0.3376, 0.0347),
    },
    ("t", False): {
        "level": (-0.6715, 0.1675),
        "phi": (0.95653, 0.01139),
        "sigma": (0.2975, 0.0376),
        "nu": (17.665, 8.311),
    },
    ("normal", True): {
        "level": (-0.72, 0.105),
        "phi": (0.9411, 0.009),
        "sigma": (0.3599, 0.0278),
        "rho": (-0.7213, 0.0416),
    },
}
VAGUE_LEVEL = {"level": pm.Normal.dist(0, 100)}
TRUTH = {"level": 0.0, "phi": 0.97, "sigma": 0.2}


def quick(model, returns, draws=150, chains=2, tune=150, cores=None):
    """A fit too short to pass its diagnostics, without the warning."""
    settings = checked_settings(1, draws, tune, chains, cores)
    return fit_sample(model, model.checked_sample(Inputs(returns, rules=Rules("keep"))), settings)


@pytest.mark.parametrize(("errors", "leverage"), STOCHVOL)
@pytest.mark.slow
def test_posteriors_match_stochvol(errors, leverage, sp500):
    priors = VAGUE_LEVEL | ({"nu": 2 + pm.Exponential.dist(0.1)} if errors == "t" else {})
    # The VaR rests on the last h, and takes many draws for a Monte Carlo error of half a percent.
    model, draws = pr.SV(errors, leverage, "zero", priors=priors), 500 if leverage else 2500
    fit = pr.fit(model, sp500 - sp500.mean(), seed=1, draws=draws)
    for name, (mean, sd) in STOCHVOL[errors, leverage].items():
        assert fit.draws()[name].mean() == pytest.approx(mean, abs=sd / 4)
        assert fit.draws()[name].std() == pytest.approx(sd, rel=0.25)
    if not leverage:  # stochvol's figure is simulated, and good to about 2%
        var = pr.value_at_risk(fit.forecast(draws=4 * draws))
        assert var.value == pytest.approx(-4.355, rel=0.04)


def test_the_posterior_matches_kim_shephard_and_chib(shared):
    returns = pd.read_csv(shared / "data" / "gbpusd_ksc.csv")["ret"]
    priors = {
        "phi": 2 * pm.Beta.dist(20, 1.5) - 1,
        "sigma": pm.InverseGamma.dist(2.5, 0.025) ** 0.5,
        "level": pm.Normal.dist(0, np.sqrt(10)),
    }
    draws = pr.fit(pr.SV(mean="zero", priors=priors), returns - returns.mean(), seed=1).draws()
    found = [draws["phi"], draws["sigma"], np.exp(draws["level"] / 2)]
    for values, published in zip(found, [0.97779, 0.1585, 0.64733], strict=True):
        assert values.mean() == pytest.approx(published, abs=values.std() / 4)


@pytest.mark.slow
def test_on_normal_errors_the_mixture_agrees_with_the_normal():
    returns = pr.simulate(pr.SV(mean="zero"), TRUTH, 1500, seed=1)
    priors = {  # the mixture's defaults
        "phi": pm.Normal.dist(0, np.sqrt(10)),
        "sigma": pm.InverseGamma.dist(2.5, 0.025) ** 0.5,
    }
    models = pr.SV(mean="zero", priors=priors), pr.SV("dpm")
    normal, mixed = (quick(model, returns, draws=800) for model in models)
    for name in ("level", "phi", "sigma"):
        values = normal.draws()[name]
        assert mixed.draws()[name].mean() == pytest.approx(values.mean(), abs=values.std())
    var = [pr.value_at_risk(fit.forecast()).value for fit in (normal, mixed)]
    assert var[1] == pytest.approx(var[0], rel=0.1)
    assert (mixed.volatility().value / normal.volatility().value).mean() == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.slow
def test_the_mixture_recovers_heavy_tails_with_zeros_and_the_normal_does_not():
    truth, days = TRUTH | {"nu": 4.0}, 2000
    returns = pr.simulate(pr.SV("t", mean="zero"), truth, days + 300, seed=1)
    returns[np.random.default_rng(0).random(len(returns)) < 0.1] = 0
    mixed, normal = (quick(pr.SV(errors), returns[:days]) for errors in ("dpm", "normal"))
    for name in ("phi", "sigma"):
        distance = [
            abs(fit.draws()[name].mean() - truth[name]) / fit.draws()[name].std()
            for fit in (mixed, normal)
        ]
        assert distance[0] < 2 < 5 < distance[1]
    assert mixed.draws()["W"].mean() == pytest.approx(0.1, abs=0.02)

    # The truth knows the parameters, and that zeros are no news. A tenth of its mass is at zero.
    oracle = pr.fix(pr.SV("t", mean="zero"), returns.replace(0, np.nan), truth)
    true = [f.law.predictive_quantile(0.01 / 0.9) for _, f in oracle.forecasts(days)][:200:10]
    errors = []
    for fit in mixed, normal:
        laws = [f.law for _, f in fit.update(returns[days:]).forecasts(days, 100)][:200:10]
        errors.append(
            np.abs(np.log([law.predictive_quantile(0.01) for law in laws] / np.array(true)))
        )
    assert errors[0].mean() < 0.07 < 0.15 < errors[1].mean()


@pytest.fixture(scope="module")
def messy(sp500):
    returns = sp500.iloc[-330:].round(1)
    returns.iloc[50:60] = np.nan
    return returns


@pytest.fixture(
    scope="module",
    params=[pr.SV("t", True, pr.ARMA(1, 0)), pytest.param(pr.SV("dpm"), marks=pytest.mark.slow)],
    ids=repr,
)
def fit(request, messy):
    return quick(request.param, messy[:300], draws=400)


def test_the_sampled_path_and_the_filter_agree(fit, messy):
    """Two independent routes to the last state, and to the whole path."""
    updated = fit.update(pd.Series([np.nan], messy.index[[300]]))
    ratio = updated.volatility().value.iloc[:-1] / fit.volatility().value
    assert np.abs(np.log(ratio)).mean() < 0.025
    draws = {name: values for name, values in fit.draws(100).items() if name != "h_last"}
    filtered = next(fit.model.predict(draws, fit.sample, 300)).predictive_quantile(0.01)
    assert pr.value_at_risk(fit.forecast()).value == pytest.approx(filtered, rel=0.06)


def test_an_update_filters_and_never_looks_ahead(fit, messy):
    longer, date = fit.update(messy[300:]), messy.index[310]
    var = pr.value_at_risk(fit.update(messy[300:310]).forecast(draws=200))
    at = pr.value_at_risk(longer.forecast(at=date, draws=200))
    np.testing.assert_allclose(at.draws, var.draws, rtol=1e-12)
    terms = fit.model.pointwise(longer.draws(200), longer.sample)
    for day, (date, forecast) in enumerate(longer.forecasts(301, 200), 301):
        score = np.exp(forecast.law.log_score(messy[date], 0.05)).mean()
        assert score == pytest.approx(np.exp(terms[:, day]).mean(), rel=0.1)


def test_a_saved_fit_forecasts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    for horizon in (1, 5):
        forecasts = [f.forecast(horizon, draws=20, paths=500) for f in (fit, loaded)]
        assert len({pr.expected_shortfall(forecast).value for forecast in forecasts}) == 1
    assert loaded.simulate(seed=1).equals(fit.simulate(seed=1))


def test_the_seed_decides_and_units_scale(fit, messy):
    one, two = (quick(fit.model, messy, draws=5, tune=10, cores=cores) for cores in (1, 2))
    assert one.posterior.draws.equals(two.posterior.draws)
    decimal = quick(fit.model, messy[:300] / 100, draws=400)
    var = [pr.value_at_risk(f.forecast()).value for f in (fit, decimal)]
    assert var[0] == pytest.approx(100 * var[1], rel=0.06)


def test_a_path_too_large_to_keep_is_drawn_afresh(messy, monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_STATES", 1000)
    fit = quick(pr.SV(), messy, draws=20)
    assert "h" not in fit.draws()
    assert fit.volatility().draws.shape == (2, 20, len(messy))


def test_chains_go_on_when_they_fail_at_default_settings(messy, monkeypatch):
    monkeypatch.setattr(sampler, "_DRAWS", 21)
    with pytest.warns(pr.ConvergenceWarning):
        fit = pr.fit(pr.SV(), messy, seed=1)
    assert fit.posterior.draws.attrs["thin"] == 16
    assert fit.posterior.draws["h"].shape == (4, 21, len(messy))


@pytest.mark.slow
def test_a_truncation_that_is_felt_warns(messy):
    with pytest.warns(pr.ConvergenceWarning, match="truncation=6"):
        pr.fit(pr.SV("dpm", truncation=3), messy, draws=20, tune=20, seed=1)
