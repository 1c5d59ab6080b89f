"""Every joint law, through every operation, against brute force on a sample of its own.

The sample is tied to the density by importance sampling, so the two cannot be wrong together. Each
law has two draws that differ, and each tolerance is four standard errors.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.forecasting.limits import box_of
from posterisk.models.copula.clayton import Clayton
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.frank import Frank
from posterisk.models.copula.gumbel import Gumbel
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.copula.mgarch.law import MgarchLaw
from posterisk.models.copula.mgarch.shocks import Shocks
from posterisk.models.errors.laws import Errors
from posterisk.models.factor.law import FactorLaw
from posterisk.models.factor.tables import ErrorTables
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.boxes import Box
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.location_scale import LocationScale
from posterisk.models.predictive.mixing import mixing_of
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.paths import window
from posterisk.models.predictive.pooled import PooledJoint
from posterisk.models.predictive.zeros import JointWithZeros
from posterisk.models.standstills import Standstills

NAMES = ["A", "B", "C"]
WEIGHTS = np.array([0.5, 1.0, -0.4])
MEAN = np.array([[0.1, -0.2, 0.3], [-0.2, 0.1, 0.0]])
FIRST = np.array([[1, 0.9, 0.4], [0.9, 2.25, 0.6], [0.4, 0.6, 1.5]])
COVARIANCE = np.array([FIRST, 1.3 * FIRST[::-1, ::-1]])
NU = np.array([5.0, 9.0])
PATHS = 2**17  # of the brute force, under each draw
ALPHA = 0.1
SCENARIOS = {
    "value": {"A": (-1.2, -1.2)},
    "ranges": {"A": (-np.inf, -1.0), "C": (-1.5, 0.5)},
    "both": {"A": (-0.8, -0.8), "C": (0.2, np.inf)},
}


@dataclass(frozen=True)
class Outside(pr.JointLaw):
    """The least that a user can write: a logistic market, and two firms that load on it."""

    size = 2
    dimension = 3
    loadings = np.array([[1, 0.8, 0.3], [1, 0.4, 1.1]])

    def sample(self, rng, count):
        market = rng.logistic(0, 0.6, (2, count, 1))
        return market * self.loadings[:, None] + rng.normal(size=(2, count, 3)) * [0, 1, 1]

    def logpdf(self, x):
        news = (x - x[0] * self.loadings)[:, 1:]
        market = -x[0] / 0.6 - 2 * np.logaddexp(0, -x[0] / 0.6) - np.log(0.6)
        return market - (news**2).sum(axis=1) / 2 - np.log(2 * np.pi)


def elliptical(name, size=1.0):
    return NormalMixture.elliptical(MEAN, size * COVARIANCE, name, NU)


def nig():
    drift = np.array([[-0.5, -0.3, 0.4], [0.2, -0.6, -0.1]])
    return NormalMixture(MEAN - drift, drift, COVARIANCE, mixing_of("nig", 2, np.array([1.5, 3])))


def hyperbolic():
    """What a NIG law of four series becomes, given the last."""
    matrix = np.pad(COVARIANCE, [(0, 0), (0, 1), (0, 1)], constant_values=0.5)
    drift = np.pad(nig().drift, [(0, 0), (0, 1)])
    law = NormalMixture(-drift, drift, matrix, nig().mixing)
    box = Box(np.array([-np.inf] * 3 + [-0.5]), np.array([np.inf] * 3 + [-0.5]))
    return law.at(box, box.lower[3:])


def copula(dependence):
    skewed = Errors("skewt", {"nu": NU + 2, "skew": [0.8, 1.1]})
    margins = [elliptical("t").marginal(0), LocationScale(MEAN[:, 1], np.array([1.5, 1.2]), skewed)]
    return CopulaLaw((*margins, elliptical("normal").marginal(2)), dependence)


def mgarch():
    law = elliptical("t")
    shocks = Shocks.of([("t", {"nu": NU + 2})] * 3, Clayton(np.array([1.0, 0.5]), 3))
    return MgarchLaw(MEAN, np.sqrt(law.variance()), law.correlation(), shocks, np.arange(3))


def with_zeros(moving):
    """A and C tend to stand still on the same days."""
    chances = np.array([[[0.8, 0.1, 0.7], [0.05, 0.1, 0.1]]])
    standstills = Standstills(np.full((1, 1, 2), [0.3, 0.7]), chances, np.zeros(3, int))
    return JointWithZeros(moving, standstills.at_shares(np.tile([0.3, 0.1, 0.3], (2, 1))))


def regimes(crisis):
    return JointMixture(np.array([[0.85, 0.15], [0.6, 0.4]]), [elliptical("t", 0.5), crisis])


def factors(own):
    """Two factors. A is the first of them, but for a residual of the size `own`."""
    skewed = Errors("skewt", {"nu": NU + 2, "skew": [0.8, 1.1]})
    t = Errors("t", {"nu": NU + 1})
    errors = ErrorTables([skewed, t, Errors("normal"), skewed, t], 2)
    loadings = np.array([[[1, 0], [0.9, 0.6], [0.4, -0.5]], [[1, 0], [0.5, 0.3], [1.1, 0.8]]])
    scales = np.array([[1, 0.8], [1.2, 1]])
    residuals = np.array([[own, 1, 0.8], [own, 0.7, 1.1]])
    return FactorLaw(MEAN, loadings, scales, residuals, np.array([0.5, 0.2]), errors)


def pool():
    parts = [elliptical("t").take(np.array([0])), law_of("clayton").take(np.array([1]))]
    return PooledJoint(parts, np.arange(2))


LAWS = {
    "outside": Outside,
    "normal": lambda: elliptical("normal"),
    "t": lambda: elliptical("t"),
    "laplace": lambda: elliptical("laplace"),
    "nig": nig,
    "hyperbolic": hyperbolic,
    "gaussian copula": lambda: copula(EllipticalCopula(elliptical("t").correlation())),
    "t copula": lambda: copula(EllipticalCopula(elliptical("t").correlation(), NU - 2)),
    "clayton": lambda: copula(Clayton(np.array([1.5, 0.6]), 3)),
    "gumbel": lambda: copula(Gumbel(np.array([1.8, 1.3]), 3)),
    "frank": lambda: copula(Frank(np.array([4.0, 2.0]), 3)),
    "survival clayton": lambda: copula(Clayton(np.array([2.0, 1.0]), 3, survival=True)),
    "survival gumbel": lambda: copula(Gumbel(np.array([1.6, 2.0]), 3, survival=True)),
    "copula-MGARCH": mgarch,
    "regimes": lambda: regimes(elliptical("normal", 3)),
    "skewed regimes": lambda: regimes(nig()),
    "observed factor": lambda: factors(0),
    "latent factors": lambda: factors(0.6),
    "pool": pool,
    "zeros": lambda: with_zeros(elliptical("t")),
    "factors with zeros": lambda: with_zeros(factors(0.6)),
    "paths": lambda: SimulatedJoint(elliptical("t").sample(np.random.default_rng(2), 2 * PATHS)),
}


@cache
def law_of(kind):
    return LAWS[kind]()


@pytest.fixture(scope="module", params=LAWS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def forecast(kind):
    return pr.Forecast(law_of(kind), NAMES)


@pytest.fixture(scope="module")
def paths(forecast):
    return forecast.law.sample(np.random.default_rng(1), PATHS)


@pytest.fixture(scope="module")
def moving(forecast, paths):
    """The paths of the law that the systemic measures take, on which no price stands still."""
    law = forecast.law.without_zeros()
    return paths if law is forecast.law else law.sample(np.random.default_rng(1), PATHS)


def by_draw(estimate):
    return estimate.draws.to_numpy()[0]


def assert_mean(found, sample, ours=np.inf):
    """Our own simulation is allowed half the sample's variance, and that of `ours` paths too."""
    error = sample.std(axis=0) * np.sqrt(1.5 / len(sample) + 1 / ours)
    np.testing.assert_array_less(np.abs(found - sample.mean(axis=0)), 4 * error + 1e-6)


