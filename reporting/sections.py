"""A report in words and tables, as both the terminal and the page show it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..backtesting.result import Backtest
from ..data.validation import format_date
from ..inference.scenarios.box import in_words, or_beyond
from .analysis import Report
from .stress import Stress
from .text import chance, decimals, level

_TESTS = {
    "kupiec": "Number of breaches (Kupiec)",
    "independence": "Independence (Christoffersen)",
    "conditional_coverage": "Conditional coverage",
    "dynamic_quantile": "Dynamic quantile",
    "mcneil_frey": "ES (McNeil-Frey)",
    "acerbi_szekely": "ES (Acerbi-Szekely)",
    "traffic_light": "Basel traffic light",
}


@dataclass
class Section:
    """A heading, a sentence on what follows, a table whose first row is its header, and notes.

    The table's first column names its rows. `words` are the others that hold text, not figures.
    """

    key: str
    title: str
    lead: str = ""
    table: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    words: tuple[int, ...] = ()
    trusted: bool = True


class Numbers:
    """Writes returns: in percent where their units are known, and else as the file has them."""

    def __init__(self, report: Report) -> None:
        self.scale = 100 if report.source.units == "decimal" else 1
        self.sign = "%" if report.source.units else ""
        self.places = decimals(self.scale * float(report.var["value"].abs().median()) * 2)
        self.interval = f"{level(report.request.prob)} interval"

    def __call__(self, value: float) -> str:
        return f"{self.scale * value:z.{self.places}f}{self.sign}"

    def cells(self, row: Any) -> list[str]:
        """A figure and its interval."""
        ends = (self(row[end]).removesuffix("%") for end in ("lower", "upper"))
        return [self(row["value"]), "[{}, {}]".format(*ends)]


def span(report: Report) -> str:
    """The periods that the figures are for."""
    index, count = report.returns.index, report.request.horizon
    spacing = pd.Series(index).diff().median() / pd.Timedelta(days=1)
    names = {"day": (1, 1.5), "week": (7, 7), "month": (28, 31)}
    unit = next((name for name, (low, high) in names.items() if low <= spacing <= high), "period")
    return f"the {unit if count == 1 else f'{count} {unit}s'} after {format_date(index[-1])}"


def summary(report: Report) -> str:
    """What was fitted to what."""
    source, index, models = report.source, report.returns.index, report.request.models
    kind = f"{source.compounding} returns" if source.compounding else "returns"
    joint = [fit for fit in report.distinct_fits if fit.model.joint]
    alone = len(report.distinct_fits) - len(joint)
    fitted = [models.name(fit.model) + ", in two stages" * (fit.stages == 2) for fit in joint]
    if alone:
        others = " for each other series" if joint else " for each series" * (alone > 1)
        fitted.append(models.single_name + others)
    return (
        f"{len(index):,} {kind} from {format_date(index[0])} to {format_date(index[-1])}"
        f"{'' if source.units else ', in the units of the file'}. "
        f"Model: {'; '.join(fitted)}. Seed: {report.request.seed}."
    )


def _tail(report: Report, numbers: Numbers) -> Section:
    var, es = map(level, report.request.levels)
    table = [["Series", f"{var} VaR", numbers.interval, f"{es} ES", numbers.interval]]
    for name in report.names:
        figures = numbers.cells(report.var.loc[name]) + numbers.cells(report.es.loc[name])
        table.append([name, *figures])
    if not report.converged:
        marks = ["" if report.has_converged(n) else "NOT CONVERGED" for n in report.names]
        table = [[*row, mark] for row, mark in zip(table, ["", *marks], strict=True)]
    lead = (
        f"A loss is negative. The return falls below the VaR with probability {var}; ES is the "
        f"mean of the worst {es}. An interval is the uncertainty of the figure under this model."
    )
    notes = [f"{name} is left out. {reason}" for name, reason in report.left_out.items()]
    title = f"VaR and ES for {span(report)}"
    return Section("tail", title, lead, table, notes, (5,), report.converged)


def _members(report: Report, numbers: Numbers) -> Section:
    var = level(report.request.levels[0])
    table = [["Series", "Member", "Weight", f"{var} VaR", numbers.interval, "Converged"]]
    for name, members in report.members.items():
        for member, row in members.iterrows():
            verdict = "yes" if row["converged"] else "NO"
            table.append([name, member, f"{row['weight']:.2f}", *numbers.cells(row), verdict])
    lead = "The other figures are of the members' mixture, and their intervals span all of them."
    return Section("members", "The ensemble's members", lead, table, [], (1, 5), report.converged)


def _systemic(report: Report, numbers: Numbers) -> Section:
    request, covar = report.request, report.systemic["delta_covar"]
    titles = {"delta_covar": "ΔCoVaR", "mes": "MES", "shapley": "Shapley"}
    frames = {key: each.to_frame(request.prob) for key, each in report.systemic.items()}
    first = covar.ranks()[1]
    table = [["Series", *(cell for key in frames for cell in (titles[key], numbers.interval))]]
    table[0].insert(3, "P(first)")
    for name in covar.value.sort_values(kind="stable").index:
        row = [name, *(cell for each in frames.values() for cell in numbers.cells(each.loc[name]))]
        row.insert(3, chance(first[name]))
        table.append(row)
    alpha = level(request.systemic_alpha)
    lead = (
        f"ΔCoVaR is the change in the system's {alpha} VaR when a series goes from its median to "
        f"its own {alpha} VaR, and P(first) the probability that it ranks first by that. MES is "
        f"its mean return in the system's worst {alpha}."
    )
    if "shapley" in frames:
        lead += " Shapley is its share of the change when all are in distress together."
    title = f"Systemic risk to {request.system}"
    return Section("systemic", title, lead, table, trusted=covar.converged)


def _portfolio(report: Report, numbers: Numbers) -> list[Section]:
    frames = {key: each.to_frame(report.request.prob) for key, each in report.portfolio.items()}
    (var, es), weights = map(level, report.request.levels), report.weights
    trusted = report.portfolio["portfolio_var"].converged
    table = [
        ["Measure", "Portfolio", numbers.interval],
        [f"{var} VaR", *numbers.cells(frames["portfolio_var"].iloc[0])],
        [f"{es} ES", *numbers.cells(frames["portfolio_es"].iloc[0])],
    ]
    lead = f"The weights are used as given, and sum to {round(sum(weights.values()), 10):zg}."
    sections = [Section("portfolio", "Portfolio", lead, table, trusted=trusted)]
    if "component_es" in frames:
        parts = frames["component_es"].loc[list(weights)].sort_values("value", kind="stable")
        table = [["Series", "Weight", "Component ES", numbers.interval]]
        table += [[n, f"{weights[n]:.4g}", *numbers.cells(row)] for n, row in parts.iterrows()]
        lead = "The parts add up to the portfolio's ES. A hedge is positive."
        sections.append(
            Section("components", "Where the ES comes from", lead, table, [], (), trusted)
        )
    return sections


def _odds(probability: float) -> str:
    if probability < 1e-9:
        return "under 1 in a billion"
    if probability >= 0.2:
        return chance(probability)
    return f"1 in {float(f'{1 / probability:.2g}'):,.0f}"


def _stress(report: Report, stress: Stress, numbers: Numbers) -> list[Section]:
    frames = {key: each.to_frame(report.request.prob) for key, each in stress.figures.items()}
    (var, es), limits = map(level, report.request.levels), stress.scenario.limits
    kinds, trusted = (
        {"mean": "Mean", "var": f"{var} VaR", "es": f"{es} ES"},
        stress.forecast.converged,
    )
    table = [["Series", *(cell for title in kinds.values() for cell in (title, numbers.interval))]]
    for name in stress.forecast.names:
        cells = [numbers.cells(frames[f"stress_{kind}"].loc[name]) for kind in kinds]
        if name in stress.scenario.pinned:
            cells = [[value, "given"] for value, _ in cells]
        table.append([name, *(cell for pair in cells for cell in pair)])
    value, lower, upper = map(_odds, frames["stress_probability"].iloc[0, :3])
    lead = (
        f"The chance of {in_words(or_beyond(limits), None, numbers)} is {value} "
        f"({numbers.interval}: {lower} to {upper}). The figures are for {span(report)}, given the "
        "scenario."
    )
    if report.source.compounding == "log":
        lead += " Like them, it is in log returns."
    title = f"Stress scenario: {in_words(limits, None, numbers)}"
    sections = [Section("stress", title, lead, table, trusted=trusted)]
    if report.weights:
        table = [["Measure", "Portfolio", numbers.interval]]
        for kind, title in kinds.items():
            table.append([title, *numbers.cells(frames[f"stress_portfolio_{kind}"].iloc[0])])
        lead = "These include what the scenario itself gives the series held."
        if "stress_component_es" in frames:
            parts = frames["stress_component_es"].loc[list(report.weights)]
            parts = parts.sort_values("value", kind="stable")
            table += [[f"ES from {name}", *numbers.cells(row)] for name, row in parts.iterrows()]
            lead += " The parts add up to the ES."
        title = "Portfolio under the scenario"
        sections.append(Section("stressed-portfolio", title, lead, table, trusted=trusted))
    return sections


def pvalue(value: float) -> str:
    """Write a p-value."""
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _backtest(report: Report, result: Backtest, tests: pd.DataFrame) -> Section:
    alpha, dates = result.level(), result.returns.index
    scored = len(result.table().dropna(subset=["return", "var"]))
    lead = (
        f"{report.request.models.name(result.model)}, refitted every {result.refit_every} periods "
        f"to the {result.window} before. Breaches of the {level(alpha)} VaR in {scored} one-period "
        f"forecasts from {format_date(dates[0])} to {format_date(dates[-1])}: "
        f"{len(result.breaches())}, against {alpha * scored:.1f} expected."
    )
    table = [["Test", "p-value", "Verdict"]]
    for name, row in tests.iterrows():
        title = _TESTS.get(name, name.replace("_", " ").capitalize())
        table.append([title, pvalue(row["pvalue"]), row["verdict"]])
    title = f"Backtest of {'the portfolio' if report.weights else result.returns.name}"
    return Section("backtest", title, lead, table, [], (2,), result.converged)


def _outcome(report: Report, outcome: pd.Series, numbers: Numbers) -> Section:
    var = level(report.request.levels[0])
    table = [["Series", "Return", f"{var} VaR", "Breached", "Chance of a day as bad"]]
    for name, seen in outcome.dropna().items():
        limit, tail = report.var.loc[name, "value"], report.forecasts[name].series(name).cdf(seen)
        odds = f"1 in {float(f'{1 / tail:.2g}'):,.0f}" if 0 < tail < 0.2 else chance(tail)
        table.append([name, numbers(seen), numbers(limit), "yes" if seen < limit else "no", odds])
    lead = (
        "Lehman Brothers filed for bankruptcy that morning. The model had seen nothing after "
        f"{format_date(report.returns.index[-1])}."
    )
    title = f"What happened on {format_date(outcome.name)}"
    return Section("outcome", title, lead, table, trusted=report.converged)


def _convergence(report: Report) -> Section:
    fits, notes = report.distinct_fits, []
    for fit in fits:
        whose = "" if len(fits) == 1 or fit.model.joint else f"{fit.sample.names[0]}: "
        for kind, lines in (("Problem", fit.diagnostics.problems), ("Note", fit.diagnostics.notes)):
            notes += [f"{kind}: {whose}{report.reword(line.removeprefix(whose))}" for line in lines]
    table = pd.concat([fit.diagnostics.table for fit in fits])
    if failed := sum(not fit.diagnostics.ok for fit in fits):
        share = f" ({failed} of {len(fits)} fits)" * (len(fits) > 1)
        lead = f"NOT CONVERGED{share}. Do not rely on the figures so marked."
    else:
        fewest = table[["ess_bulk", "ess_tail"]].min(axis=None)
        lead = (
            f"Converged: R-hat at most {table['r_hat'].max():.3f}, at least {fewest:,.0f} "
            "effective draws, no divergences."
        )
    notes += [f"Note: {note}" for note in report.notes]
    return Section("convergence", "Convergence", lead, [], notes)


def sections(report: Report) -> list[Section]:
    """The report's sections, in order."""
    numbers = Numbers(report)
    parts = [_tail(report, numbers)]
    if report.members:
        parts.append(_members(report, numbers))
    if report.systemic:
        parts.append(_systemic(report, numbers))
    if report.portfolio:
        parts += _portfolio(report, numbers)
    if report.stress:
        parts += _stress(report, report.stress, numbers)
    parts += [_backtest(report, result, tests) for result, tests in report.backtests]
    if report.outcome is not None:
        parts.append(_outcome(report, report.outcome, numbers))
    return [*parts, _convergence(report)]
