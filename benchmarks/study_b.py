"""The models of Taleblou and Davoudi (2019), on a portfolio of ten industries in equal parts.

The study has two parts. It ranks DCC and ADCC models on ARMA-GJR skew-GED margins by two-step AIC
and BIC. It then fits five static copulas of one parameter to the residuals of the DCC-t, and
backtests their VaR over 1000 days with a window of 500. The data here are the last 1500 days of a
file with a column for each industry, such as Kenneth French's ten industry portfolios.

Run: python benchmarks/study_b.py FILE [criteria | backtest] [--refit-every 250] [--chains 2]
"""

import argparse
import time

import numpy as np
import pandas as pd
import pymc as pm
from study_backtests import read, show

import posterisk as pr

WINDOW = 500
FORECAST_DAYS = 1000
ALPHAS = (0.01, 0.025)
PATHS = 100_000
MARGIN = pr.GJR(errors="skewged", mean=pr.ARMA(1, 1))
DCCS = {
    f"{name}-{errors}": pr.DCC(MARGIN, errors, asymmetric=name == "ADCC", own_tails=True)
    for name in ("DCC", "ADCC")
    for errors in ("normal", "t", "laplace")
}
START = {"mu": 0, "ar": 0, "ma": 0, "omega": 0.1, "alpha": 0.03, "gamma": 0.08, "beta": 0.85}
START |= {"shape": 1.4, "skew": 1, "a": 0.01, "b": 0.9}


class ConstantVariance(pr.VarianceModel):
    """A margin for residuals, from which the DCC has already taken all that moves."""

    def priors(self, prior, scale, errors):
        prior("omega", pm.LogNormal.dist(0, 1))

    def step(self, variance, shock, p):
        return p.omega


RESIDUAL = ConstantVariance(errors="skewged", mean="zero")
COPULAS = {
    family: pr.Copula(family, RESIDUAL, exchangeable=family in ("gaussian", "t"))
    for family in ("gaussian", "t", "clayton", "gumbel", "frank")
}


def fitted(name, model, returns, chains):
    began = time.process_time()
    fit = pr.fit(model, returns, chains=chains, seed=1)
    verdict = "converged" if fit.diagnostics.ok else "NOT CONVERGED"
    seconds = time.process_time() - began
    print(f"{name} to {returns.index[-1].date()}: {verdict}, {seconds:.0f} CPU s", flush=True)
    return fit


def at_posterior_mean(fit, returns):
    """Fix the parameters of a fit, so that its forecasts are from one set, as the study's are."""
    draws = fit.draws()
    names = fit.model.variables(fit.sample).dims
    return pr.fix(fit.model, returns, {name: draws[name].mean(axis=0) for name in names})


def criteria(returns, options):
    """Rank the DCCs on the last window. A maximum needs no sampling, only values to start from."""
    window = returns.tail(WINDOW)
    rows = {}
    for name, model in DCCS.items():
        start = START | {"correlation": window.corr()}
        if model.asymmetric:
            start["g"] = 0.005
        if model.errors == "t":
            start["joint_nu"] = 8
        rows[name] = pr.fix(model, window, start).information_criteria()
        print(name, rows[name].round(1).to_dict(), f"{time.process_time():.0f} CPU s", flush=True)
    table = pd.DataFrame(rows).T.sort_values("aic").round(1)
    print(f"Two-step criteria\n{table.to_string()}\n", flush=True)


def location_and_root(forecast):
    """Give m and D R^(1/2) of ``r = m + D R^(1/2) residuals``. The root of R is symmetric."""
    covariance = forecast.covariance().to_numpy()
    volatility = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(volatility, volatility))
    root = vectors * np.sqrt(values) @ vectors.T
    return forecast.mean().to_numpy(), volatility[:, None] * root


def window_forecasts(past, coming, chains):
    """Give each coming day's VaR by model and alpha, and the copulas' parameters."""
    weights = pd.Series(1 / past.shape[1], past.columns)
    dcc = at_posterior_mean(fitted("DCC-t", DCCS["DCC-t"], past, chains), past).update(coming)
    forecasts = [forecast for _, forecast in dcc.forecasts()]
    locations, roots = map(np.array, zip(*map(location_and_root, forecasts), strict=True))
    known = len(past)
    shocks = past.to_numpy() - locations[:known]
    residuals = np.linalg.solve(roots[:known], shocks[..., None])[..., 0]
    residuals = pd.DataFrame(residuals, past.index, past.columns)

    var = {
        ("DCC-t", alpha): [
            pr.value_at_risk(forecast, alpha, weights=weights).value
            for forecast in forecasts[known:]
        ]
        for alpha in ALPHAS
    }
    parameters = {}
    exposures = weights.to_numpy() @ roots[known:]  # by day and residual
    for family, model in COPULAS.items():
        fit = fitted(family, model, residuals, chains)
        parameters[family] = fit.summary().filter(regex="^(copula_|theta)", axis=0).iloc[:, :4]
        paths = fit.forecast(draws=100).sample(PATHS, seed=1).to_numpy()
        quantiles = np.array([np.quantile(paths @ each, ALPHAS) for each in exposures])
        for alpha, column in zip(ALPHAS, quantiles.T, strict=True):
            var[family, alpha] = locations[known:] @ weights.to_numpy() + column
    return pd.DataFrame(var, coming.index), pd.concat(parameters)


def backtest(returns, options):
    tables = []
    for start in range(WINDOW, len(returns), options.refit_every):
        past = returns.iloc[start - WINDOW : start]
        coming = returns.iloc[start : start + options.refit_every]
        table, parameters = window_forecasts(past, coming, options.chains)
        tables.append(table)
        show("The copulas of the residuals", parameters)
    var = pd.concat(tables)
    portfolio = returns.mean(axis=1).loc[var.index]
    for alpha in ALPHAS:
        each = var.xs(alpha, axis=1, level=1)
        runs = {name: pd.DataFrame({"return": portfolio, "var": each[name]}) for name in each}
        table = pr.rank(runs, alpha)[["breaches", "pinball", "dm_pvalue", "in_mcs"]]
        pvalues = {name: pr.evaluate(portfolio, each[name], alpha)["pvalue"] for name in each}
        tests = pd.DataFrame(pvalues).T[["kupiec", "dynamic_quantile"]]
        show(f"The backtest at alpha = {alpha}", table.join(tests).assign(mean_var=each.mean()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("file")
    parser.add_argument("part", nargs="?", choices=["criteria", "backtest"])
    parser.add_argument("--refit-every", type=int, default=250)
    parser.add_argument("--chains", type=int, default=2)
    options = parser.parse_args()
    returns = read(options.file).tail(WINDOW + FORECAST_DAYS)
    for part in (criteria, backtest):
        if options.part in (None, part.__name__):
            part(returns, options)
