"""The speed and accuracy of Shapley values and Multi-CoVaR under t errors.

python benchmarks/shapley.py [shapley | scipy | accuracy]
"""

import sys
import time

import numpy as np
from scipy import optimize, special, stats

import posterisk as pr
from posterisk.models.predictive.normal_mixture import NormalMixture


def forecast_of(loadings, nu):
    """A t forecast with one factor, from loadings by draw and series. The system is first."""
    draws, n = loadings.shape
    matrix = loadings[:, :, None] * loadings[:, None, :]
    matrix[:, range(n), range(n)] = 1
    law = NormalMixture.elliptical(np.zeros((draws, n)), matrix, "t", nu)
    return pr.Forecast(law, ["system", *(f"firm {i}" for i in range(1, n))])


def loadings_of(institutions):
    return np.array([0.9, *np.linspace(0.5, 0.85, institutions)])


def by_quadrature(loadings, nu, alpha):
    """Multi-CoVaR in distress. Given the factor and the mixing, the series are independent."""
    root, factor = np.exp(np.arange(-3, 8, 0.02))[:, None], np.arange(-9, 9, 0.02)

    def below(x, loading):
        return special.ndtr((x / root - loading * factor) / np.sqrt(1 - loading**2))

    var = stats.t(nu).ppf(alpha) * np.sqrt(1 - 2 / nu)
    mass = stats.invgamma(nu / 2, scale=nu / 2 - 1).pdf(root**2) * root**2 * stats.norm.pdf(factor)
    mass *= np.prod([below(var, loading) for loading in loadings[1:]], axis=0)
    return optimize.brentq(
        lambda x: np.average(below(x, loadings[0]), weights=mass) - alpha, -99, 0
    )


def by_scipy(loadings, nu, alpha, points, seed, near):
    """The same by root-finding on SciPy's distribution function, from a bracket round `near`."""
    shape = (np.outer(loadings, loadings) + np.diag(1 - loadings**2)) * (1 - 2 / nu)
    var = np.full(len(loadings) - 1, stats.t(nu).ppf(alpha) * np.sqrt(1 - 2 / nu))

    def cdf(x, shape):
        return stats.multivariate_t.cdf(x, shape=shape, df=nu, maxpts=points, random_state=seed)

    level = alpha * cdf(var, shape[1:, 1:])
    return optimize.brentq(lambda x: cdf([x, *var], shape) - level, 2 * near, near / 2, rtol=1e-4)


def timed(function, *arguments, **options):
    """The result, CPU seconds and seconds on the clock."""
    cpu, clock = time.process_time(), time.perf_counter()
    result = function(*arguments, **options)
    return result, time.process_time() - cpu, time.perf_counter() - clock


def relative_error(found, exact):
    return np.sqrt(np.mean((np.asarray(found) / exact - 1) ** 2))


def shapley():
    rng = np.random.default_rng(0)
    for institutions, draws in [(5, 1000), (10, 200), (20, 200)]:
        loadings = loadings_of(institutions) + rng.normal(0, 0.015, (draws, institutions + 1))
        forecast = forecast_of(loadings, rng.normal(6, 0.5, draws))
        result, cpu, clock = timed(pr.shapley, forecast, "system", draws=draws)
        spread = result.draws.std(["chain", "draw"]).to_numpy()
        print(
            f"Shapley, {institutions} institutions × {draws} draws: {len(result.worths)} "
            f"coalitions, {cpu:.1f} CPU s, {clock:.1f} s on the clock; Monte Carlo error at most "
            f"{(result.monte_carlo_error / spread).max():.0%} of the posterior sd"
        )


def scipy(institutions=5, nu=5.0, alpha=0.05):
    loadings = loadings_of(institutions)
    exact, ours = by_quadrature(loadings, nu, alpha), {}
    for label, draws in [("a draw of 1000", 1000), ("a forecast of one draw", 1)]:
        forecast = forecast_of(np.tile(loadings, (draws, 1)), nu)
        runs = [timed(pr.multi_covar, forecast, "system", forecast.names[1:]) for _ in range(5)]
        error, cpu = (
            relative_error(runs[0][0].draws, exact),
            np.median([r[1] for r in runs]) / draws,
        )
        ours[label] = error, cpu
        print(f"Multi-CoVaR of {institutions}, {label}: error {error:.3%}, {1e3 * cpu:.3f} CPU ms")
    for points in (4_000, 16_000, 64_000, 256_000):
        runs = [timed(by_scipy, loadings, nu, alpha, points, seed, exact) for seed in range(6)]
        error, cpu = relative_error([r[0] for r in runs], exact), np.mean([r[1] for r in runs])
        print(f"SciPy, {points} points: error {error:.3%}, {1e3 * cpu:.0f} CPU ms")
        for label, (our_error, our_cpu) in ours.items():
            verdict = "as accurate as" if error <= our_error else "less accurate than"
            print(f"    {verdict} {label}, at {cpu / our_cpu:.0f} times the time")


def accuracy(alpha=0.01):
    for institutions, nu in [(10, 3.0), (10, 5.0), (20, 5.0)]:
        loadings = loadings_of(institutions)
        exact, forecast = (
            by_quadrature(loadings, nu, alpha),
            forecast_of(np.tile(loadings, (1000, 1)), nu),
        )
        estimate = pr.multi_covar(forecast, "system", forecast.names[1:], alpha)
        print(
            f"{institutions} in distress at {alpha}, nu = {nu:g}: error of a draw "
            f"{relative_error(estimate.draws, exact):.2%}, of the mean "
            f"{relative_error(estimate.value, exact):.3%}"
        )


if __name__ == "__main__":
    pr.shapley(forecast_of(loadings_of(2)[None], 5.0), "system")  # compiles
    for part in (accuracy, scipy, shapley):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
