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
    "wide.xlsx": (pd.DataFrame.to_excel, partial(pd.read_excel, engine="calamine")),
}


def write_ragged(prices, path):
    """31 series of different lengths, each beside dates of its own, and one more."""
    pairs = [
        series[: -45 * (n + 1)]
        .rename_axis(f"day of {chr(97 + n % 26) * (1 + n // 26)}")
        .reset_index()
        for n, (_, series) in enumerate(prices.iloc[:4000, :31].items())
    ]
    pd.concat([*pairs, pairs[0].iloc[:, 1].rename("again")], axis=1).to_csv(path, index=False)


def write_too_large(path):
    """Just past the limit of 100 million cells."""
    with path.open("w") as file:
        file.writelines("2020-01-13" + ",1" * 999 + "\n" for _ in range(100_001))


def outcome(path):
    try:
        return f"{pr.read_returns(path).shape[1]} series"
    except pr.InputError:
        return "refused"


def awkward_files():
    with tempfile.TemporaryDirectory() as folder:
        ragged, large = Path(folder, "63-columns.csv"), Path(folder, "too-large.csv")
        write_ragged(random_prices(31), ragged)
        write_too_large(large)
        for path in (ragged, large):
            seconds, result = timed(outcome, path)
            print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB, {seconds:.2f} CPU s, {result}")


def random_prices(count):
    steps = np.random.default_rng(1).normal(0, 0.01, (DAYS, count))
    dates = pd.bdate_range("2000-01-03", periods=DAYS, name="date")
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates).add_prefix("S").round(4)


def timed(read, path):
    start = time.process_time()
    result = read(path)
    return time.process_time() - start, result


def main(sizes):
    read_returns = pr.read_returns  # imported before the clock starts
    awkward_files()
    print(f"{'series':>6} {'file':<13} {'CPU s':>6} {'pandas':>6} {'ratio':>6}")
    for count in sizes:
        prices = random_prices(count)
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
