"""Which columns of a series hold its open, its high and its low, and on what scale."""

import numpy as np

from ..vocabulary import BAR_FIELDS, PRICES, bar_field, fold, meaning
from .layout import Layout, Source
from .numbers import Floats

_MOSTLY_INSIDE = 0.95  # the share of bars that hold a close which is on their scale


def relative_ranges(layout: Layout, source: Source) -> Floats:
    """By row, the open, the high and the low as multiples of the close; NaN where there is none.

    No adjustment of the close for a split or a dividend changes those ratios.
    """
    fields = source.fields
    found = {
        field: [p for p, name in fields.items() if bar_field(name) == field] for field in BAR_FIELDS
    }
    if not (found["high"] and found["low"]):
        return np.full((len(layout.table.rows), len(BAR_FIELDS)), np.nan)

    def prices_at(position: int) -> Floats:
        values = layout.numbers(position)
        return np.where(values > 0, values, np.nan)  # exports write 0 where they have no figure

    def unadjusted(positions: list[int]) -> Floats:
        return prices_at(min(positions, key=lambda p: "adj" in fold(fields[p])))

    high = unadjusted(found["high"])
    low = unadjusted(found["low"])

    def inside(values: Floats) -> int:
        return int(np.sum((low <= values) & (values <= high)))

    # In Tehran's exports "open" is the last close, and "first" is the open.
    opens = max(map(prices_at, found["open"]), key=inside, default=np.full_like(high, np.nan))
    close = prices_at(source.position)
    if meaning(fields.get(source.position, "")) in ("adjusted", "total"):
        closes = [prices_at(p) for p, name in fields.items() if meaning(name) in PRICES]
        close = max([*closes, close], key=inside)
        if len(closes) < 2 and inside(close) < _MOSTLY_INSIDE * np.sum(high * low * close > 0):
            layout.options.notes.append(
                f"{layout.label(source.position)!r} is adjusted, and the highs and lows are not. "
                "Each range was centred on its close, and the opens were left out."
            )
            close = np.sqrt(high * low)
            opens = np.full_like(high, np.nan)
    return np.column_stack([opens, high, low]) / close[:, None]
