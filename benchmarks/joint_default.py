"""The VaR and ES of an equal portfolio out of sample, under each candidate joint default.

python benchmarks/joint_default.py FOLDER CHECKPOINTS PORTFOLIO [CANDIDATE ...]

FOLDER holds the files that real_returns.py reads. The default is chosen on the portfolio "choose"
and reported on "report". Each has four industries, of which the last 4000 days are forecast. A
refit has two chains of 250 draws.
"""

import sys
import time
import warnings
from pathlib import Path

from joint_mes import MODELS
from real_returns import ALPHA, EVERY, WINDOW, read

import posterisk as pr
from posterisk.backtesting.losses import fz0

DAYS, LEVELS = 4000, (ALPHA, 0.025)
PORTFOLIOS = {
    "choose": ["Durbl", "Enrgy", "Shops", "Hlth"],
    "report": ["NoDur", "Manuf", "HiTec", "Other"],
}
CANDIDATES = {
    "dcc-t-joint": (pr.DCC(pr.GJR()), 1),
    "dcc-t": (pr.DCC(pr.GJR()), 2),
    "dcc-nig": (pr.DCC(pr.GJR(), "nig"), 2),
    "dcc-nig-own-tails": (pr.DCC(pr.GJR(errors="skewt"), "nig", own_tails=True), 2),
    "three-dccs": (MODELS["three DCCs"], 2),
    "default": (pr.Ensemble(), 2),
}


def main(folder, checkpoints, portfolio, *candidates):
    names = PORTFOLIOS[portfolio]
    returns = read(folder, "ff10_industry_daily")[names]
    for name in candidates or CANDIDATES:
        (model, stages), began = CANDIDATES[name], time.process_time()
        options = {
            "weights": dict.fromkeys(names, 1 / len(names)),
            "fit_options": {"draws": 250, "tune": 250, "stages": stages},
            "checkpoint": Path(checkpoints) / f"{portfolio}-{name}",
        }
        with warnings.catch_warnings():  # chains this short fail the count of effective draws
            warnings.simplefilter("ignore", pr.ConvergenceWarning)
            days = returns.iloc[-DAYS - WINDOW :]
            result = pr.backtest(model, days, WINDOW, EVERY, LEVELS, executor=1, seed=1, **options)
        r_hat, seconds = result.refits["r_hat"].median(), time.process_time() - began
        print(f"{portfolio}, {name}: median R-hat {r_hat:.3f}, {seconds:.0f} CPU s")
        for alpha in LEVELS:
            r, (var, es) = (
                result.returns.to_numpy(),
                result.table(alpha)[["var", "es"]].to_numpy().T,
            )
            print(
                f"  at {alpha}: FZ0 {fz0(r, var, es, alpha).mean():.4f}, {(r < var).sum()} "
                f"breaches, Kupiec's p {result.tests(alpha)['pvalue']['kupiec']:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
