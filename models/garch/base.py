"""What the GARCH family shares: everything but the variance recursion."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_choice, check_count, format_date
from ..arrays import Draws, Floats
from ..base import Derived, Model, Simulator
from ..definition import SamplerDefaults
from ..errors.laws import ERROR_LAWS, Errors, StandardErrors
from ..mean.arma import MAX_ORDER, Mean, as_arma, mean_data
from ..mean.kernels import Filtered, MeanCoefficients, add_mean, filter_mean
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.location_scale import LocationScale
from .extra_terms import ExtraTerms, coming_effects
from .residuals import standardise

# In standard deviations. Narrower, and the slopes beside a cusp throw NUTS off its path; wider,
# and the path strays from the true density, against which it is accepted.
_CUSP_SMOOTHING = 0.001
_NEAR_BOUND, _SHARE_NEAR_BOUND = 0.995, 0.25
_NUMBERS_AT_ONCE = 30_000  # of draws × days, so that the filter's arrays stay in the cache
_NEXT_TO_ZERO = 1e-100


class Recursion(Protocol):
    """A variance recursion at its coefficients: a named tuple, whose intercept is `omega`."""

    def filter(self, residuals: Any, initial: Any, seen: Any) -> Any:
        """Its path: the variance by row and day, to the day after the sample, then other states."""

    def extended(self, residuals: Any, initial: Any, terms: ExtraTerms, seen: Any) -> Any:
        """Filter with the extra terms: the residuals less their premia, the path, the premia."""

    def simulate(self, past: Any, initial: Any, seen: Any, effects: Floats, z: Floats) -> Floats:
        """Turn errors, by path and day after a `past` path of one row, into residuals.

        `effects` is what regressors add to the intercept on each of those days.
        """

    def persistence(self) -> Floats:
        """The share of its state that is expected to be left on the next day."""

    def long_run_variance(self) -> Floats:
        """The variance to which it returns; where there is none, one from which to simulate."""


@dataclass(frozen=True, eq=False)
class Garch:
    """A mean, a recursion and errors, for one series, for each of several, or for each draw."""

    mean: MeanCoefficients
    recursion: Recursion
    errors: StandardErrors
    data: Data
    extra: ExtraTerms | None = None

    def filter_mean(self, returns: Any) -> Filtered:
        """The residuals of returns by day and series, with any volatility in the mean left in."""
        return filter_mean(self.mean, returns, self.data["regressors"], self.data["fitted"])

    def filter(self, returns: Any) -> tuple[Filtered, Any]:
        """The residuals, and the variances by row up to the day after the sample."""
        mean = self.filter_mean(returns)
        if not self.extra:
            return mean, self.recursion.filter(mean.residuals, mean.mean_square, mean.seen)[0]
        residuals, path, premia = self.recursion.extended(
            mean.residuals, mean.mean_square, self.extra, mean.seen
        )
        return mean._replace(residuals=residuals, location=mean.location + premia), path[0]

    def simulate(self, sample: Observations, start: int, z: Floats) -> Floats:
        """Turn errors, by path and day from `start`, into returns. There is one row."""
        past, price = self.filter_mean(sample.values), self.extra.price if self.extra else 0
        initial = past.mean_square if sample.fitted else self.recursion.long_run_variance()
        if price:
            z = np.where(z == 0, _NEXT_TO_ZERO, z)  # so that s can be read off each residual
        before, seen = past.residuals[:, :start], past.seen[:, :start]
        if self.extra:
            path = self.recursion.extended(before, initial, self.extra, seen)[1]
        else:
            path = self.recursion.filter(before, initial, seen)
        effects = coming_effects(self.extra, start, z.shape[1])
        residuals = self.recursion.simulate(path, initial, seen, effects, z)
        if not price:
            return add_mean(self.mean, self.data["regressors"], past, start, residuals)
        full = self.filter(sample.values)[0]
        if past.deviation.size:  # at a gap the return is taken at its mean, premium included
            premia = (full.location - past.location)[:, :-1]
            full = full._replace(deviation=past.deviation + np.where(past.seen, 0, premia))
        # The mean is linear, so the coming premia can pass through its AR part on their own.
        ar = MeanCoefficients(np.zeros(1), self.mean.ar, np.empty(0), np.empty(0))
        returns = add_mean(self.mean, self.data["regressors"], full, start, residuals)
        return returns + add_mean(ar, np.empty((0, 0)), full, 0, price * residuals / z)

    def terms(self, returns: Any) -> Any:
        """The log density by row and day."""
        mean, variance = self.filter(returns)
        return self.errors.logp(mean.residuals, variance, mean.seen, self.data["smoothing"])

    def logp(self, returns: Any) -> Any:
        """The log density of each day, summed over the series."""
        return self.terms(returns).sum(axis=0)

    def standardised(self, returns: Any) -> tuple[Any, Any]:
        """The errors z by day and series, and each day's log Jacobian from the returns to them."""
        mean, variance = self.filter(returns)
        return standardise(mean.residuals, variance, mean.seen)[:2]

    def scores(self, returns: Any) -> Any:
        """The normal score of each error, by day and series."""
        return self.errors.scores(self.standardised(returns)[0])


