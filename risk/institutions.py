"""Who takes part in a systemic measure, and how its result is labelled."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.errors import InputError
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.kernels.compiled import Floats
from ..models.laws.base import JointLaw, Law
from .tail import check_forecast


class NothingToMeasure(InputError):
    """The system, or every institution, is not trading. `history` passes over such days."""


@dataclass(frozen=True, eq=False)
class Cast:
    """A forecast, its system and the institutions asked about.

    Attributes
    ----------
    system
        Its position in the forecast.
    names
        The institutions, in the order asked.
    absent
        Those of them that are not trading, each with the reason.
    """

    forecast: Forecast
    system: int
    names: list[str]
    absent: dict[str, str]

    @classmethod
    def of(
        cls, measure: str, forecast: Forecast, system: Any, institutions: Any, draws: int | None
    ) -> "Cast":
        """Check a user's arguments. By default, every series but the system is an institution."""
        check_forecast(forecast)
        if isinstance(forecast.law, Law):
            forecast.joint_law(measure)
        position = forecast.position(system)
        system = forecast.names[position]
        if institutions is None:
            institutions = [name for name in forecast.names if name != system]
        elif isinstance(institutions, set | frozenset):  # whose order differs between runs
            institutions = sorted(institutions, key=forecast.position)
        elif isinstance(institutions, str) or not isinstance(institutions, Iterable):
            institutions = [institutions]
        names = [forecast.names[forecast.position(name)] for name in institutions]
        if system in names:
            raise InputError(f"{system!r} is the system, so it cannot be an institution too.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"Name at least one institution, and each only once, not {names}.")
        idle = getattr(forecast, "absent", {})
        if system in idle:
            raise NothingToMeasure(f"The system {system!r} {idle[system]}. Choose another date.")
        absent = {name: idle[name] for name in names if name in idle}
        if len(absent) == len(names):
            reasons = "; ".join(f"{name} {reason}" for name, reason in absent.items())
            raise NothingToMeasure(f"No institution is trading: {reasons}. Choose another date.")
        return cls(forecast if draws is None else forecast.thin(draws), position, names, absent)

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
        """Their positions in the forecast."""
        return [self.forecast.names.index(name) for name in self.trading]

    @property
    def notes(self) -> tuple[str, ...]:
        """Who is left out, and why."""
        return tuple(f"{name} is left out: it {reason}." for name, reason in self.absent.items())

    @property
    def volatility(self) -> float | None:
        """That of one period, against which units are checked, if the law has one."""
        joint = isinstance(self.forecast.law, JointLaw)
        return self.forecast.period_volatility() if joint else None

    def spread(self, figures: Floats) -> Floats:
        """Put NaN for the absent among figures whose last axis is of the trading institutions."""
        full = np.full((*figures.shape[:-1], len(self.names)), np.nan)
        full[..., [name not in self.absent for name in self.names]] = figures
        return full

    def estimate(self, name: str, draws: Floats, *notes: str, is_return: bool = True) -> Estimate:
        """Label figures by draw, or by draw and trading institution."""
        each = draws.ndim == 2
        return Estimate.from_draws(
            name,
            self.spread(draws) if each else draws,
            self.forecast.provenance,
            {"series": self.names} if each else None,
            notes=self.notes + notes,
            rises_with_risk=not is_return,
            volatility=self.volatility if is_return else None,
        )
