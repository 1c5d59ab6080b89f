"""The institutions that a systemic measure covers, and the labelling of its result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_choice
from ..inference.figures.estimate import Estimate
from ..inference.forecasting.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import JointLaw, Law
from ..models.predictive.paths import counting_tails
from ..models.work import Work
from .noise import simulation_notes
from .tail import check_forecast

_NOISE_DRAWS = 24  # how many draws are used to measure simulation noise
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


@dataclass(frozen=True, eq=False)
class Firms:
    """The institutions that a measure covers, with their joint forecast."""

    forecast: Forecast
    names: list[str]  # in the order that the user gave
    absent: dict[str, str]  # those that get no figure, each with the reason
    thin_trading: bool = False  # whether the forecast had atoms at zero, which are set aside

    @classmethod
    def among(cls, forecast: Forecast, system: str | None, institutions: Any) -> "Firms":
        """Check a user's institutions. By default they are all the series but the system."""
        known = forecast.known_names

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
        absent = {name: idle[name] for name in names if name in idle}
        if len(absent) == len(names):
            reasons = "; ".join(f"{name} {reason}" for name, reason in absent.items())
            raise NothingToMeasure(f"No institution is trading: {reasons}.")
        return cls(forecast, names, absent)

    def check_joint(self, measure: str) -> None:
        """Refuse a measure of several institutions at once, where their joint law is unknown."""
        if len(self.trading) > 1:
            self.forecast.joint_law(measure)

    def thin(self, draws: int | None) -> Self:
        """A copy whose forecast keeps at most `draws` posterior draws."""
        return self if draws is None else replace(self, forecast=self.forecast.thin(draws))

    @property
    def law(self) -> JointLaw:
        """The law of the forecast."""
        return cast(JointLaw, self.forecast.law)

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
        notes = [left_out(name, reason) for name, reason in self.absent.items()]
        notes += [f"{name} has not converged." for name in self.forecast.unconverged(self.trading)]
        if self.thin_trading:
            notes.append(MOVING)
        return tuple(notes)

    def pad_absent(self, figures: Floats) -> Floats:
        """Extend the last axis from the trading institutions to all, with NaN for the absent."""
        full = np.full((*figures.shape[:-1], len(self.names)), np.nan)
        full[..., [name not in self.absent for name in self.names]] = figures
        return full

    def measure(
        self, name: str, figures: Callable[[JointLaw], Floats], *notes: str, is_return: bool = True
    ) -> Estimate:
        """Compute `figures` of the forecast's law, and return them as an `Estimate`."""
        with Work(name), counting_tails() as tails:
            draws = figures(self.law)
        noise = self.noise(figures, tails, draws)
        return self.estimate(name, draws, *notes, *noise, is_return=is_return)

    def noise(
        self, figures: Callable[[JointLaw], Floats], tails: list[float], draws: Floats
    ) -> list[str]:
        """The notes on simulation, whose noise is measured between two halves of the paths."""

        def error() -> Floats | float:
            try:
                with Work("Measuring the noise of the simulation"):
                    halves = [figures(half) for half in self.law.thin(_NOISE_DRAWS).halves()]
            except InputError:  # too few paths in a half also counts as noisy
                return np.inf
            return np.sqrt(np.mean((halves[0] - halves[1]) ** 2, axis=0)) / 2 if halves else 0.0

        return simulation_notes(self.forecast, tails, draws.mean(axis=0), draws, error)

    def estimate(
        self,
        name: str,
        draws: Floats,
        *notes: str,
        is_return: bool = True,
        groups: list[str] | None = None,
    ) -> Estimate:
        """Make an `Estimate` from figures by draw, and perhaps by trading institution or group."""
        labels = {"group": groups} if groups else None
        if draws.ndim == 2 and not groups:
            labels = {"series": self.names}
            draws = self.pad_absent(draws)
        return Estimate.from_draws(
            name,
            draws,
            self.forecast.provenance,
            labels,
            notes=self.notes + notes,
            rises_with_risk=not is_return,
            volatility=self.forecast.period_volatility() if is_return else None,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Institutions(Firms):
    """Institutions beside a system, in a period in which all of them move."""

    system: int  # its position in the forecast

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
        if system in forecast.absent:
            raise NothingToMeasure(f"The system {system!r} {forecast.absent[system]}.")
        firms = Firms.among(forecast, system, institutions)
        forecast = forecast.beside(system, firms.trading, measure)
        moving = forecast.moving()
        thin_trading = moving is not forecast
        return cls(moving, firms.names, firms.absent, thin_trading, system=position).thin(draws)

    @property
    def system_name(self) -> str:
        """The name of the system."""
        return self.forecast.names[self.system]
