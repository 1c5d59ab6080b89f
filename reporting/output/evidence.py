"""The sections on whether the model can be trusted: backtests, checks, members and convergence."""

import pandas as pd

from ...backtesting.result import Backtest
from ...backtesting.systemic_result import SystemicBacktest
from ...backtesting.systemic_verdicts import POOLED
from ...backtesting.verdicts import was_run
from ...data.validation import format_date
from ...inference.checks.predictive import ALARM
from ..report.contents import Report
from ..report.morning import News
from ..report.revisions import in_words
from ..text import counted, joined, level, period, pvalue, times
from .tables import Numbers, Section, interval
from .verdict import breaches, grade, of_all_firms, systemic_grade

_MOST_REVISED = 20  # series
_TESTS = {
    "kupiec": "Number of breaches (Kupiec)",
    "independence": "Independence (Christoffersen)",
    "conditional_coverage": "Conditional coverage",
    "dynamic_quantile": "Dynamic quantile",
    "mcneil_frey": "ES (McNeil-Frey)",
    "acerbi_szekely": "ES (Acerbi-Szekely)",
    "traffic_light": "Basel traffic light",
}


def _overview(report: Report) -> Section:
    table = [["Series", "Breaches", "Expected", "Basel zone", "Verdict"]]
    for result, tests in report.backtests:
        (seen, due) = breaches(result)
        light = tests.at["traffic_light", "verdict"]
        zone = str(light).partition(":")[0]
        table.append([report.tested(result), str(seen), f"{due:.1f}", zone, grade(tests)])
    breach = "a change above" if report.source.rates else "a return below"
    lead = (
        f"A breach is {breach} the VaR that was forecast for it. The model is rejected where "
        "a test has a p-value below 0.01, and doubtful where one is below 0.05 or the zone is "
        "amber. The dynamic quantile test is unreliable with few breaches, and only raises doubt."
    )
    trusted = all(result.converged for result, _ in report.backtests)
    return Section("backtests", "Backtests", lead, table, [], (3, 4), trusted)


def _backtest(report: Report, result: Backtest, tests: pd.DataFrame) -> Section:
    dates = result.returns.index
    unit = period(report.returns.index)
    (seen, due) = breaches(result)
    margin = not report.whole and report.fits[report.tested(result)].model.joint
    subject = "In place of the joint model, one of this series alone" if margin else "The model"
    lead = (
        f"{subject} ({report.request.models.name(result.model)}) was refitted every "
        f"{counted(result.refit_every, unit)} to the {result.window:,} before, and forecast one "
        f"{unit} at a time from {format_date(dates[0])} to {format_date(dates[-1])}. The "
        f"{level(result.level())} VaR was breached {times(seen)}, against {due:.1f} "
        "expected."
    )
    if gaps := int(result.returns.isna().sum()):
        lead += f" Of these {unit}s, {gaps} had no return to test. During a halt the VaR widens."
    if report.book:
        lead += " What is tested is today's book, as if it had been held on each of those days."
    elif report.weights and report.source.converts:
        lead += " What is tested and drawn here is the weighted sum of the log returns."
    table = [["Test", "p-value", "Verdict"]]
    for name, row in tests.iterrows():
        title = _TESTS.get(name, name.replace("_", " ").capitalize())
        verdict = row["verdict"].partition(" [")[0]  # what follows is in the note
        table.append([title, (pvalue(row["pvalue"]) if was_run(verdict) else ""), verdict])
    failed = int((~result.refits["converged"]).sum())
    notes = []
    if failed:
        notes.append(f"{failed} of {len(result.refits)} refits failed or did not converge.")
    title = f"Backtest of {report.tested(result)}: {grade(tests)}"
    return Section("backtest", title, lead, table, notes, (2,), result.converged)


def _systemic_backtest(report: Report, result: SystemicBacktest, tests: pd.DataFrame) -> Section:
    dates = result.returns.index
    unit = period(report.returns.index)
    lead = (
        f"The joint model ({report.request.models.name(result.model)}) was refitted every "
        f"{counted(result.refit_every, unit)} to the {result.window:,} before, and forecast one "
        f"{unit} at a time from {format_date(dates[0])} to {format_date(dates[-1])}. When a firm "
        f"is in distress, below its {level(result.level())} VaR, {result.system} should breach the "
        f"CoVaR of that state {level(result.level())} of the time. When {result.system} is below "
        "its own VaR, the firm's loss should average its MES."
    )
    summary = result.summary()
    if len(summary) > 1:
        summary = pd.concat([summary.sum().to_frame(POOLED).T, summary])
    table = [["Firm", "Distress", "Breaches", "Expected", "p-value", "Loss / MES", "p-value"]]
    for firm, row in summary.iterrows():
        covar = tests.xs(firm).loc["covar"]
        mes = tests.xs(firm).loc["mes"]
        table.append(
            [
                "All firms" if firm == POOLED else str(firm),
                f"{row['distress']:.0f}",
                f"{row['breaches']:.0f}",
                f"{row['expected']:.1f}",
                pvalue(covar["pvalue"]) if was_run(covar["verdict"]) else "",
                f"{mes['ratio']:.2f}" if pd.notna(mes["ratio"]) else "",
                pvalue(mes["pvalue"]) if was_run(mes["verdict"]) else "",
            ]
        )
    verdicts = of_all_firms(tests)["verdict"]
    notes = [
        f"{title}: {verdicts[test].partition(' [')[0]}."
        for test, title in (("covar", "CoVaR"), ("mes", "MES"))
    ]
    if (count := len(report.fits[result.system].sample.names) - 1) > len(result.firms):
        notes.append(f"{len(result.firms)} of the {count} firms are tested, evenly by their order.")
    if failed := int((~result.refits["converged"]).sum()):
        notes.append(f"{failed} of {len(result.refits)} refits failed or did not converge.")
    title = f"Backtest of CoVaR and MES: {systemic_grade(tests)}"
    return Section("systemic-backtest", title, lead, table, notes, (), result.converged)


