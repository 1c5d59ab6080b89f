"""Backtest the models of Taleblou and Davoudi (2019) on a portfolio of ten industries.

Their protocol: ARMA-GJR skew-GED margins, five copulas on a DCC, a window of 500 days, and 1000
days forecast. The data are the last 1500 days of a file with a column for each industry, such as
Kenneth French's ten industry portfolios, held in equal parts.

Run: python benchmarks/study_b.py FILE [--models NAME ...] [--refit-every 20] [--checkpoint FOLDER]
"""

from backtest_studies import parse, run_all, show_tests_and_ranking

import posterisk as pr

MARGIN = pr.GJR(errors="skewged", mean=pr.ARMA(1, 1))
FAMILIES = ("gaussian", "t", "clayton", "gumbel", "frank")
MODELS = {
    "DCC-t": pr.DCC(MARGIN, errors="t"),
    **{family: pr.Copula(family, MARGIN, dynamic=True) for family in FAMILIES},
    "EWMA": pr.EWMA(),
    "historical": pr.HistoricalSimulation(),
}

if __name__ == "__main__":
    options, returns = parse(__doc__, MODELS, refit_every=20)
    weights = dict.fromkeys(returns, 1 / returns.shape[1])
    protocol = {"window": 500, "alpha": [0.01, 0.025], "weights": weights}
    show_tests_and_ranking(run_all(MODELS, returns.iloc[-1500:], options, **protocol))
