"""The correlation kernels against a plain NumPy loop and finite differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from posterisk.models._numba.lanes import WIDTH
from posterisk.models.dcc.density import Radial, log_density
from posterisk.models.dcc.dynamics import _BESSEL, Dynamics
from posterisk.models.dcc.radial import LAWS
from posterisk.models.dcc.skewed import skewed_log_density
from posterisk.models.dcc.weights import Correlations, joint_falls

CCC, DCC = Dynamics(False), Dynamics()
ADCC, GDCC, AGDCC = Dynamics(True, True), Dynamics(True, False, True), Dynamics(True, True, True)
CDCC, CAGDCC = Dynamics(corrected=True), Dynamics(True, True, True, True)
NU = 6.5


def expected_falls(rho):
    rho = np.clip(rho, -1, 1)
    return (rho * (np.pi / 2 + np.arcsin(rho)) + np.sqrt(1 - rho**2)) / (2 * np.pi)


def unit(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def products(z, r):
    """zz' and nn', with the unseen normal given the seen."""
    seen, unseen = ~np.isnan(z), np.isnan(z)
    slopes = np.linalg.solve(r[np.ix_(seen, seen)], r[np.ix_(seen, unseen)]).T
    mean, covariance, falls_covariance = z.copy(), np.zeros_like(r), np.zeros_like(r)
    mean[unseen] = slopes @ z[seen]
    block = r[np.ix_(unseen, unseen)] - slopes @ r[np.ix_(seen, unseen)]
    falls, mu, sd = np.minimum(mean, 0), mean[unseen], np.sqrt(np.diag(block))
    if unseen.any():
        below, cut = stats.norm.cdf(-mu / sd), stats.truncnorm(-np.inf, -mu / sd, mu, sd)
        falls[unseen] = below * cut.mean()
        spread = np.sqrt(below * (cut.var() + cut.mean() ** 2) - falls[unseen] ** 2)
        link = (expected_falls(unit(block)) - expected_falls(0)) / (0.5 - expected_falls(0))
        covariance[np.ix_(unseen, unseen)] = block
        falls_covariance[np.ix_(unseen, unseen)] = link * np.outer(spread, spread)
    return np.outer(mean, mean) + covariance, np.outer(falls, falls) + falls_covariance


def plain_correlations(values, z):
    long_run = q = values["correlation"]
    weights = (np.full(z.shape[1], values.get(name, 0.0)) for name in "agb")
    a, g, b = (np.sqrt(np.outer(x, x)) for x in weights)
    matrices = [q]
    for row in z:
        news, falls = products(row, unit(q))
        if values["corrected"]:
            news, falls = (x * np.sqrt(np.outer(np.diag(q), np.diag(q))) for x in (news, falls))
        q = (1 - a - b) * long_run - g * expected_falls(long_run) + a * news + g * falls + b * q
        matrices.append(unit(q))
    return np.array(matrices)


def plain_density(law, z, r):
    seen = ~np.isnan(z)
    z, r = z[seen], r[np.ix_(seen, seen)]
    if not seen.any():
        return 0.0
    if law == "t":
        return stats.multivariate_t(shape=r * (NU - 2) / NU, df=NU).logpdf(z)
    centre = stats.multivariate_normal(cov=r).logpdf(0 * z)
    half = z @ np.linalg.solve(r, z) / 2
    if law == "normal":
        return centre - half
    mixed = integrate.quad(  # over the logarithm of W
        lambda x: np.exp(x * (1 - len(z) / 2) - half * np.exp(-x) - np.exp(x)), -25, 5, epsabs=0
    )
    return centre + np.log(mixed[0])


def case(dynamics, n, days, gaps, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(n, 2 * n)) + 0.5
    values = {"correlation": unit(loadings @ loadings.T)}
    for name in "a" * dynamics.dynamic + "g" * dynamics.asymmetric + "b" * dynamics.dynamic:
        typical = {"a": 0.06, "g": 0.08, "b": 0.7}[name]
        values[name] = typical * (rng.uniform(0.9, 1.1, n) if dynamics.generalized else 1.0)
    z = rng.multivariate_normal(np.zeros(n), values["correlation"], days)
    if gaps:
        z[rng.random(z.shape) < 0.15] = np.nan
        z[:5, 0] = z[10] = z[-1, -1] = np.nan
    draws = {name: np.array([value]) for name, value in values.items()}
    draws[dynamics.matrix_name] = dynamics.intercept(draws)[None]
    return values | {"corrected": dynamics.corrected}, draws, z


def arguments(dynamics, draws, law):
    weights = [np.ravel(draws.get(name, [])).astype(float) for name in "agb"]
    matrix, corrected = draws[dynamics.matrix_name][0], np.ones(int(dynamics.corrected))
    return Correlations(*weights, matrix, corrected), np.full(int(law == "t"), NU)


def evaluate(law, z, correlations, nu):
    """Each day's log density, and the gradients of their sum in the three arguments."""
    kind = Radial(LAWS.index(law), *map(int, _BESSEL))
    return log_density.compiled(z, correlations, nu, kind, np.empty(0), 0.0, 1)


