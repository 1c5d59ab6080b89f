"""How often the 90% interval holds the true 1% VaR when the model is not known.

python benchmarks/ensemble_coverage.py SAMPLES [DRAWS] [FILE]

Each sample has 2000 days. GJR-t and the default ensemble are fitted to it with two chains, of DRAWS
each (default 1000). Results are added to the CSV FILE, from which a later run carries on. The
worlds are plain loops that share no code with the models.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, stats

import posterisk as pr

DAYS, BURN, ALPHA, NU, SKEW = 2000, 1000, 0.01, 6, 0.85


def skewed(p):
    """The quantile of Fernández and Steel's skewed t, before it is standardised."""
    below = 1 / (1 + SKEW**2)
    left = stats.t.ppf(np.minimum(p / below, 1) / 2, NU) / SKEW
    right = -stats.t.ppf(np.minimum((1 - p) / (1 - below), 1) / 2, NU) * SKEW
    return np.where(p < below, left, right)


def expected(function):
    return integrate.quad(lambda p: function(skewed(p)), 0, 1, limit=200, epsabs=1e-6)[0]


MEAN = expected(lambda y: y)
SD = np.sqrt(expected(lambda y: (y - MEAN) ** 2))
MEAN_SIZE = expected(lambda y: abs(y - MEAN) / SD)


def error_quantile(p):
    return (skewed(p) - MEAN) / SD


# Each world gives the standard deviation of every day from the errors before it.


def gjr(errors):
    variance = 1.0
    for z in errors:
        yield np.sqrt(variance)
        variance = 0.02 + (0.02 + 0.12 * (z < 0)) * variance * z**2 + 0.89 * variance


def egarch(errors):
    log_variance = 0.0
    for z in errors:
        yield np.exp(log_variance / 2)
        log_variance = 0.13 * (abs(z) - MEAN_SIZE) - 0.09 * z + 0.98 * log_variance


def component(errors):
    """Engle and Lee's, with a long-run variance of 1."""
    variance = trend = 1.0
    for z in errors:
        yield np.sqrt(variance)
        square, before = variance * z**2, trend
        trend = 0.005 + 0.995 * before + 0.03 * (square - variance)
        variance = trend + 0.10 * (square - before) + 0.75 * (variance - before)


def ngarch(errors):
    """Engle and Ng's: the news-impact curve is shifted, where the members' is tilted."""
    variance = 1.0
    for z in errors:
        yield np.sqrt(variance)
        variance = 0.02 + 0.07 * variance * (z - 0.8) ** 2 + 0.865 * variance


def level_shift(errors):
    """The GJR world, with its volatility 1.5 times as high in the last 500 days."""
    for day, deviation in enumerate(gjr(errors)):
        yield deviation * (1.5 if day >= len(errors) - 501 else 1)


WORLDS = [gjr, egarch, component, ngarch, level_shift]


def trial(world, sample, draws):
    rng = np.random.default_rng([WORLDS.index(world), sample])
    errors = error_quantile(rng.random(BURN + DAYS + 1))
    deviations = np.array(list(world(errors)))
    returns, truth = (deviations * errors)[BURN:-1], deviations[-1] * error_quantile(ALPHA)
    options = {"chains": 2, "draws": draws, "tune": min(draws, 400), "cores": 1, "progress": False}
    for name, model in (("GJR-t", pr.GJR()), ("ensemble", pr.Ensemble())):
        with warnings.catch_warnings():  # short chains may fail the diagnostics, which is counted
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            fit = pr.fit(model, returns, seed=sample, **options)
        lower, upper = pr.value_at_risk(fit.forecast(), ALPHA).interval()
        yield {
            "world": world.__name__,
            "sample": sample,
            "model": name,
            "held": lower <= truth <= upper,
            "width": (upper - lower) / -truth,
            "r_hat": fit.diagnostics.table["r_hat"].max(),
            "converged": fit.diagnostics.ok,
        }


def main(samples, draws=1000, file=None):
    rows = pd.read_csv(file).to_dict("records") if file and Path(file).exists() else []
    done = {(row["world"], row["sample"]) for row in rows}
    for sample in range(int(samples)):
        for world in WORLDS:
            if (world.__name__, sample) not in done:
                rows += trial(world, sample, int(draws))
                if file:
                    pd.DataFrame(rows).to_csv(file, index=False)
    groups = pd.DataFrame(rows).query(f"sample < {samples}").groupby(["world", "model"], sort=False)
    table = groups[["held", "width", "converged"]].mean().assign(samples=groups.size())
    table["median_r_hat"] = groups["r_hat"].median()
    table["width_ratio"] = table["width"].div(table["width"].xs("GJR-t", level=1), level=0)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
