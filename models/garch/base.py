"""What the GARCH family shares: everything but the variance recursion."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...data.validation import check_choice, check_count
from .._numba.compiled import Routine, Table
from ..arrays import Floats
from ..base import Derived, Model, SamplerDefaults, Simulator
from ..errors.laws import ERROR_LAWS, Errors
from ..mean.arma import MAX_ORDER, Mean, as_arma
from ..observations import Observations
from ..parameters import Bounds, Draws, Likelihood, Parameter
from ..predictive.location_scale import LocationScale
from . import series

# In standard deviations. Narrower, and the slopes beside a cusp throw NUTS off its path; wider,
# and the path strays from the true density, against which it is accepted.
_CUSP_SMOOTHING = 0.001
_NEAR_BOUND, _SHARE_NEAR_BOUND = 0.995, 0.25


@dataclass(frozen=True)
class Recursion:
    """A model's `coefficients_routine`, and the `recursion_routine` and pullback that it feeds."""

    coefficients: Routine
    run: Routine
    pullback: Routine


@dataclass(frozen=True, repr=False)
class GarchModel(Model):
    """A mean, a variance recursion and an error law. `GARCH` describes the options."""

    p: int = 1
    q: int = 1
    errors: str = "t"
    mean: Mean = "constant"
    stationary: bool = True

    recursion: ClassVar[Recursion]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", check_count("p", self.p, 1, MAX_ORDER))
        object.__setattr__(self, "q", check_count("q", self.q, 0, MAX_ORDER))
        check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("stationary", self.stationary, (True, False))
        as_arma(self.mean)

    @abstractmethod
    def variance_parameters(self, scale: float) -> list[Parameter]:
        """The recursion's parameters, for returns of this standard deviation."""

    @abstractmethod
    def coefficient_count(self) -> int:
        """How many coefficients the recursion takes."""

    @abstractmethod
    def persistence(self, coefficients: Floats) -> Floats:
        """The persistence for each row of coefficients."""

    @abstractmethod
    def long_run_variance(self, coefficients: Floats) -> Floats:
        """The variance to which it returns; where there is none, one from which to simulate."""

    def shock_lags(self) -> int:
        """How many past shocks the recursion weighs one by one."""
        return self.p

    def extra_settings(self) -> list[float]:
        """Further numbers for the model's own routines."""
        return []

    def settings(self, *, gaps: bool = True) -> Table:
        """What the routines for coefficients and bounds need to know."""
        law, extra = ERROR_LAWS[self.errors], np.array(self.extra_settings(), dtype=float)
        orders = (self.shock_lags(), self.q)
        return Table(law.table(), len(law.names), *orders, self.stationary, gaps, extra)

    def bounds(self, routine: Routine, *given: str) -> Bounds:
        """Bounds that keep the model admissible, given the law's parameters and then these."""
        meaning = "the variance stays positive"
        if self.stationary:
            meaning += " and its persistence below 1 (stationary=False lifts that)"
        return Bounds(routine, self.settings(), ERROR_LAWS[self.errors].names + given, meaning)

    def parameters(self, sample: Observations) -> list[Parameter]:
        variance = [p for p in self.variance_parameters(sample.scale[0]) if p.size]
        law = ERROR_LAWS[self.errors].parameters()
        return as_arma(self.mean).parameters(sample) + law + variance

    def table(
        self, sample: Observations, *, smoothing: float = 0.0, moments: bool = False
    ) -> Table:
        """The model and one series, as `kernels.series` takes them."""
        returns, mean = sample.values[:, 0], as_arma(self.mean)
        seen = ~np.isnan(returns)
        return Table(
            np.nan_to_num(returns),
            seen.astype(float),
            sample.regressors,
            sample.fitted,
            np.array([mean.constant, mean.p, mean.q]),
            self.settings(gaps=moments or not seen.all()),
            self.recursion.coefficients,
            self.coefficient_count(),
            self.recursion.run,
            self.recursion.pullback,
            np.array([smoothing]),
        )

    def sampler_defaults(self, sample: Observations) -> SamplerDefaults:
        # AR and MA roots that nearly cancel make a ridge, which narrows towards its ends.
        mean = as_arma(self.mean)
        return SamplerDefaults(target_accept=0.92) if mean.p and mean.q else SamplerDefaults()

    def likelihood(self, sample: Observations) -> Likelihood:
        return Likelihood(series.log_likelihood, self.table(sample), sample.days)

    def sampling_likelihood(self, sample: Observations) -> Likelihood:
        # Exact zeros pile their cusps into one spike, which narrows as they grow in number.
        zeros = np.count_nonzero(sample.values == 0)
        table = self.table(sample, smoothing=_CUSP_SMOOTHING / (1 + zeros / 10))
        return Likelihood(series.log_likelihood, table, sample.days)

    def coefficients(self, draws: Draws, sample: Observations) -> Floats:
        """The recursion's coefficients, by draw."""
        table, theta = self.table(sample, moments=True), self.layout(sample).pack(draws)
        return np.array([series.find_coefficients(row, table.cells)[0] for row in theta])

    def moments(self, draws: Draws, sample: Observations, start: int = 0) -> tuple[Floats, Floats]:
        """The mean and the standard deviation by draw, from `start` to the day after the sample."""
        table, theta = self.table(sample), self.layout(sample).pack(draws)
        location, variance = np.empty((2, len(theta), sample.days + 1 - start))
        for draw, row in enumerate(theta):
            work = series.filter_series(row, table.cells)[0]
            location[draw] = work[series.LOCATION, start:]
            variance[draw] = work[series.VARIANCE, start:]
        return location, np.sqrt(variance, out=variance)

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[LocationScale]:
        errors, (location, scale) = Errors(self.errors, draws), self.moments(draws, sample, start)
        for day in range(sample.last_forecast_day + 1 - start):
            yield LocationScale(location[:, day].copy(), scale[:, day].copy(), errors)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        return self.moments(draws, sample)[1][:, :-1, None]

    def driver(self, draws: Draws, sample: Observations, start: int) -> "Driver":
        """What turns errors into returns, from day `start` on."""
        initial = self.long_run_variance(self.coefficients(draws, sample))
        return Driver(self.layout(sample).pack(draws), self.table(sample), start, initial)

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
        model, empty = replace(self, mean="zero", priors=None), Observations.empty(sample.names)
        drive = model.driver(draws, empty, 0)
        drive = replace(drive, initial=np.full(len(drive.theta), sample.scale[0] ** 2))
        curves, errors = [], np.ones((len(shocks), 2))  # an error of 1 shows the volatility
        for draw in range(len(drive.theta)):
            errors[:, 0] = shocks / drive(draw, np.ones((1, 1)))[0, 0]
            curves.append(drive(draw, errors)[:, 1])
        return np.array(curves)

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        coefficients = self.coefficients(draws, sample)
        persistence = self.persistence(coefficients)
        derived: Derived = {"persistence": ((), persistence)}
        if np.all(np.abs(persistence) < 1):
            with np.errstate(divide="ignore"):
                derived["half_life"] = ((), np.log(0.5) / np.log(np.abs(persistence)))
            derived["long_run_volatility"] = ((), np.sqrt(self.long_run_variance(coefficients)))
        return derived

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        share = np.mean(draws.get("persistence", np.zeros(1)) > _NEAR_BOUND)
        if not self.stationary or share < _SHARE_NEAR_BOUND:
            return []
        return [
            f"{sample.names[0]}: {share:.0%} of the draws have a persistence above {_NEAR_BOUND}, "
            "against the stationarity bound. Consider stationary=False."
        ]


@dataclass(frozen=True, eq=False)
class Driver:
    """Turns errors, by path and day, into the returns that they give under one draw."""

    theta: Floats
    table: Table
    start: int
    initial: Floats

    def __call__(self, draw: int, errors: Floats) -> Floats:
        returns = np.array(errors, dtype=float, order="C")
        series.simulate(self.theta[draw], self.table.cells, self.start, returns, self.initial[draw])
        return returns