CASES = [
    (CCC, "t", 3, 24),
    (DCC, "normal", 2, 21),
    (DCC, "t", 9, 21),
    (DCC, "laplace", 6, 17),
    (ADCC, "t", 4, 27),
    (GDCC, "normal", 8, 16),
    (AGDCC, "laplace", 5, 19),
    (AGDCC, "t", 19, 13),
    (CDCC, "t", 3, 21),
    (CAGDCC, "normal", 9, 19),
]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dynamics", "law", "n", "days"), CASES)
def test_each_day_matches_a_plain_loop(dynamics, law, n, days, gaps):
    values, draws, z = case(dynamics, n, days, gaps)
    matrices = plain_correlations(values, z)
    expected = [plain_density(law, row, r) for row, r in zip(z, matrices, strict=False)]
    terms = evaluate(law, z, *arguments(dynamics, draws, law))[0]
    np.testing.assert_allclose(terms, expected, rtol=1e-8, atol=1e-10)

    state = dynamics.start(draws)
    np.testing.assert_allclose(state.correlation()[0], values["correlation"], atol=1e-12)
    state.advance(z[None, :7])
    for day in range(7, days):
        state.advance(z[None, [day]])
    np.testing.assert_allclose(state.correlation()[0], matrices[-1], atol=1e-9)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dynamics", "law", "n", "days"), CASES)
def test_gradients_match_finite_differences(dynamics, law, n, days, gaps):
    _, draws, z = case(dynamics, n, days, gaps)
    correlations, nu = arguments(dynamics, draws, law)
    _, z_bar, correlations_bar, nu_bar = evaluate(law, z, correlations, nu)
    for array, bar in zip((z, nu, *correlations), (z_bar, nu_bar, *correlations_bar), strict=True):
        point, gradient, slopes = array.reshape(-1), bar.ravel(), np.empty(array.size)
        for k, centre in enumerate(point.copy()):
            point[k] = centre + 1e-6
            above = evaluate(law, z, correlations, nu)[0].sum()
            point[k] = centre - 1e-6
            slopes[k] = (above - evaluate(law, z, correlations, nu)[0].sum()) / 2e-6
            point[k] = centre
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.6])
def test_expected_joint_falls_match_quadrature(rho):
    def given(x):  # x E[min(y, 0) | x], times the density of x
        mean, sd = rho * x, np.sqrt(1 - rho**2)
        fall = mean * stats.norm.cdf(-mean / sd) - sd * stats.norm.pdf(mean / sd)
        return x * fall * stats.norm.pdf(x)

    assert joint_falls(rho)[0] == pytest.approx(integrate.quad(given, -10, 0)[0])


@pytest.mark.parametrize("dynamics", [DCC, AGDCC, CAGDCC])
def test_simulated_paths_follow_the_plain_recursion(dynamics):
    values, draws, _ = case(dynamics, 9, 1, gaps=False)
    shocks = np.random.default_rng(1).normal(size=(9, 11, 6))  # a block of paths, and three more
    z = dynamics.start(draws).simulate(0, shocks.copy())
    for path in range(11):
        factors = np.linalg.cholesky(plain_correlations(values, z[:, path].T)[:-1])
        expected = np.einsum("tij,jt->it", factors, shocks[:, path])
        np.testing.assert_allclose(z[:, path], expected, atol=1e-10)


@pytest.mark.parametrize("dynamics", [DCC, ADCC])
def test_correlations_stay_valid_and_unbiased_through_a_long_halt(dynamics):
    rho, size = 0.1 * np.eye(4) + 0.9, 50
    draws = {"a": [0.04], "b": [0.95], "correlation": rho[None]}
    draws |= {"g": [0.005]} if dynamics.asymmetric else {}
    draws[dynamics.matrix_name] = dynamics.intercept(draws)[None]
    draws = {name: np.repeat(value, size, axis=0) for name, value in draws.items()}
    z = dynamics.start(draws).simulate(0, np.random.default_rng(2).normal(size=(4, size, 600)))
    z, whole, halted = z.transpose(1, 2, 0), dynamics.start(draws), dynamics.start(draws)
    whole.advance(z)
    halted.advance(np.where([False, False, True, True], np.nan, z))
    assert np.linalg.eigvalsh(halted.correlation()).min() > 0.01
    difference = halted.correlation() - whole.correlation()
    assert np.abs(difference.mean(axis=0)).max() < 0.03


