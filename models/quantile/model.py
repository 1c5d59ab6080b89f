"""Linear quantile regression under an asymmetric-Laplace working likelihood."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...data.errors import InputError
from ...data.validation import MIN_OBSERVATIONS, check_alpha, check_choice
from .._numba.compiled import Table
from ..arrays import Floats
from ..base import Model, SamplerDefaults, Simulator
from ..layout import Layout
from ..observations import Observations
from ..parameters import Draws, Likelihood, Parameter
from ..predictive.quantile import OneQuantile, refuse
from ..priors import Prior
from . import kernels

MOST_TERMS = 100
_PRIOR_WIDTH = 100  # in standard deviations of the returns: the correction presumes a vague prior
_FEW_IN_TAIL = 3  # expected returns beyond the quantile, for each coefficient
_REWEIGHTINGS = 25


def fewest_observations(alpha: float, terms: int) -> int:
    """How many returns a regression with so many coefficients needs."""
    return max(MIN_OBSERVATIONS, 3 * terms, math.ceil(2 / alpha))


def rough_fit(design: Floats, returns: Floats, alpha: float) -> tuple[Floats, float]:
    """Coefficients near the least check loss, by reweighted least squares, and their mean loss."""
    basis, triangle = np.linalg.qr(design)
    position, floor = basis.T @ returns, 1e-4 * returns.std()
    pull = (2 * alpha - 1) * basis.sum(axis=0)
    for _ in range(_REWEIGHTINGS):
        weighted = basis.T / (np.abs(returns - basis @ position) + floor)
        position = np.linalg.solve(weighted @ basis, weighted @ returns + pull)
    residuals = returns - basis @ position
    loss = np.mean(residuals * (alpha - (residuals < 0)))
    return np.linalg.solve(triangle, position), float(loss)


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
    """

    alpha: float = 0.05
    asymmetric: Any = False

    latent: ClassVar[tuple[str, ...]] = ("working",)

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
        x, split = sample.regressors, sample.exog.columns.isin(self.split(sample))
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

    def check(self, sample: Observations) -> None:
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

    def parameters(self, sample: Observations) -> list[Parameter]:
        if not sample.fitted:
            refuse("simulation")
        design, scale = self.observed(sample)[0][:, 1:], float(sample.scale[0])
        units, count = scale / design.std(axis=0), sample.exog.shape[1]
        reach = scale + abs(sample.centre[0]) + units @ np.abs(design.mean(axis=0))

        def vague(name: str, unit: Any, *dims: str) -> Parameter:
            prior = Prior("Normal", (0.0, _PRIOR_WIDTH * unit))
            return Parameter(name, prior, np.zeros(np.shape(unit)), dims, unit=unit)

        slopes = [("coef", units[:count], "regressor"), ("coef_negative", units[count:], "split")]
        return [vague("intercept", reach), *(vague(*slope) for slope in slopes if len(slope[1]))]

    def layout(self, sample: Observations) -> Layout:
        layout = super().layout(sample)
        if self.asymmetric:
            layout.coords["split"] = self.split(sample)
        return layout

    def likelihood(self, sample: Observations) -> Likelihood:
        returns, design = sample.values[:, 0], self.design(sample)[: sample.days]
        constants = np.array([self.alpha, self.working_scale(sample)])
        table = Table(design.T, np.nan_to_num(returns), 1.0 - np.isnan(returns), constants)
        return Likelihood(kernels.log_likelihood, table, sample.days)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        super().sampler(sample, stages)
        return "quantile"

    def sampler_defaults(self, sample: Observations) -> SamplerDefaults:
        return SamplerDefaults(tune=300, target_accept=0.8)

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[OneQuantile]:
        theta = self.layout(sample).pack(draws)
        for terms in self.design(sample)[start : sample.last_forecast_day + 1]:
            yield OneQuantile(self.alpha, float(sample.scale[0]), theta @ terms)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        refuse("simulation or longer horizon")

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
