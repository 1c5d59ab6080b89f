"""Limits on the VaR or the ES of a book or a desk: reading them, and how they stand."""

import math
import re
from dataclasses import dataclass

from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ..text import amount

FLAGS = {"var": "--limit", "es": "--es-limit"}


@dataclass(frozen=True)
class Limit:
    """The largest loss that a `measure`, "var" or "es", may be. `desk` is None for the book."""

    measure: str
    desk: str | None
    amount: float

    @classmethod
    def read(cls, measure: str, item: str) -> "Limit":
        """Read AMOUNT or DESK=AMOUNT."""
        desk, named, number = item.rpartition("=")
        try:
            size = amount(number.strip())
        except ValueError:
            size = math.nan
        if not 0 < size < math.inf or (named and not desk.strip()):
            flag = FLAGS[measure]
            raise InputError(
                f"Cannot read the limit {item!r}. Give a loss as a positive amount: {flag} 250,000 "
                f"for the book, or {flag} Rates=80,000 for a desk."
            )
        return cls(measure, desk.strip() or None, size)


def read_limits(measure: str, values: list[str]) -> list[Limit]:
    """The limits of one flag. A comma sets them apart, unless it is within an amount or a name."""
    items = [item for value in values for item in _items(value)]
    limits: dict[str | None, Limit] = {}
    for item in items:
        limit = Limit.read(measure, item)
        if limits.setdefault(limit.desk, limit) is not limit:
            whose = "the book" if limit.desk is None else repr(limit.desk)
            raise InputError(f"{FLAGS[measure]} is given twice for {whose}.")
    return list(limits.values())


def _items(value: str) -> list[str]:
    items: list[str] = []
    for part in value.split(","):
        ends_in_amount = items and re.search(r"(^|=)\s*\d[\d,.e+]*\s*$", items[-1])
        continues = not ends_in_amount or re.fullmatch(r"[\d.]+\s*", part)
        if items and continues:
            items[-1] += f",{part}"
        else:
            items.append(part)
    return items


@dataclass(frozen=True)
class Standing:
    """A limit beside the figure that it limits, in which a loss is negative.

    `loss_probability` is the chance of losing more than the limit over the horizon.
    """

    limit: Limit
    figure: Estimate
    loss_probability: float

    @property
    def used(self) -> float:
        """The figure as a share of the limit."""
        return -float(self.figure.value) / self.limit.amount

    @property
    def breached(self) -> bool:
        """Whether the figure is beyond the limit."""
        return self.used > 1

    @property
    def probability(self) -> float:
        """The posterior probability that the true figure is beyond the limit."""
        return float((self.figure < -self.limit.amount).value)
