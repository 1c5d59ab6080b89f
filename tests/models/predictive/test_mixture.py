import numpy as np
import pytest
from scipy import integrate, optimize, stats

from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.location_scale import LocationScale
from posterisk.models.predictive.mixture import Mixture


def mixture(weights, means, scales, nu=None):
    """The law, from arrays by draw and component, and its cdf and density by SciPy."""
    weights, means, scales = (np.array(a, dtype=float) for a in (weights, means, scales))
    errors = Errors("normal") if nu is None else Errors("t", {"nu": np.full(len(weights), nu)})
    parts = [LocationScale(m, s, errors) for m, s in zip(means.T, scales.T, strict=True)]
    peer = stats.norm(means, scales)
    if nu is not None:
        peer = stats.t(nu, means, scales * np.sqrt(1 - 2 / nu))

    def averaged(function):
        return lambda x: (weights * function(np.asarray(x)[..., None])).sum(axis=-1)

    return Mixture(weights, parts), averaged(peer.cdf), averaged(peer.pdf)


def varied(nu=None, draws=200):
    rng = np.random.default_rng(0)
    means, scales = rng.normal(0, 2, (draws, 3)), np.exp(rng.normal(0, 1.5, (draws, 3)))
    return mixture(rng.dirichlet([0.3] * 3, draws), means, scales, nu)


@pytest.mark.parametrize("nu", [None, 2.5, 8])
@pytest.mark.parametrize("p", [1e-12, 1e-4, 0.01, 0.3, 0.5, 0.975, 1 - 1e-6])
def test_quantiles_invert_the_cdf(nu, p):
    law, cdf, _ = varied(nu)
    assert np.abs(cdf(law.quantile(p)) - p).max() < 1e-7 * min(p, 1 - p)
    pooled = optimize.brentq(lambda x: cdf(x).mean() - p, -1e8, 1e8, xtol=1e-13, maxiter=500)
    assert law.predictive_quantile(p) == pytest.approx(pooled, rel=1e-7)


def test_quantiles_broadcast_and_reach_infinity():
    law, cdf, _ = varied(5, draws=4)
    p = np.array([[0.0], [0.02], [0.7], [1.0]])
    quantiles = law.quantile(p)
    assert quantiles.shape == (4, 4)
    np.testing.assert_array_equal(quantiles[[0, 3]], [[-np.inf] * 4, [np.inf] * 4])
    np.testing.assert_allclose(cdf(quantiles[1:3]), np.broadcast_to(p[1:3], (2, 4)))


@pytest.mark.parametrize("p", [0.005, 0.0099, 0.01, 0.0101, 0.5])
def test_a_quantile_between_components_far_apart(p):
    law, cdf, _ = mixture([[0.01, 0.99], [0, 1]], [[-500, 0]] * 2, [[0.01, 1]] * 2)
    np.testing.assert_allclose(cdf(law.quantile(p)), p, rtol=1e-8)


def test_a_quantile_takes_few_evaluations(monkeypatch):
    calls, cdf = [], Mixture.cdf
    monkeypatch.setattr(Mixture, "cdf", lambda self, x: calls.append(x) or cdf(self, x))
    shares = np.linspace(0.001, 0.999, 100)
    law = mixture(np.c_[shares, 1 - shares], [[0.1, -0.3]] * 100, [[0.6, 1.8]] * 100, 8)[0]
    law.quantile(0.01)
    first = len(calls)
    law.quantile(0.01)
    assert len(calls) == first <= 7


@pytest.mark.parametrize("nu", [None, 6])
def test_density_and_moments_match_quadrature(nu):
    law, _, pdf = mixture([[0.8, 0.2]], [[0.3, -1]], [[0.7, 2]], nu)

    def moment(power, upper=np.inf):
        return integrate.quad(lambda x: x**power * pdf(x)[0], -np.inf, upper)[0]

    assert law.logpdf(-2.0) == pytest.approx(np.log(pdf(-2.0)))
    assert law.mean() == pytest.approx(moment(1))
    assert law.variance() == pytest.approx(moment(2) - moment(1) ** 2)
    assert law.partial_mean(-2.0) == pytest.approx(moment(1, -2))


def test_the_log_density_is_finite_far_out_and_ignores_a_component_without_weight():
    law = mixture([[1, 0]], [[0, 0]], [[1, 100]])[0]
    assert law.logpdf(-100.0) == pytest.approx(stats.norm.logpdf(-100))


def test_samples_follow_each_draws_law():
    law = varied(5, draws=3)[0]
    uniforms = law.cdf(law.sample(np.random.default_rng(0), 5000).T)
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 0.001
    np.testing.assert_allclose(law.take(np.array([2])).quantile(0.1), law.quantile(0.1)[2:])