def assert_quantile(found, sample, alpha, ours=np.inf):
    room = 4 * np.sqrt(alpha * (1 - alpha) * (1.5 / len(sample) + 1 / ours))
    assert np.mean(sample < found) - room < alpha < np.mean(sample <= found) + room


def test_the_density_is_that_of_the_sample(kind, forecast, paths):
    law = forecast.law
    if kind == "paths":
        with pytest.raises(pr.InputError, match="no density"):
            forecast.pdf([0, 0, 0])
        return
    proposal = stats.multivariate_t(shape=2 * FIRST, df=3, seed=0)
    points = proposal.rvs(4000)
    densities = law.log_densities(points[:, None])
    np.testing.assert_allclose(densities[:3], [law.logpdf(x) for x in points[:3]], rtol=1e-6)
    np.testing.assert_allclose(law.log_densities(points[None, :2])[0], np.diag(densities[:2]))
    for own, log_density in zip(paths, densities.T, strict=True):
        weights = np.exp(log_density - proposal.logpdf(points))
        for corner in ([0, 0, 0], [-1, 1, np.inf], [np.inf] * 3):
            share = np.mean((own < corner).all(axis=1) & own.all(axis=1))
            assert_mean(share, weights * (points < corner).all(axis=1))


def test_moments_and_parts(forecast, paths):
    law = forecast.law
    for mean, covariance, own in zip(law.mean(), law.covariance(), paths, strict=True):
        assert_mean(mean, own)
        assert_mean(covariance, (own - mean)[:, :, None] * (own - mean)[:, None])
        assert_mean(np.diag(covariance), (own - mean) ** 2)
    part = law.take(np.array([1])).select([2, 0]).sample(np.random.default_rng(3), 4096)[0]
    assert_mean(law.mean()[1, [2, 0]], part)
    assert_mean(law.variance()[1, [2, 0]], (part - part.mean(axis=0)) ** 2)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_var_and_es(forecast, paths, tail):
    sign = 1 if tail == "lower" else -1
    for weights in (WEIGHTS, None):
        sums = sign * (paths[..., 1] if weights is None else paths @ weights)
        own = forecast.series("B") if weights is None else forecast
        var = pr.value_at_risk(own, ALPHA, weights, tail)
        es = pr.expected_shortfall(own, ALPHA, weights, tail)
        figures = zip([var.value, *by_draw(var)], [es.value, *by_draw(es)], strict=True)
        for (quantile, mean), sample in zip(figures, [sums.ravel(), *sums], strict=True):
            assert_quantile(sign * quantile, sample, ALPHA)
            excess = np.minimum(sample - sign * quantile, 0) / ALPHA
            assert_mean(sign * (mean - quantile), excess)


