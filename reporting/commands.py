"""What `posterisk report` and `posterisk demo` do."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import pandas as pd

from ..data.atomic import atomic_path
from ..data.datasets import load_dataset
from ..data.errors import DataWarning, InputError, listing
from ..data.reading.files import is_data_file
from ..data.reading.options import Options
from ..data.validation import Units, check_choice, format_date, unit_size
from ..inference.draws.diagnostics import ConvergenceWarning
from ..inference.running.progress import Progress
from .console import BREACHED, UNTRUSTED, complain, write
from .output.book_findings import limits_finding
from .output.exports import as_csv, as_json
from .output.terminal import as_text
from .output.verdict import verdict
from .report.analysis import analyse, analyse_book
from .report.balance_sheets import read_amounts
from .report.contents import Report
from .report.market import Market, market_of, read_quotes, reading_options
from .report.morning import Morning
from .report.positions import read_positions, tied
from .report.request import Request, split_list
from .report.source import Source
from .report.state import is_state_file, opened
from .report.stress import check_plain

Reword = Callable[[str], str]
_EVE = "2008-09-12"
_DEMO_DAYS = 1500
_DEMO_SERIES = ["SP500", "JPM", "BAC", "GE", "XOM"]


@contextmanager
def _plain_warnings(reword: Reword) -> Iterator[list[str]]:
    """Print each warning once, as a line, and keep it for the files."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := reword(str(message))) not in seen:
            seen.append(line)
            complain("warning", line)

    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield seen


def _check_outputs(outputs: dict[str, str], files: list[str], state: str | None = None) -> None:
    """Refuse now what could not be written after the fits, or would replace another file in use."""
    taken = {Path(file).expanduser().resolve(): "is being read" for file in files}
    for flag, file in outputs.items():
        path = Path(file).expanduser().resolve()
        same = [
            p for p in taken if p == path or (p.exists() and path.exists() and p.samefile(path))
        ]
        if same:
            raise InputError(f"--{flag} {file!r} {taken[same[0]]}. Name another file.")
        if path.parent in taken and is_data_file(path):
            raise InputError(f"--{flag} {file!r} is in a folder that is being read. Name another.")
        if state is not None and is_state_file(path, state):
            raise InputError(f"--{flag} {file!r} is a file of --state. Name another.")
        if path.exists() and not path.is_file():
            raise InputError(f"--{flag} {file!r} is a folder or a device. Name a file.")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"Cannot write {file!r}: its folder is missing or read-only.")
        taken[path] = f"is written by --{flag} too"


def _check_state(state: str, files: list[str]) -> None:
    """Refuse a folder whose kept prices would be read again as one of the files."""
    if Path(state).expanduser().resolve() in (Path(file).expanduser().resolve() for file in files):
        raise InputError(f"--state {state!r} is a folder that is being read. Name another.")


@dataclass
class _Writer:
    """Prints a report, and writes its files by flag."""

    outputs: dict[str, str]
    _data_sections: str = ""

    def begin(self, result: Report) -> None:
        """Draw what needs no backtest."""
        if "out" in self.outputs:
            with Progress(True) as bar:
                bar.stage("Drawing the series")
                from .output.page import data_sections  # which imports matplotlib

                self._data_sections = data_sections(result)

    def _as_page(self, result: Report) -> bytes:
        with Progress(True) as bar:
            bar.stage("Drawing the page")
            from .output.page import as_html

            return as_html(result, self._data_sections).encode(errors="backslashreplace")

    def deliver(self, result: Report) -> None:
        bold = sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.name != "nt"
        write(as_text(result, bold=bold), sys.stdout)
        for flag, render in (("csv", as_csv), ("json", as_json), ("out", self._as_page)):
            if flag in self.outputs:
                content = render(result)
                with atomic_path(self.outputs[flag]) as temporary:
                    temporary.write_bytes(content)
                complain("wrote", self.outputs[flag])


@dataclass(frozen=True)
class _Run:
    """What a report needs beside its request: how to read and write, and any state folder."""

    options: Options
    writer: _Writer
    reword: Reword
    morning: Morning | None = None


def _source(files: list[str], kind: str, reading: dict[str, Any], request: Request) -> Source:
    """What is known of the returns that the files will give."""
    named = [request.book] if request.book else files
    title = request.title or listing((Path(file).name for file in named), 4)
    if kind == "rates":
        return Source(title, None, None, rates=True)
    if kind == "prices":
        reading = {"compounding": "log", "units": "decimal"} | reading
    compounding = reading.get("compounding", "").lower()
    units = reading.get("units", "").lower()
    return Source(title, compounding or None, units or None)


def _check_source(source: Source, request: Request) -> None:
    """Refuse the figures that such returns cannot give."""
    if source.rates and request.position:
        raise InputError(
            "A change of a rate is no change in value, so --position cannot apply. Give each "
            "rate's sensitivity in --weights: the money gained when it rises by 1."
        )
    if source.rates and request.system is not None:
        raise InputError(
            "The systemic measures take a fall for distress, and so need prices or returns. "
            "Leave --system out. To see how rates move together, use --stress."
        )
    for move in request.moves.values() if source.rates else ():
        check_plain(move)
    in_money = {
        "--position": request.position,
        "SRISK": request.debt is not None,
        "--book": request.book and not source.rates,
    }
    for subject in filter(in_money.get, () if source.known else in_money):
        raise InputError(
            f"{subject} needs to know what the returns are. State --compounding log or simple, and "
            "--units decimal or percent."
        )


