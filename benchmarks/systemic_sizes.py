"""How often the tests of systemic forecasts reject at the 5% level, and the monitor sounds.

Ten firms and the system have joint t returns with 5 degrees of freedom, and share a GARCH(1,1)
volatility. A firm's correlation is 0.7 with the system and 0.6 with another firm. The right
forecasts are those of this law.

Run: python benchmarks/systemic_sizes.py [STUDY ...] [--series N]

tests    the tests of CoVaR and MES, of one firm and pooled
ranking  Fissler and Hoga's test
monitor  the running evidence against the ES
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import norm

import posterisk as pr
from posterisk.backtesting import coverage, superiority
from posterisk.backtesting.monitoring import monitor
from posterisk.backtesting.systemic_ranking import daily_losses

FIRMS = 10
DF = 5
ALPHA = 0.05
CORRELATION = np.full((FIRMS + 1, FIRMS + 1), 0.6)
CORRELATION[0, :] = CORRELATION[:, 0] = 0.7
np.fill_diagonal(CORRELATION, 1)
LAW = pr.Forecast.elliptical(CORRELATION[:2, :2], df=DF)
VAR = pr.value_at_risk(LAW, ALPHA).value.iloc[0]
COVAR = pr.covar(LAW, "0", ALPHA, "below").value.iloc[0]
MES = pr.mes(LAW, "0", ALPHA).value.iloc[0]


def simulated(rng, days):
    """The system's returns, and the firms' and the volatility as columns."""
    shocks = rng.multivariate_normal(np.zeros(FIRMS + 1), CORRELATION, days)
    shocks *= np.sqrt((DF - 2) / rng.chisquare(DF, (days, 1)))
    variances = [1.0]
    for shock in shocks[:-1, 0].tolist():
        variances.append(0.02 + (0.08 * shock**2 + 0.9) * variances[-1])
    volatility = np.sqrt(variances)[:, None]
    returns = volatility * shocks
    return returns[:, :1], returns[:, 1:], volatility


def rates(pvalues):
    return pd.DataFrame(pvalues).lt(0.05).mean()


def pvalues_of_tests(rng, days, factor):
    system, firms, volatility = simulated(rng, days)
    distress = firms < VAR * volatility
    breaches = distress & (system < factor * COVAR * volatility)
    dates = distress.any(axis=1)
    by_date = (breaches[dates].sum(axis=1), distress[dates].sum(axis=1))
    residuals = (firms / volatility - factor * MES)[(system < VAR * volatility)[:, 0]]
    tests = {
        "CoVaR": coverage.binomial(breaches[:, 0].sum(), distress[:, 0].sum(), ALPHA),
        "CoVaR, pooled": coverage.pooled_binomial(*by_date, ALPHA, rng),
        "as if independent": coverage.binomial(breaches.sum(), distress.sum(), ALPHA),
        "MES": coverage.mcneil_frey(residuals[:, 0], rng, two_sided=True),
        "MES, pooled": coverage.mcneil_frey(residuals.sum(axis=1), rng, two_sided=True),
    }
    return {name: test.pvalue for name, test in tests.items()}


def tests(rng, series):
    for days in (500, 2500):
        for name, factor in {"right": 1, "20% too small": 0.8}.items():
            yield (days, name), rates([pvalues_of_tests(rng, days, factor) for _ in range(series)])


def pvalues_of_ranking(rng, days):
    system, firms, volatility = simulated(rng, days)
    index = pd.MultiIndex.from_product([range(FIRMS), range(days)], names=["firm", "date"])

    def losses(by, var_factor=1.0, factor=1.0):
        var = VAR * volatility * var_factor
        columns = {"return": firms, "system": system, "var": var, "system_var": var}
        columns |= {"covar": COVAR * volatility * factor, "mes": MES * volatility * factor}
        flat = {name: np.broadcast_to(x, firms.shape).T.ravel() for name, x in columns.items()}
        return daily_losses(pd.DataFrame(flat, index), ALPHA, by)

    def noise():
        return rng.lognormal(0, 0.1, (days, 1))

    found = {}
    for by in ("covar", "mes"):
        right = losses(by)
        pairs = {
            "equal": (losses(by, noise(), noise()), losses(by, noise(), noise())),
            "equal, same VaR": (losses(by, 1, noise()), losses(by, 1, noise())),
            "measure too small": (right, losses(by, 1, 0.8)),
            "both too small": (right, losses(by, 0.8, 0.8)),
        }
        found |= {(by, k): superiority.fissler_hoga(*pair).pvalue for k, pair in pairs.items()}
    return found


def ranking(rng, series):
    for days in (500, 2500):
        yield days, rates([pvalues_of_ranking(rng, days) for _ in range(series)])


def pvalues_of_monitor(rng, days, alpha=0.025):
    """For ten days the returns are independent and normal, so that their sum's law is known."""
    system, _, volatility = simulated(rng, days)
    var = pr.value_at_risk(LAW, alpha).value.iloc[0] * volatility[:, 0]
    es = pr.expected_shortfall(LAW, alpha).value.iloc[0] * volatility[:, 0]
    daily = pd.DataFrame({"return": system[:, 0], "var": var, "es": es})
    sums = np.convolve(rng.normal(size=days + 9), np.ones(10), "valid") / np.sqrt(10)
    quantile = norm.ppf(alpha)
    summed = pd.DataFrame({"return": sums, "var": quantile, "es": -norm.pdf(quantile) / alpha})
    factors = {
        "right": 1,
        "20% too small": 0.8,
        "40% too small in the last 250 days": np.where(np.arange(days) < days - 250, 1, 0.6),
    }
    found = {}
    for horizon, table in {1: daily, 10: summed}.items():
        for name, factor in factors.items():
            forecasts = table.assign(var=factor * table["var"], es=factor * table["es"])
            found[horizon, name] = monitor(forecasts, alpha, horizon).pvalue
    return found


def monitoring(rng, series):
    for days in (500, 2500):
        yield days, rates([pvalues_of_monitor(rng, days) for _ in range(series)])


STUDIES = {"tests": tests, "ranking": ranking, "monitor": monitoring}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--series", type=int, default=400)
    options = parser.parse_args()
    for study in options.studies:
        table = pd.DataFrame(dict(STUDIES[study](np.random.default_rng(1), options.series)))
        print(f"{study}\n{(100 * table).round(1).to_string()}", flush=True)