def test_component_es(forecast, paths):
    parts = pr.component_es(forecast, ALPHA, WEIGHTS)
    whole = pr.expected_shortfall(forecast, ALPHA, WEIGHTS)
    assert parts.value.sum() == pytest.approx(whole.value, rel=1e-6)
    np.testing.assert_allclose(parts.draws.sum("series"), whole.draws, rtol=1e-6)
    for found, own in zip([parts.value, *by_draw(parts)], [np.vstack(paths), *paths], strict=True):
        sums = own @ WEIGHTS
        assert_mean(found, WEIGHTS * own[sums <= np.quantile(sums, ALPHA)], ALPHA * PATHS)


def test_covar_at_the_var_and_the_median(forecast, moving):
    level = by_draw(pr.covar(forecast, "A", ALPHA))
    median = level - by_draw(pr.delta_covar(forecast, "A", ALPHA))
    for rank, found in [(ALPHA, level), (0.5, median)]:
        for quantiles, own in zip(found, moving, strict=True):
            for quantile, member in zip(quantiles, own.T[1:], strict=True):
                low, high = np.quantile(member, [rank - 0.015, rank + 0.015])
                assert_quantile(quantile, own[(low < member) & (member < high), 0], ALPHA)


def test_covar_of_groups_and_shapley_values(forecast, moving):
    shares = pr.shapley(forecast, "A", ALPHA)
    distress = by_draw(pr.shapley(forecast, "A", ALPHA, of="level").coalitions)
    normal = distress - by_draw(shares.coalitions)
    for d, own in enumerate(moving):
        fallen = own <= np.quantile(own, ALPHA, axis=0)
        calm = np.abs(own - own.mean(axis=0)) <= own.std(axis=0)
        for g, group in enumerate([[1], [2], [1, 2]]):
            assert_quantile(distress[d, g], own[fallen[:, group].all(axis=1), 0], ALPHA)
            assert_quantile(normal[d, g], own[calm[:, group].all(axis=1), 0], ALPHA)
    np.testing.assert_allclose(by_draw(shares).sum(axis=1), (distress - normal)[:, 2])


