"""How often each coverage test rejects, at the 5% level, among simulated series of 1000 days.

The returns are GARCH(1,1) with normal errors. The correct forecast is their true VaR.

Run: python benchmarks/backtest_sizes.py [STUDY ...] [--series N]

one-day    the tests of the breaches
shortfall  McNeil and Frey's test, on one side and on both
overlap    all the tests, of ten-day forecasts made every day
ranking    the tests of `rank`, of two such forecasts that are equally good
threshold  the test for a second threshold
"""

import argparse
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtri

import posterisk as pr
from posterisk.backtesting import coverage, losses, superiority, verdicts

DAYS, HORIZON = 1000, 10
OMEGA, ALPHA, BETA = 0.02, 0.10, 0.88


def simulated(rng, series, days=DAYS, start=1.0):
    """Returns and their volatilities, by series and day."""
    shocks, variances = rng.standard_normal((series, days)), np.full((series, days), start)
    for day in range(1, days):
        variances[:, day] = OMEGA + (ALPHA * shocks[:, day - 1] ** 2 + BETA) * variances[:, day - 1]
    return np.sqrt(variances) * shocks, np.sqrt(variances)


def rates(pvalues):
    return pd.DataFrame(pvalues).lt(0.05).mean()


def coverage_pvalues(returns, var, alpha):
    hits = returns < var
    tests = {
        "kupiec": coverage.kupiec(hits, alpha),
        "independence": coverage.independence(hits),
        "conditional_coverage": coverage.conditional_coverage(hits, alpha),
        "dynamic_quantile": coverage.dynamic_quantile(returns, var, alpha),
    }
    return {name: test.pvalue for name, test in tests.items()}


def one_day(rng, series=4000):
    returns, volatility = simulated(rng, series)
    for alpha in (0.05, 0.01):
        constant = np.quantile(returns, alpha, axis=1, keepdims=True) + np.zeros(DAYS)
        true = ndtri(alpha) * volatility
        forecasts = {"correct": true, "20% too small": 0.8 * true, "constant": constant}
        for name, var in forecasts.items():
            pairs = zip(returns, var, strict=True)
            yield (alpha, name), rates([coverage_pvalues(*pair, alpha) for pair in pairs])


def shortfall(rng, series=1000):
    shocks = rng.standard_normal((series, DAYS))
    for alpha in (0.05, 0.01):
        var = ndtri(alpha)
        es = -np.exp(-(var**2) / 2) / np.sqrt(2 * np.pi) / alpha
        for name, factor in {"correct": 1, "10% too small": 0.9, "10% too large": 1.1}.items():
            found = [
                {
                    sides: coverage.mcneil_frey(
                        z[z < var] - factor * es, rng, sides == "two"
                    ).pvalue
                    for sides in ("one", "two")
                }
                if np.sum(z < var) >= 5
                else {"one": 1, "two": 1}
                for z in shocks
            ]
            yield (alpha, name), rates(found).add_suffix("-sided")


class TenDays:
    """Ten-day sums with their true laws, which are simulated on a grid of today's volatility."""

    def __init__(self, rng, series):
        daily, volatility = simulated(rng, series, DAYS + HORIZON - 1)
        self.returns = np.lib.stride_tricks.sliding_window_view(daily, HORIZON, 1).sum(axis=-1)
        grid = np.geomspace(volatility.min(), volatility.max(), 200)
        self.nearest = np.searchsorted(np.sqrt(grid[1:] * grid[:-1]), volatility[:, :DAYS])
        sums = (simulated(rng, 100_000, HORIZON, each**2)[0].sum(axis=1) for each in grid)
        self.laws = np.array([np.sort(each) for each in sums])

    def tables(self, alpha, factor=1.0):
        """For each series, the forecasts times a factor, and returns beyond their VaR."""
        laws = factor * self.laws
        count = round(alpha * laws.shape[1])
        var, es, spread = laws[:, count], laws[:, :count].mean(axis=1), laws.std(axis=1)
        tails = laws[:, :count].reshape(len(laws), 100, -1).mean(axis=-1)
        for returns, k in zip(self.returns, self.nearest, strict=True):
            ranks = np.array([laws[i].searchsorted(x) for i, x in zip(k, returns, strict=True)])
            columns = {"return": returns, "var": var[k], "es": es[k], "volatility": spread[k]}
            yield pd.DataFrame(columns | {"pit": (ranks + 0.5) / (laws.shape[1] + 1)}), tails[k]


