"""How often the 90% intervals of quantile regression cover the truth.

python benchmarks/quantile_coverage.py [--samples 300]
"""

import argparse
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg

import posterisk as pr

# alpha, periods, the law of the errors
CASES = [
    (0.05, 500, "normal", stats.norm()),
    (0.05, 500, "t4", stats.t(4)),
    (0.01, 1000, "t4", stats.t(4)),
    (0.5, 500, "t4", stats.t(4)),
]


def covers(draws, truth):
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return (lower < truth) & (truth < upper)


def slopes(samples):
    """y = x1 + x2 / 2 + (1 + x1) e, with x1 uniform on (0, 2) and x2 normal."""
    for case, (alpha, days, name, errors) in enumerate(CASES):
        rng, rows = np.random.default_rng(case), []
        truth = np.array([0, 1, 0.5]) + errors.ppf(alpha) * np.array([1, 1, 0])
        for seed in range(samples):
            x = pd.DataFrame({"x1": rng.uniform(0, 2, days), "x2": rng.normal(size=days)})
            y = x.x1 + x.x2 / 2 + (1 + x.x1) * errors.rvs(days, random_state=rng)
            model = pr.QuantileRegression(alpha)
            draws = pr.fit(model, y, exog=x, seed=seed, progress=False).draws()
            theta = np.column_stack([draws["intercept"], draws["coef"]])
            peer = QuantReg(y.to_numpy(), np.column_stack([np.ones(days), x])).fit(
                alpha, p_tol=1e-4
            )
            gap = np.abs(theta.mean(axis=0) - peer.params) / theta.std(axis=0)
            rows.append([covers(theta, truth), covers(draws["working"], truth), gap])
        index = ["corrected", "uncorrected", "distance from QuantReg, in sd"]
        table = pd.DataFrame(np.mean(rows, axis=0), index, ["intercept", "x1", "x2"])
        print(f"\nalpha {alpha}, {days} periods, {name} errors\n{table.round(3)}", flush=True)


def covar(samples, days=500):
    """Normal returns of a system and two firms, whose ΔCoVaR has a closed form."""
    covariance, firms = np.array([[1, 0.7, 0.5], [0.7, 1, 0.4], [0.5, 0.4, 1]]), [1, 2]
    worths = {
        group: stats.norm.ppf(0.05)
        * np.linalg.solve(covariance[np.ix_(group, group)], covariance[0, group]).sum()
        for size in (1, 2)
        for group in combinations(firms, size)
    }
    truth = {pr.delta_covar: [worths[1,], worths[2,]], pr.shapley: pr.shapley_values(worths).values}
    rng, rows = np.random.default_rng(0), []
    for seed in range(samples):
        returns = rng.multivariate_normal(np.zeros(3), covariance, days)
        forecast = pr.quantile_system(returns, seed=seed, cores=1).forecast()
        rows.append([covers(f(forecast, 0).draws[0], value) for f, value in truth.items()])
    print(pd.DataFrame(np.mean(rows, axis=0), ["ΔCoVaR", "Shapley"], firms).round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples
    slopes(samples)
    covar(samples)
