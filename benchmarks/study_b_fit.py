"""Fit the models of Taleblou and Davoudi (2019) to ten industries, and rank them.

Those are DCC and ADCC under three laws, and five copulas, all over ARMA(1,1)-GJR margins. The data
are the last 1500 days of a file of daily returns with a column for each industry, such as Kenneth
French's ten industry portfolios.

Run: python benchmarks/study_b_fit.py FILE [--days 250] [--chains 4] [--models NAME ...]
"""

import argparse
import time

import pandas as pd

import posterisk as pr

MARGIN = pr.GJR(errors="skewged", mean=pr.ARMA(1, 1))
MODELS = {
    f"{name}-{errors}": pr.DCC(MARGIN, errors=errors, asymmetric=name == "ADCC")
    for name in ("DCC", "ADCC")
    for errors in ("normal", "t", "laplace")
} | {
    family: pr.Copula(family, MARGIN) for family in ("gaussian", "t", "clayton", "gumbel", "frank")
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--days", type=int, default=250, help="how many of the last to score")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    returns = pd.read_csv(options.file, index_col=0, parse_dates=True).iloc[-1500:]
    weights = dict.fromkeys(returns, 1 / returns.shape[1])

    fits, rows = {}, {}
    for name in options.models:
        start = time.process_time()
        fit = fits[name] = pr.fit(MODELS[name], returns, chains=options.chains, seed=1)
        seconds, forecast = time.process_time() - start, fit.forecast(draws=400)
        rows[name] = {
            "CPU seconds": round(seconds),
            "fit converged": fit.diagnostics.ok,
            "VaR": round(pr.value_at_risk(forecast, weights=weights).value, 3),
            "ES": round(pr.expected_shortfall(forecast, weights=weights).value, 3),
        }
        print(name, rows[name], flush=True)

    start = time.process_time()
    ranking = pr.compare(fits, days=options.days, draws=500)
    print(ranking.round(2).join(pd.DataFrame(rows).T).to_string())
    print(f"The comparison took {time.process_time() - start:.0f} CPU seconds.")


if __name__ == "__main__":
    main()
