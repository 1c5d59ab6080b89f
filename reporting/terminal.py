"""A report as plain text, in which a name is never markup."""

import shutil
import textwrap

from rich.cells import cell_len

from .analysis import Report
from .sections import Section, sections, summary
from .text import is_right_to_left, printable

_WIDEST = 88


def _paragraph(text: str, indent: str = "") -> list[str]:
    width = max(40, min(_WIDEST, shutil.get_terminal_size().columns))
    return textwrap.wrap(printable(text), width, subsequent_indent=indent, break_on_hyphens=False)


def _table(section: Section) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in section.table]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, column: int) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        # Without the mark, the figures after a Persian name would be laid out from the right too.
        cell += "\N{LEFT-TO-RIGHT MARK}" * is_right_to_left(cell)
        return cell + gap if column in (0, *section.words) else gap + cell

    return ["  " + "  ".join(map(padded, row, range(len(row)))).rstrip() for row in rows]


def as_text(report: Report, *, bold: bool = False) -> str:
    """Lay the report out for a terminal."""

    def heading(text: str) -> str:
        return f"\x1b[1m{printable(text)}\x1b[0m" if bold else printable(text)

    lines = [heading(report.source.title), *_paragraph(summary(report))]
    for section in sections(report):
        lines += ["", heading(section.title + " [NOT CONVERGED]" * (not section.trusted))]
        lines += _paragraph(section.lead)
        if section.table:
            lines += ["", *_table(section), *[""] * bool(section.notes)]
        lines += [line for note in section.notes for line in _paragraph(note, "  ")]
    return "\n".join(lines)
