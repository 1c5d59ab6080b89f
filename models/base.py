"""What every model provides, and what follows from it."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..data.errors import DataWarning, InputError
from ..data.guards import CLAIMS, trust
from ..data.validation import as_table
from . import atom
from .arrays import Draws, Floats, Integers
from .definition import Definition, stated_fields
from .observations import Inputs, Observations
from .parameters import Parameter, given
from .predictive.base import JointLaw, Law
from .trading import Reopening, Rules, Zeros

# Quantities that follow from the parameters, by name: their dims, and their draws.
Derived: TypeAlias = dict[str, tuple[tuple[str, ...], Floats]]


class Simulator(Protocol):
    """Simulates under one posterior draw. Calls may come from several threads at once."""

    def __call__(
        self,
        draw: int,
        paths: int,
        horizon: int,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> Floats:
        """Give returns by path, day and series.

        A model of one series also takes `uniforms`, by path and day, from a copula: each day's
        return is then that quantile of its law given the path so far.
        """


@dataclass(frozen=True, repr=False)
class Model(Definition):
    """A specification: frozen, printable, and without data.

    A subclass gives its `data`, writes its priors and likelihood in `define`, states the law of
    each next day in `predict`, and makes a `simulator`. The PyMC model, sampling, forecasts, risk
    measures, backtests and saving follow from those four. A day is a row number of the sample,
    and what is said of day t may use the rows before t only.
    """

    joint: ClassVar[bool] = False
    # Variables of the posterior that are states or labelled parts, and so stay out of the summary.
    hidden: ClassVar[tuple[str, ...]] = ()
    # If one `define` can serve several margins at once: the data that then run over the series.
    by_series: ClassVar[tuple[str, ...]] = ()

    def __repr__(self) -> str:
        shown = [each.name for each in stated_fields(self)[1:]]
        if self.priors:
            shown.append("priors")
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__name__}({options})"

    @abstractmethod
    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law | JointLaw]:
        """The law of each day from `start` to the day after the sample, given the days before.

        With regressors, it stops at the last day that has them.
        """

    @abstractmethod
    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        """Simulate from day `start` on. On an empty sample, start from a long-run state."""

    def for_sample(self, sample: Observations) -> "Model":
        """The specification, with whatever it leaves to the series and their measures filled in."""
        return self

    @property
    def models_lags(self) -> bool:
        """Whether a series may follow another's previous return, which then needs no warning."""
        return False

    def check(self, sample: Observations) -> None:
        """Refuse a sample that the model cannot take, before anything compiles."""
        count = len(sample.names)
        name = type(self).__name__
        if self.joint and count < 2:
            raise InputError(f"{name} needs at least two series, and got only {sample.names[0]!r}.")
        if not self.joint and count > 1:
            raise InputError(
                f"{name} models one series, and got {count} columns. Choose one, as "
                f"returns[{sample.names[0]!r}], or model them jointly, as DCC({name}())."
            )
        self.check_variance_exog(sample.variance_exog)

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        """Refuse regressors in the variance that the model cannot take, fitted or yet to come."""
        if regressors.shape[1]:
            raise InputError(
                f"{type(self).__name__} takes no regressors in the variance. Leave variance_exog "
                "out, or use a model of the GARCH family, such as GJR()."
            )

    def sampler(self, sample: Observations, stages: int | None) -> str:
        """The name of the sampler that draws from the posterior."""
        if stages == 2:
            raise InputError(f"stages=2 is for joint models, not for {type(self).__name__}.")
        return "nuts"

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        """Check a user's parameter values, and give them as one draw."""
        draws = self.variables(sample).read(params)
        self.check_values(draws, sample)
        return draws

    def series_in(self, params: Mapping[str, Any]) -> list[str]:
        """The names of the series that these parameter values describe."""
        return ["returns"]

    def from_pymc(self, draws: Draws, values: Draws, sample: Observations) -> Draws:
        """Complete the parameters' draws as `fit` would, from those of all the PyMC variables."""
        return draws

    def pymc_values(self, draws: Draws, sample: Observations) -> Draws:
        """The draws of those variables of the PyMC model that the posterior has only stacked."""
        return {}

    def dated_parameters(self, sample: Observations) -> list[str]:
        """The parameters that may have a value for each date, in `observe`.

        `define` is told of such values by an entry "dated" in its data.
        """
        return []

    def at_each_draw(self, draws: Draws, sample: Observations, **more: bool) -> Iterator[Any]:
        """What `define` gives under each draw in turn, with `more` added to its data."""
        values = self.variables(sample).to_pymc(draws)
        data = self.data(sample) | more
        for draw in zip(*values.values(), strict=True):
            yield self.define(given(dict(zip(values, draw, strict=True))), data)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        """The log density of each day's returns given the past, by draw and day; 0 at a gap."""
        return np.array([each.logp(sample.values) for each in self.at_each_draw(draws, sample)])

    def pointwise_measures(self, draws: Draws, sample: Observations) -> Floats | float:
        """The log density of each day's realised measures given its returns, by draw and day.

        It is part of the likelihood, and no part of a score.
        """
        return 0.0

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        """The standard deviation by draw, day and series."""
        laws = zip(range(sample.days), self.predict(draws, sample, 0), strict=False)
        variances = [law.variance().reshape(law.size, -1) for _, law in laws]
        return np.sqrt(np.stack(variances, axis=1))

    def correlations(self, draws: Draws, sample: Observations) -> Iterator[Floats]:
        """The correlation matrices of each day in turn, by draw."""
        for _, law in zip(range(sample.days), self.predict(draws, sample, 0), strict=False):
            if not isinstance(law, JointLaw):
                raise InputError("A model of one series has no correlation. Fit a DCC.")
            yield law.correlation()

    def pair_correlations(
        self, draws: Draws, sample: Observations, rows: Integers, columns: Integers
    ) -> Iterator[Floats]:
        """Some entries of each day's correlation matrices in turn, by draw and entry."""
        return (matrices[:, rows, columns] for matrices in self.correlations(draws, sample))

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        """Quantities to add to the posterior. They count in the verdict on convergence."""
        return {}

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        """Remarks on a posterior that are no fault of the sampling."""
        return []

    def problems(self, draws: Draws, sample: Observations) -> list[str]:
        """Reasons beyond the sampler's own to distrust a posterior, each with its cure."""
        return []

    def own_zeros(self, names: list[str]) -> list[bool]:
        """For each series, whether the model is right under many zeros without an added atom."""
        return [False] * len(names)

    def checked_sample(self, inputs: Inputs | object) -> Observations:
        """Check inputs, or returns alone, against this model, and treat their halts and zeros."""
        model, sample = self._treated(Inputs.of(inputs))
        model.check_priors(sample)
        check_realized(self, sample)
        return replace(sample, lags_modelled=model.models_lags)

    def check_part(self, part: Observations) -> None:
        """Refuse a part of a checked sample, such as a window, if the model cannot take it."""
        with trust(*CLAIMS):  # the whole sample has been judged, which is better evidence
            self._treated(part.inputs)

    def _treated(self, inputs: Inputs) -> tuple["Model", Observations]:
        """Give the model in full and the sample that it is to see, checked against each other."""
        sample = Observations.of(inputs)
        model = self.for_sample(sample)
        sample = sample.treated(inputs.rules, model.own_zeros(sample.names)).without_stale_end()
        model.check(sample)
        return model, sample

    def describe_priors(
        self,
        returns: Any,
        *,
        exog: Any = None,
        variance_exog: Any = None,
        realized: Any = None,
        zeros: Zeros = "auto",
        reopening: Reopening = "auto",
    ) -> pd.Series:
        """List the prior of each parameter for these returns, as text and in their units.

        Each prior is cut to the region that the model admits.
        """
        inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
        return self.listed_priors(self.checked_sample(inputs))

    def listed_priors(self, sample: Observations) -> pd.Series:
        """The prior of each parameter for a checked sample, as text."""
        rows = {}
        for p in self.variables(sample).parameters:
            for k, i in enumerate(np.ravel(p.series)):
                label = p.name if i is None else f"{p.name}[{sample.names[i]}]"
                rows[label] = p.describe(k if np.ndim(p.series) else None)
        if sample.trading and sample.trading.thin_names:
            rows[atom.NAME] = "Beta(1, 1)"
        return pd.Series(rows, name="prior")

    def build(
        self,
        returns: Any,
        *,
        exog: Any = None,
        variance_exog: Any = None,
        realized: Any = None,
        zeros: Zeros = "auto",
        reopening: Reopening = "auto",
    ) -> pm.Model:
        """Make the PyMC model of these returns.

        `fit` samples its posterior, unless it samples in two stages: `Fit.pymc_models` has the
        models that it did sample. The free variables are the parameters, in the units of the
        returns, and the observed variable is "returns". Where zeros have an atom, their count
        "zeros" is observed too.
        """
        inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
        sample = self.checked_sample(inputs)
        sample.warn()
        return self.pymc_model(sample)

    def pymc_model(self, sample: Observations) -> pm.Model:
        """Make the PyMC model of a checked sample."""
        variables = self.variables(sample)

        def dims(p: Parameter) -> tuple[str, ...] | None:
            return None if p.prefix else variables.dims[p.name]

        with pm.Model(coords=variables.coords, model=None) as model:
            values = self._observe("returns", sample, dims)[1]
            for name, stacked in variables.from_pymc(values).items():
                if name not in values:
                    pm.Deterministic(name, stacked, dims=variables.dims[name])
            atom.add_to_pymc(sample)
        return model

    def observe(
        self,
        name: str,
        returns: Any,
        params: Mapping[str, Any],
        *,
        exog: Any = None,
        variance_exog: Any = None,
        realized: Any = None,
        zeros: Zeros = "auto",
        reopening: Reopening = "auto",
    ) -> Any:
        """Add this model's likelihood, and any latent states, to the PyMC model in context.

        Parameters
        ----------
        name
            The name of the observed variable.
        returns, exog, variance_exog, realized, zeros, reopening
            As for `fit`.
        params
            A number or a PyMC variable for each parameter. Keeping them admissible is up to you.
            In the GARCH family a parameter may have a further, first axis with a value for each
            row of the returns: that with which the date's mean and variance are computed.
        """
        inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
        sample = self.checked_sample(inputs)
        sample.warn()
        variables = self.variables(sample)
        variables.check_names(params)
        shaped = {}
        more = {}
        for key, shape in variables.shapes.items():
            x = pt.as_tensor(params[key]).astype("float64")
            if x.ndim <= len(shape):
                shaped[key] = x if x.type.shape == shape else pt.broadcast_to(x, shape)
                continue
            if key not in (allowed := self.dated_parameters(sample)):
                raise InputError(
                    f"params[{key!r}] must have the shape {shape}. Of this model's parameters, "
                    f"{', '.join(allowed) or 'none'} may vary by date."
                )
            shaped[key] = _on_sample_dates(key, params[key], shape, returns, sample)
            more["dated"] = True
        atom.add_to_pymc(sample, f"{name}_")
        return self._observe(name, sample, known=variables.to_pymc(shaped), **more)[0]

    def _observe(
        self,
        name: str,
        sample: Observations,
        dims_of: Any = lambda _: None,
        known: Any = None,
        **more: bool,
    ) -> tuple[Any, Any]:
        """Add the variables and the returns, and give the returns and the variables."""
        model = pm.modelcontext(None)
        data = self.data(sample) | more
        dims: list[str] = []
        axes = {"date": sample.returns.index} | ({"series": sample.names} if self.joint else {})
        for dim, labels in axes.items():
            taken = list(model.coords.get(dim) or labels) != list(labels)  # by another series
            dims.append(f"{name}_{dim}" if taken else dim)
            model.add_coord(dims[-1], list(labels))
        values = self.add_variables(data, dims_of, known, date=dims[0])
        # As a constant, so that PyMC does not take the gaps for values to impute.
        returns = pt.constant(sample.values if self.joint else sample.values[:, 0])

        def simulate(draw: Draws, rng: np.random.Generator) -> Floats:
            return self.replicate(draw, sample, rng)

        return self.add_returns(name, returns, data, values, simulate, tuple(dims)), values

    def replicate(self, values: Draws, sample: Observations, rng: np.random.Generator) -> Floats:
        """Simulate the sample's returns afresh, given a value for each PyMC variable."""
        draw = {name: x[None] for name, x in self.variables(sample).from_pymc(values).items()}
        return self.simulator(draw, sample, 0)(0, 1, sample.days, rng)[0]


