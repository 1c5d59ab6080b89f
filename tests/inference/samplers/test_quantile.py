"""The quantile sampler, against quadrature of the log density of its PyMC model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.samplers import density

ALPHA = 0.1
# The slope's prior, the same law by SciPy, and the range of the slope's grid.
PRIORS = {
    "default": (None, None, (-4, 6)),
    "Laplace": (pm.Laplace.dist(0, 0.3), stats.laplace(0, 0.3), (-4, 6)),
    "Weibull": (pm.Weibull.dist(2, 0.6), stats.weibull_min(2, scale=0.6), (0.001, 3)),
}


@pytest.mark.parametrize(("prior", "law", "slopes"), PRIORS.values(), ids=PRIORS)
def test_the_draws_follow_the_log_density_of_the_pymc_model(prior, law, slopes):
    """On a short sample, whose posterior is far from normal."""
    rng = np.random.default_rng(0)
    x = pd.Series(rng.normal(size=40), name="firm")
    y = 0.7 * x + 2 * rng.normal(size=40)
    model = pr.QuantileRegression(ALPHA, priors={"coef": prior} if law else None)
    fit = pr.fit(model, y, exog=x, draws=5000, seed=2)
    assert fit.diagnostics.sampler == ("NUTS (nutpie)" if slopes[0] > 0 else "split HMC")

    grid = np.meshgrid(np.linspace(-9, 1, 251), np.linspace(*slopes, 251), indexing="ij")
    residuals = y.to_numpy() - grid[0][..., None] - grid[1][..., None] * x.to_numpy()
    loss = (residuals * (ALPHA - (residuals < 0))).sum(axis=-1)
    reach = y.std(ddof=0) * (1 + abs(x.mean()) / x.std(ddof=0)) + abs(y.mean())
    log_density = (
        stats.norm(0, 100 * reach).logpdf(grid[0])
        + (law or stats.norm(0, 100 * y.std() / x.std())).logpdf(grid[1])
        - loss / fit.posterior.draws.attrs["working_scale"]
    )

    # The grid holds the model's log density, up to a constant.
    built, nodes = model.build(y, exog=x), tuple(rng.integers(251, size=(2, 20)))
    logp = built.compile_logp(jacobian=False, mode="FAST_COMPILE")
    name = built.rvs_to_values[built["coef"]].name
    theirs = [
        logp({"intercept": a, name: np.array([np.log(b) if name != "coef" else b])})
        for a, b in zip(grid[0][nodes], grid[1][nodes], strict=True)
    ]
    assert np.ptp(theirs - log_density[nodes]) < 1e-6

    mass, working = np.exp(log_density - log_density.max()), fit.posterior.draws["working"]
    for draws, axis in zip(np.moveaxis(working.to_numpy(), -1, 0), grid, strict=True):
        mean = np.average(axis, weights=mass)
        for power in (1, 2):
            values, exact = (
                (draws - mean) ** power,
                np.average((axis - mean) ** power, weights=mass),
            )
            assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(
                az.ess(values, method="mean")
            )


@pytest.mark.parametrize("name", ["Laplace", "Weibull"])
def test_it_converges_under_a_users_prior_on_a_long_sample(name, sp500):
    """The posterior is then narrow, and its mode lies on a kink of the likelihood."""
    model = pr.QuantileRegression(ALPHA, priors={"coef": PRIORS[name][0]})
    fit = pr.fit(model, sp500, exog=-sp500.abs().shift(fill_value=0).rename("firm"), seed=1)
    assert fit.diagnostics.ok
    assert fit.posterior.stats["n_steps"].mean() < 10


def test_regressions_on_other_series_and_at_other_levels_share_one_graph(sp500, monkeypatch):
    x = pd.DataFrame({"A": sp500.shift(1, fill_value=0), "B": sp500.shift(2, fill_value=0)})
    pr.fit(pr.QuantileRegression(ALPHA, "A"), sp500, exog=x, seed=1)
    monkeypatch.setattr(density, "_Compiled", None)
    assert pr.fit(pr.QuantileRegression(0.05, "B"), sp500, exog=x, seed=1).diagnostics.ok
