"""Constant and dynamic conditional correlation over GARCH-family margins."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_choice
from .._numba.compiled import Table
from ..arrays import Floats
from ..base import Derived, Model, Simulator
from ..errors.laws import ERROR_LAWS, Errors
from ..garch.base import GarchModel
from ..garch.gjr import GARCH
from ..joint import JointModel
from ..layout import Layout
from ..observations import Observations
from ..parameters import Draws, Likelihood, Parameter
from ..predictive.elliptical import Elliptical
from . import margins as kernels
from .dynamics import Dynamics, State

if TYPE_CHECKING:
    import pymc as pm

Margins: TypeAlias = GarchModel | Sequence[GarchModel] | Mapping[str, GarchModel]
_Part: TypeAlias = tuple[GarchModel, Draws, Observations]

_NUMBERS_AT_ONCE = 8_000_000  # of draws × days × series
# In standard deviations from the pole of the Laplace density: where a day of nothing but zeros is
# taken to lie, and within which NUTS is given a smoothed slope.
_ZERO_DAY_DISTANCE, _POLE_SMOOTHING = 0.3, 0.02


@dataclass(frozen=True, repr=False)
class CorrelationModel(JointModel):
    """Margins joined by an elliptical law and a correlation. `DCC` describes the options."""

    margins: Margins = GARCH()  # noqa: RUF009 (it is frozen)
    errors: str = "t"

    margin_type = GarchModel

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("errors", self.errors, ("t", "normal", "laplace"))
        for margin in self.given_margins():
            for name in margin.priors.keys() & ERROR_LAWS[cast(GarchModel, margin).errors].names:
                raise InputError(
                    f"A margin has a prior for {name!r}, but the joint law replaces the margins' "
                    f"errors. Give a prior for the joint nu as {type(self).__name__}(priors=...), "
                    "or keep the margins' own errors with Copula(..., dynamic=True)."
                )

    @property
    @abstractmethod
    def dynamics(self) -> Dynamics:
        """How the correlation moves."""

    def shared(self) -> tuple[str, ...]:
        return ERROR_LAWS[self.errors].names

    def adapted(self, margin: Model) -> GarchModel:
        return replace(cast(GarchModel, margin), errors=self.errors)

    def dependence_parameters(self, sample: Observations) -> list[Parameter]:
        return ERROR_LAWS[self.errors].parameters() + self.dynamics.parameters(sample)

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        if "correlation" in params and self.dynamics.matrix_name == "intercept":
            dynamics = self.dynamics.parameters(sample)
            dynamics[-1] = replace(dynamics[-1], name="correlation")
            layout = Layout(dynamics, sample)
            theta = layout.read({k: v for k, v in params.items() if k in layout.variables})
            intercept = self.dynamics.intercept(layout.unpack(theta[None]))
            params = {k: v for k, v in params.items() if k != "correlation"}
            params |= {"intercept": intercept}
        elif "correlation" not in params and "intercept" not in params:
            raise InputError("params lacks 'correlation', the long-run correlation matrix.")
        return super().read(params, sample)

    def _blur(self, sample: Observations) -> Floats:
        """Two days of zeros alone would give the Laplace posterior infinite mass at mu = 0."""
        zeros, seen = (sample.values == 0).sum(axis=1), np.isfinite(sample.values).sum(axis=1)
        return _ZERO_DAY_DISTANCE**2 * ((zeros == seen) & (seen > 1))

    def likelihood(self, sample: Observations, smoothing: float = 0.0) -> Likelihood:
        layout, n = self.layout(sample), len(sample.names)
        margins = cast(list[GarchModel], self.margin_models(sample))
        columns = [sample.column(i) for i in range(n)]
        names = [[p.name for p in margins[i].parameters(columns[i])] for i in range(n)]
        table = Table(
            Table(*(margins[i].table(columns[i]) for i in range(n))),
            Table(*(layout.slots(names[i], i) for i in range(n))),
            self.dynamics.table(n, self.errors, blur=self._blur(sample), smoothing=smoothing),
            layout.slots(p.name for p in layout.parameters if p.series is None),
            kernels.density,
        )
        return Likelihood(kernels.log_likelihood, table, sample.days)

    def sampling_likelihood(self, sample: Observations) -> Likelihood:
        return self.likelihood(sample, _POLE_SMOOTHING)

    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        location, scale = cast(GarchModel, margin).moments(draws, column)
        return (column.values[:, 0] - location[:, :-1]) / scale[:, :-1]

    def dependence_likelihood(self, innovations: Floats, sample: Observations) -> Likelihood:
        return self.dynamics.likelihood(innovations, self.errors, blur=self._blur(sample))

    def _parts(self, draws: Draws, sample: Observations) -> list[_Part]:
        return cast(list[_Part], list(self.split(draws, sample)))

    def _state(self, draws: Draws, parts: list[_Part], sample: Observations, start: int) -> State:
        """The recursion on day `start`, filtered for a batch of draws at a time."""
        state = self.dynamics.start(draws)
        batch = max(1, _NUMBERS_AT_ONCE // max(1, sample.values.size))
        for first in range(0, len(state.q) if start else 0, batch):
            z = [
                self.innovations(margin, {k: v[first : first + batch] for k, v in own.items()}, one)
                for margin, own, one in parts
            ]
            state.advance(np.stack([each[:, :start] for each in z], axis=2), first)
        return state

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Elliptical]:
        parts, errors = self._parts(draws, sample), Errors(self.errors, draws)
        state, end = self._state(draws, parts, sample, start), sample.last_forecast_day + 1
        span = max(1, _NUMBERS_AT_ONCE // (len(state.q) * len(parts)))
        for first in range(start, end, span):
            days = range(first, min(first + span, end))
            moments = np.empty((2, len(days), len(state.q), len(parts)))
            for i, (margin, own, column) in enumerate(parts):
                for out, values in zip(moments, margin.moments(own, column, first), strict=True):
                    out[:, :, i] = values[:, : len(days)].T
            for day, location, scale in zip(days, *moments, strict=True):
                matrix = state.correlation()
                matrix *= scale[:, :, None] * scale[:, None, :]
                yield Elliptical(location.copy(), matrix, errors)
                if day < sample.days:
                    state.advance(((sample.values[day] - location) / scale)[:, None])

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        parts, errors = self._parts(draws, sample), Errors(self.errors, draws)
        state, n = self._state(draws, parts, sample, start), len(parts)
        drivers = [margin.driver(own, column, start) for margin, own, column in parts]

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            law = Elliptical(np.zeros((1, n)), np.eye(n)[None], errors.take(draw))
            shocks = rng.standard_normal((n, paths, horizon))
            shocks *= np.sqrt(law.mixing(rng, paths * horizon)).reshape(paths, horizon)
            returns = state.simulate(draw, shocks)
            for i, drive in enumerate(drivers):
                returns[i] = drive(draw, returns[i])
            return returns.transpose(1, 2, 0)

        return simulate

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        derived = super().derived(draws, sample)
        if self.dynamics.matrix_name == "intercept":
            long_run = self.dynamics.start(draws).correlation()
            derived["correlation"] = (("series", "other_series"), long_run)
        return derived

    def pymc_model(self, sample: Observations) -> "pm.Model":
        import pymc as pm

        from ..ops import KernelOp

        model, names = super().pymc_model(sample), self.dynamics.weight_names
        if self.dynamics.matrix_name == "correlation":
            return model

        def long_run(weights: Floats, intercept: Floats) -> Floats:
            draw = dict(zip(names, weights[:, None], strict=True)) | {"intercept": intercept[None]}
            return self.dynamics.start(draw).correlation()[0]

        op = KernelOp("long_run", (len(sample.names),) * 2, long_run)
        matrix = op(pm.math.stack([model[name] for name in names]), model["intercept"])
        pm.Deterministic("correlation", matrix, model, dims=("series", "other_series"))
        return model

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = super().notes(draws, sample)
        given = {cast(GarchModel, margin).errors for margin in self.given_margins()}
        if replaced := sorted(given - {self.errors, GARCH().errors}):
            notes.append(
                f"The joint {self.errors} law replaces the margins' errors "
                f"({', '.join(replaced)}). To keep those, use Copula(..., dynamic=True)."
            )
        return notes


@dataclass(frozen=True, repr=False)
class CCC(CorrelationModel):
    """Bollerslev's constant conditional correlation: `DCC` at ``a = b = 0``.

    Parameters
    ----------
    margins, errors, priors
        As for `DCC`.
    """

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(dynamic=False)


@dataclass(frozen=True, repr=False)
class DCC(CorrelationModel):
    """Engle's dynamic conditional correlation: each day's is Q, scaled to a unit diagonal.

    ``Q[t] = (1 - a - b) * correlation - g * E[nn'] + a * zz' + g * nn' + b * Q[t-1]``, where z
    holds the standardised returns of the day before, and ``n = min(z, 0)``.

    Parameters
    ----------
    margins
        A GARCH-family model for all series, or one for each: a list, or a dict by name.
    errors
        The joint law, "t", "normal" or "laplace". It replaces the margins' own errors.
    asymmetric
        Whether joint falls raise the correlation by more, through `g`.
    generalized
        Whether each series has its own `a`, `b` and `g`. A pair's are the geometric means.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`. One for a
        parameter of the margins holds for each margin that has no prior of its own for it.
    """

    asymmetric: bool = False
    generalized: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("asymmetric", self.asymmetric, (True, False))
        check_choice("generalized", self.generalized, (True, False))

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(True, bool(self.asymmetric), bool(self.generalized))
