from decimal import Decimal, localcontext
from math import comb

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri
from statsmodels.distributions.copula import api as peer

from posterisk.models.copula import student_quantile
from posterisk.models.copula.base import SHARED_NORMALS
from posterisk.models.copula.clayton import Clayton
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.frank import Frank
from posterisk.models.copula.gumbel import Gumbel
from posterisk.models.parameters import Declare

CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
PEERS = {Clayton: peer.ClaytonCopula, Gumbel: peer.GumbelCopula, Frank: peer.FrankCopula}
MODERATE = [(Clayton, 1.7), (Gumbel, 1.8), (Frank, 4.5)]
EXTREME = [
    [1e-300] * 10,
    [1e-12] * 10,
    [1 - 1e-12] * 10,
    [1e-12, 1 - 1e-12] * 5,
    [1e-200] + [0.5] * 8 + [1 - 1e-15],
    np.linspace(0.05, 0.95, 10),
]


def one(family, theta, count=2, survival=False):
    return family(np.array([theta], dtype=float), count, survival)


def simulate(copula, paths=40_000):
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((copula.dimension + SHARED_NORMALS, paths))
    return copula.scores(0, normals, rng.normal(size=copula.dimension))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(("family", "theta"), MODERATE)
def test_archimedean_copulas_agree_with_statsmodels(family, theta, count):
    u = np.random.default_rng(1).uniform(0.01, 0.99, (50, count))
    theirs = PEERS[family](theta, count)
    assert one(family, theta, count).logpdf(ndtri(u.T)) == pytest.approx(theirs.logpdf(u))
    assert one(family, theta, count).cdf(u.T) == pytest.approx(theirs.cdf(u))
    flipped = one(family, theta, count, survival=True)
    assert flipped.logpdf(ndtri(u.T)) == pytest.approx(theirs.logpdf(1 - u))


@pytest.mark.parametrize("nu", [None, 4.5])
def test_elliptical_copulas_agree_with_statsmodels(nu):
    u = np.random.default_rng(1).uniform(0.001, 0.999, (50, 3))
    theirs = peer.StudentTCopula(CORRELATION, nu, 3) if nu else peer.GaussianCopula(CORRELATION, 3)
    ours = EllipticalCopula(np.tile(CORRELATION, (50, 1, 1)), nu and np.full(50, nu))
    assert ours.logpdf(ndtri(u.T)) == pytest.approx(theirs.logpdf(u))


def exact_log_density(family, theta, u):
    """Differentiate the generator numerically, with enough digits to lose."""
    with localcontext(prec=450):
        theta, u, unit = Decimal(theta), [Decimal(x) for x in u], Decimal(1)
        p = 1 - (-theta).exp()
        generator, inverse = {
            Clayton: (lambda t: (1 + t) ** (-1 / theta), lambda v: v**-theta - 1),
            Gumbel: (lambda t: (-(t ** (1 / theta))).exp(), lambda v: (-v.ln()) ** theta),
            Frank: (
                lambda t: -(1 - p * (-t).exp()).ln() / theta,
                lambda v: -((1 - (-theta * v).exp()) / p).ln(),
            ),
        }[family]
        small, d = unit.scaleb(-30), len(u)
        at = {v: inverse(v) for v in set(u)}
        slopes = {v: ((inverse(v * (1 - small)) - at[v]) / (v * small)).ln() for v in at}
        t = sum(at[v] for v in u)
        step = t * unit.scaleb(-15)
        difference = sum((-1) ** k * comb(d, k) * generator(t + k * step) for k in range(d + 1))
        return float(difference.ln() - d * step.ln() + sum(slopes[v] for v in u))


@pytest.mark.parametrize(
    ("family", "theta"), [(Clayton, 0.01), (Clayton, 8), (Gumbel, 1.01), (Gumbel, 6), (Frank, 20)]
)
def test_densities_are_accurate_in_ten_dimensions_at_extreme_arguments(family, theta):
    for u in EXTREME:
        if family is Frank and min(u) < 1e-100:  # beyond the digits of the check, and flat there
            expected = exact_log_density(family, theta, np.maximum(u, 1e-15))
        else:
            expected = exact_log_density(family, theta, u)
        found = one(family, theta, 10).logpdf(ndtri(u)[:, None])[0]
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("nu", [None, 2.5, 30.0])
def test_elliptical_densities_in_ten_dimensions_at_extreme_arguments(nu):
    correlation = 0.6 + 0.4 * np.eye(10)
    copula = EllipticalCopula(correlation[None], nu and np.array([nu]))
    joint = stats.multivariate_t(shape=correlation, df=nu or np.inf)
    margin = stats.t(nu) if nu else stats.norm()
    for u in EXTREME:
        found = copula.logpdf(ndtri(u)[:, None])[0]
        assert np.isfinite(found)
        if min(u) > 1e-100:  # SciPy's t quantile gives out beyond
            x = margin.ppf(u)
            assert found == pytest.approx(joint.logpdf(x) - margin.logpdf(x).sum(), rel=1e-8)


