"""The morning run, with its page, CSV and JSON: the first, which fits, and the warm ones after it.

python benchmarks/morning.py                   15 stocks of the example data
python benchmarks/morning.py PRICES --count 500    the first series of a file of prices

The book is long and short, has five desks with limits, and is traded every day. With --state, the
folder is kept, and a later call carries on from its last day.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

DAYS = 1250
MORNINGS = 5


def write_book(names, file, day):
    amounts = np.random.default_rng(0).uniform(-0.5, 1, len(names))
    amounts *= 1 + 0.05 * np.random.default_rng(day).standard_normal(len(names))
    desks = [f"Desk {k % 5 + 1}" for k in range(len(names))]
    book = {"series": names, "amount": (1e6 * amounts).round(), "currency": "USD", "desk": desks}
    pd.DataFrame(book).to_csv(file, index=False)


def mornings(prices, folder, state, count):
    outputs = [part for flag in ("out", "csv", "json") for part in (f"--{flag}", folder / flag)]
    limits = ["--limit", 20_000 * prices.shape[1], "--limit", f"Desk 1={5000 * prices.shape[1]}"]
    asked = [folder / "prices.csv", "--book", folder / "book.csv", "--state", state, "--cores", 1]
    command = [sys.executable, "-m", "posterisk", "report", *map(str, asked + limits + outputs)]
    first = 0
    if (saved := Path(state, "state.json")).exists():
        first = prices.index.get_loc(json.loads(saved.read_text())["date"]) - DAYS + 1
    for day in range(first, count + 1):
        prices.iloc[: DAYS + 1 + day].to_csv(folder / "prices.csv")
        write_book(list(prices), folder / "book.csv", day)
        cpu = sum(os.times()[:4])
        wall = time.perf_counter()
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        kind = "fitting" if "fitted afresh" in " ".join(printed.split()) else "warm"
        print(
            f"{prices.shape[1]} positions, day {day}, {kind}: {time.perf_counter() - wall:.1f} s, "
            f"{sum(os.times()[:4]) - cpu:.1f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prices", nargs="?")
    parser.add_argument("--count", type=int, default=15)
    parser.add_argument("--mornings", type=int, default=MORNINGS, choices=range(MORNINGS + 1))
    parser.add_argument("--state")
    asked = parser.parse_args()
    if asked.prices:
        prices = pr.read_returns(asked.prices, "values")
    else:
        prices = 100 * np.exp(pr.load_dataset("us_stocks").drop(columns="SP500").cumsum())
    prices = prices.tail(DAYS + 1 + MORNINGS).iloc[:, : asked.count]
    with tempfile.TemporaryDirectory() as name:
        mornings(prices, Path(name), asked.state or Path(name, "state"), asked.mornings)
