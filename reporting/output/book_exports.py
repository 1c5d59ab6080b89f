"""The figures of a book for other programs. All are money, in which a loss is negative."""

import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from ...inference.figures.estimate import Estimate
from ..report.book import MEASURES, BookFigures
from ..report.contents import Report

# A measure, its tail probability, its `value`, `lower` and `upper` by name, and its units.
Table = tuple[str, float, pd.DataFrame, str]


def _plain(values: dict[str, float]) -> pd.DataFrame:
    """Figures that have no interval."""
    return pd.DataFrame({"value": values, "lower": math.nan, "upper": math.nan})


def book_tables(report: Report, book: BookFigures) -> list[Table]:
    """Every figure. One of the whole book has no name."""
    alphas: dict[str, float] = dict(zip(MEASURES, report.request.levels, strict=True))
    tables: list[Table] = []

    def add(measure: str, name: str, estimate: Estimate, units: str = "money") -> None:
        table = estimate.to_frame(report.request.prob)
        table = table.set_axis([""]) if estimate.draws.ndim == 2 else table
        tables.append((measure, alphas.get(name, math.nan), table, units))

    for prefix, figures in (("book", book.totals), ("stressed", book.stressed)):
        for name, estimate in figures.items():
            add(f"{prefix}_{name}", name, estimate)
    for prefix, parts in (("desk", book.by_desk), ("position", book.by_position)):
        if parts is not None:
            add(f"{prefix}_var", "var", parts.var)
            add(f"{prefix}_es", "es", parts.es)
            add(f"{prefix}_component_es", "es", parts.contribution)
    for name, estimate in book.changes.items():
        add(f"change_{name}", name, estimate)
    for standing in book.standings:
        name = standing.limit.measure
        whose = standing.limit.desk or ""
        for measure, value, units in (
            (f"limit_{name}", -standing.limit.amount, "money"),
            (f"limit_{name}_probability", standing.probability, "probability"),
        ):
            tables.append((measure, alphas[name], _plain({whose: value}), units))
    if book.scenario is not None:
        add("stress_probability", "", book.scenario.probability, "probability")
    for name, estimate in book.under_scenario.items():
        add(f"stress_book_{name}", name, estimate)
    return tables


def book_facts(book: BookFigures) -> dict[str, Any]:
    """What JSON holds of a book beside its figures."""
    stated = book.positions.stated
    limits = [
        asdict(standing.limit)
        | {
            "used": standing.used,
            "breached": standing.breached,
            "probability": standing.probability,
            "loss_probability": standing.loss_probability,
        }
        for standing in book.standings
    ]
    positions = [
        {key: cell if isinstance(cell, float) else str(cell) for key, cell in held.row().items()}
        for held in stated.positions
    ]
    return {
        "currency": stated.currency,
        "positions": positions,
        "limits": limits,
        "record": list(map(asdict, book.record)),
    }
