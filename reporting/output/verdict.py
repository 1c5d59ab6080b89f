"""Whether the model can be trusted: its convergence, backtests and checks, taken together."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd
from scipy.stats import binom

from ...backtesting.result import Backtest
from ...backtesting.verdicts import LEVEL, was_run
from ...inference.checks.predictive import ALARM
from ..report.contents import Report
from ..report.record import Entry, outcomes, record_zone
from ..text import counted, joined, period, times

Grade = Literal["passed", "doubtful", "rejected"]

# A backtest has nine tests, so one of them often rejects a right model at 5%.
_STRONG = 0.01
# With few breaches its chi-square law fails, and two in one week give it a tiny p-value.
_UNRELIABLE = "dynamic_quantile"
_FEWEST_EXPECTED = 2  # breaches: a shorter backtest passes almost any model


@dataclass(frozen=True)
class Verdict:
    """A grade for programs, a headline, and a sentence on each kind of evidence."""

    grade: Grade | Literal["not backtested"]
    headline: str
    reasons: list[str]


def rejections(tests: pd.DataFrame) -> pd.DataFrame:
    """The tests that speak against the forecasts, the strongest first."""
    found = tests[tests["verdict"].str.startswith(("rejected", "amber", "red"))]
    order = found["pvalue"] + (found.index == _UNRELIABLE)
    return found.loc[order.sort_values(kind="stable").index]


def grade(tests: pd.DataFrame) -> Grade:
    """Sum up the tests of one backtest."""
    if (against := rejections(tests)).empty:
        return "passed"
    strong = against["pvalue"].drop(_UNRELIABLE, errors="ignore") < _STRONG
    return "rejected" if strong.any() else "doubtful"


def breaches(result: Backtest) -> tuple[int, float]:
    """How many there were, and how many were expected."""
    scored = len(result.table().dropna(subset=["return", "var"]))
    return len(result.breaches()), result.level() * scored


def _fault(tests: pd.DataFrame) -> str:
    """What the strongest rejection finds. The number of breaches comes first, if it is wrong."""
    against = rejections(tests).drop("traffic_light", errors="ignore")
    if against.empty:
        return "too many breaches for Basel's green zone"
    return _finding(against["verdict"].get("kupiec", against["verdict"].iloc[0]))


def _finding(words: str) -> str:
    """A test's verdict without its figures."""
    return words.removeprefix("rejected: ").split(" (")[0].split(" [")[0]


def _backtests(report: Report, graded: dict[Grade, list[str]]) -> str:
    if not report.backtests:
        advice = "" if report.request.backtest else " Add --backtest for that."
        return f"Backtest: none was run, so the forecasts are untested on unseen returns.{advice}"
    counts = [breaches(result) for result, _ in report.backtests]
    seen, due = (sum(each) for each in zip(*counts, strict=True))
    over = f" over {len(counts)} series" if len(counts) > 1 else ""
    text = f"Backtest: the VaR was breached {times(seen)}{over}, against {due:.1f} "
    text += "expected."
    tests = {report.tested(result): table for result, table in report.backtests}
    if names := graded["rejected"]:
        by_fault: dict[str, list[str]] = {}
        for name in names:
            by_fault.setdefault(_fault(tests[name]), []).append(name)
        faults = (f"for {joined(some)} ({fault})" for fault, some in by_fault.items())
        text += f" The tests reject the model {joined(faults, len(by_fault))}."
    if names := graded["doubtful"]:
        text += f" For {joined(names)} there is weaker evidence against it, which may be chance."
    if len(graded["passed"]) == len(counts):
        some = not all(was_run(words) for each in tests.values() for words in each["verdict"])
        text += f" No test{' that could be run' if some else ''} rejects the model."
    if names := [report.tested(result) for result, _ in report.backtests if not result.converged]:
        text += f" Some refits failed or did not converge, for {joined(names)}."
    if names := _not_backtested(report):
        text += f" {joined(names)} could not be backtested."
    return text


def of_all_firms(tests: pd.DataFrame) -> pd.DataFrame:
    """The systemic tests of all the firms, which come first: pooled, or of the only one."""
    return tests.xs(tests.index[0][0])


def firms_rejected(tests: pd.DataFrame) -> list[str]:
    """The firms whose own tests reject the model, even when the number of tests is allowed for."""
    own = tests.drop(tests.index[0][0], level="firm")
    clear = own["pvalue"] * len(own) < LEVEL
    return list(own.index[clear].unique("firm"))


def systemic_grade(tests: pd.DataFrame) -> Grade:
    """Sum up a systemic backtest. The firms' own tests are many, and so only raise doubt."""
    found = grade(of_all_firms(tests))
    return "doubtful" if found == "passed" and firms_rejected(tests) else found


def _systemic_backtest(report: Report) -> str:
    if report.systemic_backtest is None:
        return "Systemic backtest: it could not be run, so CoVaR and MES are untested."
    result, tests = report.systemic_backtest
    totals = result.summary().sum()
    overall = of_all_firms(tests)
    text = (
        f"Systemic backtest: the CoVaR was breached {times(int(totals['breaches']))}, against "
        f"{totals['expected']:.1f} expected"
    )
    if pd.notna(ratio := overall.loc["mes", "ratio"]):
        days = counted(int(overall["days"]["mes"]), period(report.returns.index))
        text += (
            f", and the losses on the system's {days} of distress were {ratio:.2f} times the MES"
        )
    faults = joined(_finding(words) for words in rejections(overall)["verdict"])
    text += {
        "rejected": f". The tests reject the model: {faults}.",
        "doubtful": f". There is weaker evidence against the model, which may be chance: {faults}.",
        "passed": ". That does not reject the model, but rests on few periods.",
    }[grade(overall)]
    if names := firms_rejected(tests):
        text += f" Taken alone, {joined(names)} would reject it."
    if not result.converged:
        text += " Some refits failed or did not converge."
    return text


