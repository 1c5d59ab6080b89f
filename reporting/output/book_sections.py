"""The figures of a book in words and tables, as both the terminal and the page show them."""

import math

from ...data.position import Position
from ...data.validation import format_date
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.limits import or_beyond
from ..report.book import MEASURES, BookFigures, Parts
from ..report.contents import Report
from ..text import chance, level, odds
from .book_findings import TITLES, scenario_words
from .tables import Numbers, Section, interval, span

_PRINTED_POSITIONS = 25


def _titles(report: Report) -> dict[str, str]:
    levels = zip(MEASURES, report.request.levels, strict=True)
    return {name: f"{level(alpha)} {TITLES[name]}" for name, alpha in levels}


def _money(book: BookFigures) -> Numbers:
    return Numbers.of_amounts(book.totals["var"].value)


def _table(report: Report, book: BookFigures, figures: dict[str, Estimate]) -> list[list[str]]:
    """A row for each of some figures of the whole book."""
    table = [["Measure", book.positions.book.currency or "Amount", interval(report)]]
    for title, estimate in figures.items():
        table.append([title, *_money(book).cells(estimate.to_frame(report.request.prob).iloc[0])])
    return table


def _totals(report: Report, book: BookFigures) -> Section:
    titles = _titles(report)
    figures = {titles[name]: book.totals[name] for name in MEASURES}
    figures |= {f"Stressed {titles[name]}": found for name, found in book.stressed.items()}
    var, es = map(level, report.request.levels)
    lead = (
        f"A loss is negative. The value at risk (VaR) is the loss that is exceeded with "
        f"probability {var}, and the expected shortfall (ES) is the mean of the worst {es} of "
        "outcomes. An interval says how well the figure is known, if the model is right."
    )
    notes = list(book.notes)
    if book.stressed:
        periods = dict.fromkeys(
            f"{format_date(found.start)} to {format_date(found.end)}"
            for found in book.stressed.values()
        )
        notes.append(
            "A stressed figure is that of today's book in the twelve months of the history that "
            f"are worst for it: {', and for the ES '.join(periods)}."
        )
    title = f"VaR and ES for {span(report)}"
    return Section("book", title, lead, _table(report, book, figures), notes, (), report.converged)


def _limits(report: Report, book: BookFigures) -> Section:
    titles = _titles(report)
    table = [["Of", "Measure", "Loss", "Limit", "Used", "P(exceeded)", "P(loss beyond)", "Status"]]
    for standing in book.standings:
        limit = standing.limit
        table.append(
            [
                limit.desk or "Whole book",
                titles[limit.measure],
                Numbers.of_amounts(standing.figure.value)(-standing.figure.value),
                f"{limit.amount:,.15g}",
                f"{standing.used:z.0%}",
                chance(standing.probability),
                _rare(standing.loss_probability),
                "EXCEEDED" if standing.breached else "holds",
            ]
        )
    lead = (
        "P(exceeded) is the probability that the true figure, which the data leave uncertain, is "
        "beyond the limit. P(loss beyond) is the chance of losing more than the limit over "
        f"{span(report)}."
    )
    alarms = tuple(row for row, each in enumerate(book.standings, 1) if each.breached)
    return Section("limits", "Limits", lead, table, [], (1, 7), report.converged, alarms=alarms)


def _rare(probability: float) -> str:
    """Simulated paths cannot tell how far below 1 in 10,000 a chance is."""
    return "<0.01%" if probability < 1e-4 else f"{probability:.2%}"


def _change(report: Report, book: BookFigures) -> Section:
    before = book.reported_before
    assert before is not None
    money = _money(book)
    rows = {f"Reported after {before.date}": [money(before.var), money(before.es)]}
    lead = "The positions of that run are not all in today's fit, so the change is not split."
    if book.changes:
        for cause in ("positions", "market"):
            moves = [book.changes[name].value[cause] for name in MEASURES]
            rows[cause.capitalize()] = list(map(money.signed, moves))
        rows["New estimates"] = [money.signed(book.from_refit(name)) for name in MEASURES]
        lead = (
            "More risk is negative. Positions is the effect of trades and of new values, and "
            "market that of the returns since. New estimates is what a refit or revised prices "
            "have changed."
        )
    rows["Now"] = [money(book.totals[name].value) for name in MEASURES]
    table = [["", *_titles(report).values()], *([title, *row] for title, row in rows.items())]
    return Section("change", "The change since the last run", lead, table, [], (), report.converged)


