"""What is known of a report's returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backtesting.tails import Tail


@dataclass(frozen=True)
class Source:
    """Where returns are from, and their "log" or "simple" kind and units, where these are known.

    With `rates`, the returns are the changes of yields or spreads, in the file's own units. Beside
    a book's prices, only the series in `changes` are.
    """

    title: str
    compounding: str | None = "log"
    units: str | None = "decimal"
    rates: bool = False
    changes: tuple[str, ...] = ()

    @property
    def tail(self) -> Tail:
        """The bad tail of each series. A lender loses when a rate rises."""
        return "upper" if self.rates else "lower"

    @property
    def whole(self) -> float:
        """The return that stands for 100%."""
        return 100.0 if self.units == "percent" else 1.0

    @property
    def known(self) -> bool:
        """Whether a return can be read as a change in value."""
        return bool(self.compounding and self.units)

    @property
    def converts(self) -> bool:
        """Whether the returns are log returns, which the reader is shown as simple ones."""
        return self.known and self.compounding == "log"

    def shown(self, returns: Any) -> Any:
        """Returns, or quantiles of them, as the reader is shown them. The units stay the same."""
        return self.whole * np.expm1(returns / self.whole) if self.converts else returns
