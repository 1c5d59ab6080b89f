"""A report's figures in words and tables, as both the terminal and the page show them."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ...data.validation import format_date
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.limits import or_beyond
from ..report.contents import Movement, Report
from ..report.srisk import Srisk
from ..report.stress import Stress
from ..text import chance, joined, level, odds, period
from .book_findings import book_scale
from .book_sections import book_sections
from .evidence import evidence
from .findings import crisis, scenario
from .tables import Numbers, Section, interval, position, span


def summary(report: Report) -> str:
    """What was fitted to what."""
    source = report.source
    index = report.returns.index
    models = report.request.models
    kind = f"{source.compounding} returns" if source.compounding else "returns"
    if source.rates:
        kind = "changes"
    elif source.changes:
        kind += " and changes"
    joint = [fit for fit in report.distinct_fits if fit.model.joint]
    alone = [fit for fit in report.distinct_fits if not fit.model.joint]
    fitted = [
        models.name(fit.model) + (", in two stages" if fit.stages == 2 else "") for fit in joint
    ]
    by_model: dict[str, list[str]] = {}
    for fit in alone:
        by_model.setdefault(models.name(fit.model), []).extend(fit.sample.names)
    for name, series in by_model.items():
        others = " for each other series" if joint else (" for each series" if alone[1:] else "")
        fitted.append(name + (others if len(by_model) == 1 else f" for {joined(series)}"))
    text = (
        f"{'Based on' if report.news else 'Fitted to'} {len(index):,} {kind} from "
        f"{format_date(index[0])} to {format_date(index[-1])}. Model: {'; '.join(fitted)}. "
    )
    if report.measured:
        text += (
            f"It uses the range from high to low of {joined(report.measured)}, which --no-range "
            "leaves out. "
        )
    return f"{text}Seed {report.request.seed}."


def scale(report: Report) -> str:
    """What kind of return the figures are."""
    source = report.source
    if report.book:
        return book_scale(report.book)
    if source.rates:
        return (
            "A rate's figures are changes, in the units of the file. Its VaR and ES are those of "
            "a rise, in which a lender loses. For a fall, or for money, give --weights."
        )
    if not source.known:
        stated = {"--compounding": source.compounding, "--units": source.units}
        lacking = [flag for flag, value in stated.items() if not value]
        return (
            "The figures are returns as the file has them. To have them as changes in value, "
            f"state {' and '.join(lacking)}."
        )
    if source.converts:
        return (
            "Losses are changes in value (simple returns, so -50% is a halving), converted from "
            "the model's log returns."
        )
    text = "Losses are changes in value (simple returns)."
    if report.request.horizon > 1:
        text += " Their sum over the horizon stands for the compound return."
    return text


def _frames(report: Report, estimates: dict[str, Estimate]) -> dict[str, pd.DataFrame]:
    return {key: each.to_frame(report.request.prob) for key, each in estimates.items()}


def _capped(report: Report, names: Any, figure: str) -> list[str]:
    """A note if the figure depends on how far a rise is counted."""
    if not (wild := [name for name in report.capped if name in names]):
        return []
    return [f"{joined(wild)} could more than double. {figure} counts a rise only up to +100%."]


def _by_series(report: Report, numbers: Numbers) -> list[list[str]]:
    (var, es) = map(level, report.request.levels)
    shown = report.shown
    table = [["Series", f"{var} VaR", interval(report), f"{es} ES", interval(report)]]
    for name in report.names:
        figures = numbers.cells(shown.var.loc[name]) + numbers.cells(shown.es.loc[name])
        table.append([name, *figures])
    if report.converged or not any(map(report.has_converged, report.names)):
        return table  # the heading says it of them all
    marks = ["" if report.has_converged(name) else "NOT CONVERGED" for name in report.names]
    return [[*row, mark] for row, mark in zip(table, ["", *marks], strict=True)]


def _tail(report: Report, numbers: Numbers) -> Section:
    var, es = map(level, report.request.levels)
    lead = (
        f"A loss is negative. The value at risk (VaR) is the loss that is exceeded with "
        f"probability {var}, and the expected shortfall (ES) is the mean of the worst {es} of "
        "outcomes. An interval says how well the figure is known, if the model is right."
    )
    if report.source.rates:
        lead = (
            f"The value at risk (VaR) is the rise that is exceeded with probability {var}, and the "
            f"expected shortfall (ES) is the mean of the highest {es} of changes. An interval says "
            "how well the figure is known, if the model is right."
        )
    notes = [f"{name} is left out. {reason}" for name, reason in report.left_out.items()]
    title = f"VaR and ES for {span(report)}"
    table = _by_series(report, numbers)
    return Section("tail", title, lead, table, notes, (5,), report.converged)


def _money(report: Report) -> Section:
    lead = f"The same figures for {position(report)} held in any one series."
    table = _by_series(report, Numbers.of_position(report))
    return Section("money", "VaR and ES in money", lead, table, [], (5,), report.converged)


def _movement(report: Report, movement: Movement, numbers: Numbers) -> Section:
    rows = [(str(name), row, numbers) for name, row in movement.var.iterrows()]
    if movement.portfolio is not None:
        rows.insert(0, ("Portfolio", movement.portfolio, Numbers.of_portfolio(report)))
    table = [["Series", *(f"{ago.capitalize()} ago" for ago in movement.dates), "Now"]]
    for name, row, written in rows:
        table.append([name, *("" if pd.isna(x) else written(x) for x in row)])
    lead = (
        f"The {level(report.request.levels[0])} VaR of one {period(report.returns.index)}, as it "
        f"stood after {', '.join(map(format_date, movement.dates.values()))} and now. Each uses "
        "the returns up to its date, with the parameters as they are estimated today."
    )
    return Section("movement", "How the risk has moved", lead, table, trusted=report.converged)


def _systemic(report: Report, numbers: Numbers) -> Section:
    request = report.request
    covar = report.shown.systemic["delta_covar"]
    titles = {"delta_covar": "ΔCoVaR", "mes": "MES", "shapley": "Shapley"}
    frames = _frames(report, report.shown.systemic)
    first = covar.ranks()[1]
    table = [["Series", *(cell for key in frames for cell in (titles[key], interval(report)))]]
    table[0].insert(3, "P(first)")
    for name in covar.value.dropna().sort_values(kind="stable").index:
        row = [name, *(cell for each in frames.values() for cell in numbers.cells(each.loc[name]))]
        row.insert(3, chance(first[name]))
        table.append(row)
    alpha = level(request.systemic_alpha)
    system = request.system
    share = ""
    if report.source.converts:
        share = f", as a share of the value that {system} would have had left"
    lead = (
        f"ΔCoVaR is how much deeper the {alpha} VaR of {system} lies when a series is in distress "
        f"(at its own {alpha} VaR) than when it is at its median{share}. P(first) is the "
        f"probability that the series ranks first by that. MES is the series' mean return in the "
        f"worst {alpha} of outcomes for {system}."
    )
    if "shapley" in frames:
        lead += " Shapley is its share of the ΔCoVaR when all are in distress together."
    title = f"Systemic risk to {system}"
    notes = _capped(report, covar.value.index, "The MES")
    return Section("systemic", title, lead, table, notes, (), covar.converged)


def _srisk(report: Report, srisk: Srisk) -> list[Section]:
    frames = _frames(report, {"each": srisk.each, "total": srisk.total})
    each = frames["each"].dropna().sort_values("value", ascending=False, kind="stable")
    money = Numbers.of_money(float(each["value"].abs().median()))
    trusted = srisk.each.converged
    table = [["Institution", "SRISK", interval(report), "Equity lost"]]
    for name, row in each.iterrows():
        table.append([name, *money.cells(row), f"{srisk.lrmes.value[name]:z.1%}"])
    table.append(["All shortfalls", *money.cells(frames["total"].iloc[0]), ""])
    lead = (
        f"SRISK is the capital that an institution would lack if {crisis(report, srisk)}: "
        f"{level(report.request.capital_ratio)} of its assets, less the market value of the equity "
        "that it would have left. It is in the units of the balance sheets. A surplus is negative, "
        "and does not count in the total. Equity lost is the expected share (LRMES)."
    )
    notes = list(map(report.reword, srisk.each.notes))
    sections = [Section("srisk", "Capital shortfall in a crisis", lead, table, notes, (), trusted)]

    dated = [flag for flag in ("debt", "equity") if srisk.sheets[f"{flag}_date"].notna().any()]
    money = replace(money, places=max(money.places, 0))
    table = [["Institution", "Debt", "Equity", "Debt / equity"]]
    for name, row in srisk.sheets.loc[each.index].iterrows():
        debt = row["debt"]
        equity = row["equity"]
        table.append([name, money(debt), money(equity), f"{debt / equity:,.1f}"])
    lead = "Debt is book liabilities, and equity is market value."
    for flag in dated:
        dates = srisk.sheets[f"{flag}_date"]
        ends = dict.fromkeys(map(format_date, (dates.min(), dates.max())))
        lead += f" The {flag} is as of {' to '.join(ends)}."
    return [*sections, Section("sheets", "The balance sheets behind it", lead, table)]


def _held(report: Report, header: list[str], rows: list[tuple[list[str], Any]]) -> list[list[str]]:
    """A table of the portfolio's figures, each after its labels, and in money if that is asked."""
    kinds = [Numbers.of_portfolio(report)]
    table = [[*header, interval(report)]]
    if report.request.position:
        kinds.append(Numbers.of_position(report))
        table[0] += [f"On {position(report)}", interval(report)]
    return table + [[*head, *(x for kind in kinds for x in kind.cells(row))] for head, row in rows]


