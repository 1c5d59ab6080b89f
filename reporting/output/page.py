"""A report as one HTML page that needs no other file and runs no script."""

import re
from collections.abc import Iterator
from html import escape
from importlib.resources import files

from ... import __version__
from ...data.description import describe
from ...data.validation import format_date
from ..report.contents import Report
from ..text import chance, counted, in_reading_order, printable, pvalue
from .findings import findings
from .page_plots import Artist
from .sections import scale, sections, summary
from .tables import Numbers, Section
from .verdict import verdict

_MOST_SERIES_DRAWN = 20
_READING = (
    "An interval says how well a figure is known, if the model is right. It is not a range for "
    "the coming return, and it does not cover the model being wrong, a change of regime that the "
    "sample has not seen, or errors in the data. Only a backtest tests the model."
)


def _text(text: object) -> str:
    """Text as markup. A line does not break at the hyphen of a date, a flag or a term."""
    markup = escape(in_reading_order(printable(text)))
    return re.sub(r"\d{4}-\d\d-\d\d|--[a-z-]+|p-value", r'<span class="whole">\g<0></span>', markup)


def _table(section: Section) -> str:
    """An interval shares the cell of its figure, so that a narrow screen can put it underneath."""
    intervals = section.intervals

    def cell(cells: list[str], row: int, column: int) -> str:
        words = column in (0, *section.words)
        tag = "td" if row and column else "th"
        scope = "" if tag == "td" else f' scope="{"row" if row else "col"}"'
        # <bdi> keeps a Persian name from reordering what stands beside it.
        content = (
            f"<bdi>{escape(printable(cells[column]))}</bdi>" if words else _text(cells[column])
        )
        if column + 1 in intervals:
            content += f' <span class="interval">{_text(cells[column + 1])}</span>'
        return f'<{tag}{scope} class="{"words" if words else "figure"}">{content}</{tag}>'

    columns = [k for k in range(len(section.table[0])) if k not in intervals]
    head, *body = (
        ('<tr class="alarm">' if row in section.alarms else "<tr>")
        + "".join(cell(cells, row, column) for column in columns)
        + "</tr>"
        for row, cells in enumerate(section.table)
    )
    table = f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _plots(figures: list[str]) -> str:
    return f'<div class="plots">{"".join(figures)}</div>' if figures else ""


def _section(section: Section, after: str = "", before: str = "") -> str:
    flag = "" if section.trusted else ' <span class="flag">not converged</span>'
    parts = [f"<h2>{_text(section.title)}{flag}</h2>", f"<p>{_text(section.lead)}</p>", before]
    parts += [_table(section)] if section.table else []
    notes = "".join(f'<p class="note">{_text(note)}</p>' for note in section.notes)
    if section.key == "convergence" and section.lead.startswith("Converged") and notes:
        notes = f"<details><summary>Notes on the fit</summary>{notes}</details>"
    return f'<section class="{section.key}">{"".join(parts)}{notes}{after}</section>'


def _opening(report: Report) -> str:
    def points(texts: list[str]) -> str:
        return "<ul>" + "".join(f"<li>{_text(text)}</li>" for text in texts) + "</ul>"

    judged = verdict(report)
    alarm = ""
    if report.book and (count := sum(each.breached for each in report.book.standings)):
        alarm = (
            f'<p class="verdict rejected">{counted(count, "limit is", "limits are")} exceeded.</p>'
        )
    return (
        '<section class="findings"><h2>Findings</h2>'
        f"{alarm}"
        f'<p class="verdict {judged.grade.replace(" ", "-")}">{_text(judged.headline)}</p>'
        f"{points(findings(report))}<h3>Can the model be trusted?</h3>{points(judged.reasons)}"
        f'<p class="note">{_text(scale(report))} {_text(summary(report))}</p></section>'
    )


def _description(report: Report) -> list[Section]:
    table = describe(report.returns[report.names])
    numbers = Numbers.of_returns(report)
    record = [["Series", "Returns", "Gaps", "Zeros", "Lowest", "Highest"]]
    shape = [["Series", "Mean", "SD", "Skew", "Excess kurtosis", "Normal, p", "No ARCH, p"]]
    for name, own in table.items():
        record.append(
            [str(name), f"{own['observations']:,}"]
            + [chance(own[key]) if own[key] else "0%" for key in ("gap_share", "zero_share")]
            + [numbers(report.source.shown(own[key])) for key in ("min", "max")]
        )
        shape.append(
            [str(name), numbers(own["mean"]), numbers(own["std"])]
            + [f"{own[key]:z.1f}" for key in ("skewness", "excess_kurtosis")]
            + [pvalue(own[f"{key}_pvalue"]) for key in ("jarque_bera", "arch_lm")]
        )
    gaps = "Gaps are the periods without a return, and zeros those in which the price stood still."
    kind = "log returns, as they are modelled" if report.source.converts else "returns"
    lead = (
        f"This table and the plots below it are of the {kind}. A small p-value rejects that they "
        "are normal (Jarque-Bera), or that their volatility does not cluster (ARCH-LM)."
    )
    return [Section("data", "The data", gaps, record), Section("data", "Their shape", lead, shape)]


def _series_in_detail(report: Report, artist: Artist) -> Iterator[str]:
    for name in report.names[:_MOST_SERIES_DRAWN]:
        opened = " open" if name == report.names[0] else ""
        title = escape(printable(name))
        plots = _plots(artist.series(name))
        heading = f"<summary><bdi>{title}</bdi></summary>"
        yield f'<details class="series"{opened}>{heading}{plots}</details>'
    if len(report.names) > _MOST_SERIES_DRAWN:
        yield f'<p class="note">Only the first {_MOST_SERIES_DRAWN} series are drawn.</p>'


def data_sections(report: Report) -> str:
    """The end of the page. It has most of the plots, and can be drawn while the backtests run."""
    record, shape = _description(report)
    details = "".join(_series_in_detail(report, Artist(report, "data")))
    return _section(record) + _section(shape, details)


def as_html(report: Report, data: str = "") -> str:
    """Lay the report out as a page. `data` are its `data_sections`, if they have been drawn."""
    artist = Artist(report, "risk")
    backtests = iter(report.backtests)
    body = [_opening(report)]
    for section in sections(report):
        if section.key == "backtest":
            body.append(_section(section, before=_plots([artist.backtest(next(backtests)[0])])))
        else:
            body.append(_section(section, _plots(artist.section(section.key))))
    if report.warnings:
        lead = "These arose in reading and fitting."
        body.append(_section(Section("warnings", "Warnings", lead, notes=report.warnings)))
    body.append(_section(Section("reading", "How to read the intervals", _READING)))
    if not report.book:
        body.append(data or data_sections(report))

    title = escape(printable(report.source.title))
    kind = "Risk report"
    if report.book:
        facts = [kind, format_date(report.returns.index[-1]), report.book.positions.book.currency]
        kind = " · ".join(filter(None, facts))
    style = (files(__package__) / "page.css").read_text("utf-8")
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>Risk report: {title}</title>
<style>{style}</style>
</head>
<body>
<header>
<p class="kind">{_text(kind)}</p>
<h1><bdi>{title}</bdi></h1>
</header>
<main>{"".join(body)}</main>
<footer>Made with posterisk {__version__}.</footer>
</body>
</html>
"""
