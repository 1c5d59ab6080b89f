"""A report as plain text, in which a name is never markup."""

import shutil
import textwrap

from rich.cells import cell_len

from ..report.contents import Report
from ..text import in_reading_order, is_right_to_left, printable
from .findings import findings
from .sections import scale, sections, summary
from .tables import Section
from .verdict import verdict

_WIDEST = 88
_NARROWEST_COLUMN = 30


def _width() -> int:
    return max(40, min(_WIDEST, shutil.get_terminal_size().columns))


def _paragraph(text: str, indent: str = "", first: str = "") -> list[str]:
    indents = {"initial_indent": first, "subsequent_indent": indent}
    lines = textwrap.wrap(printable(text), _width(), break_on_hyphens=False, **indents)  # type: ignore[arg-type]
    return list(map(in_reading_order, lines))


def _table(section: Section) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in section.table]
    hidden = max(len(rows) - 1 - (section.printed_rows or len(rows)), 0)
    rows = rows[: len(rows) - hidden]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, column: int) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        # Without the mark, the figures after a Persian name would be laid out from the right too.
        if is_right_to_left(cell):
            cell += "\N{LEFT-TO-RIGHT MARK}"
        return cell + gap if column in (0, *section.words) else gap + cell

    # A last column of sentences is wrapped within the room that the others leave.
    start = sum(widths[:-1]) + 2 * len(widths)
    lines = []
    room = max(_NARROWEST_COLUMN, _width() - start)
    for *cells, last in rows:
        first, *rest = (len(cells) in section.words and textwrap.wrap(last, room)) or [last]
        lines.append("  " + "  ".join(map(padded, [*cells, first], range(len(widths)))).rstrip())
        lines += [" " * start + line for line in rest]
    return [*lines, f"  --out and --csv have the other {hidden}."] if hidden else lines


def as_text(report: Report, *, bold: bool = False) -> str:
    """Lay the report out for a terminal."""

    def heading(text: str) -> str:
        text = in_reading_order(printable(text))
        return f"\x1b[1m{text}\x1b[0m" if bold else text

    def points(texts: list[str]) -> list[str]:
        return [line for text in texts for line in _paragraph(text, "  ", "- ")]

    judged = verdict(report)
    lines = [heading(report.source.title), "", heading("Findings")]
    lines += [*map(heading, textwrap.wrap(judged.headline, _width())), *points(findings(report))]
    lines += ["", heading("Can the model be trusted?"), *points(judged.reasons)]
    lines += ["", *_paragraph(f"{scale(report)} {summary(report)}")]
    for section in sections(report):
        title = section.title if section.trusted else f"{section.title} [NOT CONVERGED]"
        lines += ["", heading(title)]
        lines += _paragraph(section.lead)
        if section.table:
            lines += ["", *_table(section)]
            if section.notes:
                lines.append("")
        lines += [line for note in section.notes for line in _paragraph(note, "  ")]
    return "\n".join(lines)
