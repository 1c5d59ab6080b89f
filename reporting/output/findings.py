"""The sentences with which a report opens."""

from typing import Any

import pandas as pd

from ...data.validation import format_date
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.limits import in_words, or_beyond
from ..report.contents import Movement, Report
from ..report.srisk import Srisk
from ..report.stress import Stress
from ..text import chance, counted, joined, level, odds, period
from .book_findings import book_findings
from .tables import Numbers, interval, position, span

_UNCHANGED = 0.05  # a VaR that has moved by less than this share is called much the same
_CLEAR_LEAD = 0.75  # the probability of ranking first


def _row(report: Report, estimate: Estimate, name: str | None = None) -> Any:
    table = estimate.to_frame(report.request.prob)
    return table.iloc[0] if name is None else table.loc[name]


def _change(report: Report, value: float, *, money: bool = False) -> str:
    """A change in value, as "a loss of 3.10%", or that of a rate, as "a rise of 0.12"."""
    up, down = ("rise", "fall") if report.source.rates and not report.weights else ("gain", "loss")
    text = f"a {up if value > 0 else down} of {Numbers.of_portfolio(report)(abs(value))}"
    if money and report.request.position:
        text += f", or {Numbers.of_position(report)(abs(value))}"
    return text


def _subject(report: Report) -> str | None:
    """The series that leads the findings: the system, or the riskiest. None for a portfolio."""
    if report.weights:
        return None
    if report.source.rates:
        return str(report.shown.var["value"].idxmax())
    return report.request.system or str(report.shown.var["value"].idxmin())


def _rise(report: Report, name: str) -> str:
    """The VaR and the ES of a rate."""
    numbers = Numbers.of_returns(report)
    var = report.shown.var.loc[name]
    alpha, es_alpha = map(level, report.request.levels)
    return (
        f"Over {span(report)}, {name} has a {alpha} chance of rising by more than "
        f"{numbers(var['value'])} (its VaR; {interval(report)} {numbers(var['lower'])} to "
        f"{numbers(var['upper'])}). The highest {es_alpha} of its changes average "
        f"{numbers(report.shown.es.loc[name, 'value'])} (its ES)."
    )


def _figures(report: Report) -> str:
    shown = report.shown
    numbers = Numbers.of_portfolio(report)
    name = _subject(report)
    if name is not None and report.source.rates:
        return _rise(report, name)
    if name is None:
        var, es = (_row(report, shown.portfolio[f"portfolio_{key}"]) for key in ("var", "es"))
    else:
        var = shown.var.loc[name]
        es = shown.es.loc[name]
    who = name or "the portfolio"
    if name and not report.request.system and len(report.names) > 1:
        who += f", the riskiest of the {len(report.names)} series,"
    sign = 1 if var["value"] > 0 else -1
    (alpha, es_alpha) = map(level, report.request.levels)
    lower, upper = map(numbers, sorted([sign * var["lower"], sign * var["upper"]]))
    worse = f"{'gaining less' if sign > 0 else 'losing more'} than {numbers(abs(var['value']))}"
    text = (
        f"Over {span(report)}, {who} has a {alpha} chance of {worse} (its VaR; "
        f"{interval(report)} {lower} to {upper}). The worst {es_alpha} of outcomes average "
        f"{_change(report, es['value'])} (its ES)."
    )
    if report.request.position:
        money = Numbers.of_position(report)
        text += f" On {position(report)}, these are {money(abs(var['value']))} and "
        text += f"{money(abs(es['value']))}."
    return text


def _movement(report: Report, movement: Movement) -> str:
    name = _subject(report)
    numbers = Numbers.of_portfolio(report)
    var = -movement.var if report.source.rates else movement.var  # so that risk is negative
    row: Any = movement.portfolio if name is None else var.loc[name]
    now = row["now"]
    earlier = row.drop("now").dropna()
    if earlier.empty or (row >= 0).any():
        return ""
    nearest = "a month" if "a month" in earlier else earlier.index[-1]
    ratio = now / earlier[nearest]
    moved = "is much the same as" if abs(ratio - 1) < _UNCHANGED else ""
    moved = moved or f"is {'higher' if ratio > 1 else 'lower'} than"
    figures = joined(f"{numbers(-x)} {ago} before" for ago, x in earlier.iloc[::-1].items())
    own = f"one-{period(report.returns.index)} " if report.request.horizon > 1 else ""
    text = f"Its risk {moved} {nearest} ago: the {own}VaR is {numbers(-now)}, against {figures}."
    losses = var[(var[["now", nearest]] < 0).all(axis=1)]
    ratios = losses["now"] / losses[nearest]
    if len(ratios) > 1 and len(risen := ratios[ratios > 1 + _UNCHANGED]):
        most = losses.loc[top := risen.idxmax()]
        text += f" In that {nearest[2:]} the VaR rose for {len(risen)} of {len(ratios)} series"
        if top != name:
            numbers = Numbers.of_returns(report)
            text += f", {'most for' if len(risen) > 1 else 'namely'} {top} "
            text += f"(from {numbers(-most[nearest])} to {numbers(-most['now'])})"
        text += "."
    return text


