"""What the GARCH family shares: everything but the variance recursion."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...data.validation import check_choice, check_count
from ..arrays import Draws, Floats
from ..base import Derived, Model, Simulator
from ..definition import SamplerDefaults
from ..errors.laws import ERROR_LAWS, Errors, StandardErrors
from ..mean.arma import MAX_ORDER, Mean, as_arma, mean_data
from ..mean.kernels import Filtered, MeanCoefficients, add_mean, filter_mean
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.location_scale import LocationScale
from .residuals import standardise

# In standard deviations. Narrower, and the slopes beside a cusp throw NUTS off its path; wider,
# and the path strays from the true density, against which it is accepted.
_CUSP_SMOOTHING = 0.001
_NEAR_BOUND, _SHARE_NEAR_BOUND = 0.995, 0.25
_NUMBERS_AT_ONCE = 200_000  # of draws × days, so that the filter's arrays stay in the cache


class Recursion(Protocol):
    """A variance recursion at its coefficients. `PowerRecursion` describes the methods."""

    def variance(self, residuals: Any, initial: Any, seen: Any) -> Any: ...
    def simulate(self, residuals: Floats, initial: Floats, seen: Floats, z: Floats) -> Floats: ...
    def persistence(self) -> Floats: ...
    def long_run_variance(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Garch:
    """A mean, a recursion and errors, for one series, for each of several, or for each draw."""

    mean: MeanCoefficients
    recursion: Recursion
    errors: StandardErrors
    data: Data

    def filter_mean(self, returns: Any) -> Filtered:
        """The residuals of returns by day and series."""
        return filter_mean(self.mean, returns, self.data["regressors"], self.data["fitted"])

    def filter(self, returns: Any) -> tuple[Filtered, Any]:
        """The residuals, and the variances by row up to the day after the sample."""
        mean = self.filter_mean(returns)
        return mean, self.recursion.variance(mean.residuals, mean.mean_square, mean.seen)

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


@dataclass(frozen=True, repr=False)
class GarchModel(Model):
    """A mean, a variance recursion and an error law. `GARCH` describes the options."""

    p: int = 1
    q: int = 1
    errors: str = "t"
    mean: Mean = "constant"
    stationary: bool = True

    by_series = ("centre", "scale", "smoothing")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", check_count("p", self.p, 1, MAX_ORDER))
        object.__setattr__(self, "q", check_count("q", self.q, 0, MAX_ORDER))
        check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("stationary", self.stationary, (True, False))
        as_arma(self.mean)

    @abstractmethod
    def variance(self, prior: Declare, scale: Any, errors: StandardErrors) -> Recursion:
        """Declare the parameters of the variance, for returns of this standard deviation."""

    def data(self, sample: Observations) -> Data:
        # Exact zeros pile their cusps into one spike, which narrows as they grow in number.
        zeros = np.count_nonzero(sample.values == 0)
        return mean_data(sample) | {"smoothing": np.asarray(_CUSP_SMOOTHING / (1 + zeros / 10))}

    def define(self, prior: Declare, data: Data) -> Garch:
        mean = as_arma(self.mean).define(prior, data)
        errors = ERROR_LAWS[self.errors].define(prior)
        return Garch(mean, self.variance(prior, data["scale"], errors), errors, data)

    def sampler_defaults(self) -> SamplerDefaults:
        # AR and MA roots that nearly cancel make a ridge, which narrows towards its ends.
        mean = as_arma(self.mean)
        return SamplerDefaults(target_accept=0.92) if mean.p and mean.q else SamplerDefaults()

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

        def drive(draw: int, z: Floats) -> Floats:
            model: Garch = models[draw]
            past, recursion = model.filter_mean(sample.values), model.recursion
            initial = past.mean_square if sample.fitted else recursion.long_run_variance()
            paths = recursion.simulate(past.residuals[:, :start], initial, past.seen[:, :start], z)
            return add_mean(model.mean, model.data["regressors"], past, start, paths)

        return drive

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
            curves.append(recursion.variance([[shock]], sample.scale**2, [[1.0]])[:, 1])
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
