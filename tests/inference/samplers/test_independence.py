"""The independence sampler, on a law whose quantiles are known."""

import numpy as np
import pytest
from scipy import stats

from posterisk.inference._compat import arviz
from posterisk.inference.posterior import Posterior, Settings, dataset
from posterisk.inference.samplers.independence import sample_independent
from posterisk.inference.samplers.whitening import Whitening


class Funnel:
    """exp(x) is gamma(3), and y is normal with that precision: so y·√3 is t(6). Also z > -1."""

    size = 3

    def __call__(self, point):
        x, y, z = point
        value = 3.5 * x - np.exp(x) * (1 + y**2 / 2) - z**2 / 2
        return (value if z > -1 else np.nan), None


@pytest.mark.parametrize("width", [0.3, 3.0])
def test_it_finds_the_quantiles_of_a_funnel_from_a_poor_start(width):
    def finish(free, statistics):
        draws = dataset({name: ((), free[..., k]) for k, name in enumerate("xyz")})
        return Posterior(draws, statistics, tuple("xyz"))

    shape, rng = Whitening(np.zeros(3), width * np.eye(3)), np.random.default_rng(0)
    found = sample_independent(Funnel(), shape, 2000, Settings(0), rng, finish, 0)
    assert found.diagnostics().ok
    laws = {
        "x": stats.loggamma(3),
        "y": stats.t(6, scale=3**-0.5),
        "z": stats.truncnorm(-1, np.inf),
    }
    for name, law in laws.items():
        for p in (0.02, 0.25, 0.5, 0.75, 0.98):
            below = 1.0 * (found.draws[name].to_numpy() < law.ppf(p))
            assert abs(below.mean() - p) < 4 * np.asarray(arviz().mcse(below)).item()