def _quotes(files: list[str], request: Request, options: Options) -> pd.DataFrame:
    """The figures of the files. A book's last prices, and a state, stop where the report does."""
    quotes = read_quotes(files, options)
    if request.end is None or (request.book is None and request.state is None):
        return quotes
    if (until := quotes.loc[: request.end]).empty:
        raise InputError(f"--end is before the first date, {format_date(quotes.index[0])}.")
    return until


def _check_units(returns: pd.DataFrame, options: Options) -> None:
    """Refuse the stated units of a file of returns, if their size belies them."""
    if options.kind == "returns" and options.units and len(returns.columns):
        unit_size(cast(Units, options.units), returns.std().median())


def _of_series(
    files: list[str],
    reading: dict[str, Any],
    source: Source,
    request: Request,
    run: _Run,
) -> Report:
    """The report on each series of the files."""
    options = run.options
    quotes = _quotes(files, request, options)
    names = list(quotes["figure"])
    if run.morning:
        quotes = run.morning.all_quotes(quotes)
    market = market_of(quotes, names, options)
    if run.morning:
        run.morning.begin(market)
    _check_units(market.returns, options)
    accounts = None
    if request.debt is not None and request.equity is not None:
        debt = read_amounts("debt", request.debt, names, reading)
        accounts = debt, read_amounts("equity", request.equity, names, reading)
    return analyse(market, source, request, run.reword, accounts, run.writer.begin, run.morning)


def _of_book(files: list[str], source: Source, request: Request, run: _Run) -> Report:
    """The report on a book. Of the files' series it uses those that the book needs."""
    options = run.options
    morning = run.morning
    book = read_positions(request, options)
    quotes = _quotes(files, request, options)
    factors = list(quotes["figure"]) if options.columns else []
    if morning:
        quotes = morning.all_quotes(quotes)
    positions = tied(book, quotes["figure"], request, options)
    for name in request.moves:
        check_choice("series in --stress", name, list(quotes["figure"]))
    wanted = {*positions.series, *request.moves, *factors, *(morning.series if morning else ())}
    names = [name for name in quotes["figure"] if name in wanted]
    earlier = [name for name in (morning.rates if morning else ()) if name not in positions.series]
    changes = (*positions.book.changes, *earlier)
    market = market_of(quotes, names, options, changes)
    if morning:
        morning.begin(market)
    _check_units(market.returns.drop(columns=list(changes), errors="ignore"), options)
    source = replace(source, changes=changes)
    return analyse_book(market, positions, source, request, run.reword, morning, factors)


def _status(result: Report) -> int:
    """Under --strict, say what is wrong and give the exit status for it."""
    if not result.request.strict:
        return 0
    judged = verdict(result)
    status = 0
    if judged.grade == "rejected":
        complain("strict", judged.headline)
        status = UNTRUSTED
    if result.book and any(standing.breached for standing in result.book.standings):
        complain("strict", limits_finding(result.book))
        status = BREACHED
    return status


def report(
    files: list[str],
    reading: dict[str, Any],
    options: dict[str, Any],
    outputs: dict[str, str],
    reword: Reword,
) -> int:
    """Read the files with the options `reading`, print their report, and write the `outputs`.

    It returns the exit status.
    """
    request = Request(**options)
    kind = reading.get("kind", "prices").lower()
    if kind not in ("prices", "returns", "rates"):
        raise InputError(f"kind must be prices, returns or rates, not {kind!r}.")
    if "columns" in reading:
        reading = reading | {"columns": split_list(reading["columns"])}
    source = _source(files, kind, reading, request)
    _check_source(source, request)
    run = _Run(reading_options(reading, not request.no_range), _Writer(outputs), reword)
    with ExitStack() as stack:
        if request.state is not None:
            _check_state(request.state, files)
            folder = stack.enter_context(opened(request.state, partial(complain, "note")))
            run = replace(run, morning=Morning(folder, request, run.options))
        inputs = [*files, *filter(None, (request.debt, request.equity, request.book))]
        _check_outputs(outputs, inputs, request.state)
        seen = stack.enter_context(_plain_warnings(reword))
        if request.book is None:
            result = _of_series(files, reading, source, request, run)
        else:
            result = _of_book(files, source, request, run)
        result.warnings = seen
        run.writer.deliver(result)
    return _status(result)


def demo(options: dict[str, Any], outputs: dict[str, str], reword: Reword) -> None:
    """Report on the last trading day before Lehman Brothers failed, and show the next."""
    request = Request(system="SP500", end=_EVE, last=_DEMO_DAYS, **options)
    writer = _Writer(outputs)
    _check_outputs(outputs, [])
    with _plain_warnings(reword) as seen:
        if find_spec("skfolio"):
            returns = load_dataset("us_stocks")[_DEMO_SERIES]
            subject = "The S&P 500 and four of its stocks"
        else:
            returns = load_dataset("markets")
            subject = "The S&P 500, the NASDAQ and oil"
            complain(
                "note",
                "The stock prices come with skfolio, which is not installed (it is the extra "
                '"examples"). Using the dataset "markets" instead.',
            )
        source = Source(f"{subject}, on the eve of 15 September 2008")
        result = analyse(Market(returns), source, request, reword, meanwhile=writer.begin)
        result.warnings = seen
        result.outcome = returns[returns.index > _EVE].iloc[0]
        writer.deliver(result)
