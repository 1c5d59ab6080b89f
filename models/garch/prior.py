"""The `prior` through which a variance model declares its parameters, as PyMC distributions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.distribution import support_point
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from ...data.errors import InputError
from .._pymc.terms import folded
from ..arrays import Floats
from ..parameters import POSITIVE, Declare
from ..priors import family_of, read_prior, support_of

# The draws of a parameter, or its PyMC variable.
Value: TypeAlias = TensorVariable | Floats


@dataclass(frozen=True)
class Prior:
    """Declares the parameters of a `VarianceModel`, and keeps their values.

    Attributes
    ----------
    regressor_effect
        In a logarithmic model with regressors in the variance, what they add to the intercept on
        average. The prior of the intercept may make up for it. Otherwise it is None.
    measure_level
        In a model with a realised measure, the mean of its log over the fitted days, less the log
        of the variance of the returns. A prior that is centred by it suits a measure in any units.
    """

    declare: Declare
    regressor_effect: Value | None = None
    measure_level: Value | float = 0.0
    values: dict[str, Value] = field(default_factory=dict)
    dims: dict[str, dict[str, int]] = field(default_factory=dict)

    def __call__(
        self,
        name: str,
        distribution: TensorVariable,
        *,
        lower: Value | float | None = None,
        upper: Value | float | None = None,
        lags: int | None = None,
        start: Value | float | None = None,
        **options: object,
    ) -> Value:
        """Declare a parameter, and give its value.

        Parameters
        ----------
        name, distribution
            The parameter's name and its default prior, such as ``pm.Normal.dist(0, 1)``.
        lower, upper
            Its bounds, which may depend on earlier parameters; by default those of the prior. A
            beta distribution is stretched to lie between them, and any other is cut at them.
        lags
            Gives it a last axis with a value for each of so many lags.
        start
            A typical value, at which the search for the posterior's mode begins.
        options
            The other attributes of `Parameter`.
        """
        if not isinstance(distribution, TensorVariable) or not distribution.owner:
            raise InputError(
                f"The prior of {name!r} must be a PyMC distribution, such as pm.Normal.dist(0, 1), "
                f"not {distribution!r}."
            )
        if name in self.values:
            raise InputError(f"The parameter {name!r} is declared twice.")
        declare = self.declare
        family, arguments = _family_and_arguments(distribution)
        if family is None:  # arithmetic on a distribution, say, which is read as a user's prior is
            expression = read_prior(name, distribution)
            declare = replace(declare, chosen={name: expression, **declare.chosen})
            least, most = expression.support
        else:
            least, most = _support(family, distribution)
        if start is None:
            start = 0.0 if family is None else support_point(distribution)
        if family is pm.Beta:
            options.setdefault("relative", True)
        options["lower"] = least if lower is None else lower
        options["upper"] = most if upper is None else upper
        options["start"] = start
        self.dims[name] = {} if lags is None else {"lag": lags}
        numbers = {key: folded(value) for key, value in options.items()}
        self.values[name] = declare(name, family, *arguments, dims=self.dims[name], **numbers)
        return self.values[name]


def _family_and_arguments(rv: TensorVariable) -> tuple[Callable[..., object] | None, list[object]]:
    """Take a distribution apart, into what `Parameter` holds. A compound one has no family."""
    try:
        family = getattr(pm, family_of(rv.owner.op))
    except LookupError:
        return None, []
    if family in (pm.Mixture, pm.LogitNormal):
        return None, []
    arguments = [_without_added_axes(x) for x in rv.owner.op.dist_params(rv.owner)]
    if family in (pm.Gamma, pm.Exponential):  # PyTensor has a scale where PyMC takes a rate
        arguments[-1] = _reciprocal(arguments[-1])
    elif family is pm.HalfNormal:  # and here a location too
        arguments = arguments[1:]
    elif family not in (pm.Normal, pm.LogNormal, pm.Beta):
        family = _from_graph_arguments(family)
    return family, [folded(x) for x in arguments]


def _without_added_axes(x: TensorVariable) -> TensorVariable:
    added = x.owner and isinstance(x.owner.op, DimShuffle) and x.owner.op.is_left_expand_dims
    return x.owner.inputs[0] if added else x


def _reciprocal(x: TensorVariable) -> TensorVariable:
    if x.owner and getattr(x.owner.op, "scalar_op", None) == ps.reciprocal:
        return x.owner.inputs[0]
    return 1 / x


def _from_graph_arguments(family: type) -> Callable[..., object]:
    def distribution(*arguments: TensorVariable, size: object) -> object:
        # The base class takes the arguments as the graph has them, and not as a user writes them.
        return super(family, family).dist(arguments, size=size)  # type: ignore[arg-type]

    distribution.__name__ = family.__name__
    return distribution


def _support(family: object, rv: TensorVariable) -> tuple[Value | float, Value | float]:
    if family is pm.Normal:
        return -np.inf, np.inf
    if family is pm.Beta:
        return 0.0, 1.0
    return (0.0, np.inf) if family in POSITIVE else support_of(rv)
