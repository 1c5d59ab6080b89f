"""Naseri, Jabal Ameli and Barkhordary (2020) again: Shapley values of five Tehran banks.

python benchmarks/study_a.py FOLDER

FOLDER holds tse_banks_logret.csv: daily percent log returns of TEDPIX and the banks, by date.
"""

import sys
import time
from pathlib import Path

import pandas as pd

import posterisk as pr

SYSTEM = "TEDPIX"  # the study's was the bank index
# Its table 11, in percent. The banks' 5% CoVaR together is -5.265.
PUBLISHED = pd.Series(
    {
        "Parsian": -1.411,
        "Mellat": -1.137,
        "EghtesadNovin": -0.952,
        "Tejarat": -0.939,
        "Saderat": -0.826,
    }
)


def weekly_returns(folder):
    """Weeks that end on Wednesday. Reopening returns are kept; a week without a trade is NaN."""
    daily = pd.read_csv(Path(folder) / "tse_banks_logret.csv", index_col=0, parse_dates=True)
    daily = daily.loc["2009-06-17":"2019-05-07", [SYSTEM, *PUBLISHED.index]]
    return daily.resample("W-WED").sum(min_count=1)


def study(returns, errors):
    began = time.process_time()
    model = pr.DCC(pr.GJR(), errors=errors)
    fit = pr.fit(model, returns, stages=1, seed=1, zeros="keep", reopening="single")
    print(f"\n{fit}\n{time.process_time() - began:.0f} CPU s")
    print(fit.summary().filter(regex="^(nu|a|b)$", axis=0).round(3))

    forecast = fit.forecast()
    for of in ("level", "delta"):
        result = pr.shapley(forecast, SYSTEM, of=of)
        print(f"\n{result}\nall five: {result.value.sum():.3f}\n{result.ranks().round(2)}")

    path = pr.history(pr.shapley, fit, every=8, draws=128, system=SYSTEM, of="level")
    mean = path.draws.sel(date=path.value.dropna().index).mean("date")
    labels = {"series": path.value.columns}
    name = f"Mean Shapley value of the level over {len(path.value.dropna())} weeks"
    average = pr.Estimate.from_draws(name, mean.data.reshape(-1, 5), path.provenance, labels)
    table = average.to_frame().assign(first=average.ranks()[1], published=PUBLISHED)
    print(f"\n{name}\n{table.round(3)}\nall five: {average.value.sum():.3f}", *path.notes, sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    returns = weekly_returns(sys.argv[1])
    print(f"{len(returns)} weeks. Weeks without a trade: {returns.isna().sum().to_dict()}")
    for errors in ("t", "normal"):
        study(returns, errors)
