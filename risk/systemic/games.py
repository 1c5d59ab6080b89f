"""What a coalition of institutions is worth, in each game whose worth `shapley` divides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import Units, unit_size
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.parallel import in_threads, one_blas_thread
from ...models.predictive.base import Groups, JointLaw
from ...models.predictive.paths import count_tail, counting_tails
from ...models.work import Work
from ..institutions import Firms, Institutions, NothingToMeasure
from ..noise import simulation_notes
from ..tail import check_forecast
from .amounts import amounts_of, date_notes
from .covar import check_width, group_covar, width_words

_SUMS = 2_000_000_000  # draws × coalitions × paths, which take some seconds
_SUMS_A_RETURN = 10  # simulating a further member of a group costs about so many sums
_FEWEST_PATHS = 10_000
_MOST_PATHS = 100_000
_LONE_DRAW_PATHS = 500_000
_RETURNS_AT_ONCE = 20_000_000
_SUMS_AT_ONCE = 2_000_000
_LARGEST_LOG_RETURN = 30.0  # a path with such a gain is in no tail, and a larger one overflows


@dataclass(frozen=True, eq=False)
class Game(ABC):
    """Institutions, and a rule for the worth of any group of them."""

    firms: Firms
    alpha: float

    is_return: ClassVar[bool]
    default_draws: ClassVar[tuple[int, int]]  # for up to six institutions, and for more

    def thin(self, draws: int | None) -> Self:
        """The game under so many posterior draws, or under its default number."""
        if draws is None:
            few, many = self.default_draws
            draws = few if len(self.firms.trading) <= 6 else many
        return replace(self, firms=self.firms.thin(draws))

    @property
    @abstractmethod
    def name(self) -> str:
        """The name of a coalition's worth."""

    @abstractmethod
    def worths(
        self, players: Groups, coalitions: Groups, shares: Callable[[Floats], Floats]
    ) -> tuple[Floats, list[str]]:
        """The worths by draw and coalition, and the notes on them.

        A player is given by positions among the trading institutions, and a coalition by positions
        among the players. `shares` turns worths into Shapley values, whose noise is judged.
        """


@dataclass(frozen=True, eq=False)
class CovarGame(Game):
    """A coalition is worth the system's VaR when all its members are in distress."""

    firms: Institutions
    delta: bool
    width: float

    is_return = True
    default_draws = 1000, 200

    @classmethod
    def of(cls, firms: Institutions, alpha: float, delta: bool, normal_width: float) -> "CovarGame":
        """Check the options of Multi-CoVaR."""
        firms.check_joint("The Shapley value")
        return cls(firms, alpha, delta, check_width(normal_width, firms.law.group_distress, delta))

    @property
    def name(self) -> str:
        measure = "ΔMulti-CoVaR" if self.delta else "Multi-CoVaR"
        system = self.firms.system_name
        return f"{100 * self.alpha:g}% {measure} of {system}{width_words(self.width)}"

    def worths(
        self, players: Groups, coalitions: Groups, shares: Callable[[Floats], Floats]
    ) -> tuple[Floats, list[str]]:
        firms = self.firms
        members = firms.members
        groups = [
            tuple(sorted(members[i] for player in coalition for i in players[player]))
            for coalition in coalitions
        ]
        condition = self.alpha, firms.law.group_distress, self.delta, self.width

        def table_of(law: JointLaw) -> Floats:
            return group_covar(law, firms.system, groups, *condition)

        with Work("Shapley values"), counting_tails() as tails:
            table = table_of(firms.law)
        notes = firms.noise(lambda law: shares(table_of(law)), tails, shares(table))
        meaning = (
            f"The Shapley values measure what each institution's distress says about "
            f"{firms.system_name} beyond that of the others. They ignore size, and favour the one "
            'that is most independent of the rest. For shares of losses in money, use of="es".'
        )
        return table, [*notes, meaning]