@pytest.mark.parametrize("family", [Clayton, Gumbel, Frank])
@pytest.mark.parametrize("count", [2, 60])
def test_densities_are_finite_over_the_whole_range(family, count):
    theta = family.define(Declare(lambda parameter: parameter), pair=count == 2)
    scores = np.random.default_rng(2).choice([-37, -8, 0, 8, 37], (count, 200)).astype(float)
    scores[:, :2] = [-37, 37]
    for value in (theta.lower, theta.lower + 1e-9, theta.start, theta.upper):
        assert np.isfinite(one(family, value, count).logpdf(scores)).all()


@pytest.mark.parametrize(("family", "theta"), [(Clayton, 0), (Gumbel, 1), (Frank, 0)])
def test_independence(family, theta):
    copula = one(family, theta, 3)
    assert copula.logpdf(np.array([[-2.0], [0.3], [1.5]])) == pytest.approx(0, abs=1e-6)
    assert copula.cdf([0.2, 0.5, 0.7]) == pytest.approx(0.07)
    assert copula.kendall_tau() == 0
    assert np.cov(simulate(copula)) == pytest.approx(np.eye(3), abs=0.025)


@pytest.mark.parametrize(
    "copula",
    [
        *(one(family, theta, 10) for family, theta in MODERATE),
        *(one(family, theta, 3) for family, theta in [(Clayton, 60), (Gumbel, 30), (Frank, 150)]),
        one(Clayton, 0.4, survival=True),
        one(Gumbel, 1.2, survival=True),
        one(Frank, -3),
        EllipticalCopula(CORRELATION[None]),
        EllipticalCopula(CORRELATION[None], np.array([3.0])),
    ],
)
def test_samples_have_uniform_margins_and_the_right_tau(copula):
    scores = simulate(copula)
    tau = stats.kendalltau(scores[0], scores[-1]).statistic
    expected = copula.select([0, copula.dimension - 1]).kendall_tau()[0]
    assert tau == pytest.approx(expected, abs=0.012 * (1 - expected**2))
    assert max(stats.kstest(row, ndtr).statistic for row in scores) < 0.01


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(("family", "theta"), MODERATE)
def test_boxes_hold_their_share_of_a_sample(family, theta, survival):
    copula = one(family, theta, 3, survival)
    u = ndtr(simulate(copula, 200_000)).T
    for lower, upper in [([0, 0, 0], [0.05] * 3), ([0.2, 0, 0.6], [0.8, 0.7, 1])]:
        share = ((u > lower) & (u <= upper)).all(axis=1).mean()
        assert copula.box(lower, upper) == pytest.approx(share, abs=4 * np.sqrt(share / len(u)))


@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(("family", "theta"), [*MODERATE, (Frank, -3), (Gumbel, 1)])
def test_conditionals_are_slopes_of_the_distribution_function(family, theta, survival):
    copula, u, step = (
        one(family, theta, 2, survival),
        np.array([[1e-3], [0.05], [0.5], [0.9]]),
        1e-6,
    )
    for given in (0.01, 0.5, 0.97):
        slope = (copula.cdf([u, given + step]) - copula.cdf([u, given - step])) / (2 * step)
        conditional = copula.conditional(u, given)
        assert conditional == pytest.approx(slope, abs=1e-7)
        assert copula.conditional_quantile(conditional, given) == pytest.approx(u, rel=1e-7)
    assert copula.generator(copula.inverse(u)) == pytest.approx(u)


def test_negative_frank_is_the_positive_one_turned_over():
    scores = np.random.default_rng(3).normal(0, 2, (2, 50))
    expected = one(Frank, 7).logpdf(scores * [[1], [-1]])
    assert one(Frank, -7).logpdf(scores) == pytest.approx(expected)


@pytest.mark.parametrize("nu", [2.0, 2.3, 4.0, 7.7, 45.0, 5000.0])
def test_the_tabulated_t_quantile(nu):
    scores = np.linspace(-37, 37, 2000)
    x, slope = np.empty((2, len(scores)))
    student_quantile.quantiles(student_quantile.coefficients(), nu, scores, x, slope)
    assert x == pytest.approx(student_quantile.t_quantile(scores, nu), rel=1e-10)
    near = (scores < 0) & (scores > -20)
    assert stats.t.cdf(x[near], nu) == pytest.approx(ndtr(scores[near]), rel=1e-9, abs=0)
    above, below = (student_quantile.t_quantile(scores, nu * k) for k in (1.0001, 0.9999))
    assert slope == pytest.approx(np.log(above / below) / (0.0002 * nu), rel=1e-4, abs=1e-11)
