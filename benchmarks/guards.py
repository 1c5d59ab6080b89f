"""How often the checks on input doubt real returns, and catch mistakes made with them."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import posterisk as pr
from posterisk.data.guards import check_not_prices
from posterisk.inference.continuity import check_continues


def doubts(check: Callable[[], None]) -> bool:
    """Whether a check refuses or warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", pr.DataWarning)
        try:
            check()
        except (pr.InputError, pr.DataWarning):
            return True
    return False


def measure(returns: pd.DataFrame, trials: int = 1000) -> pd.Series:
    """The percentage doubted, of stretches taken at random from these percent returns."""
    rng, found = np.random.default_rng(2), defaultdict(list)
    for _ in range(trials):
        series = returns[[rng.choice(returns.columns)]]
        row = rng.integers(500, len(series) - 30)
        old, new = series.iloc[row - 500 : row], series.iloc[row : row + 30]
        prices = 50 * np.exp(new.cumsum() / 100)
        for name, x in {"30 returns": new, "30 prices": prices}.items():
            found[name].append(doubts(partial(check_not_prices, "x", x.to_numpy().ravel())))
        updates = {"1 day": new[:1], "3 days": new[:3], "a price of 50": prices[:1]}
        updates |= {"1 day / 100": new[:1] / 100, "3 days / 100": new[:3] / 100}
        updates |= {"1 day * 100": new[:1] * 100, "a week skipped": new[5:6]}
        for name, x in updates.items():
            found[f"update: {name}"].append(
                doubts(partial(check_continues, old, old.index[-1:], x))
            )
    return 100 * pd.DataFrame(found).mean()


if __name__ == "__main__":
    print(measure(100 * pr.load_dataset("us_stocks")).round(1).to_string())