@dataclass(frozen=True, eq=False)
class ShortfallGame(Game):
    """A coalition is worth the expected shortfall of its members' summed losses, in money.

    This is the game of Tarashev, Borio and Tsatsaronis (2010). All coalitions share their paths.
    """

    sizes: pd.Series
    whole: float
    log: bool
    seed: int
    dated: list[str]

    is_return = False
    default_draws = 200, 100

    @classmethod
    def of(
        cls,
        forecast: Forecast,
        system: Any,
        institutions: Any,
        alpha: float,
        sizes: Any,
        units: Units,
        log: bool,
        seed: int,
    ) -> "ShortfallGame":
        """Check the sizes. An institution without one is left out."""
        check_forecast(forecast)
        forecast.joint_law("The Shapley value of the ES")
        if sizes is None:
            raise InputError('of="es" needs sizes: each institution\'s market value, by name.')
        if system is not None:
            system = forecast.names[forecast.position(system)]
        firms = Firms.among(forecast, system, institutions)
        amounts, dates = amounts_of(firms, sizes, "size")
        if (amounts < 0).any():
            raise InputError(f"The size of {amounts.idxmin()!r} is negative.")
        unsized = dict.fromkeys(amounts.index[amounts.isna()], "has no size")
        firms = replace(firms, absent=unsized | firms.absent)
        if not firms.trading:
            raise NothingToMeasure(f"No institution has a size. {firms.notes[0]}")
        whole = unit_size(units, forecast.period_volatility())
        dated = date_notes(firms, dates, "size")
        return cls(firms, alpha, amounts, whole, log, seed, dated)

    @property
    def name(self) -> str:
        return f"{100 * self.alpha:g}% ES of the institutions' joint loss"

    def worths(
        self, players: Groups, coalitions: Groups, shares: Callable[[Floats], Floats]
    ) -> tuple[Floats, list[str]]:
        law = self.firms.law.select(self.firms.members)
        sizes = _membership(players, law.dimension) * self.sizes[self.firms.trading].to_numpy()
        holdings = _membership(coalitions, len(players))
        most = _LONE_DRAW_PATHS if law.size == 1 else _MOST_PATHS
        work = law.size * max(len(coalitions), _SUMS_A_RETURN * (law.dimension - len(players)))
        most = min(most, _RETURNS_AT_ONCE // law.dimension)
        count = int(np.clip(_SUMS / work, _FEWEST_PATHS, most))
        count = self.firms.law.own_paths or count

        def losses(draw: int) -> Floats:
            rng = np.random.default_rng([self.seed, draw])
            returns = law.take(np.array([draw])).as_paths(rng, count)[0] / self.whole
            gains = np.expm1(np.minimum(returns, _LARGEST_LOG_RETURN)) if self.log else returns
            return -gains @ sizes.T

        def of_draw(draw: int) -> Floats:
            return _shortfalls(losses(draw), holdings, self.alpha)

        def noise() -> Floats:
            """The standard error of a draw's values, from the spread between parts of its paths."""
            parts = np.array_split(losses(0), 8)
            values = shares(np.array([_shortfalls(part, holdings, self.alpha) for part in parts]))
            return values.std(axis=0, ddof=1) / np.sqrt(len(parts))

        with counting_tails() as tails, one_blas_thread():
            count_tail(self.alpha * count)
            table = np.array(in_threads(of_draw, range(law.size), text="Shapley values"))
        values = shares(table)
        notes = simulation_notes(self.firms.forecast, tails, values.mean(axis=0), values, noise)
        return table, [*notes, *self.dated]


def _membership(groups: Groups, count: int) -> Floats:
    """A row for each group, with 1 at the positions of its members."""
    matrix = np.zeros((len(groups), count))
    for row, group in zip(matrix, groups, strict=True):
        row[list(group)] = 1
    return matrix


def _shortfalls(losses: Floats, holdings: Floats, alpha: float) -> Floats:
    """The mean of the largest losses of each row of holdings. `losses` is by path and player."""
    by_player = np.ascontiguousarray(losses.T, np.float32)
    in_tail = alpha * len(losses)
    edge = len(losses) - int(np.ceil(in_tail))
    excess = np.ceil(in_tail) - in_tail  # the path at the quantile counts only in part
    step = max(1, _SUMS_AT_ONCE // len(losses))
    found = []
    for first in range(0, len(holdings), step):
        sums = holdings[first : first + step].astype(np.float32) @ by_player
        sums.partition(edge)
        found.append(sums[:, edge:].sum(axis=1, dtype=float) - excess * sums[:, edge])
    return np.concatenate(found) / in_tail
