"""One run on a state folder: what it takes over from the run before, and what it leaves.

A run that is repeated on the same day is still set beside the day before, and takes over the fits
that its first attempt made. So it gives the same report.
"""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from ... import __version__
from ...data.book import Book
from ...data.errors import DataWarning, InputError
from ...data.reading.options import Options
from ...data.validation import format_date
from ...inference.result import BaseFit
from ..text import joined
from .market import Market
from .record import Entry
from .refits import REFIT_EVERY, brought_up_to_date, due, misfit, scores_since
from .request import Request
from .revisions import Revision, in_words, merged
from .state import Folder, Saved, SavedFit

_MOST_WARNED = 10  # revised series


@dataclass(frozen=True)
class News:
    """What has happened since the run of an earlier day.

    Attributes
    ----------
    previous, added
        The last date of that run, if there was one, and the number of periods since.
    revisions
        The figures that it saw otherwise.
    fits
        When and why each fit of this report was made.
    every
        The periods after which a refit is due.
    """

    previous: pd.Timestamp | None
    added: int
    revisions: list[Revision]
    fits: list[SavedFit]
    every: int


def _meaning(options: Options) -> dict[str, Any]:
    """The flags that say what the figures of a file are."""
    flags = ("kind", "compounding", "units") if options.kind == "returns" else ("kind",)
    return {flag: getattr(options, flag) for flag in flags}


def _settings(request: Request, options: Options) -> dict[str, Any]:
    """The flags on which a fit depends."""
    modelling = ("model", "nonstationary", "zeros", "reopening", "system", "no_range")
    sampling = ("start", "last", "seed", "draws", "tune", "chains", "target_accept", "stages")
    reading = ("compounding", "units", "after_gap", "repair", "frequency", "week_ends")
    settings = {name: getattr(request, name) for name in modelling + sampling}
    settings |= {name: getattr(options, name) for name in reading}
    return {f"--{name.replace('_', '-')}": value for name, value in settings.items()}