class TakesMeasures(Protocol):
    """A specification of any kind, as `check_realized` sees it."""

    @property
    def uses_realized(self) -> bool:
        """Whether it reads a realised measure."""


def check_realized(model: TakesMeasures, sample: Observations) -> None:
    """Refuse a realised measure that would go unused, and the lack of one that is needed."""
    if sample.measured and not model.uses_realized:
        raise InputError(
            f"{model} takes no realised measure. Leave realized out, or use RealizedGARCH(), on "
            "its own or as a margin, or Ensemble()."
        )
    settled = model.for_sample(sample) if isinstance(model, Model) else model
    if sample.measured and not settled.uses_realized:
        message = f"The realised measures are left out: for these series, {model} is {settled}."
        warnings.warn(message, DataWarning, stacklevel=4)
    if settled.uses_realized and not sample.measured:
        raise InputError(
            f"{model} needs a realised measure. Pass realized=, which realized_variance makes from "
            "bars or from intraday prices."
        )


def _on_sample_dates(
    name: str, value: Any, shape: tuple[int, ...], returns: Any, sample: Observations
) -> pt.TensorVariable:
    """Check a parameter with a value for each row of the returns, and keep those of the sample."""
    dates = as_table(returns).index
    x = pt.as_tensor(value).astype("float64")
    wanted = (len(dates), *shape)
    if x.ndim != len(wanted) or x.type.shape[0] not in (None, len(dates)):
        raise InputError(
            f"params[{name!r}] has the shape {x.type.shape}. It must have {shape}, or {wanted} "
            "for a value on each date."
        )
    if isinstance(value, pd.Series | pd.DataFrame) and not as_table(value).index.equals(dates):
        raise InputError(f"params[{name!r}] must have the dates of the returns.")
    first = dates.get_loc(sample.returns.index[0])  # the sample has no empty rows at its ends
    return pt.specify_shape(x, wanted)[first : first + sample.days]
