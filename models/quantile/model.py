"""Linear quantile regression under an asymmetric-Laplace working likelihood."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...data.validation import MIN_OBSERVATIONS, check_alpha, check_choice
from .._pymc.graphs import backend
from ..arrays import Draws, Floats
from ..base import Model, Simulator
from ..definition import SamplerDefaults
from ..observations import Observations
from ..parameters import Data, Declare
from ..predictive.quantile import OneQuantile, refuse
from .kernels import log_density

MOST_TERMS = 100
_PRIOR_WIDTH = 100  # in standard deviations of the returns: the correction presumes a vague prior
_FEW_IN_TAIL = 3  # expected returns beyond the quantile, for each coefficient
_REWEIGHTINGS = 25
_DIMS = {"intercept": "", "coef": "regressor", "coef_negative": "split"}


def fewest_observations(alpha: float, terms: int) -> int:
    """How many returns a regression with so many coefficients needs."""
    return max(MIN_OBSERVATIONS, 3 * terms, math.ceil(2 / alpha))


def rough_fit(design: Floats, returns: Floats, alpha: float) -> tuple[Floats, float]:
    """Coefficients near the least check loss, by reweighted least squares, and their mean loss."""
    basis, triangle = np.linalg.qr(design)
    position = basis.T @ returns
    floor = 1e-4 * returns.std()
    pull = (2 * alpha - 1) * basis.sum(axis=0)
    for _ in range(_REWEIGHTINGS):
        weighted = basis.T / (np.abs(returns - basis @ position) + floor)
        position = np.linalg.solve(weighted @ basis, weighted @ returns + pull)
    residuals = returns - basis @ position
    loss = np.mean(residuals * (alpha - (residuals < 0)))
    return np.linalg.solve(triangle, position), float(loss)


def side_by_side(draws: Draws) -> Floats:
    """The coefficients by draw and term."""
    return np.column_stack([draws[name] for name in _DIMS if name in draws])


@dataclass(frozen=True, eq=False)
class LinearQuantile:
    """The regression at the values of its coefficients, which lie along their last axis."""

    coefficients: Any
    data: Data

    def logp(self, returns: Any) -> Any:
        """The asymmetric-Laplace log density of each day."""
        design = self.data["design"]
        scale = self.data["working_scale"]
        return log_density(self.coefficients, design, returns[:, 0], self.data["alpha"], scale)


@dataclass(frozen=True, repr=False)
class QuantileRegression(Model):
    """The alpha-quantile of a return, as a linear function of the regressors in `exog`.

    The likelihood is asymmetric Laplace, with its scale fixed from the median regression. It is a
    working one, so `fit` gives the draws the sandwich correction of Yang, Wang and He (2016).
    The parameters are `intercept`, `coef` and, if asymmetric, `coef_negative`. The posterior keeps
    the uncorrected draws, which are those of the PyMC model, in `working`.

    Parameters
    ----------
    alpha
        The tail probability.
    asymmetric
        True, or the names of some regressors, to give them the slope `coef_negative` below zero
        and `coef` from zero up.
    priors
        Priors by name, in place of the vague normal ones.

    References
    ----------
    Yang, Wang and He (2016), Posterior inference in Bayesian quantile regression with asymmetric
    Laplace likelihood, International Statistical Review.

    Examples
    --------
    >>> pr.QuantileRegression(0.05).build(pr.load_dataset("markets")["SP500"]).free_RVs
    [intercept]
    """

    alpha: float = 0.05
    asymmetric: Any = False

    hidden: ClassVar[tuple[str, ...]] = ("working",)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "alpha", check_alpha(self.alpha))
        split = [self.asymmetric] if isinstance(self.asymmetric, str) else self.asymmetric
        if not isinstance(split, bool | np.bool_ | Iterable):
            raise InputError(f"asymmetric is True, False or names of regressors, not {split!r}.")
        split = tuple(sorted(set(map(str, split)))) if isinstance(split, Iterable) else bool(split)
        object.__setattr__(self, "asymmetric", split or False)

    def split(self, sample: Observations) -> list[str]:
        """The regressors that have two slopes."""
        chosen = self.asymmetric
        return [name for name in sample.exog if chosen is True or name in (chosen or ())]

    def design(self, sample: Observations) -> Floats:
        """The terms by day, in the order of the flat parameters."""
        x = sample.regressors
        split = sample.exog.columns.isin(self.split(sample))
        if not x.shape[1]:
            return np.ones((sample.days + 1, 1))
        upper = np.where(split, np.maximum(x, 0), x)
        return np.column_stack([np.ones(len(x)), upper, np.minimum(x[:, split], 0)])

    def observed(self, sample: Observations) -> tuple[Floats, Floats]:
        """The terms and the returns of the fitted days that have a return."""
        returns = sample.values[: sample.fitted, 0]
        seen = ~np.isnan(returns)
        return self.design(sample)[: sample.fitted][seen], returns[seen]

    def working_scale(self, sample: Observations) -> float:
        """The likelihood's scale: half the mean absolute residual of the median regression."""
        return rough_fit(*self.observed(sample), 0.5)[1]

    def own_zeros(self, names: list[str]) -> list[bool]:
        return [True] * len(names)  # a quantile is estimated with the zeros among the returns

    def check(self, sample: Observations) -> None:
        self.check_variance_exog(sample.variance_exog)
        name = sample.names[0]
        if len(sample.names) > 1:
            raise InputError(
                f"QuantileRegression models one series, and got {len(sample.names)} columns. "
                f"Choose one, as returns[{name!r}]. For CoVaR, use quantile_system(returns)."
            )
        if self.asymmetric and not sample.exog.shape[1]:
            raise InputError("asymmetric splits the slopes of regressors. Pass them in exog.")
        for regressor in self.asymmetric if isinstance(self.asymmetric, tuple) else ():
            check_choice("regressor in asymmetric", regressor, list(sample.exog))
        design, returns = self.observed(sample)
        days, terms = design.shape
        if terms > MOST_TERMS:
            raise InputError(f"There may be {MOST_TERMS} coefficients at most, not {terms}.")
        if days < (needed := fewest_observations(self.alpha, terms)):
            raise InputError(
                f"The {self.alpha:g} quantile of {name!r} with {terms} coefficient(s) needs "
                f"{needed} returns, and there are {days}. Use a longer sample or a larger alpha."
            )
        values = sample.exog.iloc[: sample.fitted][~np.isnan(sample.values[: sample.fitted, 0])]
        for regressor in self.split(sample):
            if not values[regressor].min() < 0 < values[regressor].max():
                raise InputError(
                    f"{regressor!r} never changes sign, so it cannot have two slopes. Name the "
                    "regressors that should, as asymmetric=['JPM']."
                )
        both = np.column_stack([design, returns])
        both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
        if np.linalg.matrix_rank(both, tol=1e-7) <= terms:
            raise InputError(
                f"On the dates that {name!r} has a return, the regressors {list(sample.exog)} are "
                "constant or collinear, or fit it exactly. Drop the redundant one."
            )

    def data(self, sample: Observations) -> Data:
        if not sample.fitted:
            refuse("simulation")
        design = self.observed(sample)[0][:, 1:]
        scale = float(sample.scale[0])
        units = scale / design.std(axis=0)
        count = sample.exog.shape[1]
        reach = scale + abs(sample.centre[0]) + units @ np.abs(design.mean(axis=0))
        return {
            "units": dict(zip(_DIMS, (np.array(reach), units[:count], units[count:]), strict=True)),
            "design": self.design(sample)[: sample.days].T,
            "alpha": np.asarray(self.alpha),
            "working_scale": np.asarray(self.working_scale(sample)),
        }

    def labels(self, sample: Observations) -> dict[str, list[Any]]:
        terms = ["intercept", *(f"coef[{name}]" for name in sample.exog)]
        terms += [f"coef_negative[{name}]" for name in self.split(sample)]
        return super().labels(sample) | {"split": self.split(sample), "term": terms}

    def define(self, prior: Declare, data: Data) -> LinearQuantile:
        parts = []
        for name, dim in _DIMS.items():
            unit = data["units"][name]
            if backend(unit) is not np or unit.size:
                dims = {dim: unit.shape[0]} if dim else {}
                x = prior(name, pm.Normal, 0, _PRIOR_WIDTH * unit, dims=dims, start=0, unit=unit)
                parts.append(x if dim else x[..., None])
        return LinearQuantile(backend(*parts).concatenate(parts, axis=-1), data)

    def by_name(self, theta: Floats, sample: Observations) -> Draws:
        """Name the coefficients, which lie along the last axis."""
        intercept, *slopes = np.split(theta, [1, 1 + sample.exog.shape[1]], axis=-1)
        named = zip(("coef", "coef_negative"), slopes, strict=True)
        return {"intercept": intercept[..., 0]} | {name: x for name, x in named if x.size}

    def from_pymc(self, draws: Draws, values: Draws, sample: Observations) -> Draws:
        """Stretch the draws about their mean, from the covariance S to that of Yang, Wang and He.

        That is alpha (1 - alpha) S X'X S / scale². Draws that `fit` has corrected stay as they are.
        """
        theta = values.get("working", side_by_side(draws))
        triangle = np.linalg.qr(self.observed(sample)[0], mode="r")
        mean = theta.mean(axis=0)
        # Where X'X = I, the covariance S becomes a multiple of S², so S^½ is the stretch.
        white = (theta - mean) @ triangle.T
        sizes, vectors = np.linalg.eigh(np.atleast_2d(np.cov(white, rowvar=False)))
        factor = np.sqrt(self.alpha * (1 - self.alpha)) / self.working_scale(sample)
        roots = factor * np.sqrt(np.maximum(sizes, 0))
        stretched = mean + white @ (vectors * roots) @ np.linalg.solve(triangle, vectors).T
        return self.by_name(stretched, sample) | {"working": theta}

    def sampler(self, sample: Observations, stages: int | None) -> str:
        super().sampler(sample, stages)
        return "quantile"

    def sampler_defaults(self) -> SamplerDefaults:
        return SamplerDefaults(tune=300, target_accept=0.8)

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[OneQuantile]:
        theta = side_by_side(draws)
        for terms in self.design(sample)[start : sample.last_forecast_day + 1]:
            yield OneQuantile(self.alpha, float(sample.scale[0]), theta @ terms)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        refuse("simulation or longer horizon")

    def replicate(self, values: Draws, sample: Observations, rng: np.random.Generator) -> Floats:
        """Draw from the asymmetric Laplace law, of which only the alpha-quantile is meant."""
        theta = np.hstack([values[name] for name in _DIMS if name in values])
        above, below = rng.exponential(self.working_scale(sample), (2, sample.days))
        errors = above / self.alpha - below / (1 - self.alpha)
        return self.design(sample)[: sample.days] @ theta + errors

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        days, terms = self.observed(sample)[0].shape
        notes = []
        if self.alpha * days < _FEW_IN_TAIL * terms:
            notes.append(
                f"Only about {self.alpha * days:.0f} returns lie beyond the quantile, for {terms} "
                "coefficient(s), so the intervals are rough. Use fewer regressors, or raise alpha."
            )
        if self.priors:
            notes.append(
                "The correction presumes vague priors. Under tight ones the intervals are too "
                "narrow, and corrected draws may pass a prior's bounds."
            )
        return notes
