"""What a user of the command line waits for, by the clock.

python benchmarks/report.py demo        the demo, with a cold cache and then a warm one
python benchmarks/report.py backtest    a page on six series with --backtest, once compiled
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import posterisk as pr

SERIES, DAYS = ["SP500", "JPM", "BAC", "GE", "XOM", "MSFT"], 1500


def timed(label, *arguments, **options):
    command = [sys.executable, "-m", "posterisk", *map(str, arguments)]
    cpu, wall = sum(os.times()[:4]), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    cpu, wall = sum(os.times()[:4]) - cpu, time.perf_counter() - wall
    print(f"{label}: {wall:.1f} s, {cpu:.1f} CPU s", flush=True)


def demo(folder):
    caches = {"NUMBA_CACHE_DIR": str(folder), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    for state in ("cold", "warm"):
        timed(f"demo, {state}", "demo", env=os.environ | caches)


def backtest(folder):
    returns = pr.load_dataset("us_stocks").loc[:"2008-09-12", SERIES].iloc[-DAYS - 1 :]
    (100 * np.exp(returns.cumsum())).to_csv(prices := folder / "prices.csv")
    report = "report", prices, "--system", "SP500", "--backtest", "--out", folder / "report.html"
    for model in ("gjr-t", "auto"):
        short = "--columns", "SP500,JPM", "--last", 400, "--backtest-days", 30
        timed(f"compiling --model {model}", *report, "--model", model, *short)
        timed(f"--model {model}", *report, "--model", model)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["demo", "backtest"]:
        with tempfile.TemporaryDirectory() as folder:
            {"demo": demo, "backtest": backtest}[name](Path(folder))
