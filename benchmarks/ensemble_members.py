"""Rank candidate members of the default ensemble, and sets of them, on real returns.

python benchmarks/ensemble_members.py FOLDER [choose|report] [SET ...]

FOLDER holds the files that real_returns.py reads. A SET is "default", "parametric", or its members
with "+" between them; by default each candidate is ranked alone, and with the others in twos and
threes. There are too many to sample, so each is at its posterior mode, with zeros at face value.
ensemble_forecasts.py reports on the chosen set with full posteriors.
"""

import sys
from itertools import combinations

import numpy as np
import pandas as pd
from real_returns import ALPHA, WINDOW, peers, series, windows

import posterisk as pr
from posterisk.backtesting.losses import fz0
from posterisk.backtesting.superiority import diebold_mariano
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import maximise
from posterisk.models.errors.laws import Errors
from posterisk.models.observations import Observations

DEFAULT = "NGARCH-dpm+GJR-skewged-shifting"
PARAMETRIC = "GJR-skewged+EGARCH-skewt+ComponentGARCH-skewt"
SETS = {"default": DEFAULT, "parametric": PARAMETRIC}
CANDIDATES = [*PARAMETRIC.split("+"), *DEFAULT.split("+"), "GJR-dpm", "NGARCH-skewt", "GAS-skewt"]
POINTS = 50  # quantiles of each member for every ALPHA of probability


def specification(name):
    """The model of a name such as GJR-skewt or GJR-skewt-shifting."""
    variance, errors, *options = name.split("-")
    return getattr(pr, variance)(errors=errors, **dict.fromkeys(options, True))


def at_mode(model, returns, fitted):
    """Each day's mean and volatility, and the errors' law, at the mode for the first days."""
    sample = Observations.of(returns).fitted_to(fitted)
    density = Density(model, sample.head(fitted))
    mode = density.constrain(maximise(density, density.centre)[1][None])
    location, scale = model.moments(mode, sample)
    return location[0], scale[0], Errors(model.errors, mode).take(0)


def tails(name, returns, most):
    """Evenly spaced quantiles of each day's left tail, far enough in for a mixture of `most`."""
    levels = ALPHA * (np.arange(most * POINTS + 1) + 0.5) / POINTS
    parts = []
    for days in windows(returns):
        location, scale, errors = at_mode(specification(name), days.to_numpy(), WINDOW)
        parts.append(location[WINDOW:-1, None] + scale[WINDOW:-1, None] * errors.quantile(levels))
    return np.vstack(parts)


def mixed(members):
    count = len(members) * POINTS
    ordered = np.sort(np.hstack(members), axis=1)
    return ordered[:, count - 1 : count + 1].mean(axis=1), ordered[:, :count].mean(axis=1)


def ranked(days):
    """The mean loss, by group too, and Diebold and Mariano's p against the best."""
    table = days.groupby("method")[["FZ0", "breach"]].mean().sort_values("FZ0")
    table = table.join(days.pivot_table("FZ0", "method", "group"))
    # Series move together, so the test is on the sum of their losses on each date.
    losses = days["FZ0"].groupby(["date", "method"]).sum().unstack()
    best = losses[table.index[0]].to_numpy()
    for method in table.index[1:]:
        table.loc[method, "p"] = diebold_mariano(best, losses[method].to_numpy())[1]
    return table.round(4).to_string()


def main(folder, half="choose", *given):
    sets = [tuple(SETS.get(text, text).split("+")) for text in given]
    sets = sets or [names for size in (1, 2, 3) for names in combinations(CANDIDATES, size)]
    most = max(map(len, sets))
    parts = {}
    for (group, label), returns in series(folder, half).items():
        each = {name: tails(name, returns, most) for name in set().union(*sets)}
        later = returns.iloc[WINDOW:]
        figures = {"+".join(names): mixed([each[name] for name in names]) for names in sets}
        figures |= {method: table.to_numpy().T for method, table in peers(returns).items()}
        for method, (var, es) in figures.items():
            scores = {"FZ0": fz0(later.to_numpy(), var, es, ALPHA), "breach": later < var}
            parts[group, label, method] = pd.DataFrame(scores)
    print(ranked(pd.concat(parts, names=["group", "series", "method", "date"])))


if __name__ == "__main__":
    main(*sys.argv[1:])
