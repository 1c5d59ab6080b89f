"""Forecast portfolios of US stocks out of sample, with FactorModel and beside its rivals.

    python benchmarks/factor_portfolios.py FOLDER [--years choose] [--methods ...] [--keep OUT]

FOLDER holds us504_prices.csv.gz, us504_sectors.csv and us504_suspect_returns.csv. The stocks are
those with a whole history and no suspect return. Settings are chosen on the years to 2013, and
reported on the rest. FactorModel() is fitted at its posterior mode, yearly, to the last 1250 days.
The minimum-variance portfolio may sell short, and gets new weights every 21 days. As a yardstick
for the VaR, the method "alone" fits arch's skew-t GJR to each set portfolio's own returns.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import covariance_rivals as rivals
import numpy as np
import pandas as pd
from arch import arch_model

import posterisk as pr
from posterisk.inference.composite.factor_fitting import fit_at_mode
from posterisk.models.predictive.days import of_days

MONTH = rivals.MONTH
FRESH = 3  # days after a rebalancing, on which its forecast is compared with the returns
ALPHA = 0.01
RANDOM = 10
OURS = "FactorModel"


def read(folder):
    """Percent returns, and each stock's sector."""
    prices = pd.read_csv(folder / "us504_prices.csv.gz", index_col=0, parse_dates=True)
    suspect = pd.read_csv(folder / "us504_suspect_returns.csv")["ticker"]
    prices = prices.dropna(axis=1).drop(columns=suspect, errors="ignore")
    sectors = pd.read_csv(folder / "us504_sectors.csv", index_col="Symbol")["Sector"]
    return 100 * prices.pct_change().iloc[1:], sectors.reindex(prices.columns)


def set_portfolios(sectors):
    """Weights by kind and name, of the portfolios that no model has a say in."""
    equal = np.full(len(sectors), 1 / len(sectors))
    portfolios = {("equal", "all"): equal}
    for name in sectors.dropna().unique():
        inside = (sectors == name).to_numpy()
        portfolios["sector against market", name] = inside / inside.sum() - equal
    rng = np.random.default_rng(0)
    for k in range(RANDOM):
        sides = np.where(rng.permutation(len(sectors)) % 2, 1, -1)
        portfolios["random long-short", str(k)] = sides * equal
    return portfolios


def least_variance(covariance):
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def scored(law, returns, weights):
    """A portfolio's breaches, and its returns over their forecast standard deviation."""
    made = returns.to_numpy() @ weights
    own = law.portfolio(weights)
    figures = {"breach": made < own.quantile(ALPHA), "surprise": made / np.sqrt(own.variance())}
    return pd.DataFrame(figures, returns.index)


def factor_model(returns, rows, portfolios, scores):
    """Yield the covariance on each row, as the rivals do, and add each day's VaR to `scores`."""
    year = MONTH * rivals.MONTHS_A_FIT
    for start in rows[:: rivals.MONTHS_A_FIT]:
        ahead = returns.iloc[start : start + year]
        with warnings.catch_warnings(action="ignore", category=pr.DataWarning):
            fit = fit_at_mode(pr.FactorModel(), returns.iloc[start - rivals.WINDOW : start])
            forecasts = fit.update(ahead).forecasts(rivals.WINDOW)
            laws = [forecast.moving().law for _, forecast in forecasts]
        whole = of_days(laws)
        for key, weights in portfolios.items():
            scores.setdefault(key, []).append(scored(whole, ahead, weights))
        for first in range(0, len(ahead), MONTH):
            month = slice(first, first + MONTH)
            covariance = laws[first].covariance()[0]
            own = scored(of_days(laws[month]), ahead.iloc[month], least_variance(covariance))
            scores.setdefault(("minimum variance", "all"), []).append(own)
            yield {OURS: covariance}


def alone(returns, rows, portfolios):
    """Score each portfolio under a model of that one series, fitted on the same days."""
    year = MONTH * rivals.MONTHS_A_FIT
    scores = {key: [] for key in portfolios}
    for (key, weights), start in product(portfolios.items(), rows[:: rivals.MONTHS_A_FIT]):
        made = returns.iloc[start - rivals.WINDOW : start + year] @ weights
        made /= made.iloc[: rivals.WINDOW].std()
        model = arch_model(made, o=1, dist="skewt")
        params = model.fit(last_obs=rivals.WINDOW, disp="off").params
        deviation = arch_model(made, o=1, dist="skewt").fix(params).conditional_volatility
        var = params["mu"] + deviation * model.distribution.ppf(ALPHA, params[-2:].to_numpy())
        own = pd.DataFrame({"breach": made < var, "surprise": made / deviation})
        scores[key].append(own.iloc[rivals.WINDOW :])
    return scores