def _parts(report: Report, parts: Parts) -> tuple[list[str], dict[str, list[str]]]:
    """The header and the rows of some parts' figures, from the largest contribution down."""
    titles = _titles(report)
    prob = report.request.prob
    var = parts.var.to_frame(prob)
    shares = parts.contribution.to_frame(prob).sort_values("value", kind="stable")
    money = Numbers.of_amounts(float(var["value"].abs().median()) or var["value"].min())
    total = shares["value"].sum()
    header = [
        f"Own {titles['var']}",
        interval(report),
        f"Own {titles['es']}",
        "Part of ES",
        "Share",
    ]
    rows = {
        str(name): [
            *money.cells(var.loc[name]),
            money(parts.es.value[name]),
            money(row["value"]),
            f"{row['value'] / total:z.0%}" if total < 0 else "",
        ]
        for name, row in shares.iterrows()
    }
    return header, rows


def _desks(report: Report, book: BookFigures, parts: Parts) -> Section:
    group = book.positions.group
    header, rows = _parts(report, parts)
    table = [[group.capitalize(), *header], *([name, *row] for name, row in rows.items())]
    saved = parts.es.value.sum() - book.totals["es"].value
    lead = (
        f"A {group}'s own figures are those that it would have alone. The parts add up to the "
        "book's ES, and that of a hedge is positive. Held together, they take "
        f"{_money(book)(max(-saved, 0))} off the sum of their own ES."
    )
    return Section("desks", f"By {group}", lead, table, [], (), report.converged)


def _holding(position: Position) -> str:
    """What is held, in the book's currency."""
    size = position.size * (1 if math.isnan(position.fx_rate) else position.fx_rate)
    if position.kind == "quantity" and size:
        size *= position.price
    written = f"{size:z,.0f}" if abs(size) >= 100 else f"{size:z.3g}"
    if position.has_value:
        return written
    return f"DV01 {written}" if position.kind == "dv01" else f"{written} per 1"


def _bad_side(position: Position) -> str:
    if not position.size:
        return ""
    return "a fall" if (position.size > 0) != (position.kind == "dv01") else "a rise"


def _positions(report: Report, book: BookFigures) -> Section:
    stated = {position.name: position for position in book.positions.stated.positions}
    header, rows = _parts(report, book.by_position)
    table = [["Position", "Held", "Loses on", *header]]
    for name, row in rows.items():
        table.append([name, _holding(stated[name]), _bad_side(stated[name]), *row])
    lead = (
        "A position's own figures are of its own bad tail, which for a short one is a rise. They "
        "include its currency. The parts add up to the book's ES."
    )
    return Section(
        "positions", "By position", lead, table, [], (2,), report.converged, _PRINTED_POSITIONS
    )


def _scenario(report: Report, book: BookFigures) -> Section:
    assert book.scenario is not None
    limits = book.scenario.limits
    titles = {"mean": "Mean"} | _titles(report)
    figures = {titles[name]: found for name, found in book.under_scenario.items()}
    lead = (
        f"The chance of {scenario_words(report, or_beyond(limits))} is "
        f"{odds(book.scenario.probability.value)}. The figures are the book's for {span(report)}, "
        "given the scenario."
    )
    title = f"Stress scenario: {scenario_words(report, limits)}"
    table = _table(report, book, figures)
    return Section("book-stress", title, lead, table, [], (), report.converged)


def book_sections(report: Report, book: BookFigures) -> list[Section]:
    """The sections on a book, in order."""
    parts = [_totals(report, book)]
    if book.standings:
        parts.append(_limits(report, book))
    if book.reported_before:
        parts.append(_change(report, book))
    if book.by_desk:
        parts.append(_desks(report, book, book.by_desk))
    parts.append(_positions(report, book))
    if book.scenario:
        parts.append(_scenario(report, book))
    return parts
