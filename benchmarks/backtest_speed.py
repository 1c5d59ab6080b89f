"""The CPU time of a Bayesian backtest, beside arch's maximum-likelihood refits of the same windows.

GJR-t on the S&P 500: a window of 1000 days, 1000 days forecast, a refit every 20. This checkout,
an earlier commit and arch take turns on each 200 days, so that a busy machine slows all alike.
Each has one thread of BLAS. Our time includes the forecasts, and arch's does not.

python benchmarks/backtest_speed.py [COMMIT]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from arch import arch_model
from release import installed
from threadpoolctl import threadpool_limits

import posterisk as pr

RETURNS = 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]
WINDOW = 1000
EVERY = 20
TURN = 200


def ours(returns):
    began = time.process_time()
    result = pr.backtest(pr.GJR(), returns, WINDOW, EVERY, executor=1, seed=1, progress=False)
    return {
        "seconds": [time.process_time() - began],
        "var": result.table()["var"].iloc[::EVERY].tolist(),
        "converged": result.refits["converged"].tolist(),
        "ess": result.refits["ess"].tolist(),
    }


def theirs(returns):
    began = time.process_time()
    windows = [returns.iloc[row - WINDOW : row] for row in range(WINDOW, len(returns), EVERY)]
    fits = [arch_model(window, p=1, o=1, q=1, dist="t").fit(disp="off") for window in windows]
    seconds = time.process_time() - began
    var = [
        fit.params["mu"]
        + np.sqrt(fit.forecast().variance.iloc[-1, 0])
        * fit.model.distribution.ppf(0.01, [fit.params["nu"]])
        for fit in fits
    ]
    return {"seconds": [seconds], "var": var}


def serve(name):
    """For each first row that is read, print the time and the figures of one turn."""
    run = theirs if name == "arch" else ours
    run(RETURNS.iloc[: WINDOW + EVERY])  # imports, and compiles or loads the kernels
    with threadpool_limits(1):
        for first in map(int, sys.stdin):
            print(json.dumps(run(RETURNS.iloc[first : first + WINDOW + TURN])), flush=True)


def take_turns(environments):
    """By name, what each contestant found over all the turns."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = {}
    found = {name: {} for name in environments}
    for first in range(0, len(RETURNS) - WINDOW, TURN):
        for name, environment in environments.items():
            if name not in workers:
                command = [sys.executable, __file__, "--serve", name]
                workers[name] = subprocess.Popen(command, env=environment, **pipes)
            print(first, file=workers[name].stdin, flush=True)
            for key, values in json.loads(workers[name].stdout.readline()).items():
                found[name].setdefault(key, []).extend(values)
    for worker in workers.values():
        worker.communicate()
    return found


def main(commit="1e9bd28"):
    with tempfile.TemporaryDirectory() as folder:
        earlier = installed(commit, Path(folder))
        found = take_turns({commit: earlier, "arch": os.environ, "now": os.environ})
    peer = found.pop("arch")
    print(f"arch: {sum(peer['seconds']):.2f} CPU s")
    for name, own in found.items():
        seconds = sum(own["seconds"])
        gap = np.median(np.abs(np.divide(own["var"], peer["var"]) - 1))
        print(
            f"{name}: {seconds:.1f} CPU s, {seconds / sum(peer['seconds']):.1f} times arch's. "
            f"{sum(own['converged'])} of {len(own['converged'])} refits converged, with a least "
            f"ESS of {np.median(own['ess']):.0f} in the median. On the refit days the VaR differs "
            f"from arch's by {gap:.1%} in the median."
        )
    gap = np.median(np.abs(np.divide(found["now"]["var"], found[commit]["var"]) - 1))
    print(f"Our two VaRs differ by {gap:.1%} in the median.")


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main(*sys.argv[1:])
