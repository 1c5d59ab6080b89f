"""The families by name, as a model takes them: parameters, a likelihood, and a course in time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._numba.compiled import Routine, Table
from ..arrays import Floats
from ..dcc import margins as dcc
from ..dcc.dynamics import Dynamics, State
from ..observations import Observations
from ..parameters import Draws, Likelihood, Parameter
from ..priors import Prior
from . import kernels, student_quantile
from .archimedean import Archimedean, depths
from .base import SHARED_NORMALS, Dependence
from .clayton import Clayton
from .elliptical import EllipticalCopula
from .frank import Frank
from .gumbel import Gumbel
from .scores import NODES, mapped


class Family(ABC):
    """A kind of copula. Its scores run over days and series, with NaN at a gap."""

    @abstractmethod
    def parameters(self, sample: Observations) -> list[Parameter]:
        """The copula's parameters, with their default priors."""

    @abstractmethod
    def density(self, series: int) -> tuple[Routine, Table]:
        """A `sample_routine` over scores, and its table."""

    @abstractmethod
    def copula(self, draws: Draws, series: int) -> Dependence:
        """The copula under each draw; where it is dynamic, that of the long run."""

    def likelihood(self, scores: Floats) -> Likelihood:
        """The likelihood of fixed scores, over the `parameters`."""
        table = Table(*self.density(scores.shape[1]), scores)
        return Likelihood(kernels.at_fixed_values, table, len(scores))


@dataclass(frozen=True)
class ArchimedeanFamily(Family):
    """One parameter, `theta`, for all pairs."""

    kind: type[Archimedean]
    survival: bool = False

    def parameters(self, sample: Observations) -> list[Parameter]:
        return [self.kind.parameter(len(sample.names))]

    def density(self, series: int) -> tuple[Routine, Table]:
        return kernels.archimedean, Table(self.kind.density, -1 if self.survival else 1)

    def copula(self, draws: Draws, series: int) -> Archimedean:
        return self.kind(draws["theta"], series, self.survival)

    def likelihood(self, scores: Floats) -> Likelihood:
        fixed = depths(scores, self.survival)  # once, since they cost as much as the density
        table = Table(kernels.archimedean_at_depths, Table(self.kind.density), fixed)
        return Likelihood(kernels.at_fixed_values, table, len(scores))


@dataclass(frozen=True)
class EllipticalFamily(Family):
    """A correlation matrix, which may follow the recursion of `DCC`, and for t `copula_nu`."""

    student: bool
    dynamics: Dynamics = Dynamics(dynamic=False)  # noqa: RUF009 (it is frozen)

    def parameters(self, sample: Observations) -> list[Parameter]:
        # The recursion needs the t quantiles to have a variance.
        nu = Parameter("copula_nu", Prior("Gamma", (2, 0.1), shift=2), 8.0, lower=2.001)
        return [nu] * self.student + self.dynamics.parameters(sample)

    def density(self, series: int) -> tuple[Routine, Table]:
        if not self.student:
            return kernels.gaussian, Table(dcc.density, self.dynamics.table(series, "normal"))
        joint = self.dynamics.table(series, "t")
        return kernels.student, Table(dcc.density, joint, student_quantile.coefficients())

    def copula(self, draws: Draws, series: int) -> EllipticalCopula:
        return EllipticalCopula(draws["correlation"], draws["copula_nu"] if self.student else None)


FAMILIES: dict[str, Family] = {
    "gaussian": EllipticalFamily(student=False),
    "t": EllipticalFamily(student=True),
    "clayton": ArchimedeanFamily(Clayton),
    "gumbel": ArchimedeanFamily(Gumbel),
    "frank": ArchimedeanFamily(Frank),
    "survival_clayton": ArchimedeanFamily(Clayton, survival=True),
    "survival_gumbel": ArchimedeanFamily(Gumbel, survival=True),
}


@dataclass(frozen=True, eq=False)
class CopulaState:
    """A copula from day to day, under each draw. With a `state`, its correlation moves."""

    long_run: Dependence
    state: State | None = None

    @property
    def _nu(self) -> Floats | None:
        return self.long_run.nu if isinstance(self.long_run, EllipticalCopula) else None

    def copula(self) -> Dependence:
        """That of the coming day."""
        if self.state is None:
            return self.long_run
        return EllipticalCopula(self.state.correlation(), self._nu)

    def standardise(self, scores: Floats, first: int) -> Floats:
        """What drives the recursion, from scores by draw (from `first` on), day and series."""
        if self._nu is None:
            return scores
        table, z = student_quantile.coefficients(), np.empty(scores.shape)
        unused = np.empty(scores[0].size)
        for nu, given, out in zip(self._nu[first:], scores, z, strict=False):
            student_quantile.quantiles(table, nu, given.ravel(), out.reshape(-1), unused)
            out *= np.sqrt(1 - 2 / nu)
        return np.where(np.isnan(scores), np.nan, z)

    def simulate(self, draw: int, paths: int, horizon: int, rng: np.random.Generator) -> Floats:
        """Scores by series, path and coming day."""
        n = self.long_run.dimension
        if self.state is None:
            normals = rng.standard_normal((SHARED_NORMALS + n, paths * horizon))
            return self.long_run.scores(draw, normals, np.ones(n)).reshape(n, paths, horizon)
        shocks = rng.standard_normal((n, paths, horizon))
        if self._nu is None:
            return self.state.simulate(draw, shocks)
        nu = self._nu[draw]
        shocks *= np.sqrt((nu - 2) / rng.chisquare(nu, (paths, horizon)))
        nodes = np.arcsinh(student_quantile.t_quantile(NODES, nu) * np.sqrt(1 - 2 / nu))
        return mapped(nodes, NODES, np.arcsinh(self.state.simulate(draw, shocks)))