def _portfolio(report: Report) -> list[Section]:
    frames = _frames(report, report.shown.portfolio)
    weights = report.weights
    (var, es) = map(level, report.request.levels)
    trusted = report.has_converged(next(iter(weights)))
    titles = {"portfolio_var": f"{var} VaR", "portfolio_es": f"{es} ES"}
    rows = [([title], frames[key].iloc[0]) for key, title in titles.items()]
    lead = (
        "The weights are shares of the portfolio's value. They are used as given, and sum to "
        f"{round(sum(weights.values()), 10):zg}."
    )
    if report.source.rates:
        lead = "Each weight is the money gained when its rate rises by 1. A loss is negative."
    table = _held(report, ["Measure", "Portfolio"], rows)
    notes = _capped(report, weights, "The portfolio's return")
    sections = [Section("portfolio", "Portfolio", lead, table, notes, (), trusted)]
    if "component_es" in frames:
        parts = frames["component_es"].sort_values("value", kind="stable")
        rows = [([str(name), f"{weights[str(name)]:.4g}"], row) for name, row in parts.iterrows()]
        table = _held(report, ["Series", "Weight", "Component ES"], rows)
        lead = "The parts add up to the portfolio's ES. A hedge is positive."
        sections.append(
            Section("components", "Where the ES comes from", lead, table, [], (), trusted)
        )
    return sections