def hold(returns, rows, forecasts):
    """By method and date: the minimum-variance portfolio's return, and its forecast risk."""
    months = []
    for row, matrices in zip(rows, forecasts, strict=True):
        month = returns.iloc[row : row + MONTH]
        for name, covariance in matrices.items():
            weights = least_variance(covariance)
            risk = np.where(
                np.arange(MONTH) < FRESH, np.sqrt(weights @ covariance @ weights), np.nan
            )
            months.append(pd.DataFrame({"method": name, "made": month @ weights, "risk": risk}))
    return pd.concat(months)


def root_mean_square(x):
    return np.sqrt(np.nanmean(np.square(x)))


def compare(held):
    """Each method's volatility, realised over forecast risk, and t-statistic against ours.

    The statistic is that of the monthly log ratio of the two realised variances.
    """
    methods = dict(iter(held.groupby("method")))

    def log_variances(name):
        return np.log(np.square(methods[name]["made"].to_numpy()).reshape(-1, MONTH).mean(axis=1))

    table = {}
    for name, own in methods.items():
        table[name] = {
            "volatility": own["made"].std() * np.sqrt(252),
            "realised / forecast": root_mean_square(own["made"] / own["risk"]),
        }
        if name != OURS and OURS in methods:
            excess = pd.Series(log_variances(name) - log_variances(OURS))
            table[name]["t"] = excess.mean() / excess.sem()
    return pd.DataFrame(table).T.sort_values("volatility")


def breaches(scores):
    """By kind of portfolio: the percentage of breaches, with its range over the portfolios."""
    days = pd.concat({key: pd.concat(each) for key, each in scores.items()})
    rates = 100 * days["breach"].groupby(level=[0, 1]).mean()
    table = rates.groupby(level=0).agg(["size", "mean", "min", "max"])
    table["realised / forecast"] = days["surprise"].groupby(level=0).agg(root_mean_square)
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    methods = ["factor", "dcc-nl", "skfolio", "cvxcovariance"]
    choices = [*methods, "alone"]
    parser.add_argument("folder", type=Path)
    parser.add_argument("--years", choices=["choose", "report"], default="report")
    parser.add_argument("--methods", nargs="*", choices=choices, default=choices)
    parser.add_argument("--keep", type=Path, help="a folder in which runs leave their portfolios")
    options = parser.parse_args()

    returns, sectors = read(options.folder)
    split = returns.index.searchsorted("2014-01-01")
    choosing = options.years == "choose"
    first, end = (rivals.WINDOW, split) if choosing else (split, len(returns))
    rows = range(first, end - MONTH + 1, MONTH)
    returns = returns.iloc[: rows[-1] + MONTH]
    print(f"{returns.shape[1]} stocks, {returns.index[first]:%F} to {returns.index[-1]:%F}")

    scores = {}
    runs = {
        "factor": partial(factor_model, portfolios=set_portfolios(sectors), scores=scores),
        "dcc-nl": rivals.dcc_nl,
        "skfolio": rivals.skfolio,
        "cvxcovariance": partial(rivals.cvxcovariance, combine=not choosing),
    }
    held = {}
    for method in methods:
        kept = options.keep and options.keep / f"{options.years}-{method}.csv"
        if method not in options.methods:
            if kept and kept.exists():
                held[method] = pd.read_csv(kept, index_col=0)
        elif method == "cvxcovariance" and not find_spec("cvx"):
            print("cvxcovariance is skipped: pip install cvxcovariance to run it.")
        else:
            held[method] = hold(returns, rows, runs[method](returns, rows))
            if kept:
                held[method].to_csv(kept)
    if held:
        print(compare(pd.concat(held)).round(2).to_string())
    if scores:
        print(breaches(scores).round(2).to_string())
    if "alone" in options.methods:
        print("Each portfolio alone")
        print(breaches(alone(returns, rows, set_portfolios(sectors))).round(2).to_string())


if __name__ == "__main__":
    main()
