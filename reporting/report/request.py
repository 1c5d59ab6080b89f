"""What a report is asked for, checked before any file is read."""

import csv
import math
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...data.errors import InputError
from ...data.guards import doubt
from ...data.validation import MIN_OBSERVATIONS, check_alpha, check_choice, check_count, format_date
from ...inference.figures.money import MONEY_WEIGHTS
from ...inference.fitting import checked_settings
from ...inference.forecasting.simulation import MAX_HORIZON
from ...models.trading import Reopening, Rules, Zeros
from .limits import Limit, read_limits
from .model_words import Models, parse_model
from .stress import Move, read_moves


@dataclass
class Request:
    """The flags of `posterisk report`, but for those that read and write files."""

    system: str | None = None
    weights: list[str] = field(default_factory=list)
    stress: list[str] = field(default_factory=list)
    position: float | None = None
    book: str | None = None
    currency: str | None = None
    fx: list[str] = field(default_factory=list)
    by: str | None = None
    limit: list[str] = field(default_factory=list)
    es_limit: list[str] = field(default_factory=list)
    state: str | None = None
    refit: bool = False
    strict: bool = False
    title: str | None = None
    debt: str | None = None
    equity: str | None = None
    capital_ratio: float = 0.08
    crisis: float = 0.1
    crisis_horizon: int | None = None
    model: str = "auto"
    nonstationary: bool = False
    no_range: bool = False
    zeros: Zeros = "auto"
    reopening: Reopening = "auto"
    horizon: int = 1
    start: str | None = None
    end: str | None = None
    last: int | None = None
    alpha: float | None = None
    es_alpha: float | None = None
    systemic_alpha: float = 0.05
    prob: float = 0.9
    shapley: bool = False
    backtest: bool = False
    backtest_days: int | None = None
    window: int | None = None
    refit_every: int | None = None
    seed: int = 1
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    cores: int | None = None
    target_accept: float | None = None
    stages: int | None = None
    models: Models = field(init=False)
    moves: dict[str, Move] = field(init=False)
    limits: list[Limit] = field(init=False)

    def __post_init__(self) -> None:
        for name in ("alpha", "es_alpha", "systemic_alpha"):
            try:
                if (alpha := getattr(self, name)) is not None:
                    check_alpha(alpha)
            except InputError as error:
                raise InputError(str(error).replace("alpha", name, 1)) from None
        if not 0 < self.prob < 1:
            raise InputError(f"prob must lie between 0 and 1, as 0.9 does, not at {self.prob!r}.")
        Rules(self.zeros, self.reopening)
        check_count("horizon", self.horizon, 1, MAX_HORIZON)
        fewest = dict.fromkeys(("last", "backtest_days", "window"), MIN_OBSERVATIONS)
        for name, lowest in (fewest | {"refit_every": 1}).items():
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), lowest)
        if self.stages is not None:
            check_count("stages", self.stages, 1, 2)
        checked_settings(self.seed, **self.sampling)
        for name in ("start", "end"):
            _check_date(name, getattr(self, name))
        if self.shapley and self.system is None:
            raise InputError("--shapley shares out the risk of a system. Name it with --system.")
        self._check_money()
        self._check_book()
        self.limits = read_limits("var", self.limit) + read_limits("es", self.es_limit)
        self.moves = read_moves(split_list(self.stress) or self.stress)
        # With a state, --refit-every is first of all the time between its own refits.
        self.backtest |= any((self.backtest_days, self.window, self.refit_every and not self.state))
        self.models = parse_model(
            self.model, stationary=not self.nonstationary, stages=self.stages, system=self.system
        )

    def _given(self, *names: str) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name in names if getattr(self, name)]

    def _check_book(self) -> None:
        for name in ("book", "state"):
            if getattr(self, name) == "":
                raise InputError(f"--{name} is empty. Name a path, or leave it out.")
        if self.refit and self.state is None:
            raise InputError("--refit replaces the fit in a state folder. Name that with --state.")
        if self.book is None:
            for flag in self._given("limit", "es_limit", "currency", "fx", "by"):
                raise InputError(f"{flag} is for a book of positions. Name its file with --book.")
            return
        for flag in self._given("weights", "position", "system"):
            raise InputError(f"--book and {flag} make different reports. Leave one of them out.")

    def _check_money(self) -> None:
        if self.position is not None and not 0 < self.position < math.inf:
            raise InputError(
                f"--position must be a positive amount, not {self.position:g}. For a short "
                "position, give a negative weight in --weights."
            )
        if (self.debt is None) != (self.equity is None):
            raise InputError("SRISK needs both --debt and --equity.")
        if self.debt is not None and self.system is None:
            raise InputError("SRISK is for a crisis of a system. Name it with --system.")
        for name, usual in (("capital_ratio", "0.08 for 8%"), ("crisis", "0.1 for a fall of 10%")):
            if not 0 < (value := getattr(self, name)) < 1:
                raise InputError(f"{name} must lie between 0 and 1, as {usual}, not at {value:g}.")
        if self.crisis_horizon is not None:
            check_count("crisis_horizon", self.crisis_horizon, 1, MAX_HORIZON)
        chosen = self.capital_ratio, self.crisis, self.crisis_horizon
        if self.debt is None and chosen != (Request.capital_ratio, Request.crisis, None):
            raise InputError(
                "--capital-ratio, --crisis and --crisis-horizon are for SRISK, which needs --debt "
                "and --equity."
            )

    @property
    def levels(self) -> tuple[float, float]:
        """The tail probabilities of VaR and ES."""
        return self.alpha or 0.01, self.es_alpha or self.alpha or 0.025

    @property
    def sampling(self) -> dict[str, Any]:
        """The options of `fit` that were given, and that any model takes."""
        names = ("draws", "tune", "chains", "cores", "target_accept")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def period(self, returns: pd.DataFrame) -> pd.DataFrame:
        """The rows asked for."""
        chosen = returns.loc[self.start : self.end].dropna(how="all")
        if chosen.empty:
            first, last = map(format_date, returns.index[[0, -1]])
            raise InputError(f"--start and --end select no return of those from {first} to {last}.")
        return returns.loc[chosen.index[0] : chosen.index[-1]].iloc[-(self.last or 0) :]

    def portfolio(self, names: list[str], usable: list[str]) -> dict[str, float]:
        """The weights other than zero, by name. Equal ones leave out the system."""
        if self.weights == ["equal"]:
            held = [name for name in usable if name != self.system] or usable
            return dict.fromkeys(held, 1 / len(held))
        weights: dict[str, float] = {}
        for item in split_list(self.weights):
            name, _, number = (part.strip() for part in item.rpartition("="))
            try:
                weight = float(number)
            except ValueError:
                weight = math.nan
            if not name or not math.isfinite(weight):
                raise InputError(
                    f"Cannot read the weight {item!r}. Write --weights A=0.6,B=0.4 or "
                    "--weights equal."
                )
            check_choice("series in --weights", name, names)
            if name in weights:
                raise InputError(f"--weights names {name!r} twice.")
            weights[name] = weight
        if self.weights and not any(weights.values()):
            raise InputError("The weights are all zero: there is no portfolio.")
        return {name: weight for name, weight in weights.items() if weight}


def check_shares(weights: dict[str, float]) -> None:
    """Refuse weights that are money or percentages: the report gives changes in value as shares."""
    gross = sum(abs(weight) for weight in weights.values())
    if gross < MONEY_WEIGHTS:
        return
    shares = ",".join(f"{name}={weight / gross:.6g}" for name, weight in weights.items())
    doubt(
        "units",
        f"--weights takes shares of the position, and the sizes of these add up to {gross:,.15g}. "
        f"Write --weights {shares}, and if they are money add --position {gross:.15g}.",
        refuse=True,
    )


def split_list(values: list[str]) -> list[str]:
    """Split a flag's values at commas, but for those within double quotes."""
    rows = csv.reader([" ".join(value.splitlines()) for value in values], skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _check_date(name: str, text: str | None) -> None:
    if text is None:
        return
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text) and 1678 < pd.Timestamp(text).year < 2262:
            return
    except ValueError:
        pass
    raise InputError(f"{name} must be a Gregorian date such as 2020-01-31, not {text!r}.")
