"""The command line. It imports nothing heavy until the arguments have been accepted."""

import argparse
import gc
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NoReturn

from . import __version__
from .data.errors import InputError
from .models._garbage import fewer_collections
from .models.catalog import ERROR_FAMILIES, words
from .reporting.console import INTERRUPTED, as_flags, complain, prompt_interrupts
from .reporting.text import amount

_EXAMPLES = """examples:
  posterisk report prices.csv
  posterisk report prices.csv --system SP500 --out report.html
  posterisk report prices.csv --weights JPM=0.6,BAC=0.4 --model gjr-skewt --backtest
  posterisk report prices.csv --weights equal --stress SP500=-7% --position 1,000,000
  posterisk report prices.csv --system SP500 --debt debt.csv --equity market_values.csv
  posterisk report prices.csv --book positions.csv --state FOLDER --limit 250,000 --strict"""

# Flags by group: each with its placeholder, its type and its help.
_Flag = tuple[str, str, Callable[..., Any], str]
_FIGURES: list[_Flag] = [
    ("--alpha", "P", float, "tail probability of VaR and ES (default: 0.01 and 0.025)"),
    ("--es-alpha", "P", float, "that of ES alone"),
    ("--systemic-alpha", "P", float, "that of the systemic measures (default: 0.05)"),
    ("--prob", "P", float, "probability of the credible intervals (default: 0.9)"),
    ("--shapley", "", bool, "add Shapley values to the systemic ranking"),
    ("--position", "AMOUNT", amount, "add losses in money, on the portfolio or on each series"),
]
_BOOK: list[_Flag] = [
    ("--book", "FILE", str, "report on these positions, in money"),
    ("--currency", "CODE", str, "the book's own currency"),
    ("--fx", "EUR=SERIES", list, "the series of a currency's price; 1/SERIES for its inverse"),
    ("--by", "COLUMN", str, "the column that groups the positions (default: desk)"),
    ("--limit", "[DESK=]AMOUNT", list, "a limit on the VaR of the book or a desk; may be repeated"),
    ("--es-limit", "[DESK=]AMOUNT", list, "likewise on the ES"),
]
_DAILY: list[_Flag] = [
    ("--state", "FOLDER", str, "keep prices and fits there, and add only the new days next time"),
    ("--refit", "", bool, "fit again now, though that is not due"),
    ("--strict", "", bool, "exit with 3 if a limit is exceeded, or 4 if the model is rejected"),
    ("--title", "TEXT", str, "the report's title (default: the file's name)"),
]
_SRISK: list[_Flag] = [
    ("--debt", "FILE", str, "each institution's book liabilities, by date or as lines NAME,AMOUNT"),
    ("--equity", "FILE", str, "likewise the market value of its equity, in the same units"),
    ("--capital-ratio", "P", float, "the share of assets to hold as capital (default: 0.08)"),
    ("--crisis", "P", float, "the least fall of the system that is a crisis (default: 0.1)"),
    ("--crisis-horizon", "N", int, "periods over which it falls (default: a month's)"),
]
_SUBJECT: list[_Flag] = [
    ("--system", "NAME", str, "rank the other series by the risk they bring to this one"),
    ("--weights", "A=0.6,B=0.4", list, "a portfolio, used as given; or 'equal'"),
    (
        "--stress",
        "NAME=-7%",
        list,
        "add the figures under a scenario: a change in value, NAME=..-7%% for that or lower, or "
        "NAME=-9%%..-5%%; repeat it for several series at once",
    ),
    (
        "--model",
        "WORDS",
        str,
        "auto (the default: an ensemble, or beyond 60 series the factor model), or "
        "words joined by '-', as in gjr-t. "
        f"Variance: {', '.join(words('garch', 'one series'))}, realized; its option: shifting. "
        f"Errors: {', '.join(ERROR_FAMILIES)}. Dependence: {', '.join(words('joint'))}, "
        "adcc, factor, gaussian, clayton, gumbel, frank, survival_clayton, survival_gumbel. "
        "Its options: lagged (means, for markets on different clocks), composite (likelihood). "
        "An ensemble: ensemble, ensemble-score, or models between commas",
    ),
    ("--nonstationary", "", bool, "let the variance's persistence reach or pass 1"),
    ("--no-range", "", bool, "leave out the day's range, where a file has highs and lows"),
    ("--zeros", "auto|keep", str, "keep: take stale and thin trading's zeros as true returns"),
    ("--reopening", "auto|span|single", str, "whether the return that ends a halt spans it"),
    ("--horizon", "N", int, "periods over which returns are summed (default: 1)"),
    ("--start", "DATE", str, "first date to use, as 2020-01-31, 2020-01 or 2020"),
    ("--end", "DATE", str, "last date to use"),
    ("--last", "N", int, "use only the last N periods of those"),
]
_OUTPUT: list[_Flag] = [
    ("--out", "PAGE.html", str, "write a self-contained page, with plots"),
    ("--csv", "FILE", str, "write the figures as CSV"),
    ("--json", "FILE", str, "write the figures, verdicts and warnings as JSON"),
]
_BACKTEST: list[_Flag] = [
    ("--backtest", "", bool, "backtest the VaR, and with --system the CoVaR and MES"),
    ("--backtest-days", "N", int, "the last periods to forecast (default: 250; for CoVaR, 500)"),
    ("--window", "N", int, "periods in each refit (default: 1000, or all that there are)"),
    (
        "--refit-every",
        "N",
        int,
        "periods between refits, of --state too (default: 25; for CoVaR, 250)",
    ),
]
_SAMPLING: list[_Flag] = [
    ("--seed", "N", int, "the same seed gives the same report (default: 1)"),
    ("--draws", "N", int, "draws of each chain (default: the model chooses)"),
    ("--tune", "N", int, "warm-up of each chain (default: the model chooses)"),
    ("--chains", "N", int, "chains (default: 4)"),
    ("--cores", "N", int, "chains or refits that run at once (default: one on each core)"),
    ("--target-accept", "P", float, "acceptance rate at which NUTS aims"),
    ("--stages", "1|2", int, "sample a joint model whole, or margins first (default: 2)"),
]
_READING: list[_Flag] = [
    ("--kind", "prices|returns|rates", str, "what the files hold (default: prices)"),
    ("--columns", "A,B", list, "the series to keep, in this order"),
    ("--price", "COLUMN", str, "the field to read (default: adjusted close, else close)"),
    ("--reference", "COLUMN", str, "reference prices to take returns against"),
    ("--date", "COLUMN", str, "the column of dates"),
    ("--symbol", "COLUMN", str, "the column that names each row's series in a long table"),
    ("--compounding", "log|simple", str, "the returns to make (default: log), or those held"),
    ("--units", "decimal|percent", str, "likewise their units (default from prices: decimal)"),
    ("--after-gap", "keep|drop", str, "what to do with a return that spans a gap (default: keep)"),
    ("--repair", "", bool, "mend the prices that look like bad ticks or missed splits"),
    ("--frequency", "D|W|M", str, "compound into days, weeks or months"),
    ("--week-ends", "DAY", str, "the last day of a week (default: FRI)"),
    ("--date-order", "DMY|MDY|YMD", str, "how to read 01/02/03"),
    ("--calendar", "gregorian|jalali", str, "the calendar of two-digit years"),
    ("--decimal", "MARK", str, "the decimal mark"),
    ("--missing", "MARK", list, "a further mark for a missing figure; may be repeated"),
    ("--separator", "MARK", str, "between the fields, such as ';' or tab"),
    ("--encoding", "NAME", str, "of a text file, such as cp1256"),
    ("--sheet", "NAME", str, "the sheet of a workbook, by name or number"),
    ("--table", "N", int, "the table to read, where several follow one another"),
]
_TRUST: list[_Flag] = [
    (
        "--trust",
        "CLAIMS",
        list,
        "overrule checks on input that are wrong about these data: returns, units, dates, prices, "
        "clocks",
    ),
]
_DEBUG: list[_Flag] = [("--debug", "", bool, "show the traceback of an error")]
_FLAGS = [
    flag for flag, *_ in _FIGURES + _SUBJECT + _BOOK + _SRISK + _BACKTEST + _SAMPLING + _READING
]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain("error", f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")
        self.exit(2)


def _add(parser: argparse.ArgumentParser, groups: dict[str, list[_Flag]]) -> None:
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for flag, placeholder, kind, text in flags:
            how: dict[str, Any] = {"action": "append"} if kind is list else {"type": kind}
            how = {"action": "store_true"} if kind is bool else how | {"metavar": placeholder}
            group.add_argument(flag, help=text, default=argparse.SUPPRESS, **how)


def _parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    layout["allow_abbrev"] = False  # or a new flag could break a user's script
    about = "Market and systemic risk from Bayesian models, with credible intervals."
    parser = _Parser("posterisk", description=about, epilog=_EXAMPLES, **layout)
    parser.add_argument("--version", action="version", version=f"posterisk {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    shared = {"figures": _FIGURES, "files to write": _OUTPUT, "sampling": _SAMPLING}
    shared["backtest"] = _BACKTEST

    about = "tomorrow's VaR and ES of each series, and systemic or portfolio risk"
    report = commands.add_parser(
        "report",
        help=about,
        description=f"Print {about}.",
        usage="posterisk report FILE [FILE ...] [--system NAME | --book FILE] [options]",
        prog="posterisk report",
        epilog=_EXAMPLES,
        **layout,
    )
    report.add_argument(
        "files", nargs="+", metavar="FILE", help="CSV, Excel, Parquet or a folder; joined by date"
    )
    groups = {"what to report": _SUBJECT, "a book of positions": _BOOK, "every day": _DAILY}
    groups |= shared | {"SRISK": _SRISK, "reading": _READING}
    _add(report, groups | {"faults": _TRUST + _DEBUG})

    about = "the report on the eve of 15 September 2008, and what then happened"
    demo = commands.add_parser(
        "demo",
        help=about,
        description=f"Print {about}.",
        usage="posterisk demo [options]",
        prog="posterisk demo",
        **layout,
    )
    _add(demo, shared | {"faults": _DEBUG})
    return parser


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def _run(options: dict[str, Any]) -> int:
    from .data.guards import trust
    from .reporting import commands

    def take(flags: list[_Flag]) -> dict[str, Any]:
        return {name: options.pop(name) for flag, *_ in flags if (name := _name(flag)) in options}

    def reword(text: str) -> str:
        return as_flags(text, map(_name, _FLAGS))

    outputs = take(_OUTPUT)
    try:
        if options.pop("command") == "demo":
            commands.demo(options, outputs, reword)
            return 0
        claims = [each.strip() for text in options.pop("trust", []) for each in text.split(",")]
        with trust(*claims) if claims else nullcontext():
            return commands.report(options.pop("files"), take(_READING), options, outputs, reword)
    except InputError as error:
        raise InputError(reword(str(error))) from error


def _in_words(error: Exception) -> str:
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Choose fewer series with --columns, or fewer periods with --last."
    return f"Unexpected {type(error).__name__}: {error}. Run again with --debug to see where."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv
        The arguments. By default they are the program's, and Ctrl-C then ends the process.

    Returns
    -------
    int
        The exit status: 0, 1 for an error, 2 for wrong usage, or 130 after Ctrl-C. Under
        ``--strict`` it is 3 if a limit is exceeded, or else 4 if the model is rejected.
    """
    parser = _parser()
    try:
        options = vars(parser.parse_args(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    if options["command"] is None:
        parser.print_help(sys.stderr)
        return 2
    debug = options.pop("debug", False)
    status = 0
    with prompt_interrupts(argv is None) as interrupted:
        try:
            with fewer_collections():
                status = _run(options)
        except KeyboardInterrupt:
            interrupted.set()
        except Exception as error:
            # A library may turn Ctrl-C into an error of its own.
            if not interrupted.wait(0.05):
                if debug:
                    traceback.print_exc()
                complain("error", _in_words(error))
                return 1
        if interrupted.is_set():
            print("Interrupted.", file=sys.stderr)
            return INTERRUPTED
    if argv is None:  # the process ends here, and need not search PyMC's graphs for garbage first
        gc.freeze()
    return status