def _checks(report: Report) -> Section:
    checks = report.checks
    count = len(checks.index.unique("series"))
    failed = checks[checks["alarm"]]
    whose = "Each series is"
    if count < len(report.names):
        whose = f"The {count} riskiest series are each"
        if report.request.system:
            whose = f"The system, and the {count - 1} series that are riskiest by ΔCoVaR, are each"
    lead = (
        f"{whose} compared with samples simulated from the model, for autocorrelation, clusters "
        "of large moves, the response to falls and rises, skew, and the numbers of bad and of "
        f"extreme returns. A check fails at a p-value below {ALARM:g}, so a right model fails up "
        f"to one in {1 / ALARM:.0f}. Of these {len(checks)}, {len(failed) or 'none'} "
        f"fail{'s' if len(failed) < 2 else ''}."
    )
    if report.news:
        lead += " They are run when the model is fitted."
    notes = []
    for finding, rows in failed.reset_index().groupby("finding", sort=False):
        pvalues = zip(rows["series"], map(pvalue, rows["pvalue"]), strict=True)
        named = [f"{name} (p {'= ' if p[0].isdigit() else ''}{p})" for name, p in pvalues]
        notes.append(f"{finding} This was found for {joined(named, len(named))}.")
    return Section("checks", "Model checks", lead, [], notes, (), report.converged)


def _members(report: Report) -> Section:
    var = level(report.request.levels[0])
    numbers = Numbers.of_returns(report)
    table = [["Series", "Member", "Weight", f"{var} VaR", interval(report), "Converged"]]
    for name, members in report.members.items():
        shown = report.source.shown(members[["value", "lower", "upper"]])
        for member, row in members.iterrows():
            cells = numbers.cells(shown.loc[member])
            verdict = "yes" if row["converged"] else "NO"
            table.append([name, member, f"{row['weight']:.2f}", *cells, verdict])
    if report.converged:
        table = [row[:-1] for row in table]
    lead = "The other figures are of the members' mixture, and their intervals span all of them."
    return Section("members", "The ensemble's members", lead, table, [], (1, 5), report.converged)


def _convergence(report: Report) -> Section:
    fits = report.distinct_fits
    notes = []
    for fit in fits:
        own = "" if fit.model.joint else f"{fit.sample.names[0]}: "
        whose = own if len(fits) > 1 else ""
        for kind, lines in (("Problem", fit.diagnostics.problems), ("Note", fit.diagnostics.notes)):
            bare = (line.replace(whose, "", 1) for line in lines)
            notes += [f"{kind}: {whose}{report.reword(line)}" for line in bare]
    table = pd.concat([fit.diagnostics.table for fit in fits])
    if failed := sum(not fit.diagnostics.ok for fit in fits):
        share = f" ({failed} of {len(fits)} fits)" if len(fits) > 1 else ""
        lead = f"NOT CONVERGED{share}. Do not rely on the figures so marked."
    else:
        fewest = table[["ess_bulk", "ess_tail"]].min(axis=None)
        lead = (
            f"Converged: R-hat at most {table['r_hat'].max():.3f}, at least {fewest:,.0f} "
            "effective draws, no divergences."
        )
    notes += [f"Note: {note}" for note in report.notes if note not in report.doubts]
    return Section("convergence", "Convergence", lead, [], notes)


def _news(report: Report, news: News) -> Section:
    unit = period(report.returns.index)
    today = format_date(report.returns.index[-1])
    lead = "This is the first day in the state folder."
    if news.previous is not None:
        lead = f"It adds {counted(news.added, unit)} to the run of {format_date(news.previous)}."
    by_occasion: dict[tuple[str, str], list[str]] = {}
    for fit in news.fits:
        by_occasion.setdefault((fit.date, fit.reason), []).extend(fit.series)
    for (date, reason), series in by_occasion.items():
        subject = "The model" if len(by_occasion) == 1 else f"The model of {joined(series)}"
        if date == today:
            lead += f" {subject} has been fitted afresh, because {reason}."
        else:
            lead += f" {subject} was fitted on {date}, and has been brought up to date."
    lead += f" A refit is due every {counted(news.every, unit)}."
    return Section("run", "This run", lead, [], in_words(news.revisions)[:_MOST_REVISED])


def evidence(report: Report) -> list[Section]:
    """These sections, in order."""
    parts = [_overview(report)] if len(report.backtests) > 1 else []
    parts += [_backtest(report, result, tests) for result, tests in report.backtests]
    if report.systemic_backtest:
        parts.append(_systemic_backtest(report, *report.systemic_backtest))
    parts.append(_checks(report))
    if report.members:
        parts.append(_members(report))
    parts.append(_convergence(report))
    return [*parts, _news(report, report.news)] if report.news else parts
