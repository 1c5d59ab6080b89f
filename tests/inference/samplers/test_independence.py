"""The independence sampler, on a law whose quantiles are known and under Geweke's test."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from posterisk.inference._compat import arviz
from posterisk.inference.draws.posterior import Posterior, Settings, dataset
from posterisk.inference.samplers import independence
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


CHAINS, ROUNDS, LIMIT = 8000, 10, 4.0


def log_joint(points, data):
    """The funnel's x and y are the prior, and each chain has a datum that is normal around y."""
    x, y = points.T
    observed = np.resize(data, len(points))
    return 3.5 * x - np.exp(x) * (1 + y**2 / 2) - (observed - y) ** 2 / 2


def geweke_scores():
    """Draw the data given the state, and the state given the data, in turn. The prior must stay.

    Gives the distance of several means from those under the prior, in standard errors. The chains
    are independent, so those errors need no estimate of autocorrelation.
    """
    rng = np.random.default_rng(0)
    x = np.log(rng.gamma(3, size=CHAINS))
    state = np.column_stack([x, rng.normal(size=CHAINS) * np.exp(-x / 2)])
    # A proposal that fits badly, so that much rests on the acceptance rule.
    pilot = rng.normal([0.5, 0.3], [0.5, 1.0], (300, 2))
    proposal = independence._fitted(pilot, np.zeros(300), rng)
    for _ in range(ROUNDS):
        data = rng.normal(state[:, 1])
        points = independence._Points(partial(log_joint, data=data), 2)
        points.x = state
        points.values = log_joint(state, data)
        visited, offered = independence._run_chains(points, np.arange(CHAINS), proposal, 2, rng)
        state = points.x[visited[-1]]
    assert (visited == offered).mean() > 0.2, (
        "the chains move too seldom for the test to have power"
    )
    x, y = state.T
    scores = np.array([stats.norm.ppf(stats.loggamma(3).cdf(x)), y * np.exp(x / 2), data - y])
    terms = np.vstack([scores, scores**2 - 1, scores * np.roll(scores, 1, axis=0)])
    return terms.mean(axis=1) / terms.std(axis=1) * np.sqrt(CHAINS)


def test_the_chain_keeps_the_joint_law():
    assert np.abs(geweke_scores()).max() < LIMIT


def test_the_test_fails_when_the_proposals_density_is_a_tenth_off(monkeypatch):
    sound = independence._Mixture.logpdf
    monkeypatch.setattr(independence._Mixture, "logpdf", lambda self, x: 0.9 * sound(self, x))
    assert np.abs(geweke_scores()).max() > LIMIT
