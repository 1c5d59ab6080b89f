"""What vendors mean by their columns: total returns, and the signs and codes of CRSP."""

import numpy as np

from ..vocabulary import fold, meaning
from .grid import Rows
from .numbers import Floats
from .options import Options


def is_crsp(names: list[str]) -> bool:
    """Whether these are the columns of a file from CRSP."""
    folded = set(map(fold, names))
    beside = {"symbol", "total return", "other"} & set(map(meaning, names))
    return bool({"permno", "permco"} & folded or ("prc" in folded and beside))


def crsp_prices(name: str) -> bool:
    """Whether a minus in this column only marks the midpoint of bid and ask, on a quiet day."""
    return fold(name) in ("prc", "altprc", "bidlo", "askhi")


def crsp_missing(name: str) -> list[str]:
    """The codes by which this column says why it has no figure."""
    if fold(name) in ("ret", "retx", "dlret", "dlretx"):
        return [*"ABCDEPST", "-44", "-55", "-66", "-77", "-88", "-99"]
    return ["0"] if crsp_prices(name) else []


def with_total_returns(
    prices: Floats, returns: Floats, series: list[Rows], name: str, options: Options
) -> tuple[Floats, Floats]:
    """Prices, and the references against which they give the vendor's returns (0 for none).

    Most days have neither a dividend nor a split, so the prices show what units the returns have.
    `series` holds the rows of each series, by date.
    """
    before = np.full_like(prices, np.nan)
    for rows in series:
        before[rows[1:]] = prices[rows[:-1]]
    with np.errstate(all="ignore"):
        readings = np.array(
            [1 + returns, 1 + returns / 100, np.exp(returns), np.exp(returns / 100)]
        )
        growth = prices / before
        moved = np.isfinite(growth + returns) & (growth != 1)
        errors = np.abs((readings - growth) / (growth - 1))[:, moved]
    misses = np.median(errors, axis=1) if moved.any() else np.zeros(1)
    if misses.min() > 0.5:
        options.notes.append(f"{name!r} does not follow the prices, which were read in its place.")
        return prices, np.full_like(prices, np.nan)
    gross = readings[misses.argmin()]
    prices = np.where(np.isnan(prices) & (gross > 0), 1.0, prices)  # only the ratio counts
    return prices, np.divide(prices, gross, out=np.zeros_like(prices), where=gross > 0)