class Morning:
    """Takes over from a state folder, and gathers what `commit` is to leave there."""

    def __init__(self, folder: Folder, request: Request, options: Options) -> None:
        self._folder = folder
        self._saved = folder.saved
        self._request = request
        self._options = options
        self._every = request.refit_every or REFIT_EVERY
        self._settings = _settings(request, options) | {"the release": __version__}
        self._quotes = pd.DataFrame()
        self._market = Market(pd.DataFrame())
        self._revisions: list[Revision] = []
        self._reason = ""
        self._fits: dict[BaseFit, SavedFit] = {}
        self._date = ""
        self._previous: str | None = None

    def all_quotes(self, given: pd.DataFrame) -> pd.DataFrame:
        """Today's quotes after those of the earlier runs."""
        kept = self._folder.prices()
        self._quotes = given
        if kept is None:
            return given
        for flag, value in _meaning(self._options).items():
            if (before := self._saved.reading.get(flag)) != value:
                raise InputError(
                    f"--state holds figures that were read with --{flag} {before or 'left out'}. "
                    "Read these in the same way, or name another folder."
                )
        self._quotes, self._revisions = merged(kept, given, self._options.kind == "prices")
        return self._quotes

    @property
    def series(self) -> list[str]:
        """The series of the saved fits."""
        return [name for fit in self._saved.fits for name in fit.series]

    @property
    def rates(self) -> list[str]:
        """Those of them that were read as rates."""
        return self._saved.rates

    def begin(self, market: Market) -> None:
        """Take the returns of all the quotes, and warn of revisions to their series."""
        self._market = market
        returns = market.returns
        saved = self._saved
        self._date = format_date(returns.index[-1])
        self._previous = saved.date
        if saved.date is not None and returns.index[-1] < pd.Timestamp(saved.date):
            raise InputError(
                f"These series have no return after {self._date}, and --state has reported on "
                f"{saved.date}. Give newer prices, or leave --state out."
            )
        if saved.date == self._date:
            self._previous = saved.previous
            self._revisions = [Revision(**each) for each in saved.revisions] + self._revisions
        self._revisions = [each for each in self._revisions if each.series in returns]
        sentences = in_words(self._revisions)
        if len(sentences) > _MOST_WARNED:
            rest = len(sentences) - _MOST_WARNED
            sentences[_MOST_WARNED:] = [f"{rest} more series have been revised. --json lists them."]
        for sentence in sentences:
            warnings.warn(sentence, DataWarning, stacklevel=2)

    @property
    def previous(self) -> pd.Timestamp | None:
        """The last date of the latest run of an earlier day."""
        return None if self._previous is None else pd.Timestamp(self._previous)

    @property
    def previous_book(self) -> Book | None:
        """The positions of that run."""
        text = self._saved.books.get(self._previous or "")
        return None if text is None else Book.from_json(text)

    @property
    def record(self) -> list[Entry]:
        """The figures of the earlier days' books."""
        return [Entry(**entry) for entry in self._saved.record if entry["date"] != self._date]

    def _saved_fit(self, names: list[str]) -> SavedFit | None:
        """The fit of these series. For a book, it may hold others too."""
        for saved in self._saved.fits:
            spare = self._request.book is not None and set(names) <= set(saved.series)
            if spare or set(names) == set(saved.series):
                return saved
        return None

    def _obstacle(self, saved: SavedFit | None, names: list[str]) -> str:
        """What rules a saved fit out before it is opened."""
        if saved is None:
            new = [name for name in names if name not in self.series]
            if not self._saved.fits:
                return "this is the first run"
            return f"no saved fit held {joined(new)}" if new else "the series have changed"
        if self._request.refit:
            return "--refit asks for it"
        changed = [flag for flag, now in self._settings.items() if saved.settings.get(flag) != now]
        return f"{joined(changed)} changed" if changed else ""

    def carried(self, names: list[str]) -> BaseFit | None:
        """The saved fit of these series, brought up to date. None if they must be fitted again."""
        saved = self._saved_fit(names)
        self._reason = self._obstacle(saved, names)
        if saved is None or self._reason:
            return None
        try:
            fit = self._folder.fit(saved)
        except InputError as error:
            warnings.warn(f"The saved fit is made again. {error}", DataWarning, stacklevel=2)
            self._reason = "the saved fit could not be opened"
            return None
        self._reason = due(fit, self._market, pd.Timestamp(saved.date), self._every)
        if self._reason:
            return None
        fit = brought_up_to_date(fit, self._market)
        if saved.date != self._date:
            # A day on which a price has been revised, or supplied late, is scored again.
            revised = {revision.date for revision in self._revisions} | {self._date}
            known = {date: own for date, own in saved.scores.items() if date not in revised}
            saved = replace(saved, scores=scores_since(fit, known))
            self._reason = misfit(saved.scores, saved.date)
        if self._reason:
            return None
        self._fits[fit] = saved
        return fit

    def keep(self, fit: BaseFit, names: list[str]) -> None:
        """Save the fit that was made of these series because `carried` gave none."""
        file = self._folder.add_fit(fit)
        self._fits[fit] = SavedFit(file, names, self._settings, self._date, self._reason)

    def checks(self, fit: BaseFit) -> pd.DataFrame | None:
        """The model checks of a fit, if they were run when it was made."""
        rows = self._fits[fit].checks
        return pd.DataFrame(rows).set_index(["series", "check"]) if rows else None

    def keep_checks(self, fit: BaseFit, checks: pd.DataFrame) -> None:
        """Note the model checks of a new fit."""
        self._fits[fit] = replace(self._fits[fit], checks=checks.reset_index().to_dict("records"))

    def commit(
        self, rates: Sequence[str] = (), book: Book | None = None, record: Sequence[Entry] = ()
    ) -> News:
        """Replace the folder's state by this run's, in one step, and say what is new in it."""
        books = {date: text for date, text in self._saved.books.items() if date == self._previous}
        if book is not None:
            books[self._date] = book.to_json()
        state = Saved(
            date=self._date,
            previous=self._previous,
            reading=_meaning(self._options),
            prices=self._folder.add_prices(self._quotes),
            rates=list(rates),
            revisions=[asdict(each) for each in self._revisions],
            fits=list(self._fits.values()),
            books=books,
            record=[asdict(entry) for entry in record or self.record],
        )
        self._folder.commit(state)
        dates = self._market.returns.index
        added = 0 if self.previous is None else int((dates > self.previous).sum())
        return News(self.previous, added, self._revisions, state.fits, self._every)
