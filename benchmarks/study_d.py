"""A study of twenty Tehran firms (Securities Exchange Quarterly 26, 2014), on US financials.

python benchmarks/study_d.py FOLDER [eve | whole] [--edges DIRECTORY]

Weekly quantile-regression CoVaR in three directions, MES, and the joint ranking by exposure ΔCoVaR
and MES: with data to 2008-09-12 only, and over 2002-2019. The latter is also read at the median
state, across quantiles and along the sample. It times the 380 regressions of the network.

FOLDER holds us_financials_{market_caps,assets,equity,state_variables}.csv, from
TommasoBelluzzo/SystemicRisk.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import posterisk as pr

EVE, SYSTEM = "2008-09-12", "others"
STATE = ["VIX", "LIQUIDITY_SPREAD", "TBILL_DELTA", "YIELD_SPREAD", "CREDIT_SPREAD", "DJ_RESI_EXC"]


def system_up_to(folder, end):
    market, assets, equity, state = (
        pd.read_csv(folder / f"us_financials_{name}.csv", index_col=0, parse_dates=True).loc[:end]
        for name in ("market_caps", "assets", "equity", "state_variables")
    )
    # Two of the state variables are daily changes, and the others are levels.
    weekly = {name: "sum" if name in ("TBILL_DELTA", "DJ_RESI_EXC") else "last" for name in STATE}
    values = pr.market_assets(market.resample("W-FRI").last(), assets, equity)
    returns, state = 100 * pr.asset_returns(values), state.resample("W-FRI").agg(weekly)
    return pr.quantile_system(returns, state=state, weights=values, seed=1)


def report(system, forecast, edges):
    print(system, forecast, sep="\n")
    began = time.process_time(), time.perf_counter()
    network = pr.covar_network(forecast)
    seconds = time.process_time() - began[0], time.perf_counter() - began[1]
    table = network.edges()
    print(f"\n{len(table)} edges in {seconds[0]:.0f} CPU s, {seconds[1]:.0f} s by the clock")
    print(f"{(table.upper < 0).sum()} have an interval below zero", *network.notes, sep="\n")
    print(table.head(5).round(2))
    if edges:
        label = "median" if forecast.origin is None else forecast.origin.date()
        network.to_csv(edges / f"edges_{label}.csv")

    # Both ask what the system's distress does to a firm.
    measures = {
        "exposure": pr.exposure_covar(forecast, SYSTEM),
        "MES": system.historical_mes(SYSTEM),
    }
    others = {"ΔCoVaR": pr.delta_covar(forecast, SYSTEM), "sent": network.sent()}
    figures = pd.concat({name: e.to_frame() for name, e in (measures | others).items()}, axis=1)
    print(f"\n{figures.sort_values(('ΔCoVaR', 'value')).round(1).to_string()}")
    print(f"\n{pr.joint_ranking(measures, top=10).round(2)}", flush=True)


def eve(folder, edges):
    system = system_up_to(folder, EVE)
    report(system, system.forecast(), edges)


def whole(folder, edges):
    """Read in the last week in which all twenty have a return, at the median state, and so on."""
    system = system_up_to(folder, "2019-12-27")
    report(system, system.forecast(at=system.sample.returns.dropna().index[-1]), edges)
    print("\nAt the median state")
    report(system, system.forecast(state="median"), edges)
    slopes = system.coefficients_by_quantile(SYSTEM, "JPM").to_frame().xs("JPM", level="term")
    print(f"\nThe slope of the others on JPM\n{slopes.round(2)}")
    mean_edge = pr.network_history(system, every=4).mean_edge().to_frame()
    extremes = mean_edge.loc[[mean_edge["value"].idxmax(), mean_edge["value"].idxmin()]]
    print(f"\nMean edge, every fourth week: median {mean_edge['value'].median():.1f}")
    print(extremes.round(1))
    path = pr.history(pr.delta_covar, system, system=SYSTEM)
    print(f"\n{path.name}\n{path.value.loc['2008-09':'2008-10', ['LEH', 'AIG', 'JPM']].round(1)}")
    mean = path.value.mean(axis=1)
    print(f"Mean over firms: median {mean.median():.1f}, least {mean.min():.1f} on {mean.idxmin()}")
    print(*path.notes, sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", choices=["eve", "whole"])
    parser.add_argument("--edges", type=Path)
    options = parser.parse_args()
    for part in (eve, whole):
        if options.part in (None, part.__name__):
            part(options.folder, options.edges)