def _components(report: Report, parts: Estimate) -> str:
    name = parts.value.idxmin()
    total = parts.value.sum()
    share = f": {parts.value[name] / total:.0%} of it" if total < 0 else ""
    weight = level(round(report.weights[name], 3))
    return f"{name} contributes most to the portfolio's ES{share}, on a weight of {weight}."


def _systemic(report: Report, covar: Estimate) -> str:
    system = report.request.system
    name = covar.value.idxmin()
    size = Numbers.of_returns(report)(abs(value := covar.value[name]))
    effect = f"{system} stands to lose {f'a further {size}' if value < 0 else f'{size} less'} at "
    effect += f"its {level(report.request.systemic_alpha)} VaR (ΔCoVaR)"
    if covar.value.count() == 1:
        return f"When {name} is in distress, {effect}."
    text = f"{name} brings the most risk to {system}: when it is in distress, {effect}."
    first = covar.ranks()[1]
    if first[name] >= _CLEAR_LEAD:
        return f"{text} It ranks first with probability {chance(first[name])}."
    rival = first.drop(name).idxmax()
    return (
        f"{text} Its lead is not clear: it ranks first with probability {chance(first[name])}, and "
        f"{rival} with {chance(first[rival])}."
    )


def crisis(report: Report, srisk: Srisk) -> str:
    """The crisis of SRISK, in words."""
    request = report.request
    length = counted(srisk.horizon, period(report.returns.index))
    return f"{request.system} fell by {level(request.crisis)} or more over {length}"


def _srisk(report: Report, srisk: Srisk) -> str:
    each = srisk.each.value.dropna()
    total = _row(report, srisk.total)
    if (lacking := each[each > 0]).empty:
        return f"If {crisis(report, srisk)}, no institution would be expected to lack capital."
    money = Numbers.of_money(float(each.abs().median()))
    text = (
        f"If {crisis(report, srisk)}, {len(lacking)} of {counted(len(each), 'institution')} would "
        f"lack capital, {money(total['value'])} in all (SRISK, in the units of the balance sheets; "
        f"{interval(report)} {money(total['lower'])} to {money(total['upper'])})."
    )
    return f"{text} {lacking.idxmax()} would lack the most, {money(lacking.max())}."


def scenario(report: Report, limits: Any) -> str:
    """A scenario's limits in words, as changes in value."""
    numbers = Numbers.of_returns(report)
    return in_words(limits, None, lambda end: numbers(report.source.shown(end)))


def _stress(report: Report, stress: Stress) -> str:
    figures = report.shown.stress
    limits = stress.scenario.limits
    if report.weights:
        who = "the portfolio"
        mean = figures["stress_portfolio_mean"].value
        var = figures["stress_portfolio_var"].value
    else:
        means = figures["stress_mean"].value
        free = means.drop(list(limits) if len(limits) < len(means) else stress.scenario.pinned)
        name = free.abs().idxmax() if report.source.rates else free.idxmin()
        who = f"{name} is hit hardest. It"
        mean = means[name]
        var = figures["stress_var"].value[name]
    return (
        f"With {scenario(report, limits)}, {who} can expect "
        f"{_change(report, mean, money=True)}, and its {level(report.request.levels[0])} VaR is "
        f"{_change(report, var, money=True)}. The chance of {scenario(report, or_beyond(limits))} "
        f"is {odds(stress.scenario.probability.value)}."
    )


def _outcome(report: Report, outcome: pd.Series) -> str:
    seen = outcome.dropna()
    breached = seen.index[seen < report.modelled.var["value"][seen.index]]
    who = f"{joined(breached)} fell" if len(breached) else "no series fell"
    who = f"all {len(seen)} series fell" if 2 < len(breached) == len(seen) else who
    return f"On {format_date(outcome.name)}, which the model had not seen, {who} beyond the VaR."


def _series_findings(report: Report) -> list[str]:
    shown = report.shown
    found = [_figures(report)]
    if report.movement:
        found.append(_movement(report, report.movement))
    if "component_es" in shown.portfolio:
        found.append(_components(report, shown.portfolio["component_es"]))
    if shown.systemic:
        found.append(_systemic(report, shown.systemic["delta_covar"]))
    if report.srisk:
        found.append(_srisk(report, report.srisk))
    if report.stress:
        found.append(_stress(report, report.stress))
    if report.outcome is not None:
        found.append(_outcome(report, report.outcome))
    if report.left_out:
        found.append(
            f"There are no figures for {joined(report.left_out)}, for reasons given below."
        )
    return found


def findings(report: Report) -> list[str]:
    """The figures, how they have moved, who contributes most, and any revised prices."""
    found = book_findings(report, report.book) if report.book else _series_findings(report)
    if report.news and report.news.revisions:
        names = dict.fromkeys(revision.series for revision in report.news.revisions)
        found.append(f"Earlier figures of {joined(names)} have been revised since the last run.")
    return list(filter(None, found))
