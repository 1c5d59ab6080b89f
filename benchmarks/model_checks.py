"""What `fit.checks()` finds on the S&P 500, and how often it raises an alarm on a right model.

python benchmarks/model_checks.py [SAMPLES]

The right model is GJR-t on 500 days. It is checked after a short fit, and at the true parameters,
where nothing has been fitted to the sample and so alarms are likeliest.
"""

import sys
import warnings

import pandas as pd

import posterisk as pr

TRUTH = {"mu": 0.03, "omega": 0.02, "alpha": 0.02, "gamma": 0.12, "beta": 0.89, "nu": 6}
SHORT = {"chains": 1, "draws": 100, "tune": 150, "progress": False}


def main(samples=200):
    returns = pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
    for errors in ("t", "skewt"):
        print(errors, pr.fit(pr.GJR(errors=errors), returns, seed=1, progress=False).checks())
    alarms = {"fitted": [], "true parameters": []}
    for seed in range(int(samples)):
        returns = pr.simulate(pr.GJR(), TRUTH, 500, seed)
        with warnings.catch_warnings():  # 100 draws cannot be 400 effective ones
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            fit = pr.fit(pr.GJR(), returns, seed=seed, **SHORT)
        alarms["fitted"].append(fit.checks().table["alarm"])
        alarms["true parameters"].append(pr.fix(pr.GJR(), returns, TRUTH).checks().table["alarm"])
    tables = {name: pd.DataFrame(rows) for name, rows in alarms.items()}
    shares = {name: table.assign(any=table.any(axis=1)).mean() for name, table in tables.items()}
    print(f"Share of {samples} samples with an alarm\n{pd.DataFrame(shares)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
