"""Several measures side by side, for a paper or a spreadsheet."""

import html
import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xlsxwriter

from ..data.atomic import atomic_path
from ..data.errors import InputError
from ..data.validation import format_date
from ..inference.figures.estimate import Estimate
from ..models.arrays import Floats
from .text import decimals, level

_ALL = "all"  # the row of a figure that is one number
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # which would be read as an option after a line break
    "]": "{]}",
    "*": "{*}",
    "Δ": r"$\Delta$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The measures that `tabulate` has set side by side.

    Attributes
    ----------
    frame
        The numbers. Under each heading are its `value`, `lower` and `upper`.
    notes
        For each heading, the measure with its date, horizon and warnings; then the remarks.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> pr.tabulate({"VaR": pr.value_at_risk(forecast)}).notes
    ('VaR: 1% VaR.', 'The intervals are 90% credible intervals.')
    """

    frame: pd.DataFrame
    notes: tuple[str, ...]

    def to_latex(self) -> str:
        """Write a ``tabular`` that needs the package booktabs, with the notes below it."""
        cells = self._written()
        lines = [rf"\begin{{tabular}}{{l{'r' * cells.shape[1]}}}", r"\toprule"]
        lines.append(_latex_row(["", *cells.columns]))
        lines.append(r"\midrule")
        for name, row in cells.iterrows():
            figures = [re.sub(r"-(?=\d)", "−", cell) for cell in row]
            lines.append(_latex_row([str(name), *figures]))
        lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines.append(rf"{{\footnotesize {_latex(' '.join(self.notes))}\par}}")
        return "\n".join(lines) + "\n"

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook with the numbers in full and the notes below. No text is a formula."""
        content = io.BytesIO()
        with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
            sheet = book.add_worksheet("Risk")
            for column, (heading, part) in enumerate(self.frame.columns, 1):
                sheet.write_string(0, column, heading)
                sheet.write_string(1, column, part)
            for row, (name, figures) in enumerate(self.frame.iterrows(), 2):
                sheet.write_string(row, 0, format_date(name))
                for column in np.flatnonzero(np.isfinite(figures)).tolist():
                    sheet.write_number(row, column + 1, figures.iloc[column])
            sheet.autofit()
            for row, note in enumerate(self.notes, len(self.frame) + 3):
                sheet.write_string(row, 0, note)
        with atomic_path(path) as temporary:
            temporary.write_bytes(content.getvalue())

    def _written(self) -> pd.DataFrame:
        """A column of text for each measure: the value, and then any interval in brackets."""
        columns = {}
        for heading in self.frame.columns.unique(0):
            own = self.frame[heading]
            sizes = own["value"].abs()
            typical = sizes[sizes > 0].median()
            places = 0 if typical >= 100 else decimals(typical)
            columns[heading] = [_cell(row, places) for row in own.to_numpy()]
        return pd.DataFrame(columns, self.frame.index.map(format_date))

    def __repr__(self) -> str:
        return "\n".join([self._written().to_string(), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return self._written().to_html() + notes


def tabulate(measures: Mapping[str, Estimate], prob: float = 0.9) -> Table:
    """Set measures side by side, with their intervals, dates and notes.

    Parameters
    ----------
    measures
        Estimates by the heading of their column. All are by name, or all by date. One that is a
        single number stands in the row "all".
    prob
        The probability of the credible intervals.

    Returns
    -------
    Table
        It prints, and has `to_latex` and `to_excel`. A cell is empty where a measure has no figure.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> table = pr.tabulate({"VaR": pr.value_at_risk(forecast), "MES": pr.mes(forecast, "market")})
    >>> table.frame.loc["bank"].xs("value", level=1).round(2).to_dict()
    {'VaR': -6.98, 'MES': -3.09}
    """
    _check(measures)
    columns = {}
    notes = []
    remarks: dict[str, list[str]] = {}
    for heading, estimate in measures.items():
        own = estimate.to_frame(prob).filter(["value", "lower", "upper"])
        columns[str(heading)] = own.set_axis([_ALL]) if estimate.draws.ndim == 2 else own
        notes.append(f"{heading}: {estimate.name}{estimate.provenance.caption()}.")
        for remark in estimate.notes:
            remarks.setdefault(remark, []).append(str(heading))
    notes += [f"{', '.join(headings)}: {remark}" for remark, headings in remarks.items()]
    notes.append(f"The intervals are {level(prob)} credible intervals.")
    frame = pd.concat(columns, axis=1, sort=False)
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.sort_index()
    return Table(frame, tuple(notes))


def _check(measures: Mapping[str, Estimate]) -> None:
    if not isinstance(measures, Mapping) or not measures:
        raise InputError('tabulate takes estimates by heading, as {"MES": pr.mes(...)}.')
    for heading, estimate in measures.items():
        if not isinstance(estimate, Estimate):
            raise InputError(f"{heading!r} must be an Estimate, not {type(estimate).__name__}.")
        if estimate.draws.ndim > 3:
            raise InputError(
                f"{heading!r} has two axes, and a column has one. Select a series or a date, as "
                'estimate["JPM"].'
            )
    dims = {str(dim) for estimate in measures.values() for dim in estimate.draws.dims[2:]}
    if len(dims) > 1:
        raise InputError(f"The measures must share their rows, and are by {sorted(dims)}.")


def _cell(figures: Floats, places: int) -> str:
    if np.isnan(figures[0]):
        return ""
    value, *ends = (f"{number:z,.{places}f}" for number in figures)
    return f"{value} [{'; '.join(ends)}]" if ends else value


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(_latex, cells)) + r" \\"
