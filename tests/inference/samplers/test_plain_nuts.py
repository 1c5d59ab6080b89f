"""Asking for NUTS bypasses every accelerator, and gives the posterior that the accelerator does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.fitting import checked_settings, fit_sample
from posterisk.inference.samplers import run_sampler
from posterisk.inference.samplers.nuts.sampler import NAME as NUTS
from posterisk.inference.samplers.two_stage.sampler import run_beside
from posterisk.models.observations import Inputs

BOTH_STAGES = f"{NUTS} for the margins, then {NUTS} for the dependence"


def both_ways(model, sample, **options):
    """The posterior by the accelerators, and by NUTS."""
    settings = replace(checked_settings(1), **options)
    return [
        fit_sample(model, sample, replace(settings, sampler=sampler)).posterior
        for sampler in ("auto", "nuts")
    ]


def assert_same_means(first, second, names):
    for name in names:
        draws = [each.draws[name].squeeze().to_numpy() for each in (first, second)]
        errors = [np.asarray(arviz().mcse(each)).item() for each in draws]
        assert abs(draws[0].mean() - draws[1].mean()) < 4 * np.hypot(*errors), name


def test_a_quantile_regression_keeps_its_correction(sp500):
    model = pr.QuantileRegression(0.1)
    exog = pd.DataFrame({"yesterday": sp500.shift(fill_value=0)})
    fast, plain = both_ways(model, model.checked_sample(Inputs(sp500, exog)))
    assert fast.draws.attrs["sampler"] == "split HMC"
    assert plain.draws.attrs["sampler"] == NUTS
    assert_same_means(fast, plain, ["intercept", "coef"])
    # The corrected covariance is the square of the sampled one, so twice as uncertain.
    sizes = [each.convergence["ess_tail"].min() for each in (fast, plain)]
    error = np.sqrt(2 / sizes[0] + 2 / sizes[1])
    assert plain.flat["coef"].std() == pytest.approx(fast.flat["coef"].std(), rel=4 * error)


@pytest.mark.slow
def test_both_of_two_stages_take_nuts(stocks):
    model = pr.DCC()
    fast, plain = both_ways(model, model.checked_sample(stocks.iloc[-500:, :2]))
    assert "split HMC" in fast.draws.attrs["sampler"]
    assert plain.draws.attrs["sampler"] == BOTH_STAGES
    assert_same_means(fast, plain, ["a", "b", "nu"])


def test_a_pair_takes_nuts_even_where_it_is_one_of_many(stocks):
    model = pr.DCC()
    sample = model.checked_sample(stocks.iloc[-300:, :2])
    settings = replace(checked_settings(1, 50, 50, 2), quick=True, sampler="nuts")
    system = run_sampler("nuts", model.margin_models(sample)[0], sample.column(0), settings)
    assert run_beside(system, model, sample, settings).draws.attrs["sampler"] == BOTH_STAGES


@pytest.mark.slow
def test_stochastic_volatility_is_sampled_with_its_path(sp500):
    model = pr.SV()
    fast, plain = both_ways(model, model.checked_sample(sp500.iloc[-200:] / 100), draws=500)
    assert plain.draws.attrs["sampler"] == NUTS
    assert set(plain.draws) == set(fast.draws)
    assert plain.draws["h"].dims == ("chain", "draw", "date")
    assert_same_means(fast, plain, ["mu", "level", "phi", "sigma", "h_last"])
