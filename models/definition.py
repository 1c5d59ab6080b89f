"""What a PyMC model is made from: priors and a likelihood, given what is known of the sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..data.errors import InputError
from ._pymc.compat import protect_observed
from ._pymc.python_op import PythonOp
from .arrays import Draws, Floats
from .distributions import add_variable
from .observations import Observations
from .parameters import Data, Declare, Parameter, given
from .priors import Priors
from .variables import Variables


class Likelihood(Protocol):
    """A model at the values of its parameters, which are PyMC variables or arrays."""

    def logp(self, returns: Any) -> Any:
        """The log density of each day given those before, from returns by day and series."""


def stated_fields(specification: Any) -> list[Field[Any]]:
    """The options to print and to save.

    One marked "only_if_set" is left out at its default, so that releases without it read the rest.
    """
    return [
        each
        for each in fields(specification)
        if not each.metadata.get("only_if_set") or getattr(specification, each.name) != each.default
    ]


@dataclass(frozen=True)
class SamplerDefaults:
    """The draws and the warm-up of each chain, and the acceptance rate that NUTS aims at.

    An ensemble has draws to spare, so a model that converges on fewer gives `member_draws`: those
    with which it starts as a member. A model whose gradient is costly, and whose posterior is
    close to normal, may give `split`: the defaults with which split HMC is tried before NUTS.
    One whose posterior is `regular`, with no ridge or funnel, gets it where a fit is one of many.
    """

    draws: int = 1000
    tune: int = 400
    target_accept: float = 0.86
    member_draws: int | None = None
    split: "SamplerDefaults | None" = None
    regular: bool = False


@dataclass(frozen=True, repr=False)
class Definition(ABC):
    """The definition of a PyMC model. It is frozen and holds no data, so it is compiled once."""

    priors: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "priors", Priors(self.priors))

    @abstractmethod
    def data(self, sample: Observations) -> Data:
        """What the priors and the likelihood need to know of a sample, besides its returns.

        A sampler may add "fixed", with values that take the place of some parameters.
        """

    @abstractmethod
    def define(self, prior: Declare, data: Data) -> Any:
        """Declare the parameters through `prior`, and give the `Likelihood` at their values."""

    @property
    def uses_realized(self) -> bool:
        """Whether it, or any model of which it is made, reads a realised measure.

        Its `Likelihood` then has a `measure_logp` too, for the measures given the returns.
        """
        return False

    def sampler_defaults(self) -> SamplerDefaults:
        """How long to sample, unless the user says."""
        return SamplerDefaults()

    def starts(self, variables: Variables, rng: np.random.Generator) -> list[Mapping[str, Any]]:
        """Changes to the typical values, from which to search where there may be several modes."""
        return [{}]

    def labels(self, sample: Observations) -> dict[str, list[Any]]:
        """The labels along the dims that have any."""
        names = sample.names
        return {
            "series": names,
            "other_series": names,
            "regressor": list(sample.exog.columns),
            "variance_regressor": list(sample.variance_exog.columns),
        }

    def declared(self, data: Data, starts: Mapping[str, Any] | None = None) -> list[Parameter]:
        """The parameters, each with a starting value inside its bounds."""
        parameters = []

        def value(p: Parameter) -> Any:
            start = given(starts).value(p) if starts and p.variable in starts else p.start
            parameters.append(replace(p, start=p.moved_inside(start)))
            return parameters[-1].start

        self.define(Declare(value, self.priors, data.get("fixed", {})), data)
        return parameters

    def variables(self, sample: Observations) -> Variables:
        """The arrays of the posterior."""
        return Variables(self.declared(self.data(sample)), self.labels(sample))

    def check_priors(self, sample: Observations) -> None:
        """Refuse a user's prior that names no parameter, or cannot serve the one that it names."""
        variables = self.variables(sample)
        for name in [name for name in self.priors if name not in variables.dims]:
            raise InputError(
                f"priors names {name!r}, but the parameters are {', '.join(variables.dims)}."
            )
        for parameter in variables.parameters:
            parameter.check_prior()

    def check_values(self, draws: Draws, sample: Observations) -> None:
        """Refuse parameter values that the model cannot take."""
        values = given(self.variables(sample).to_pymc(draws))

        def value(parameter: Parameter) -> Any:
            parameter.check_value(values.value(parameter))
            return values.value(parameter)

        self.define(Declare(value), self.data(sample))

    def add_variables(
        self,
        data: Data,
        dims: Callable[[Parameter], Any] = lambda _: None,
        known: Mapping[str, Any] | None = None,
        transformed: bool = True,
        date: str | None = None,
    ) -> dict[str, Any]:
        """Add the parameters that are not `known`, to the PyMC model in context.

        Given the name of the dim of the dates, add any latent states too.
        """
        values = dict(known or {})

        def value(p: Parameter) -> Any:
            if p.variable not in values:
                values[p.variable] = add_variable(p, dims(p), transformed)
            return given(values).value(p)

        def state(name: str, make: Callable[..., Any]) -> Any:
            return values.setdefault(name, make(name, date)) if date else None

        self.define(Declare(value, self.priors, data.get("fixed", {}), states=state), data)
        return values

    def add_returns(
        self,
        name: str,
        returns: Any,
        data: Data,
        values: Mapping[str, Any],
        simulate: Callable[[Draws, np.random.Generator], Floats] | None = None,
        dims: tuple[str, ...] | None = None,
    ) -> Any:
        """Add the observed variable, whose log density runs over the dates.

        In a model that a user may open, which can `simulate`, that of any realised measures is a
        potential, so that ArviZ scores the returns alone. A sampler's has one density for both,
        which runs the filter only once.
        """
        apart = simulate is not None

        def likelihood(*inputs: Any) -> Any:
            prior = given(dict(zip(values, inputs, strict=True)))
            return self.define(replace(prior, fixed=data.get("fixed", {})), data)

        def by_series(observed: Any) -> Any:
            return observed if observed.ndim == 2 else observed[:, None]

        def logp(observed: Any, *inputs: Any) -> Any:
            own = likelihood(*inputs)
            table = by_series(observed)
            if self.uses_realized and not apart:
                return own.logp(table) + own.measure_logp(table)
            return own.logp(table)

        def draw(seed: Floats, *inputs: Floats) -> Floats:
            if simulate is None:
                raise InputError(f"The model of {name!r} gives a density, and cannot simulate.")
            rng = np.random.default_rng(int(seed))
            return simulate(dict(zip(values, inputs, strict=True)), rng).reshape(returns.type.shape)

        def dist(*inputs: Any) -> Any:
            template = pt.zeros([length or 2 for length in returns.type.shape])
            return PythonOp(draw)(pm.Uniform.dist(0, 2.0**52), *inputs[:-1], template)

        inputs = [pt.as_tensor(value) for value in values.values()]
        axes = [",".join(f"d{k}_{j}" for j in range(x.ndim)) for k, x in enumerate(inputs)]
        signature = f"({'),('.join(axes)})->({','.join('tn'[: returns.ndim])})"
        options = {"signature": signature, "dims": dims, "class_name": type(self).__name__}
        protect_observed(pm.modelcontext(None))
        if self.uses_realized and apart:
            pm.Potential(f"{name}_measures", likelihood(*inputs).measure_logp(by_series(returns)))
        return pm.CustomDist(name, *inputs, dist=dist, logp=logp, observed=returns, **options)
