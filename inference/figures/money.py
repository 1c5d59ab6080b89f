"""What it takes to turn a figure that is a return into money.

A log return r changes a position by ``exp(r) - 1``. A weighted sum of log returns is the log return
of nothing, so a portfolio is converted by an approximation, which is refused where it is poor.
`Forecast.revalue` needs none.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw

# A plain return; a quantile or a mean of the lower or the upper tail; the parts of a portfolio's
# lower tail; or the difference of two figures of the lower tail.
Kind = Literal["return", "lower", "upper", "parts", "difference"]

MONEY_WEIGHTS = 50  # weights whose sizes add up to this are likelier money than leverage

# The volatility over the horizon up to which a portfolio's figure is within about 5%.
_HEDGED_LIMIT = 0.03
_MIXED_LIMIT = 0.05
_SHORT_LIMIT = 0.10
_CURVATURE_LIMIT = 0.05  # of the figure, for the positions' summed squared returns
_EXACT = "Forecast.revalue is exact."
_TAIL_MOVE = 2.5  # the volatilities by which those limits expect a series to move


@dataclass(frozen=True)
class Portfolio:
    """What converting a portfolio's figure must know of its weights.

    The defaults are those of one series held once.

    Attributes
    ----------
    net, gross
        The sum of the weights, and that of their sizes.
    count
        How many series are held.
    volatility
        The root mean square of a held series' return over the whole horizon. Unlike a standard
        deviation, it counts the move that a scenario imposes.
    """

    net: float = 1.0
    gross: float = 1.0
    count: int = 1
    volatility: float = 0.0

    @classmethod
    def of(cls, weights: Floats, law: JointLaw) -> "Portfolio":
        """Summarise the weights of the series of a law."""
        squares = law.variance() + law.mean() ** 2
        return cls._weighted(weights, np.median(squares, axis=0))

    @classmethod
    def along(cls, weights: Floats, returns: Floats) -> "Portfolio":
        """Summarise the weights of series that had these returns, by date and series."""
        largest = np.nan_to_num(np.abs(returns)).max(axis=0)
        return cls._weighted(weights, (largest / _TAIL_MOVE) ** 2)

    @classmethod
    def _weighted(cls, weights: Floats, squares: Floats) -> "Portfolio":
        held = np.flatnonzero(weights)
        sizes = np.abs(weights[held])
        square = np.average(squares[held], weights=sizes)
        return cls(float(weights.sum()), float(sizes.sum()), len(held), float(np.sqrt(square)))

    def times(self, factor: float) -> "Portfolio":
        """The portfolio with every weight multiplied by a factor."""
        return replace(self, net=factor * self.net, gross=abs(factor) * self.gross)

    @property
    def hedged(self) -> bool:
        """Whether the smaller side is over a third of the larger, as it is beyond 150/50."""
        return self.gross > 2.001 * abs(self.net)  # rounding must not decide 150/50 itself

    def change(self, returns: Floats) -> Floats:
        """The change in value of a position of 1, given the weighted sum of decimal log returns.

        The net holding is taken to earn the mean log return. A hedged portfolio has no such mean,
        and its log returns are taken for simple ones.
        """
        if self.hedged:
            return returns
        return self.net * np.expm1(returns / self.net)

    def check_convertible(self, position: float, whole: float, figure: float) -> None:
        """Refuse log returns too wide for `change`.

        `whole` is the return that stands for 100%, and `figure` the size of the one to convert.
        """
        # The error overstates the loss of a portfolio that is all long, so that one has no limit.
        all_long = position * self.net >= abs(position) * self.gross
        if self.count == 1 or all_long:
            return
        if self.hedged:
            limit = _HEDGED_LIMIT
        elif self.gross > abs(self.net):
            limit = _MIXED_LIMIT
        else:
            limit = _SHORT_LIMIT
        # Positions that diversify one another shrink the figure, but not what `change` leaves out.
        limit = min(limit, np.sqrt(_CURVATURE_LIMIT * figure / whole / self.gross))
        if self.volatility > limit * whole:
            raise InputError(
                "amount() cannot convert this portfolio's log returns: it has short positions, and "
                f"its series have a volatility of {self.volatility / whole:.1%} over the horizon, "
                f"above the limit of {limit:.1%}. Revalue each position: measure "
                "forecast.revalue(amounts, units=), or give replay a Book. log=False gives the "
                "linear approximation."
            )


def conversion_notes(kind: Kind, portfolio: Portfolio) -> tuple[str, ...]:
    """Say what is approximate in the money figure of log returns."""
    if kind == "difference":
        return ("It is the further loss on a position valued at the VaR of the normal state.",)
    if portfolio.hedged:
        return ("The amount is approximate: the log returns are taken for simple ones. " + _EXACT,)
    if portfolio.count > 1:
        return (
            "The amount is approximate: each position is taken to earn the mean log return, which "
            "overstates the loss of long positions and understates that of short ones. " + _EXACT,
        )
    return ()
