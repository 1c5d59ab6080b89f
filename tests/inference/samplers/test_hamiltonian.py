from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import special

from posterisk.inference.draws.posterior import Posterior, dataset
from posterisk.inference.fitting import checked_settings
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.hamiltonian import sample_split
from posterisk.inference.samplers.whitening import Whitening
from posterisk.models.definition import Definition, SamplerDefaults
from posterisk.models.observations import Observations

SHAPES = np.array([2.0, 5.0, 20.0])


@dataclass(frozen=True)
class Gammas(Definition):
    """Three gamma variables, which PyMC samples as their logarithms."""

    def data(self, sample):
        return {"shapes": SHAPES}

    def define(self, prior, data):
        prior("x", pm.Gamma, data["shapes"], 1, dims={"k": 3}, lower=0, start=1)


@pytest.mark.parametrize("warped", [False, True])
def test_split_hmc_samples_a_skewed_law_from_a_wrong_approximation(warped):
    def finish(free, statistics):
        return Posterior(dataset({"x": (("k",), free)}), statistics, ("x",))

    density = Density(Gammas(), Observations.empty(["returns"]), returns=None)
    rough, rng = Whitening(np.log(SHAPES) + 0.3, 0.5 * np.eye(3)), np.random.default_rng(0)
    starts, settings = rough.to_free(rng.normal(size=(4, 3))), checked_settings(0, 25_000)
    defaults = SamplerDefaults(tune=100, target_accept=0.8, regular=warped)
    posterior = sample_split(density, rough, starts, defaults, settings, rng, finish, 1)
    x, variance = posterior.flat["x"], special.polygamma(1, SHAPES)
    assert posterior.diagnostics().ok
    lp = posterior.stats["lp"].to_numpy().ravel()  # the model's own, whatever the coordinates
    np.testing.assert_allclose(lp, (SHAPES * x - np.exp(x) - special.gammaln(SHAPES)).sum(axis=1))
    assert (np.abs(x.mean(axis=0) - special.digamma(SHAPES)) < 0.06 * np.sqrt(variance)).all()
    np.testing.assert_allclose(x.var(axis=0), variance, rtol=0.1)
