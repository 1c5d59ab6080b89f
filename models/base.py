"""What every model provides, and what follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

import numpy as np
import pandas as pd

from ..data.errors import InputError
from .arrays import Floats
from .layout import Layout
from .observations import Observations
from .parameters import Draws, Likelihood, Parameter, override
from .predictive.base import JointLaw, Law
from .priors import Priors

if TYPE_CHECKING:
    import pymc as pm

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


@dataclass(frozen=True)
class SamplerDefaults:
    """The default draws and warm-up of each chain, and the acceptance rate that NUTS aims at."""

    draws: int = 1000
    tune: int = 400
    target_accept: float = 0.86


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """A specification: frozen, printable, and without data.

    A subclass declares its `parameters`, compiles a `likelihood`, states the law of each next
    day in `predict`, and makes a `simulator`. Sampling, the PyMC model, forecasts, risk
    measures, backtests and saving follow from those four. A day is a row number of the sample,
    and what is said of day t may use the rows before t only.
    """

    priors: Any = field(default=None, kw_only=True)

    joint: ClassVar[bool] = False
    # Variables of the posterior that are states or labelled parts, and so stay out of the summary.
    latent: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", Priors(self.priors))

    def __repr__(self) -> str:
        shown = [f.name for f in fields(self) if f.name != "priors"] + ["priors"] * bool(
            self.priors
        )
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__name__}({options})"

    @abstractmethod
    def parameters(self, sample: Observations) -> list[Parameter]:
        """The parameters with their default priors, each after those that bound it."""

    @abstractmethod
    def likelihood(self, sample: Observations) -> Likelihood:
        """The compiled log-likelihood over the flat parameters."""

    @abstractmethod
    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law | JointLaw]:
        """The law of each day from `start` to the day after the sample, given the days before.

        With regressors, it stops at the last day that has them.
        """

    @abstractmethod
    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        """Simulate from day `start` on. On an empty sample, start from a long-run state."""

    def check(self, sample: Observations) -> None:
        """Refuse a sample that the model cannot take, before anything compiles."""
        count, name = len(sample.names), type(self).__name__
        if self.joint and count < 2:
            raise InputError(f"{name} needs at least two series, and got only {sample.names[0]!r}.")
        if not self.joint and count > 1:
            raise InputError(
                f"{name} models one series, and got {count} columns. Choose one, as "
                f"returns[{sample.names[0]!r}], or model them jointly, as DCC({name}())."
            )

    def layout(self, sample: Observations) -> Layout:
        """The parameters under the user's priors, laid out."""
        return Layout(override(self.parameters(sample), self.priors), sample)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        """The module of `inference.samplers` that draws from the posterior."""
        if stages == 2:
            raise InputError(f"stages=2 is for joint models, not for {type(self).__name__}.")
        return "nuts"

    def sampler_defaults(self, sample: Observations) -> SamplerDefaults:
        """How hard to sample, unless the user says."""
        return SamplerDefaults()

    def sampling_likelihood(self, sample: Observations) -> Likelihood:
        """The likelihood for NUTS: its value is exact, but its gradient may be smoothed."""
        return self.likelihood(sample)

    def starts(self, layout: Layout, rng: np.random.Generator) -> list[Floats]:
        """The thetas from which to search for modes: several, where there may be several."""
        return [layout.start()]

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        """Check a user's parameter values, and give them as one draw."""
        layout = self.layout(sample)
        return layout.unpack(layout.read(params)[None])

    def series_in(self, params: Mapping[str, Any]) -> list[str]:
        """The names of the series that these parameter values describe."""
        return ["returns"]

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        """The log density of each day given those before, by draw and day; 0 at a gap."""
        return self.likelihood(sample).terms(self.layout(sample).pack(draws))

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

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        """Quantities to add to the posterior. Convergence is not judged on them."""
        return {}

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        """Remarks on a posterior that are no fault of the sampling."""
        return []

    def problems(self, draws: Draws, sample: Observations) -> list[str]:
        """Reasons beyond the sampler's own to distrust a posterior, each with its cure."""
        return []

    def checked_sample(self, returns: Any, exog: Any = None) -> Observations:
        """A user's input, checked against this model."""
        sample = Observations.of(returns, exog)
        self.check(sample)
        return sample

    def describe_priors(self, returns: Any, *, exog: Any = None) -> pd.Series:
        """List the prior of each parameter for these returns, in their units.

        Returns
        -------
        pandas.Series
            Text by parameter. Each prior is cut to the region that the model admits.
        """
        sample = self.checked_sample(returns, exog)
        rows = {
            p.name + ("" if p.series is None else f"[{sample.names[p.series]}]"): repr(p.prior)
            for p in self.layout(sample).parameters
        }
        return pd.Series(rows, name="prior")

    def build(self, returns: Any, *, exog: Any = None) -> "pm.Model":
        """Make the PyMC model of these returns.

        Its free variables are the parameters, in the units of the returns, and its observed
        variable is "returns". It has the density that `fit` samples.
        """
        return self.pymc_model(self.checked_sample(returns, exog))

    def pymc_model(self, sample: Observations) -> "pm.Model":
        """Make the PyMC model of a checked sample."""
        from .pymc_model import build

        return build(self, sample)

    def observe(
        self, name: str, returns: Any, params: Mapping[str, Any], *, exog: Any = None
    ) -> Any:
        """Add this model's likelihood to the PyMC model in context.

        Parameters
        ----------
        name
            The name of the observed variable.
        returns, exog
            As for `fit`.
        params
            A number or a PyMC variable for each parameter. Keeping them admissible is up to you.
        """
        from .pymc_model import observe

        return observe(self, name, self.checked_sample(returns, exog), params)
