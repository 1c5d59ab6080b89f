"""The CPU time of the default ensemble in GJR-t fits, at default settings and once compiled.

python benchmarks/ensemble_cost.py [SEEDS]
"""

import sys
import time

import posterisk as pr


def main(seeds=5):
    returns = pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
    totals = {pr.GJR(): 0.0, pr.Ensemble(): 0.0}
    for seed in range(int(seeds) + 1):  # the first round compiles, and is not counted
        for model in totals:
            began = time.process_time()
            fit = pr.fit(model, returns, seed=seed, cores=1, progress=False)
            spent, found = time.process_time() - began, fit.diagnostics
            totals[model] += spent * bool(seed)
            print(f"seed {seed}, {type(model).__name__}: {spent:.1f} s, converged: {found.ok}")
    single, ensemble = (total / int(seeds) for total in totals.values())
    print(f"{ensemble:.1f} s against {single:.1f} s: {ensemble / single:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