def test_mes_and_lrmes(forecast, moving):
    mes = by_draw(pr.mes(forecast, "A", ALPHA))
    lrmes = by_draw(pr.lrmes(forecast, "A", np.expm1(-0.015), "percent"))
    for d, own in enumerate(moving):
        assert_mean(mes[d], own[own[:, 0] <= np.quantile(own[:, 0], ALPHA), 1:])
        assert_mean(lrmes[d], -np.expm1(own[own[:, 0] <= -1.5, 1:] / 100))


def test_dependence(forecast, moving):
    law = forecast.law.without_zeros()
    tau = by_draw(pr.kendall_tau(forecast, "A", "C"))
    lower = pr.tail_dependence(forecast, "A", "C")
    assert any("1% tail" in note for note in lower.notes) != law.has_copula
    for d, own in enumerate(moving[..., ::2]):
        assert_mean(tau[d], np.sign(own[::2] - own[1::2]).prod(axis=1))
        far = own <= np.quantile(own, 0.01, axis=0)
        both = far[far[:, 0], 1]
        if law.has_copula:  # the limit is approached from above
            assert 0 <= by_draw(lower)[d] < both.mean() + 4 * stats.sem(both)
        else:
            assert_mean(by_draw(lower)[d], both)


def rejection(paths, box):
    """The paths within a box's ranges and near its values, and the volume that counts as near."""
    reach = 0.06 * (box.lower == box.upper)
    inside = ((box.lower - reach <= paths) & (paths <= box.upper + reach)).all(axis=1)
    return inside, 0.12 ** len(box.pinned)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_draw_is_conditioned_as_by_rejection_sampling(forecast, paths, scenario):
    box = box_of(SCENARIOS[scenario], NAMES)
    log_evidence, under = forecast.law.given(box, np.random.default_rng(0))
    law, count = under(np.arange(2), 4096)
    assert count > 1000
    for d, own in enumerate(paths):
        inside, volume = rejection(own, box)
        if forecast.law.own_paths and scenario == "value":  # paths give a window's mean density
            low, high = window(forecast.law.returns[..., 0], box.lower[0])
            near = (low <= own[:, 0]) & (own[:, 0] <= high)
            assert_mean(np.exp(log_evidence[d]) * (high - low), near)
        else:
            assert_mean(np.exp(log_evidence[d]) * volume, inside)
        kept = own[inside][:, box.free]
        assert_mean(law.mean()[d], kept, count)
        weights = WEIGHTS[box.free]
        assert_quantile(law.portfolio(weights).quantile(ALPHA)[d], kept @ weights, ALPHA, count)


def test_the_measures_work_under_a_scenario(forecast, paths):
    last = pr.Forecast(forecast.law.take(np.array([1])), NAMES)
    given = last.given({"A": -1.2}, paths=4096)
    assert_mean(given.scenario.probability.value, paths[1, :, 0] <= -1.2)
    kept = paths[1, rejection(paths[1], box_of(SCENARIOS["value"], NAMES))[0]]
    sums = kept @ WEIGHTS
    assert_quantile(pr.value_at_risk(given, ALPHA, WEIGHTS).value, sums, ALPHA, 2000)
    parts = pr.component_es(given, ALPHA, WEIGHTS).value
    assert parts.sum() == pytest.approx(pr.expected_shortfall(given, ALPHA, WEIGHTS).value, 1e-5)
    assert parts["A"] == pytest.approx(-1.2 * WEIGHTS[0])
    if given.moving() is given:
        fallen = kept[kept[:, 1] <= np.quantile(kept[:, 1], 0.3), 2]
        assert_mean(pr.mes(given, "B", 0.3).value["C"], fallen, 600)


