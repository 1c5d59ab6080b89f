"""A study of twenty Tehran firms (Securities Exchange Quarterly 26, 2014), on US financials.

It has weekly quantile-regression CoVaR in three directions, MES, and the joint ranking by exposure
ΔCoVaR and MES. As in the study, the network between the firms is from asymmetric regressions. The
sample ends on the eve of Lehman's failure.

Run: python benchmarks/study_d.py FOLDER

FOLDER holds us_financials_{market_caps,assets,equity,state_variables}.csv, from
TommasoBelluzzo/SystemicRisk.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import posterisk as pr

SYSTEM = "others"
EVE = "2008-09-12"
STATE = ["VIX", "LIQUIDITY_SPREAD", "TBILL_DELTA", "YIELD_SPREAD", "CREDIT_SPREAD", "DJ_RESI_EXC"]


def system_of(folder, asymmetric):
    market, assets, equity, state = (
        pd.read_csv(folder / f"us_financials_{name}.csv", index_col=0, parse_dates=True).loc[:EVE]
        for name in ("market_caps", "assets", "equity", "state_variables")
    )
    # Two of the state variables are daily changes, and the others are levels.
    weekly = {name: "sum" if name in ("TBILL_DELTA", "DJ_RESI_EXC") else "last" for name in STATE}
    state = state.resample("W-FRI").agg(weekly)
    values = pr.market_assets(market.resample("W-FRI").last(), assets, equity)
    returns = 100 * pr.asset_returns(values)
    return pr.quantile_system(
        returns, state=state, weights=values, asymmetric=asymmetric, seed=1, cores=1
    )


def show_rankings(system):
    forecast = system.forecast()
    print(system, forecast, sep="\n")
    # Both ask what the system's distress does to a firm.
    measures = {
        "exposure": pr.exposure_covar(forecast, SYSTEM),
        "MES": system.historical_mes(SYSTEM),
    }
    estimates = measures | {"ΔCoVaR": pr.delta_covar(forecast, SYSTEM)}
    table = pd.concat({name: each.to_frame() for name, each in estimates.items()}, axis=1)
    print(f"\n{table.sort_values(('ΔCoVaR', 'value')).round(1).to_string()}")
    print(f"\n{pr.joint_ranking(measures, top=10).round(2)}", flush=True)


def show_network(system):
    began = time.process_time()
    network = pr.covar_network(system.forecast())
    edges = network.edges()
    print(f"\n{len(edges)} edges in {time.process_time() - began:.0f} CPU s")
    print(f"{(edges['upper'] < 0).sum()} have an interval below zero", *network.notes, sep="\n")
    print(edges.head(5).round(1), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    show_rankings(system_of(folder, asymmetric=False))
    show_network(system_of(folder, asymmetric=True))
