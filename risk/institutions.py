"""The institutions that a systemic measure covers, and the labelling of its result."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_choice
from ..inference.composite.pairwise_forecast import PairwiseForecast
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import JointLaw, Law, thinned
from ..models.predictive.pairwise import PairwiseLaw
from ..models.predictive.simulated import SimulatedJoint
from .conditional import pairwise  # noqa: F401 (it registers a law)
from .tail import check_forecast

_NOISE_DRAWS = 24  # how many draws are used to measure simulation noise
_NOISY = 0.4  # noise of this share of the draws' spread widens an interval by a tenth
MOVING = "Some series often do not move. The figures are for a period in which all of them do."


class NothingToMeasure(InputError):
    """The system, or every institution, is not trading. `history` skips such days."""


def check_number(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, hint: str = "a finite number"
) -> float:
    """Refuse anything but a number strictly between two limits, which `hint` describes."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"{name} must be {hint}, not {value!r}.")
    return float(value)


def left_out(name: str, reason: str) -> str:
    """The note on an institution that gets no figure."""
    return f"{name} is left out: it {reason}."


def _halves(law: SimulatedJoint | PairwiseLaw) -> Sequence[JointLaw]:
    if isinstance(law, PairwiseLaw):
        return law.halves()
    return [SimulatedJoint(half) for half in np.array_split(law.returns, 2, axis=1)]


def named_in(forecast: Forecast) -> list[str]:
    """The series of a forecast, and any firm that is missing as it could not be fitted."""
    if isinstance(forecast, PairwiseForecast):
        return [forecast.system, *forecast.firms]
    return forecast.names


@dataclass(frozen=True, eq=False)
class Institutions:
    """The institutions that a measure covers, with their joint forecast and the system."""

    forecast: Forecast
    system: int  # its position in the forecast
    names: list[str]  # in the order that the user gave
    absent: dict[str, str]  # those that get no figure, each with the reason
    thin_trading: bool = False  # whether the forecast had atoms at zero, which are set aside

    @classmethod
    def of(
        cls, measure: str, forecast: Forecast, system: Any, institutions: Any, draws: int | None
    ) -> "Institutions":
        """Check a user's arguments. By default, every series but the system is an institution."""
        check_forecast(forecast)
        if isinstance(forecast.law, Law):
            forecast.joint_law(measure)
        position = forecast.position(system)
        system = forecast.names[position]
        if isinstance(forecast, PairwiseForecast) and system != forecast.system:
            forecast.joint_law(
                f"{measure} with {system!r} for the system, not {forecast.system!r},"
            )
        known = named_in(forecast)

        def find(name: Any) -> int:
            check_choice("series", str(name), known)
            return known.index(str(name))

        if institutions is None:
            institutions = [name for name in known if name != system]
        elif isinstance(institutions, set | frozenset):  # whose order differs between runs
            institutions = sorted(institutions, key=find)
        elif isinstance(institutions, str) or not isinstance(institutions, Iterable):
            institutions = [institutions]
        names = [known[find(name)] for name in institutions]
        if system in names:
            raise InputError(f"{system!r} is the system, so it cannot be an institution too.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"Name at least one institution, and each only once, not {names}.")
        idle = forecast.absent
        if system in idle:
            raise NothingToMeasure(f"The system {system!r} {idle[system]}.")
        absent = {name: idle[name] for name in names if name in idle}
        if len(absent) == len(names):
            reasons = "; ".join(f"{name} {reason}" for name, reason in absent.items())
            raise NothingToMeasure(f"No institution is trading: {reasons}.")
        moving = forecast.moving()
        thin_trading = moving is not forecast
        if isinstance(moving, PairwiseForecast):
            measured = [name for name in names if name not in absent]
            moving = replace(moving, provenance=moving.provenance_of(measured))
        return cls(moving, position, names, absent, thin_trading).thin(draws)

    def check_joint(self, measure: str) -> None:
        """Refuse a measure of several institutions at once, where their joint law is unknown."""
        if isinstance(self.forecast, PairwiseForecast) and len(self.trading) > 1:
            self.forecast.joint_law(measure)

    def thin(self, draws: int | None) -> "Institutions":
        """A copy whose forecast keeps at most `draws` posterior draws."""
        return self if draws is None else replace(self, forecast=self.forecast.thin(draws))

    @property
    def system_name(self) -> str:
        """The name of the system."""
        return self.forecast.names[self.system]

    @property
    def trading(self) -> list[str]:
        """The institutions that get a figure."""
        return [name for name in self.names if name not in self.absent]

    @property
    def members(self) -> list[int]:
        """The positions of the trading institutions in the forecast."""
        return [self.forecast.names.index(name) for name in self.trading]

    @property
    def notes(self) -> tuple[str, ...]:
        """A note for each institution that is left out, with the reason, and one on zeros."""
        notes = tuple(left_out(name, reason) for name, reason in self.absent.items())
        if isinstance(self.forecast, PairwiseForecast):
            doubted = [name for name in self.trading if self.forecast.problems[name]]
            notes += tuple(f"{name} has not converged." for name in doubted)
        return notes + (MOVING,) * self.thin_trading

    @property
    def volatility(self) -> float | None:
        """The one-period volatility, used to check units, if the law has one."""
        joint = isinstance(self.forecast.law, JointLaw)
        return self.forecast.period_volatility() if joint else None

    def pad_absent(self, figures: Floats) -> Floats:
        """Extend the last axis from the trading institutions to all, with NaN for the absent."""
        full = np.full((*figures.shape[:-1], len(self.names)), np.nan)
        full[..., [name not in self.absent for name in self.names]] = figures
        return full

    def measure(
        self, name: str, figures: Callable[[Any], Floats], *notes: str, is_return: bool = True
    ) -> Estimate:
        """Compute `figures` of the forecast's law, and return them as an `Estimate`."""
        draws = figures(self.forecast.law)
        return self.estimate(name, draws, *notes, *self.noise(figures, draws), is_return=is_return)

    def noise(self, figures: Callable[[Any], Floats], draws: Floats) -> list[str]:
        """A note if simulation noise widens the intervals, judged from two halves of the paths."""
        law = self.forecast.law
        if not isinstance(law, SimulatedJoint | PairwiseLaw) or law.size == 1:
            return []
        if not (halves := _halves(law.take(thinned(law.size, _NOISE_DRAWS)))):
            return []
        with suppress(InputError):  # too few paths in a half also counts as noisy
            first, second = map(figures, halves)
            noise = np.sqrt(np.mean((first - second) ** 2, axis=0)) / 2
            if np.all(noise <= _NOISY * draws.std(axis=0)):
                return []
        return [
            "Simulation noise widens an interval by more than a tenth. For tighter ones, "
            "forecast with more paths."
        ]

    def estimate(self, name: str, draws: Floats, *notes: str, is_return: bool = True) -> Estimate:
        """Make an `Estimate` from figures by draw, or by draw and trading institution."""
        each = draws.ndim == 2
        return Estimate.from_draws(
            name,
            self.pad_absent(draws) if each else draws,
            self.forecast.provenance,
            {"series": self.names} if each else None,
            notes=self.notes + notes,
            rises_with_risk=not is_return,
            volatility=self.volatility if is_return else None,
        )
