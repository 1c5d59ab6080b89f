"""Priors as plain records, which can be printed, saved and handed to a kernel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..data.errors import InputError
from .arrays import Floats
from .kernels.priors import FAMILIES

Numbers: TypeAlias = float | tuple[Any, ...]
_POSITIVE = ("Gamma", "InverseGamma", "Beta", "BetaPrime", "Dirichlet")


def frozen(numbers: Any) -> Numbers:
    """Turn a number or an array into a float or nested tuples."""
    return tuple(map(frozen, numbers)) if np.ndim(numbers) else float(numbers)


def _written(numbers: Numbers) -> str:
    if isinstance(numbers, tuple):
        return f"[{', '.join(map(_written, numbers))}]"
    return f"{numbers:.4g}"


@dataclass(frozen=True, repr=False)
class Prior:
    """The law of ``shift + scale * y**power``, cut to (lower, upper), with y from a family.

    Attributes
    ----------
    family, args
        Normal(mu, sigma), StudentT(nu, mu, sigma), Laplace(mu, b), Gamma(alpha, rate),
        InverseGamma(alpha, beta), Beta(alpha, beta), BetaPrime(alpha, beta), Dirichlet(a),
        LKJ(eta), InverseWishart(df), scaled to a correlation matrix, or Flat(). Each argument is
        a number, or an array that broadcasts to the parameter.
    power
        Zero stands for exp(y).
    relative
        The prior is on the parameter's place between its bounds, from 0 to 1, or on its
        distance from the lower bound where there is no upper one.
    """

    family: str
    args: tuple[Any, ...] = ()
    shift: float = 0.0
    scale: float = 1.0
    power: float = 1.0
    lower: Any = -np.inf
    upper: Any = np.inf
    relative: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "args", tuple(map(frozen, self.args)))
        for name in ("shift", "scale", "power", "lower", "upper"):
            object.__setattr__(self, name, frozen(getattr(self, name)))

    def __repr__(self) -> str:
        text = f"{self.family}({', '.join(map(_written, self.args))})"
        if self.power != 1:
            text = f"{text}**{self.power:g}" if self.power else f"exp({text})"
        if self.scale != 1:
            text = f"{self.scale:.4g} * {text}"
        if self.shift:
            text = f"{self.shift:.4g} + {text}"
        if np.isfinite(self.lower).any() or np.isfinite(self.upper).any():
            text += f" cut to ({_written(self.lower)}, {_written(self.upper)})"
        return text + ", relative to its bounds" * self.relative

    def _value(self, y: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return self.shift + self.scale * (np.power(y, self.power) if self.power else np.exp(y))

    def support(self) -> tuple[Floats, Floats]:
        """The interval outside which the density is zero."""
        positive = self.family in _POSITIVE or self.power not in (0, 1)
        ends = [0.0 if positive else -np.inf, 1.0 if self.family == "Beta" else np.inf]
        lower, upper = np.sort(self._value(np.array(ends)))
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def rows(self, shape: tuple[int, ...]) -> Floats:
        """A row for each entry of a parameter, as `kernels.priors.log_density` reads it."""
        args = (*self.args, 0.0, 0.0, 0.0)[:3]
        columns = (FAMILIES.index(self.family), *args, self.shift, self.scale, self.power)
        return np.stack([np.broadcast_to(c, shape).ravel() for c in columns], axis=1, dtype=float)

    def entry(self, shape: tuple[int, ...], index: int) -> "Prior":
        """The prior of one entry of a parameter."""

        def pick(numbers: Numbers) -> float:
            return float(np.broadcast_to(numbers, shape).flat[index])

        args = tuple(map(pick, self.args))
        return replace(self, args=args, lower=pick(self.lower), upper=pick(self.upper))

    def quantile(self, probability: Any, lower: Any = -np.inf, upper: Any = np.inf) -> Floats:
        """A quantile of the prior cut to an interval, counted from the lower end of y."""
        from scipy import stats

        args = [np.asarray(arg) for arg in self.args]
        match self.family:
            case "Normal" | "StudentT" | "Laplace" | "Beta" | "BetaPrime":
                name = {"Normal": "norm", "StudentT": "t"}.get(self.family, self.family.lower())
                law = getattr(stats, name)(*args)
            case "Gamma":
                law = stats.gamma(args[0], scale=1 / args[1])
            case "InverseGamma":
                law = stats.invgamma(args[0], scale=args[1])
            case _:
                raise InputError(f"The prior {self} has no quantiles to draw from.")
        lowest, highest = self.support()
        ends = np.broadcast_arrays(np.maximum(lower, lowest), np.minimum(upper, highest))
        with np.errstate(divide="ignore"):
            y = (np.array(ends) - self.shift) / self.scale + 0.0
            y = np.power(y, 1 / self.power) if self.power else np.log(y)
        first, last = law.cdf(y.min(axis=0)), law.cdf(y.max(axis=0))
        return self._value(law.ppf(first + probability * (last - first)))


class Priors(Mapping[str, Prior]):
    """Priors by parameter name. Takes PyMC distributions, as ``pm.Gamma.dist(2, 0.1)``."""

    def __init__(self, priors: Mapping[str, Any] | None = None) -> None:
        if not isinstance(priors, Mapping | None):
            raise InputError("priors must be a dict by name, as {'nu': pm.Gamma.dist(2, 0.1)}.")
        self._priors: dict[str, Prior] = {}
        for name, prior in (priors or {}).items():
            if not isinstance(prior, Prior):
                from .pymc_priors import read_prior

                prior = read_prior(name, prior)
            self._priors[name] = prior

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._priors)
