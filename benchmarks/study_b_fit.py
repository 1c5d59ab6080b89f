"""Fit the models of Taleblou and Davoudi (2019) to ten industries, and rank them.

Those are DCC and ADCC under three laws, and five copulas on a DCC, all over ARMA(1,1)-GJR margins.
Each is fitted to a window, of which it gets its AIC and BIC, and is scored on the days after it.
Those are the last days of a file of daily returns with a column for each industry, such as Kenneth
French's ten industry portfolios.

Run: python benchmarks/study_b_fit.py FILE [--window 500] [--days 250] [--refit] [--models NAME ...]
"""

import argparse
import time

import pandas as pd

import posterisk as pr

MARGIN = pr.GJR(errors="skewged", mean=pr.ARMA(1, 1))
FAMILIES = ("gaussian", "t", "clayton", "gumbel", "frank")
MODELS = {
    f"{name}-{errors}": pr.DCC(MARGIN, errors=errors, asymmetric=name == "ADCC")
    for name in ("DCC", "ADCC")
    for errors in ("normal", "t", "laplace")
} | {family: pr.Copula(family, MARGIN, dynamic=True) for family in FAMILIES}


def at_posterior_mean(fit, returns):
    """The fit with its parameters fixed, which `compare` scores without sampling again."""
    draws = fit.draws()
    names = fit.model.variables(fit.sample).dims
    return pr.fix(fit.model, returns, {name: draws[name].mean(axis=0) for name in names})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--window", type=int, default=500, help="how many days to fit")
    parser.add_argument("--days", type=int, default=250, help="how many days after it to score")
    parser.add_argument("--refit", action="store_true", help="score whole posteriors: hours")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    returns = pd.read_csv(options.file, index_col=0, parse_dates=True)
    past, recent = returns.iloc[: -options.days].tail(options.window), returns.tail(options.days)
    weights = dict.fromkeys(returns, 1 / returns.shape[1])

    fits, rows = {}, {}
    for name in options.models:
        start = time.process_time()
        fit = pr.fit(MODELS[name], past, chains=options.chains, cores=options.cores, seed=1)
        seconds, criteria = time.process_time() - start, fit.information_criteria()
        forecast, theta = fit.forecast(draws=400), fit.draws().get("theta")
        rows[name] = {
            "CPU seconds": round(seconds),
            "fit converged": fit.diagnostics.ok,
            **criteria[["parameters", "aic", "bic"]].round().astype(int),
            "theta": "" if theta is None else f"{theta.mean():.3f} ± {theta.std():.3f}",
            "VaR": round(pr.value_at_risk(forecast, weights=weights).value, 3),
            "ES": round(pr.expected_shortfall(forecast, weights=weights).value, 3),
        }
        print(name, rows[name], flush=True)
        fits[name] = (fit if options.refit else at_posterior_mean(fit, past)).update(recent)

    ranking = pr.compare(fits, draws=500)
    print(ranking.round(2).join(pd.DataFrame(rows).T).to_string())
    print(f"In all, {time.process_time():.0f} CPU seconds.")


if __name__ == "__main__":
    main()
