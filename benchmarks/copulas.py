"""The noise and cost of a copula's portfolio VaR, and two stages beside the joint posterior.

Run: python benchmarks/copulas.py
"""

import time

import numpy as np
import pandas as pd

import posterisk as pr

GARCH = {"mu": 0.03, "omega": 0.05, "alpha": 0.08, "beta": 0.88, "nu": 7.0}
DRAWS = 32  # each of which then has quasi-random points of its own


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def simulated(family, series, days):
    correlation = {"correlation": 0.5 + 0.5 * np.eye(series)}
    own = {
        "gaussian": correlation,
        "t": correlation | {"copula_nu": 6.0},
        "clayton": {"theta": 1.0},
        "survival_gumbel": {"theta": 1.5},
        "frank": {"theta": 3.3},
    }[family]
    params = GARCH | own | {"mu": np.full(series, GARCH["mu"])}
    return pr.simulate(pr.Copula(family), params, days, seed=1), params


def noise(family):
    """Under copies of one draw, all the spread is noise."""
    returns, params = simulated(family, 10, 100)
    law = pr.fix(pr.Copula(family), returns, params).forecast().law
    law.portfolio(np.ones(10))  # which compiles, and makes the points
    row = {}
    for name, weights in {"long": np.ones(10), "long-short": np.resize([1.0, -1.0], 10)}.items():
        portfolio, seconds = timed(law.take(np.zeros(DRAWS, int)).portfolio, weights)
        each = portfolio.quantile(0.01)
        row[f"noise, {name} (%)"] = 100 * each.std() / -each.mean()
    return row | {"CPU ms a draw": 1000 * seconds / DRAWS}


def stages(family, name):
    returns, params = simulated(family, 2, 1000)
    for count in (2, 1):
        fit, seconds = timed(pr.fit, pr.Copula(family), returns, stages=count, chains=2, seed=1)
        mean, lower, upper = fit.summary().loc[name, ["mean", "lower", "upper"]]
        var = pr.value_at_risk(fit.forecast(), weights=[0.5, 0.5])
        print(
            f"{family}, stages={count}: {name} {mean:.2f} ({lower:.2f}, {upper:.2f}), truly "
            f"{params[name]}; VaR {var.value:.2f} ({'{:.2f}, {:.2f}'.format(*var.interval())}); "
            f"{seconds:.0f} CPU seconds"
        )


if __name__ == "__main__":
    families = ("gaussian", "t", "clayton", "survival_gumbel", "frank")
    print(pd.DataFrame({family: noise(family) for family in families}).T.round(2).to_string())
    stages("clayton", "theta")
    stages("t", "copula_nu")
