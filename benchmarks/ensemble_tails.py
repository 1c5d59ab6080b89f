"""Compare three ways to free the errors' shape, at point estimates under a GJR variance.

python benchmarks/ensemble_tails.py FOLDER [SAMPLES]

They are the mixture of normals, the residuals themselves (the mean of the Bayesian bootstrap), and
McNeil and Frey's generalised Pareto tail on the worst tenth of the residuals. The last two take the
residuals of the skew-GED model, whose own law is shown too. The real series are the half that
chooses, from the files in FOLDER that real_returns.py reads.
"""

import sys

import numpy as np
import pandas as pd
from ensemble_members import at_mode, ranked
from ensemble_worlds import CHOOSING, simulated
from real_returns import ALPHA, WINDOW, series, windows
from scipy import stats

import posterisk as pr
from posterisk.backtesting.losses import fz0

LEVELS = ALPHA * np.append((np.arange(200) + 0.5) / 200, 1)  # for the ES, and last for the VaR


def pareto_tail(z):
    """By probability-weighted moments, which need no search."""
    threshold = np.quantile(z, 0.1)
    excess = np.sort(threshold - z[z < threshold])
    weighted = np.mean(excess * np.linspace(1, 0, len(excess)))
    ratio = excess.mean() / (excess.mean() - 2 * weighted)
    return threshold - stats.genpareto.isf(LEVELS / 0.1, 2 - ratio, scale=2 * weighted * ratio)


def figures(returns, fitted):
    """Each method's VaR and ES, from the day after the fitted ones to the day after the last."""
    for law in ("dpm", "skewged"):
        location, scale, errors = at_mode(pr.GJR(errors=law), returns, fitted)
        tails = {law: errors.quantile(LEVELS)}
        if law == "skewged":
            z = ((returns - location[:-1]) / scale[:-1])[:fitted]
            tails |= {"bootstrap": np.quantile(z, LEVELS), "Pareto tail": pareto_tail(z)}
        for method, tail in tails.items():
            yield method, (location + np.outer([tail[-1], tail[:-1].mean()], scale))[:, fitted:]


def main(folder, samples=200):
    errors = {}
    for sample in range(CHOOSING, CHOOSING + int(samples)):
        returns, truth = simulated("crashes", sample)
        for method, (var, _) in figures(returns, len(returns)):
            errors.setdefault(method, []).append(var[0] / truth - 1)
    errors = pd.DataFrame(errors)
    print(pd.DataFrame({"bias": errors.mean(), "rms": errors.pow(2).mean() ** 0.5}).round(3))

    parts = {}
    for (group, label), returns in series(folder, "choose").items():
        for number, days in enumerate(windows(returns)):
            later = days.iloc[WINDOW:]
            for method, tail in figures(days.to_numpy(), WINDOW):
                var, es = tail[:, :-1]
                scores = {"FZ0": fz0(later.to_numpy(), var, es, ALPHA), "breach": later < var}
                parts[group, label, number, method] = pd.DataFrame(scores)
    print(ranked(pd.concat(parts, names=["group", "series", "window", "method", "date"])))


if __name__ == "__main__":
    main(*sys.argv[1:])
