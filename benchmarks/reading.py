"""How long reading takes, by format and size, beside pandas reading the same clean file.

Run: python benchmarks/reading.py [number of series ...]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import posterisk as pr

DAYS = 25 * 261


def write_long(prices, path):
    prices.melt(ignore_index=False, var_name="symbol", value_name="close").to_csv(path)


def write_european(prices, path):
    swap = str.maketrans(".,", ",.")
    cells = (100 * prices).map(lambda price: f"{price:,.2f} €".translate(swap))
    cells[::-1].to_csv(path, sep=";", date_format="%d.%m.%Y", encoding="utf-16")


FORMATS = {
    "wide.csv": (pd.DataFrame.to_csv, pd.read_csv),
    "long.csv": (write_long, pd.read_csv),
    "european.csv": (write_european, partial(pd.read_csv, sep=";", encoding="utf-16")),
    "wide.parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "wide.xlsx": (pd.DataFrame.to_excel, pd.read_excel),
}


def timed(read, path):
    start = time.process_time()
    result = read(path)
    return time.process_time() - start, result


def main(sizes):
    read_returns = pr.read_returns  # imported before the clock starts
    print(f"{'series':>6} {'file':<13} {'CPU s':>6} {'pandas':>6} {'ratio':>6}")
    for count in sizes:
        steps = np.random.default_rng(1).normal(0, 0.01, (DAYS, count))
        dates = pd.bdate_range("2000-01-03", periods=DAYS, name="date")
        prices = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates).add_prefix("S").round(4)
        for name, (write, plain) in FORMATS.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, name)
                write(prices, path)
                seconds, returns = timed(read_returns, path)
                np.testing.assert_allclose(returns, np.log(prices).diff()[1:], atol=1e-9)
                base, _ = timed(plain, path)
            print(f"{count:>6} {name:<13} {seconds:>6.2f} {base:>6.2f} {seconds / base:>6.1f}")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [50, 500])
