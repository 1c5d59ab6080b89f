"""What `posterisk report` and `posterisk demo` do."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..data.atomic import atomic_path
from ..data.datasets import load_dataset
from ..data.errors import DataWarning, InputError
from ..data.reading.files import is_data_file
from ..data.reading.options import listing
from ..data.reading.returns import read_returns
from ..data.validation import unit_size
from ..inference.draws.diagnostics import ConvergenceWarning
from ..inference.running.progress import Progress
from .console import complain, write
from .output.exports import as_csv, as_json
from .output.terminal import as_text
from .report.analysis import analyse
from .report.balance_sheets import read_amounts
from .report.contents import Report, Source
from .report.request import Request, split_list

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


def _check_outputs(outputs: dict[str, str], files: list[str]) -> None:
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
        if path.exists() and not path.is_file():
            raise InputError(f"--{flag} {file!r} is a folder or a device. Name a file.")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"Cannot write {file!r}: its folder is missing or read-only.")
        taken[path] = f"is written by --{flag} too"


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


def _source(files: list[str], kind: str, reading: dict[str, Any]) -> Source:
    """What is known of the returns that the files will give."""
    title = listing((Path(file).name for file in files), 4)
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
    in_percent = any(percent for move in request.moves.values() for _, percent in move.ends)
    if source.rates and in_percent:
        raise InputError(
            "For rates, write --stress without %, as a change in the units of the file: 0.25 is "
            "25 basis points if the rates are in percent."
        )
    if not source.known and (request.position or request.debt is not None):
        raise InputError(
            f"{'--position' if request.position else 'SRISK'} needs to know what the returns are. "
            "State --compounding log or simple, and --units decimal or percent."
        )


def report(
    files: list[str],
    reading: dict[str, Any],
    options: dict[str, Any],
    outputs: dict[str, str],
    reword: Reword,
) -> None:
    """Read the files with the options `reading`, print their report, and write the `outputs`."""
    request = Request(**options)
    writer = _Writer(outputs)
    _check_outputs(outputs, [*files, *filter(None, (request.debt, request.equity))])
    kind = reading.get("kind", "prices").lower()
    if kind not in ("prices", "returns", "rates"):
        raise InputError(f"kind must be prices, returns or rates, not {kind!r}.")
    if "columns" in reading:
        reading = reading | {"columns": split_list(reading["columns"])}
    source = _source(files, kind, reading)
    _check_source(source, request)
    with _plain_warnings(reword) as seen:
        returns = read_returns(files, **reading)
        if kind == "returns" and "units" in reading:
            unit_size(reading["units"].lower(), returns.std().median())
        accounts = None
        if request.debt is not None and request.equity is not None:
            asked = list(returns.columns), reading
            debt = read_amounts("debt", request.debt, *asked)
            accounts = debt, read_amounts("equity", request.equity, *asked)
        result = analyse(returns, source, request, reword, accounts, writer.begin)
        result.warnings = seen
        writer.deliver(result)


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
        result = analyse(returns, source, request, reword, meanwhile=writer.begin)
        result.warnings = seen
        result.outcome = returns[returns.index > _EVE].iloc[0]
        writer.deliver(result)
