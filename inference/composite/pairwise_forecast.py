"""The forecast of a pairwise fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from ...data.errors import InputError
from ...models.predictive.base import Law
from ...models.predictive.pairwise import PairwiseLaw, refuse
from ..figures.estimate import Provenance
from ..forecasting.forecast import Forecast

NOT_FITTED = "could not be fitted (see fit.failures)"


@dataclass(frozen=True, eq=False)
class _Marginals(Sequence[Law]):
    """Each series' law, made when it is asked for: over several periods, all would not fit."""

    law: PairwiseLaw

    def __len__(self) -> int:
        return self.law.dimension

    def __getitem__(self, series: Any) -> Any:
        found = range(len(self))[series]
        return self.law.marginal(found) if isinstance(found, int) else [self[k] for k in found]


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseForecast(Forecast):
    """A `Forecast` that knows each firm's law with the system, and that of no two firms.

    Attributes
    ----------
    firms
        Every firm that was given. One that could not be fitted is `absent`, and not in `names`.
    problems
        The convergence problems of each series. A figure is marked by those of its own series.
    """

    law: PairwiseLaw
    firms: list[str] = field(default_factory=list)
    problems: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def system(self) -> str:
        """The name of the system."""
        return self.names[self.law.system]

    def position(self, name: Any) -> int:
        if str(name) in self.firms and str(name) not in self.names:
            raise InputError(f"{str(name)!r} {NOT_FITTED}.")
        return super().position(name)

    def provenance_of(self, names: Iterable[str]) -> Provenance:
        """What marks a figure of the system and these firms."""
        names = [self.system, *names]
        lines = (line for name in names for line in self.problems.get(name, ()))
        return replace(self.provenance.about(names), problems=tuple(dict.fromkeys(lines)))

    def joint_law(self, purpose: str) -> NoReturn:
        refuse(purpose)

    @property
    def known_names(self) -> list[str]:
        return [self.system, *self.firms]

    def beside(self, system: str, firms: list[str], measure: str) -> "PairwiseForecast":
        if system != self.system:
            refuse(f"{measure} with {system!r} for the system, not {self.system!r},")
        return replace(self, provenance=self.provenance_of(firms))

    def unconverged(self, firms: list[str]) -> list[str]:
        return [name for name in firms if self.problems[name]]

    def marginals(self) -> Any:
        return _Marginals(self.law)

    def series(self, name: Any) -> Forecast:
        law = self.law.marginal(self.position(name))
        names = [str(name)]
        marks: Any = {"absent": self.absent, "limits": self.limits, "stretch": self.stretch}
        return Forecast(law, names, self.provenance_of(names), **marks)

    def period_volatility(self) -> float:
        return float(np.sqrt(np.median(self.law.alone.variance()) / self.horizon))

    def covariance(self) -> NoReturn:
        refuse("The covariance matrix")

    def __repr__(self) -> str:
        return (
            f"Forecast of {len(self.law.pairs)} firms, each beside {self.system}, under "
            f"{self.law.size} draws{self.provenance.caption()}"
        )
