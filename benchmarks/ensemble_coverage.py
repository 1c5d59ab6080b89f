"""How often the 90% interval holds the true 1% VaR when the model is not known.

python benchmarks/ensemble_coverage.py FOLDER [--samples N] [--worlds WORLD ...] [--sets SET ...]
                                              [--default-length]

The worlds are those of ensemble_worlds.py. A SET is an ensemble of equal weights: "default",
"parametric", or its members with "+" between them, such as GJR-dpm+EGARCH-skewt. Widths are
compared with the first set's. Each member is fitted once to each sample, by one chain of 200 draws.
--default-length adds `Ensemble()` at default settings. The draws of the VaR are kept in FOLDER, so
a run can be stopped, and other sets of the same members cost nothing.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from ensemble_members import SETS, specification
from ensemble_worlds import ALPHA, WORLDS, simulated

import posterisk as pr

SHORT_CHAIN = {"chains": 1, "draws": 200, "tune": 150}


def fitted(model, returns, seed, file, **sampling):
    """The draws of the VaR, and whether the fit passed its diagnostics."""
    if not file.exists():
        with warnings.catch_warnings():  # failures are counted, and their draws are kept in
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            fit = pr.fit(model, returns, seed=seed, cores=1, progress=False, **sampling)
        draws = np.ravel(pr.value_at_risk(fit.forecast(), ALPHA).draws)
        np.savez(file, draws=draws, converged=fit.diagnostics.ok)
    with np.load(file) as saved:
        return saved["draws"], bool(saved["converged"])


def judged(fits, truth):
    """The figures of an equal mixture of these fits, relative to the true VaR."""
    draws, converged = zip(*fits, strict=True)
    ratios = np.concatenate(draws) / truth
    lower, upper = np.quantile(ratios, [0.05, 0.95])
    return {
        "held": lower <= 1 <= upper,
        "width": upper - lower,
        "bias": ratios.mean() - 1,
        "converged": all(converged),
    }


def trials(options, world, sample):
    returns, truth = simulated(world, sample)

    def kept(name, model, **sampling):
        file = options.folder / f"{world} {sample} {name}.npz"
        return fitted(model, returns, sample, file, **sampling)

    for name in options.sets:
        members = SETS.get(name, name).split("+")
        fits = [kept(member, specification(member), **SHORT_CHAIN) for member in members]
        yield {"world": world, "set": name} | judged(fits, truth)
    if options.default_length:
        fits = [kept("default length", pr.Ensemble())]
        yield {"world": world, "set": "default length"} | judged(fits, truth)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=WORLDS)
    parser.add_argument("--sets", nargs="+", default=["parametric", "GJR-skewged", "default"])
    parser.add_argument("--default-length", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for sample in range(options.samples):
        for world in options.worlds:
            rows += trials(options, world, sample)
    table = pd.DataFrame(rows).groupby(["world", "set"], sort=False).mean()
    first = table["width"].xs(options.sets[0], level="set")
    table["width_ratio"] = table["width"].div(first, level="world")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