def test_reverse_stress(kind, forecast, moving):
    found = by_draw(pr.reverse_stress(forecast, WEIGHTS, 3.0))
    np.testing.assert_allclose(found @ WEIGHTS, -3.0)
    if kind == "paths":  # they give the mean, which is their elliptical law's mode
        near = 2 * PATHS * elliptical("t").portfolio(WEIGHTS).cdf(-3.0)[:, None]
        error = np.abs(found - elliptical("t").likeliest(WEIGHTS, -3.0))
        np.testing.assert_array_less(error, 4 * np.sqrt(2 * forecast.law.variance() / near))
        return
    law = forecast.law.without_zeros()
    if law.likeliest_is_mean:
        for mean, own in zip(found, moving, strict=True):
            assert_mean(mean, own[np.abs(own @ WEIGHTS + 3) < 0.1])
        return
    rng = np.random.default_rng(0)
    plane = np.linalg.svd(WEIGHTS[None])[2][1:]
    steps = rng.normal(size=(150, 2)) * np.geomspace(0.01, 4, 150)[:, None] @ plane
    for d, mode in enumerate(found):
        others = law.log_densities((mode + steps)[:, None])[:, d]
        assert others.max() < law.logpdf(mode)[d] + 1e-6


def test_an_outside_law_reaches_rare_events_by_importance_sampling():
    exact = elliptical("normal")

    class Opaque(pr.JointLaw):
        size = 2
        dimension = 3
        sample = staticmethod(exact.sample)
        logpdf = staticmethod(exact.logpdf)
        take = staticmethod(exact.take)  # for its fast density

    law = pr.Forecast(Opaque(), NAMES)
    # Over 8000 effective paths, a 0.5% normal quantile has a standard error of 0.055 sd.
    found = by_draw(pr.multi_covar(law, "A", ["B", "C"], 0.005))
    expected = by_draw(pr.multi_covar(pr.Forecast(exact, NAMES), "A", ["B", "C"], 0.005))
    np.testing.assert_allclose(found, expected, atol=4 * 0.055)
    expected = exact.tail_means(0, [1, 2], np.full(2, -6.0))
    found = by_draw(pr.mes(law, "A", threshold=-6))
    np.testing.assert_allclose(found, expected, atol=4 * 1.5 / np.sqrt(8000))


def test_an_outside_law_of_one_series_with_many_draws():
    scales = np.linspace(1, 2, 500)

    class Logistic(pr.Law):
        size = len(scales)

        def sample(self, rng, count):
            return rng.logistic(0, scales[:, None], (self.size, count))

        def logpdf(self, x):
            return stats.logistic.logpdf(x, 0, scales)

    forecast = pr.Forecast(Logistic(), ["A"])
    var = pr.value_at_risk(forecast, ALPHA)
    shares = stats.logistic.cdf(by_draw(var), 0, scales)
    np.testing.assert_allclose(shares, ALPHA, atol=5 * np.sqrt(ALPHA / 40_000))
    assert stats.logistic.cdf(var.value, 0, scales).mean() == pytest.approx(ALPHA, abs=1e-3)
    shortfall = (np.log(ALPHA) + (1 / ALPHA - 1) * np.log1p(-ALPHA)) * scales[::5]
    found = pr.expected_shortfall(forecast.thin(100), ALPHA)
    np.testing.assert_allclose(by_draw(found), shortfall, rtol=0.04)


def test_mistakes_in_an_outside_law_are_named():
    class Turned(Outside):
        def sample(self, rng, count):
            return super().sample(rng, count).swapaxes(0, 1)

    with pytest.raises(pr.InputError, match=r"Turned.sample must give .* shape \(2, "):
        pr.value_at_risk(pr.Forecast(Turned(), NAMES))
    with pytest.raises(pr.InputError, match="The law has 3 series"):
        pr.Forecast(Outside(), NAMES[:2])
    with pytest.raises(pr.InputError, match="holds a Law or a JointLaw"):
        pr.Forecast(stats.norm(), ["A"])
