"""The sentences with which the report on a book opens."""

import pandas as pd

from ...data.validation import format_date
from ...inference.forecasting.limits import Limits, in_words, or_beyond
from ..report.book import BookFigures, Parts
from ..report.contents import Report
from ..report.limits import Standing
from ..report.record import outcomes
from ..text import chance, counted, joined, level, odds
from .tables import Numbers, interval, span

TITLES = {"var": "VaR", "es": "ES"}


def in_money(book: BookFigures, value: float) -> str:
    """The size of an amount, with the currency if that is known."""
    size = Numbers.of_amounts(book.totals["var"].value)(abs(value))
    return " ".join(filter(None, [book.positions.book.currency, size]))


def _outcome(book: BookFigures, value: float) -> str:
    return f"a {'gain' if value > 0 else 'loss'} of {in_money(book, value)}"


def _figures(report: Report, book: BookFigures) -> str:
    var = book.totals["var"]
    sign = 1 if var.value > 0 else -1
    numbers = Numbers.of_amounts(var.value)
    lower, upper = map(numbers, sorted(sign * end for end in var.interval(report.request.prob)))
    alpha, es_alpha = map(level, report.request.levels)
    return (
        f"Over {span(report)}, the book has a {alpha} chance of "
        f"{'gaining less' if sign > 0 else 'losing more'} than {in_money(book, var.value)} (its "
        f"VaR; {interval(report)} {lower} to {upper}). The worst {es_alpha} of outcomes average "
        f"{_outcome(book, book.totals['es'].value)} (its ES)."
    )


def _standing(standing: Standing) -> str:
    limit = standing.limit
    return (
        f"the {TITLES[limit.measure]} of {limit.desk or 'the book'} is {standing.used:.0%} of its "
        f"limit of {limit.amount:,.15g}, and exceeds it with probability "
        f"{chance(standing.probability)}"
    )


def limits_finding(book: BookFigures) -> str:
    """Which limits are exceeded, or else which is the nearest to it."""
    count = len(book.standings)
    if breached := [standing for standing in book.standings if standing.breached]:
        verb = "is" if len(breached) == 1 else "are"
        subject = "The limit" if count == 1 else f"{len(breached)} of {count} limits"
        return f"{subject} {verb} exceeded: {'; '.join(map(_standing, breached))}."
    nearest = _standing(max(book.standings, key=lambda standing: standing.used))
    if count == 1:
        return f"The limit holds: {nearest}."
    return f"{'Both' if count == 2 else f'All {count}'} limits hold. Nearest to its own, {nearest}."


def _change(book: BookFigures) -> str:
    before = book.reported_before
    if before is None:
        return ""
    now = book.totals["var"].value
    numbers = Numbers.of_amounts(now)
    text = f"Since {before.date} the VaR has gone from {numbers(-before.var)} to {numbers(-now)}"
    if numbers(before.var) == numbers(now):
        text = f"Since {before.date} the VaR has stayed at {numbers(-now)}"
    if not book.changes:
        return f"{text}."
    causes = {"positions": "the positions", "market": "the market"}
    moves = {words: book.changes["var"].value[cause] for cause, words in causes.items()}
    moves["new estimates"] = book.from_refit("var")
    parts = [
        f"{words} {'added' if move < 0 else 'took off'} {numbers(abs(move))}"
        for words, move in moves.items()
        if round(move, numbers.places)
    ]
    return f"{text}: {joined(parts)}." if parts else f"{text}."


def _largest(parts: Parts, kind: str) -> str:
    shares = parts.contribution.value
    if len(shares) < 2 or shares.sum() >= 0:
        return ""
    name = shares.idxmin()
    return f"Of the {kind}s, {name} contributes most to the ES: {shares[name] / shares.sum():.0%}."


def _last_outcome(book: BookFigures) -> str:
    if (
        not book.record
        or pd.Timestamp(book.record[-1].date) not in (past := outcomes(book.record)).index
    ):
        return ""
    last = past.iloc[-1]
    side = "beyond" if last["breach"] else "within"
    return (
        f"On {format_date(past.index[-1])} the book of the run before made "
        f"{_outcome(book, last['profit'])}, which is {side} the VaR reported for it."
    )


def scenario_words(report: Report, limits: Limits) -> str:
    """A scenario in words: a price's change in value, and a rate's change as the file has it."""
    source = report.source

    def of_price(end: float) -> str:
        return f"{source.shown(end) / source.whole:z.2%}"

    def of_rate(end: float) -> str:
        return f"{end:+.4g}"

    return " and ".join(
        in_words(
            {name: ends}, None, of_rate if source.rates or name in source.changes else of_price
        )
        for name, ends in limits.items()
    )


def _scenario(report: Report, book: BookFigures) -> str:
    if book.scenario is None:
        return ""
    limits = book.scenario.limits
    figures = book.under_scenario
    return (
        f"With {scenario_words(report, limits)}, the book can expect "
        f"{_outcome(book, figures['mean'].value)}, and its VaR is "
        f"{_outcome(book, figures['var'].value)}. The chance of "
        f"{scenario_words(report, or_beyond(limits))} is {odds(book.scenario.probability.value)}."
    )


def book_findings(report: Report, book: BookFigures) -> list[str]:
    """The figures, the limits, the change since the run before, and who contributes most."""
    contributors = [_largest(book.by_desk, book.positions.group)] if book.by_desk else []
    contributors.append(_largest(book.by_position, "position"))
    return [
        _figures(report, book),
        limits_finding(book) if book.standings else "",
        _change(book),
        _last_outcome(book),
        " ".join(filter(None, contributors)),
        _scenario(report, book),
    ]


def book_scale(book: BookFigures) -> str:
    """What the figures are in, and what the yields were taken to be in."""
    positions = book.positions
    currency = positions.book.currency or "the money of the positions"
    text = f"The book has {counted(len(positions.book), 'position')}. Figures are in {currency}."
    stated = positions.stated
    if len(stated.dates):
        text += f" The positions are of {format_date(stated.dates[-1])}."
    abroad = (held for held in stated.positions if held.currency != (stated.currency or ""))
    if any(held.kind != "quantity" and pd.isna(held.fx_rate) for held in abroad):
        text += f" Foreign amounts without an fx_rate are taken to be in {currency} too."
    for units in dict.fromkeys(positions.yield_units.values()):
        names = [name for name, own in positions.yield_units.items() if own == units]
        text += f" {joined(names)} {'is' if len(names) == 1 else 'are'} taken to be in {units}."
    return text