def mean_effect(coef: Any, data: Data) -> Any:
    """What the variance's regressors add to the intercept, at their mean over the fitted days."""
    return (coef * data["variance_regressor_mean"]).sum(axis=-1)


@dataclass(frozen=True, repr=False)
class GarchModel(Model):
    """A mean, a variance recursion and an error law. `GARCH` describes the options."""

    p: int = 1
    q: int = 1
    errors: str = "t"
    mean: Mean = "constant"
    stationary: bool = True
    in_mean: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})

    by_series = ("centre", "scale", "smoothing")
    # Whether the recursion is on the log of the variance, which no regressor can make negative.
    logarithmic: ClassVar[bool] = False
    # Otherwise the prior mean of what a regressor adds on average, as a share of the variance.
    regressor_share: ClassVar[float] = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", check_count("p", self.p, 1, MAX_ORDER))
        object.__setattr__(self, "q", check_count("q", self.q, 0, MAX_ORDER))
        check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("stationary", self.stationary, (True, False))
        check_choice("in_mean", self.in_mean, (True, False))
        object.__setattr__(self, "in_mean", bool(self.in_mean))
        as_arma(self.mean)

    @abstractmethod
    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> Recursion:
        """Declare the parameters of the variance, for returns of this standard deviation."""

    def variance_with_regressors(
        self, prior: Declare, data: Data, errors: StandardErrors
    ) -> tuple[Any, Any]:
        """Declare `variance_coef` too. Give the recursion, and those coefficients."""
        recursion = self.variance(prior, data["scale"], errors)
        return recursion, self.regressor_weights(prior, data, getattr(recursion, "delta", 2))

    def regressor_weights(self, prior: Declare, data: Data, power: Any) -> Any:
        """Declare positive coefficients, for a recursion on this power of s."""
        size = data["variance_regressor_size"]
        mean = self.regressor_share * data["scale"][..., None] ** power / size
        options = {"dims": {"variance_regressor": size.shape[0]}, "start": mean / 25, "unit": mean}
        return prior("variance_coef", pm.Gamma, 1, 1 / mean, lower=0, **options)

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        for row, column in np.argwhere(regressors.to_numpy(float) < 0):
            if not self.logarithmic:
                raise InputError(
                    f"variance_exog has {regressors.iat[row, column]:g} for "
                    f"{regressors.columns[column]!r} on {format_date(regressors.index[row])}. "
                    f"Under {type(self).__name__} a negative regressor could make the variance "
                    "negative. Use its square or its size, or EGARCH, which takes any sign."
                )

    def data(self, sample: Observations) -> Data:
        # Exact zeros pile their cusps into one spike, which narrows as they grow in number.
        zeros = np.count_nonzero(sample.values == 0)
        data = mean_data(sample) | {"smoothing": np.asarray(_CUSP_SMOOTHING / (1 + zeros / 10))}
        if sample.variance_exog.shape[1]:
            regressors = np.array(sample.variance_exog, dtype=float, order="C")
            known = regressors[: sample.fitted or None]  # a simulation has no fitted days
            mean = known.mean(axis=0)
            size = known.std(axis=0) if self.logarithmic else mean
            data["variance_regressors"], data["variance_regressor_mean"] = regressors - mean, mean
            data["variance_regressor_size"] = np.where(size > 0, size, 1)
        return data

    def define(self, prior: Declare, data: Data) -> Garch:
        mean = as_arma(self.mean).define(prior, data)
        price, coef, regressors = np.zeros(()), np.empty(0), np.empty((0, 0))
        if self.in_mean:
            price = prior("lambda", pm.Normal, 0, 0.5, start=0, unit=0.05)
        errors = ERROR_LAWS[self.errors].define(prior)
        if "variance_regressors" in data:
            recursion, coef = self.variance_with_regressors(prior, data, errors)
            # So the long-run variance and the news impact are those at the regressors' mean.
            recursion = recursion._replace(omega=recursion.omega + mean_effect(coef, data))
            regressors = data["variance_regressors"]
        else:
            recursion = self.variance(prior, data["scale"], errors)
            if not self.in_mean:
                return Garch(mean, recursion, errors, data)
        extra = ExtraTerms(price, mean.ar, mean.ma, coef, regressors)
        return Garch(mean, recursion, errors, data, extra)

    def sampler_defaults(self) -> SamplerDefaults:
        mean = as_arma(self.mean)
        if mean.p and mean.q:
            # AR and MA roots that nearly cancel make a ridge, which narrows towards its ends.
            return SamplerDefaults(target_accept=0.92)
        return SamplerDefaults(member_draws=500, regular=True)

    def in_batches(self, draws: Draws, sample: Observations) -> Iterator[Garch]:
        """The model under some of the draws at a time, with a row for each."""
        data, size = self.data(sample), max(1, _NUMBERS_AT_ONCE // max(sample.days, 1))
        for first in range(0, len(next(iter(draws.values()))), size):
            yield self.define(given({k: x[first : first + size] for k, x in draws.items()}), data)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        return np.vstack([each.terms(sample.values) for each in self.in_batches(draws, sample)])

    def moments(self, draws: Draws, sample: Observations, start: int = 0) -> tuple[Floats, Floats]:
        """The mean and the standard deviation by draw, from `start` to the day after the sample."""
        size, first = len(next(iter(draws.values()))), 0
        location, scale = np.empty((2, size, sample.days + 1 - start))
        for batch in self.in_batches(draws, sample):
            mean, variance = batch.filter(sample.values)
            rows, first = slice(first, first + len(variance)), first + len(variance)
            location[rows], scale[rows] = mean.location[:, start:], np.sqrt(variance[:, start:])
        return location, scale

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[LocationScale]:
        errors, (location, scale) = Errors(self.errors, draws), self.moments(draws, sample, start)
        for day in range(sample.last_forecast_day + 1 - start):
            yield LocationScale(location[:, day].copy(), scale[:, day].copy(), errors)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        return self.moments(draws, sample)[1][:, :-1, None]

    def driver(
        self, draws: Draws, sample: Observations, start: int
    ) -> Callable[[int, Floats], Floats]:
        """What turns errors, by path and day from `start`, into the returns of one draw."""
        models = list(self.at_each_draw(draws, sample))
        return lambda draw, z: models[draw].simulate(sample, start, z)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        drive, errors = self.driver(draws, sample, start), Errors(self.errors, draws)

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            law = errors.take(draw)
            z = law.sample(rng, (paths, horizon)) if uniforms is None else law.quantile(uniforms)
            return drive(draw, z)[:, :, None]

        return simulate

    def news_impact(self, draws: Draws, sample: Observations, shocks: Floats) -> Floats:
        """The next volatility by draw and shock, after days at the sample's variance."""
        recursion, curves = self.define(given(draws), self.data(sample)).recursion, []
        for shock in shocks:
            curves.append(recursion.filter([[shock]], sample.scale**2, [[1.0]])[0][:, 1])
        return np.sqrt(np.column_stack(curves))

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        recursion = self.define(given(draws), self.data(sample)).recursion
        persistence = recursion.persistence()
        derived: Derived = {"persistence": ((), persistence)}
        if np.all(np.abs(persistence) < 1):
            with np.errstate(divide="ignore"):
                derived["half_life"] = ((), np.log(0.5) / np.log(np.abs(persistence)))
            derived["long_run_volatility"] = ((), np.sqrt(recursion.long_run_variance()))
        return derived

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        share = np.mean(draws.get("persistence", np.zeros(1)) > _NEAR_BOUND)
        if not self.stationary or share < _SHARE_NEAR_BOUND:
            return []
        return [
            f"{sample.names[0]}: {share:.0%} of the draws have a persistence above {_NEAR_BOUND}, "
            "against the stationarity bound. Consider stationary=False."
        ]