def _stress(report: Report, stress: Stress, numbers: Numbers) -> list[Section]:
    frames = _frames(report, report.shown.stress)
    limits = stress.scenario.limits
    (var, es) = map(level, report.request.levels)
    trusted = stress.forecast.converged
    kinds = {"mean": "Mean", "var": f"{var} VaR", "es": f"{es} ES"}
    table = [["Series", *(cell for title in kinds.values() for cell in (title, interval(report)))]]
    for name in stress.forecast.names:
        cells = [numbers.cells(frames[f"stress_{kind}"].loc[name]) for kind in kinds]
        if name in stress.scenario.pinned:
            cells = [[value, "given"] for value, _ in cells]
        table.append([name, *(cell for pair in cells for cell in pair)])
    value, lower, upper = map(odds, frames["stress_probability"].iloc[0, :3])
    lead = (
        f"The chance of {scenario(report, or_beyond(limits))} is {value} ({interval(report)}: "
        f"{lower} to {upper}). The figures are for {span(report)}, given the scenario."
    )
    title = f"Stress scenario: {scenario(report, limits)}"
    notes = _capped(report, stress.forecast.names, "The mean")
    sections = [Section("stress", title, lead, table, notes, (), trusted)]
    if report.weights:
        rows = [([text], frames[f"stress_portfolio_{key}"].iloc[0]) for key, text in kinds.items()]
        lead = "These include what the scenario itself gives the series held."
        if "stress_component_es" in frames:
            parts = frames["stress_component_es"].sort_values("value", kind="stable")
            rows += [([f"ES from {name}"], row) for name, row in parts.iterrows()]
            lead += " The parts add up to the ES."
        title = "Portfolio under the scenario"
        table = _held(report, ["Measure", "Portfolio"], rows)
        sections.append(Section("stressed-portfolio", title, lead, table, trusted=trusted))
    return sections


def _outcome(report: Report, outcome: pd.Series, numbers: Numbers) -> Section:
    var = level(report.request.levels[0])
    table = [["Series", "Change", f"{var} VaR", "Breached", "Chance of a day as bad"]]
    for name, seen in outcome.dropna().items():
        change = report.source.shown(seen)
        limit = report.shown.var.loc[name, "value"]
        tail = odds(report.forecasts[name].series(name).cdf(seen))
        table.append(
            [name, numbers(change), numbers(limit), "yes" if change < limit else "no", tail]
        )
    lead = (
        "Lehman Brothers filed for bankruptcy that morning. The model had seen nothing after "
        f"{format_date(report.returns.index[-1])}."
    )
    title = f"What happened on {format_date(outcome.name)}"
    return Section("outcome", title, lead, table, trusted=report.converged)


def sections(report: Report) -> list[Section]:
    """The sections that follow the findings, in order."""
    if report.book:
        return book_sections(report, report.book) + evidence(report)
    numbers = Numbers.of_returns(report)
    parts = [_tail(report, numbers)]
    if report.weights:
        parts += _portfolio(report)
    elif report.request.position:
        parts.append(_money(report))
    if report.movement:
        parts.append(_movement(report, report.movement, numbers))
    if report.shown.systemic:
        parts.append(_systemic(report, numbers))
    if report.srisk:
        parts += _srisk(report, report.srisk)
    if report.stress:
        parts += _stress(report, report.stress, numbers)
    if report.outcome is not None:
        parts.append(_outcome(report, report.outcome, numbers))
    return parts + evidence(report)
