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
# Its table 11, in percent. The banks' 5% CoVaR together is -5.265. These come from quantile
# regressions, so study_a_quantile.py is the like-for-like comparison.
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


def study(returns, model):
    began = time.process_time()
    fit = pr.fit(model, returns, stages=1, seed=1, zeros="keep", reopening="single")
    print(f"\n{fit}\n{time.process_time() - began:.0f} CPU s")
    print(fit.summary().filter(regex="^(nu|a|b)$", axis=0).round(3))
    print(fit.information_criteria().round(1).to_dict())

    forecast = fit.forecast()
    for of in ("level", "delta"):
        result = pr.shapley(forecast, SYSTEM, of=of)
        print(f"\n{result}\nall five: {result.value.sum():.3f}\n{result.ranks().round(2)}")

    path = pr.history(pr.shapley, fit, every=8, draws=128, system=SYSTEM, of="level")
    mean = path.mean("date", complete=True)
    table = mean.to_frame().assign(first=mean.ranks()[1])
    print(
        f"\n{mean.name}\n{table.round(3)}\nall five: {mean.value.sum():.3f}", *mean.notes, sep="\n"
    )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    returns = weekly_returns(sys.argv[1])
    print(f"{len(returns)} weeks. Weeks without a trade: {returns.isna().sum().to_dict()}")
    for options in ({"errors": "t"}, {"errors": "t", "corrected": True}, {"errors": "normal"}):
        study(returns, pr.DCC(pr.GJR(), **options))