def test_only_the_corrected_recursion_keeps_its_long_run_matrix_as_the_mean_of_q():
    paths, rho = 40_000, 0.6
    draws = {"a": [0.3], "b": [0.5], "correlation": [[[1, rho], [rho, 1]]]}
    draws = {name: np.repeat(value, paths, axis=0) for name, value in draws.items()}
    errors = []
    for dynamics in (DCC, CDCC):
        state = dynamics.start(draws)
        z = state.simulate(0, np.random.default_rng(3).normal(size=(2, paths, 30)))
        state.advance(z.transpose(1, 2, 0))
        between = state.q[:, WIDTH]  # where the second row of the triangle starts
        errors.append((between.mean() - rho) / stats.sem(between))
    assert errors[0] < -4
    assert abs(errors[1]) < 4


SHAPE = 1.7
SKEWED_CASES = [(CCC, 2, 11), (DCC, 9, 21), (ADCC, 4, 27), (AGDCC, 5, 19), (CDCC, 3, 13)]


def mixture(lean, r):
    """The drift, and the covariance of the normal part."""
    s = lean / np.sqrt(1 + lean @ np.linalg.solve(r, lean))
    return np.sqrt(SHAPE) * s, r - np.outer(s, s)


def plain_skewed_density(z, lean, r):
    seen, (drift, dispersion) = ~np.isnan(z), mixture(lean, r)
    if not seen.any():
        return 0.0
    w = np.exp(np.linspace(-8, 6, 500))
    given = stats.multivariate_normal(cov=dispersion[np.ix_(seen, seen)])
    heights = given.pdf((z - np.outer(w - 1, drift))[:, seen] / np.sqrt(w)[:, None])
    weights = stats.invgauss(1 / SHAPE, scale=SHAPE).pdf(w) * w ** (1 - seen.sum() / 2)
    return np.log(integrate.trapezoid(heights * weights, np.log(w)))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("dynamics", "n", "days"), SKEWED_CASES)
def test_the_skewed_density_and_its_gradients(dynamics, n, days, gaps):
    values, draws, z = case(dynamics, n, days, gaps)
    correlations, shape = arguments(dynamics, draws, "nig")[0], np.array([SHAPE])
    lean = np.linspace(-0.7, 0.3, n)
    terms, z_bar, c_bar, *bars = skewed_log_density.compiled(z, correlations, shape, lean, 1)
    pairs = zip(z, plain_correlations(values, z), strict=False)
    np.testing.assert_allclose(
        terms, [plain_skewed_density(x, lean, r) for x, r in pairs], atol=1e-8
    )

    for array, bar in zip((z, shape, lean, *correlations), (z_bar, *bars, *c_bar), strict=True):
        point, sums = array.reshape(-1), np.empty((array.size, 2))
        for k, side in np.ndindex(sums.shape):
            centre = point[k]
            point[k] += (2 * side - 1) * 1e-6
            sums[k, side], point[k] = skewed_log_density(z, correlations, shape, lean).sum(), centre
        np.testing.assert_allclose(bar.ravel(), np.diff(sums)[:, 0] / 2e-6, rtol=1e-5, atol=1e-6)


def test_each_simulated_day_has_the_drift_and_the_dispersion_of_its_correlation():
    values, draws, _ = case(DCC, 3, 1, gaps=False)
    rng, lean = np.random.default_rng(1), np.array([-0.8, 0.1, 0.4])
    # Four paths share three days. On the fourth, three get a unit shock and the last a drift.
    shocks, drifts = np.tile(rng.normal(size=(3, 1, 4)), (1, 9, 1)), np.full((9, 4), 0.5)
    paths = [0, 3, 7, 8]  # the last is left over from a block of eight
    shocks[:, paths, -1], drifts[paths, -1] = np.eye(3, 4), [0, 0, 0, np.sqrt(SHAPE)]
    z = DCC.start(draws).simulate(0, shocks, (lean, drifts))
    drift, dispersion = mixture(lean, plain_correlations(values, z[:, 0].T)[-2])
    np.testing.assert_allclose(z[:, 8, -1], drift, atol=1e-10)
    np.testing.assert_allclose(z[:, paths[:3], -1] @ z[:, paths[:3], -1].T, dispersion, atol=1e-10)
