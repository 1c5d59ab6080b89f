"""Rank candidate members of the default ensemble, and sets of them, on the half that chooses.

python benchmarks/ensemble_members.py FOLDER

FOLDER holds the files that real_returns.py reads. There are too many candidates to sample, so each
is taken at its posterior mode, with zeros at face value. ensemble_forecasts.py reports on the
chosen set, with full posteriors, on the other half.
"""

import sys
from itertools import combinations

import numpy as np
import pandas as pd
from real_returns import ALPHA, WINDOW, peers, series, windows

import posterisk as pr
from posterisk.backtesting.losses import fz0
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import maximise
from posterisk.models.errors.laws import Errors
from posterisk.models.observations import Observations

CANDIDATES = {
    "GJR-t": pr.GJR(),
    "GJR": pr.GJR(errors="skewt"),
    "GJR-skewged": pr.GJR(errors="skewged"),
    "EGARCH": pr.EGARCH(errors="skewt"),
    "APARCH": pr.APARCH(errors="skewt"),
    "TGARCH": pr.APARCH(errors="skewt", delta=1),
    "component": pr.ComponentGARCH(errors="skewt"),
}
MOST, POINTS = 4, 100  # members of a set; quantiles of each member for every ALPHA of probability


def tails(model, returns):
    """Evenly spaced quantiles of each day's left tail, far enough in for a mixture of MOST."""
    levels, parts = ALPHA * (np.arange(MOST * POINTS) + 0.5) / POINTS, []
    for days in windows(returns):
        density = Density(model, Observations.of(days.iloc[:WINDOW]))
        mode = density.constrain(maximise(density, density.centre)[1][None])
        location, scale = model.moments(mode, Observations.of(days).fitted_to(WINDOW), WINDOW)
        z = Errors(model.errors, mode).take(0).quantile(levels)
        parts.append(location[0, :-1, None] + scale[0, :-1, None] * z)
    return np.vstack(parts)


def mixed(members):
    worst = np.sort(np.hstack(members), axis=1)[:, : len(members) * POINTS]
    return worst[:, -1], worst.mean(axis=1)


def main(folder):
    rows = []
    for (group, _), returns in series(folder, "choose").items():
        each = {name: tails(model, returns) for name, model in CANDIDATES.items()}
        sets = [names for size in range(MOST) for names in combinations(each, size + 1)]
        figures = {" + ".join(names): mixed([each[name] for name in names]) for names in sets}
        figures |= {method: table.to_numpy().T for method, table in peers(returns).items()}
        r = returns.to_numpy()[WINDOW:]
        for method, (var, es) in figures.items():
            rows.append((method, group, np.mean(fz0(r, var, es, ALPHA)), np.mean(r < var)))
    table = pd.DataFrame(rows, columns=["method", "group", "FZ0", "breaches"])
    means = table.groupby("method")[["FZ0", "breaches"]].mean()
    means = means.join(table.pivot_table("FZ0", "method", "group"))
    print(means.sort_values("FZ0").round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
