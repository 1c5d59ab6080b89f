"""The copula families by name, as a model takes them: their parameters and their likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm

from ..arrays import Draws, Floats
from ..dcc.dynamics import CorrelatedErrors, Dynamics, State, correlation_data
from ..dcc.weights import Correlations
from ..distributions import ShiftedGamma
from ..observations import Observations
from ..parameters import Data, Declare
from . import student_quantile
from .archimedean import Archimedean
from .archimedean_density import log_density
from .base import SHARED_NORMALS, Dependence
from .clayton import Clayton
from .elliptical import EllipticalCopula
from .frank import Frank
from .gumbel import Gumbel
from .kernels import to_depths, to_quantiles
from .scores import NODES, mapped

_EDGE = 1e-6  # how far one correlation for all pairs stays from making the matrix singular


class Family(ABC):
    """A kind of copula. Its scores run over days and series, with NaN at a gap."""

    @abstractmethod
    def data(self, sample: Observations) -> Data:
        """What it needs to know of a sample."""

    @abstractmethod
    def define(self, prior: Declare, data: Data) -> Any:
        """Declare its parameters, and give its `Likelihood` of what `observed` gives."""

    @abstractmethod
    def copula(self, draws: Draws, series: int) -> Dependence:
        """The copula under each draw; where it is dynamic, that of the long run."""

    def observed(self, scores: Any) -> Any:
        """The scores after any work that does not depend on the parameters."""
        return scores


@dataclass(frozen=True)
class ArchimedeanFamily(Family):
    """One parameter, theta, for all pairs. The posterior has it as `name`."""

    kind: type[Archimedean]
    survival: bool = False
    name: str = "theta"

    def data(self, sample: Observations) -> Data:
        return {"pair": len(sample.names) == 2}

    def define(self, prior: Declare, data: Data) -> Any:
        theta = self.kind.define(prior, data["pair"], self.name)
        return SimpleNamespace(logp=lambda depths: log_density(depths, theta, self.kind.density))

    def copula(self, draws: Draws, series: int) -> Archimedean:
        return self.kind(draws[self.name], series, self.survival)

    def observed(self, scores: Any) -> Any:
        return to_depths(scores, -1 if self.survival else 1)


@dataclass(frozen=True)
class EllipticalFamily(Family):
    """A correlation matrix, which may follow the recursion of `DCC`, and for t `copula_nu`."""

    student: bool
    dynamics: Dynamics = Dynamics(dynamic=False)  # noqa: RUF009 (it is frozen)

    def data(self, sample: Observations) -> Data:
        table = student_quantile.coefficients() if self.student else np.empty((0, 0))
        return correlation_data(sample) | {"quantile_table": table}

    def define(self, prior: Declare, data: Data) -> Any:
        nu = np.empty(0)
        if self.student:  # the recursion needs the t quantiles to have a variance
            nu = prior("copula_nu", ShiftedGamma, 2, 0.1, 2, lower=2.001, start=8)
        law = "t" if self.student else "normal"
        joint = CorrelatedErrors(self.define_correlations(prior, data), law, nu, np.empty(0))

        def logp(scores: Any) -> Any:
            z, margins = to_quantiles(scores, nu, data["quantile_table"])[:2]
            return joint.logp(z) - margins

        return SimpleNamespace(logp=logp)

    def define_correlations(self, prior: Declare, data: Data) -> Correlations:
        """Declare the parameters of the correlations."""
        return self.dynamics.define(prior, data)

    def matrices(self, draws: Draws, series: int) -> Floats:
        """The correlation matrix under each draw."""
        return draws["correlation"]

    def copula(self, draws: Draws, series: int) -> EllipticalCopula:
        nu = draws["copula_nu"] if self.student else None
        return EllipticalCopula(self.matrices(draws, series), nu)


@dataclass(frozen=True)
class ExchangeableFamily(EllipticalFamily):
    """One constant correlation, `copula_rho`, for all pairs. A margin may have a `rho` too."""

    def data(self, sample: Observations) -> Data:
        data = super().data(sample)
        series = len(sample.names)
        pairs = data["rough_correlation"][np.triu_indices(series, 1)]
        return data | {
            "identity": np.eye(series),
            "rough_rho": np.asarray(pairs.mean()),
            "least_rho": np.asarray(_EDGE - 1 / (series - 1)),
        }

    def define_correlations(self, prior: Declare, data: Data) -> Correlations:
        rho = prior(
            "copula_rho",
            pm.Beta,
            1,
            1,
            lower=data["least_rho"],
            upper=1 - _EDGE,
            relative=True,
            start=data["rough_rho"],
            reason="the correlation matrix is positive definite",
        )
        matrix = rho + (1 - rho) * data["identity"]
        return Correlations(*self.dynamics.define_weights(prior, {}), matrix)

    def matrices(self, draws: Draws, series: int) -> Floats:
        rho = draws["copula_rho"][:, None, None]
        return rho + (1 - rho) * np.eye(series)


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
        table = student_quantile.coefficients()
        z = np.empty(scores.shape)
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