def _not_backtested(report: Report) -> list[str]:
    done = {report.tested(result) for result, _ in report.backtests}
    wanted = [report.whole] if report.whole else report.names
    return [name for name in wanted if name not in done]


def _record(record: list[Entry]) -> str:
    past = outcomes(record)
    count = int(past["breach"].sum())
    found = f"breached {times(count)}" if count else "never breached"
    return (
        f"Record: the VaR of {counted(len(past), 'earlier run')} was {found}, "
        f"against {record[-1].alpha * len(past):.2g} expected."
    )


def checks_fail(checks: pd.DataFrame) -> bool:
    """Whether the alarms are too many, or one is too strong, for chance among so many checks."""
    too_many = binom.sf(checks["alarm"].sum() - 1, len(checks), ALARM) < LEVEL
    return bool(too_many or checks["pvalue"].min() < LEVEL / len(checks))


def _checks(report: Report) -> str:
    checks = report.checks
    if (failed := checks[checks["alarm"]]).empty:
        return f"Model checks: all {len(checks)} pass, so no misfit to the past returns was found."
    names = joined(dict.fromkeys(failed.index.get_level_values("series")))
    verb = "fails" if len(failed) == 1 else "fail"
    text = f"Model checks: {len(failed)} of {len(checks)} {verb}, for "
    if not checks_fail(checks):
        return f"{text}{names}, which chance can explain."
    name, _ = worst = failed["pvalue"].idxmin()
    finding = str(failed.loc[worst, "finding"])
    return f"{text}{names}. The clearest is for {name}: {finding[0].lower()}{finding[1:]}"


def verdict(report: Report) -> Verdict:
    """Weigh the evidence. The worst finding decides."""
    graded: dict[Grade, list[str]] = {"passed": [], "doubtful": [], "rejected": []}
    for result, tests in report.backtests:
        graded[grade(tests)].append(report.tested(result))
    astray = [name for name in report.names if not report.has_converged(name)]
    sampler = "Sampler: it has converged."
    if not report.converged:
        whose = f" for {joined(astray)}" if 0 < len(astray) < len(report.names) else ""
        sampler = f"Sampler: it has not converged{whose}, so another seed may give other figures."
    reasons = [sampler, _backtests(report, graded), _checks(report)]
    wanted = report.request.backtest and report.request.system is not None
    if wanted:
        reasons.append(_systemic_backtest(report))
    record = report.book.record if report.book else []
    zone = record_zone(record)
    if len(outcomes(record)):
        reasons.append(_record(record))
    reasons += [f"Data: {report.reword(doubt)}" for doubt in report.doubts]

    systemic = systemic_grade(report.systemic_backtest[1]) if report.systemic_backtest else None
    if not report.converged or graded["rejected"] or zone == "red":
        causes = []
        if not report.converged:
            causes.append("the sampler has not converged")
        if graded["rejected"]:
            causes.append("the backtest rejects the model")
        if zone == "red":
            causes.append("the VaR of the earlier runs has been breached far too often")
        names = list(dict.fromkeys(astray + graded["rejected"]))
        some = names and not report.whole and len(names) < len(report.names)
        which = f"the figures for {joined(names)}" if some else "these figures"
        if some and systemic == "rejected":
            which += ", or on the systemic figures"
        return Verdict("rejected", f"Do not rely on {which}: {joined(causes)}.", reasons)
    if systemic == "rejected":
        headline = "Do not rely on the systemic figures: their backtest rejects the model."
        return Verdict("rejected", headline, reasons)
    refits_sound = all(result.converged for result, _ in report.backtests)
    causes = []
    if checks_fail(report.checks):
        causes.append("the model fails checks against the past returns")
    if report.doubts:
        causes.append("the data leave doubts")
    if zone == "amber":
        causes.append("the VaR of the earlier runs has been breached too often")
    if graded["doubtful"] or not refits_sound:
        causes.append("the backtest leaves doubts")
    if systemic == "doubtful" or (
        report.systemic_backtest and not report.systemic_backtest[0].converged
    ):
        causes.append("the backtest of the systemic figures leaves doubts")
    if any(breaches(result)[1] < _FEWEST_EXPECTED for result, _ in report.backtests):
        causes.append("the backtest is too short to show much")
    if causes:
        if not report.backtests:
            causes.append("it has not been backtested")
        return Verdict("doubtful", f"Use these figures with care: {joined(causes)}.", reasons)
    if untested := _not_backtested(report):
        whose = f" for {joined(untested)}" if report.backtests else ""
        headline = f"The checks find no clear fault, but the model has not been backtested{whose}."
        return Verdict("not backtested", headline, reasons)
    if wanted and systemic is None:
        headline = "The checks find no clear fault, but the systemic figures are not backtested."
        return Verdict("not backtested", headline, reasons)
    headline = "The model holds up: neither its backtest nor its checks find a clear fault."
    return Verdict("passed", headline, reasons)