def overlap_pvalues(table, tails, alpha, seed):
    rows = verdicts.var_verdicts(table, alpha, seed, HORIZON)
    rows["acerbi_szekely"] = verdicts.shortfall_verdict(table, tails, alpha, seed, HORIZON)
    rows |= verdicts.density_verdicts(table["pit"].to_numpy(), HORIZON)
    del rows["traffic_light"]
    plain = coverage_pvalues(table["return"].to_numpy(), table["var"].to_numpy(), alpha)
    return {name: row[1] for name, row in rows.items()} | {"plain kupiec": plain["kupiec"]}


def overlap(rng, series=400):
    ten = TenDays(rng, series)
    for alpha in (0.05, 0.01):
        for name, factor in {"correct": 1, "30% too small": 0.7}.items():
            count = series if factor == 1 else series // 4  # a small p-value takes long to simulate
            tables = enumerate(islice(ten.tables(alpha, factor), count))
            yield (alpha, name), rates([overlap_pvalues(*x, alpha, seed) for seed, x in tables])


def ranking(rng, series=200):
    """Each forecast is the true VaR times an error of its own, which lasts so many days."""
    ten = TenDays(rng, series)
    for alpha, days in ((0.05, 1), (0.05, 20), (0.01, 20)):
        found = []
        for seed, (table, _) in enumerate(ten.tables(alpha)):
            errors = pd.DataFrame(rng.standard_normal((DAYS + days, 2))).rolling(days).sum()[days:]
            returns, var = table[["return"]].to_numpy(), table[["var"]].to_numpy()
            var = var * np.exp(0.15 * errors.to_numpy() / np.sqrt(days))
            daily = losses.pinball(returns, var, alpha)
            tables = {k: table[["return"]].assign(var=var[:, k]) for k in range(2)}
            ranked = pr.rank(
                tables, alpha, units="percent", seed=seed, horizon=HORIZON, benchmark=1
            )
            found.append(
                ranked.loc[0].filter(like="pvalue").to_dict()
                | {"mcs_pvalue": ranked["mcs_pvalue"].min()}
                | {"plain dm": superiority.diebold_mariano(*daily.T).pvalue}
            )
        yield (alpha, f"errors of {days} days"), rates(found)


def threshold(rng, series=300):
    slopes = {"one": (0.2, 0.2, 0.2), "two": (-0.3, 0.4, 0.4), "three": (-0.3, 0.7, -0.1)}
    errors = {"constant": rng.standard_normal((series, DAYS)), "GARCH": simulated(rng, series)[0]}
    for variance, shocks in errors.items():
        for regimes, slope in slopes.items():
            y = shocks.T.copy()
            for day in range(1, DAYS):
                y[day] += np.take(slope, np.digitize(y[day - 1], [-0.5, 0.7])) * y[day - 1]
            table = pr.threshold_tests(y, regimes=3, replications=199)
            yield (variance, regimes), rates(table["pvalue"].unstack())


STUDIES = {
    each.__name__.replace("_", "-"): each
    for each in (one_day, shortfall, overlap, ranking, threshold)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--series", type=int, help="by default 200 to 4000, by the study")
    options = parser.parse_args()
    for study in options.studies:
        size = [options.series] if options.series else []
        table = pd.DataFrame(dict(STUDIES[study](np.random.default_rng(1), *size)))
        print(f"{study}\n{table.to_string(float_format='{:.1%}'.format)}\n", flush=True)
