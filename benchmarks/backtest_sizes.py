"""How often each coverage test rejects, at the 5% level, among simulated series of 1000 days.

The returns are GARCH(1,1) with normal errors. The correct forecast is their true VaR.

Run: python benchmarks/backtest_sizes.py
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from posterisk.backtesting import coverage

SERIES, DAYS = 4000, 1000


def simulated(rng):
    """Returns and their volatilities, by series and day."""
    shocks, variances = rng.standard_normal((SERIES, DAYS)), np.ones((SERIES, DAYS))
    for day in range(1, DAYS):
        variances[:, day] = 0.02 + (0.10 * shocks[:, day - 1] ** 2 + 0.88) * variances[:, day - 1]
    return np.sqrt(variances) * shocks, np.sqrt(variances)


def rejections(returns, var, alpha):
    hits = returns < var
    tests = {
        "kupiec": coverage.kupiec(hits, alpha),
        "independence": coverage.independence(hits),
        "conditional_coverage": coverage.conditional_coverage(hits, alpha),
        "dynamic_quantile": coverage.dynamic_quantile(returns, var, alpha),
    }
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


if __name__ == "__main__":
    returns, volatility = simulated(np.random.default_rng(1))
    rows = {}
    for alpha in (0.05, 0.01):
        constant = np.quantile(returns, alpha, axis=1, keepdims=True) + np.zeros(DAYS)
        true = ndtri(alpha) * volatility
        for name, var in {
            "correct": true,
            "20% too small": 0.8 * true,
            "constant": constant,
        }.items():
            each = [rejections(*pair, alpha) for pair in zip(returns, var, strict=True)]
            rows[alpha, name] = pd.DataFrame(each).mean()
    print(pd.DataFrame(rows).T.to_string(float_format="{:.1%}".format))
