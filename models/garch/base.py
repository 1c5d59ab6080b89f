"""The base of the GARCH family: a model gives its priors and one step, and the rest follows."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...data.errors import InputError
from ...data.validation import check_choice, check_count, format_date
from .._pymc.graphs import backend
from ..arrays import Draws, Floats
from ..base import Derived, Model, Simulator
from ..definition import SamplerDefaults
from ..errors.laws import ERROR_LAWS, Errors, StandardErrors
from ..mean.arma import MAX_ORDER, Mean, as_arma, mean_data
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.location_scale import LocationScale
from . import level
from .likelihood import Garch
from .prior import Prior, Value
from .recursion import MEASURE_SD, Coefficients, Recursion, State, listed

# In standard deviations. Narrower, and the slopes beside a cusp throw NUTS off its path; wider,
# and the path strays from the true density, against which it is accepted.
_CUSP_SMOOTHING = 0.001
_NEAR_BOUND = 0.995
_SHARE_NEAR_BOUND = 0.25
_NUMBERS_AT_ONCE = 30_000  # of draws × days, so that the filter's arrays stay in the cache
_UNDATED = ("ar", "ma", "coef", "variance_coef", MEASURE_SD, level.NAME)  # never vary by date
_RESERVED = (*_UNDATED, "mu", "lambda", "memory", "surprise")
# By specification: the dims of the parameters that it declares, and its recursion.
_TRACED: dict[object, tuple[dict[str, dict[str, int]], Recursion]] = {}


@dataclass(frozen=True, repr=False)
class VarianceModel(Model):
    """The base of a GARCH-type model: a subclass gives its `priors` and one `step`.

    The likelihood and its gradient, gaps, regressors, volatility in the mean, simulation and
    forecasts follow from those two. A subclass has the options of `GARCH`, and each attribute that
    it annotates is one more. Its parameter "omega" is the intercept, to which regressors add. With
    a `measurement`, it models a realised measure too.

    Attributes
    ----------
    logarithmic
        Whether the state that `step` takes and gives is the log of the variance.
    error_cap
        In simulation, an error beyond this size moves the variance as one of this size would.
    regressor_share
        Unless it is logarithmic: the prior mean of what a regressor adds to the intercept on
        average, as a share of the variance.

    Notes
    -----
    A step may use arithmetic, comparisons, and these functions of `pytensor.tensor`: switch, abs,
    sign, maximum, minimum, clip, sqrt, exp, log, expm1, log1p, sigmoid, softplus, sin, cos, arctan,
    sinh, cosh, tanh, arcsinh, erf, erfc and gammaln. It is fastest if it is linear in its state,
    since whatever depends on the shock alone is computed for many days at once.

    The names mu, ar, ma, coef, lambda, variance_coef, level_change, memory, surprise and measure_sd
    are taken, as are those of the error law.

    Examples
    --------
    >>> import pymc as pm
    >>> class Smoothing(pr.VarianceModel):
    ...     def priors(self, prior, scale, errors):
    ...         prior("decay", pm.Beta.dist(20, 2))
    ...
    ...     def step(self, variance, shock, p):
    ...         return p.decay * variance + (1 - p.decay) * shock**2
    >>> returns = pr.load_dataset("markets")["SP500"]
    >>> fit = pr.fix(Smoothing(errors="normal", mean="zero"), returns, {"decay": 0.94})
    >>> round(pr.value_at_risk(fit.forecast(), 0.01).value, 4)
    -0.041
    """

    p: int = 1
    q: int = 1
    errors: str = "t"
    mean: Mean = "constant"
    stationary: bool = True
    in_mean: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})
    shifting: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})

    logarithmic: ClassVar[bool] = False
    error_cap: ClassVar[float] = np.inf
    regressor_share: ClassVar[float] = 0.25

    def __init_subclass__(cls) -> None:
        """Make options of the attributes that a subclass annotates."""
        super().__init_subclass__()
        if inspect.get_annotations(cls):
            dataclass(frozen=True, repr=False)(cls)
            # The inherited two serve, and a subclass may then still have the decorator itself.
            del cls.__setattr__, cls.__delattr__

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "p", check_count("p", self.p, 1, MAX_ORDER))
        object.__setattr__(self, "q", check_count("q", self.q, 0, MAX_ORDER))
        check_choice("errors", self.errors, ERROR_LAWS)
        check_choice("stationary", self.stationary, (True, False))
        for name in ("in_mean", "shifting"):
            check_choice(name, getattr(self, name), (True, False))
            object.__setattr__(self, name, bool(getattr(self, name)))
        as_arma(self.mean)
        if (self.p, self.q) != (1, 1) and not self.has_lags:
            raise InputError(
                f"{type(self).__name__} has one lag of each kind, not p={self.p} and q={self.q}."
            )

    @abstractmethod  # type: ignore[misc]
    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        """Declare each parameter of the step, as ``prior("beta", pm.Beta.dist(3, 1), upper=...)``.

        `scale` is the standard deviation of the returns, and `errors` gives ``half_moments(power)``
        of the error law. On a specification, the attribute `priors` is the dict of those that its
        user chose. It hides this method, which ``super().priors(...)`` still finds.
        """

    @abstractmethod
    def step(self, state: State, shock: TensorVariable, p: Coefficients, /) -> State:
        """Give the next day's state from this day's, and from its shock: the return less its mean.

        The state is the variance, unless `to_state` says otherwise. `p` has each parameter as an
        attribute. All are scalar PyTensor variables. With several lags, the step is taken at the
        coefficients of each lag, and the results are summed. Terms without lags count once.
        """

    def measurement(
        self, state: State, shock: TensorVariable, p: Coefficients, /
    ) -> TensorVariable | None:
        """Give the mean of the log of the day's realised measure, if the model has one.

        The log measure is this plus ``p.surprise``, which the steps may then read. The surprise is
        normal, with the standard deviation ``p.measure_sd``, a parameter that is declared for you.
        It is simulated over a horizon, and integrated out where the measure is missing or zero.
        """
        return None

    @property
    def uses_realized(self) -> bool:
        return type(self).measurement is not VarianceModel.measurement

    @property
    def by_series(self) -> tuple[str, ...]:  # type: ignore[override]
        """The data that run over the series, where it is the margin of several."""
        measure = ("log_measures", "measured", "measure_level") if self.uses_realized else ()
        return "centre", "scale", "smoothing", *measure

    def expected_step(self, state: State, p: Coefficients, /) -> State:
        """Give the mean of `step` over the shock. Gaps, the persistence and the long run use it.

        The default takes the mean over a fall, a rise and no change, with the error law's first two
        moments on each side. That is exact for a step that is quadratic in the shock on each side.
        """
        volatility = pt.sqrt(self.to_variance(state, p))
        calm = listed(self.step(state, pt.zeros(()), p))
        total = calm
        for sign, size, square in zip((-1, 1), p.half_moments(1), p.half_moments(2), strict=True):
            moved = listed(self.step(state, sign * square / size * volatility, p))
            chance = size**2 / square
            total = [x + chance * (y - z) for x, y, z in zip(total, moved, calm, strict=True)]
        return tuple(total)

    def first_step(self, state: State, p: Coefficients, /) -> State:
        """Give the first day's state, from that of the mean squared residual."""
        return self.expected_step(state, p)

    def to_state(self, variance: TensorVariable, p: Coefficients) -> State:
        """Give the state that stands for a variance; a tuple if there are several."""
        return pt.log(variance) if self.logarithmic else variance

    def to_variance(self, state: State, p: Coefficients) -> TensorVariable:
        """Give the variance of a state. Of several states, it follows by default from the first."""
        first = state[0] if isinstance(state, tuple) else state
        return pt.exp(first) if self.logarithmic else first

    def coefficients(self, parameters: Mapping[str, Value]) -> Mapping[str, Value]:
        """Give what the step reads, if that is not the parameters themselves."""
        return parameters

    @property
    def has_lags(self) -> bool:
        """Whether any parameter is declared with lags, so that `p` and `q` have a meaning."""
        return any(self._typical().dims.values())

    def _typical(self) -> Prior:
        """Declare the parameters at typical values, to learn their names and their lags."""
        declare = Declare(lambda parameter: parameter.moved_inside(parameter.start))
        errors = ERROR_LAWS[self.errors].define(declare)
        prior = Prior(declare)
        type(self).priors(self, prior, np.ones(()), errors)
        return prior

    def _traced(self, afresh: bool = False) -> tuple[dict[str, dict[str, int]], Recursion]:
        """The dims of the declared parameters, and the recursion.

        A user's step may read a global that has changed since, and is traced `afresh` for each fit.
        """
        options = {name: value for name, value in vars(self).items() if name != "priors"}
        key = type(self), cloudpickle.dumps(options)
        if key in _TRACED and not (afresh and not type(self).__module__.startswith(__package__)):
            return _TRACED[key]
        prior = self._typical()
        names = ERROR_LAWS[self.errors].names
        if taken := [name for name in prior.values if name in (*_RESERVED, *names)]:
            raise InputError(
                f"{type(self).__name__} declares {taken[0]!r}, which is the name of a parameter of "
                "the mean, the regressors, the measure or the error law. Choose another name."
            )
        values = self.coefficients(prior.values)
        lags = {name: np.shape(x)[0] if np.ndim(x) else None for name, x in values.items()}
        lags |= dict.fromkeys(names)
        if self.uses_realized:
            lags[MEASURE_SD] = None
        if self.in_mean:
            lags |= {"lambda": None, "ar": as_arma(self.mean).p, "ma": as_arma(self.mean).q}
        recursion = Recursion(self, lags)
        recursion.recurrence().forward  # noqa: B018 (which refuses what a loop cannot hold)
        _TRACED[key] = prior.dims, recursion
        return _TRACED[key]

    @property
    def depends_on_errors(self) -> bool:
        """Whether the parameters of the error law enter the variance after a day with a return."""
        names = ERROR_LAWS[self.errors].names
        return bool(names) and self._traced()[1].depends_on(names)

    def check(self, sample: Observations) -> None:
        self._traced(afresh=True)
        super().check(sample)

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        name = type(self).__name__
        if regressors.shape[1] and ("omega", None) not in self._traced()[1].parameters:
            raise InputError(f"variance_exog adds to the intercept 'omega', and {name} has none.")
        for row, column in np.argwhere(regressors.to_numpy(float) < 0):
            if not self.logarithmic:
                raise InputError(
                    f"variance_exog has {regressors.iat[row, column]:g} for "
                    f"{regressors.columns[column]!r} on {format_date(regressors.index[row])}. "
                    f"Under {name} a negative regressor could make the variance "
                    "negative. Use its square or its size, or EGARCH, which takes any sign."
                )

    def dated_parameters(self, sample: Observations) -> list[str]:
        return [name for name in self.variables(sample).dims if name not in _UNDATED]

    def data(self, sample: Observations) -> Data:
        # Exact zeros pile their cusps into one spike, which narrows as they grow in number.
        zeros = np.count_nonzero(sample.values == 0)
        data = mean_data(sample) | {"smoothing": np.asarray(_CUSP_SMOOTHING / (1 + zeros / 10))}
        if self.shifting:
            data["ramps"] = level.ramps(sample)
        if sample.variance_exog.shape[1]:
            regressors = np.array(sample.variance_exog, dtype=float)
            known = regressors[: sample.fitted or None]  # a simulation has no fitted days
            mean = known.mean(axis=0)
            size = known.std(axis=0) if self.logarithmic else mean
            # By regressor and day. The step after the last day needs a value, though unused.
            data["variance_regressors"] = (np.vstack([regressors, mean]) - mean).T.copy()
            data["variance_regressor_mean"] = mean
            data["variance_regressor_size"] = np.where(size > 0, size, 1)
        if self.uses_realized:
            data |= _measure_data(sample)
        return data

    def define(self, prior: Declare, data: Data) -> Garch:
        dims, recursion = self._traced(afresh=not prior.known and backend(data["scale"]) is pt)
        mean = as_arma(self.mean).define(prior, data)
        values: dict[str, Value] = {"ar": mean.ar, "ma": mean.ma}
        if self.in_mean:
            values["lambda"] = prior("lambda", pm.Normal, 0, 0.5, start=0, unit=0.05)
        errors = ERROR_LAWS[self.errors].define(prior)
        values |= zip(ERROR_LAWS[self.errors].names, errors.values, strict=True)

        regressed = "variance_regressors" in data
        effect = None
        if regressed and self.logarithmic:  # first, since the intercept's prior depends on them
            values["variance_coef"] = self.regressor_weights(prior, data, {})
            effect = _mean_effect(values, data)
        if prior.known:
            parameters = {name: prior(name, None, start=None, dims=dims[name]) for name in dims}
        else:
            declaring = Prior(prior, effect, data.get("measure_level", 0.0))
            type(self).priors(self, declaring, data["scale"], errors)
            parameters = declaring.values
        values |= self.coefficients(parameters)
        if self.uses_realized:
            values[MEASURE_SD] = prior(MEASURE_SD, pm.LogNormal, -0.6, 0.7, lower=0, start=0.55)
        if regressed and not self.logarithmic:
            values["variance_coef"] = self.regressor_weights(prior, data, parameters)
        if regressed:  # so the long-run variance and the news impact are at the regressors' mean
            values["omega"] = values["omega"] + _mean_effect(values, data)
        if self.shifting:
            values[level.NAME] = level.declare_changes(prior)
        return Garch(mean, recursion, values, errors, data)

    def regressor_weights(
        self, prior: Declare, data: Data, parameters: Mapping[str, Value], power: float = 2
    ) -> Value:
        """Declare `variance_coef`, for a state that is this power of s, or its logarithm."""
        size = data["variance_regressor_size"]
        dims = {"variance_regressor": size.shape[0]}
        if self.logarithmic:
            return prior(
                "variance_coef", pm.Normal, 0, 0.5 / size, start=0, dims=dims, unit=0.02 / size
            )
        mean = self.regressor_share * data["scale"][..., None] ** power / size
        return prior(
            "variance_coef", pm.Gamma, 1, 1 / mean, lower=0, dims=dims, start=mean / 25, unit=mean
        )

    def sampler_defaults(self) -> SamplerDefaults:
        mean = as_arma(self.mean)
        if mean.p and mean.q:
            # AR and MA roots that nearly cancel make a ridge, which narrows towards its ends.
            return SamplerDefaults(target_accept=0.92)
        return SamplerDefaults(member_draws=500, regular=True)

    def in_batches(self, draws: Draws, sample: Observations) -> Iterator[Garch]:
        """The model under some of the draws at a time, with a row for each."""
        data = self.data(sample)
        size = max(1, _NUMBERS_AT_ONCE // max(sample.days, 1))
        for first in range(0, len(next(iter(draws.values()))), size):
            yield self.define(given({k: x[first : first + size] for k, x in draws.items()}), data)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        return np.vstack([each.terms(sample.values) for each in self.in_batches(draws, sample)])

    def pointwise_measures(self, draws: Draws, sample: Observations) -> Floats | float:
        if not self.uses_realized:
            return 0.0
        batches = self.in_batches(draws, sample)
        return np.vstack([each.measure_terms(sample.values) for each in batches])

    def moments(self, draws: Draws, sample: Observations, start: int = 0) -> tuple[Floats, Floats]:
        """The mean and the standard deviation by draw, from `start` to the day after the sample."""
        size = len(next(iter(draws.values())))
        first = 0
        location, scale = np.empty((2, size, sample.days + 1 - start))
        for batch in self.in_batches(draws, sample):
            mean, variance = batch.filter(sample.values)
            rows = slice(first, first + len(variance))
            location[rows] = mean.location[:, start:]
            scale[rows] = np.sqrt(variance[:, start:])
            first = rows.stop
        return location, scale

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[LocationScale]:
        errors = Errors(self.errors, draws)
        location, scale = self.moments(draws, sample, start)
        for day in range(sample.last_forecast_day + 1 - start):
            yield LocationScale(location[:, day].copy(), scale[:, day].copy(), errors)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        return self.moments(draws, sample)[1][:, :-1, None]

    def driver(
        self, draws: Draws, sample: Observations, start: int
    ) -> Callable[[int, Floats], Floats]:
        """What turns errors, by path and day from `start`, into the returns of one draw."""
        models = list(self.at_each_draw(draws, sample, dated=True))
        return lambda draw, z: models[draw].simulate(sample, start, z)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        drive = self.driver(draws, sample, start)
        errors = Errors(self.errors, draws)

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
        model = replace(self, in_mean=False).define(given(draws), self.data(sample))
        recursion = model.recursion
        constants = model.inputs | {recursion.initial: sample.scale**2}
        curves = []
        for shock in shocks:
            series = {recursion.residual: np.array([shock]), recursion.seen: np.ones(1)}
            series |= {recursion.log_measure: np.zeros(1), recursion.measured: np.zeros(1)}
            curves.append(recursion.recurrence().run(constants, series)[0][:, 1])
        return np.sqrt(np.column_stack(curves))

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        model = self.define(given(draws), self.data(sample))
        persistence, variance = model.recursion.long_run(model.inputs, sample.scale[0] ** 2)
        derived: Derived = {"persistence": ((), persistence)}
        if np.all(np.abs(persistence) < 1):
            with np.errstate(divide="ignore"):
                derived["half_life"] = ((), np.log(0.5) / np.log(np.abs(persistence)))
            derived["long_run_volatility"] = ((), np.sqrt(variance))
        return derived

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = []
        if "persistence" not in draws:  # a joint model keeps only what all its margins derive
            draws = draws | {name: x for name, (_, x) in self.derived(draws, sample).items()}
        share = np.mean(draws.get("persistence", np.zeros(1)) > _NEAR_BOUND)
        if self.stationary and share >= _SHARE_NEAR_BOUND:
            notes.append(
                f"{sample.names[0]}: {share:.0%} of the draws have a persistence above "
                f"{_NEAR_BOUND}, against the stationarity bound. Consider stationary=False."
            )
        if type(self).expected_step is VarianceModel.expected_step:
            model = self.define(given({k: x[0] for k, x in draws.items()}), self.data(sample))
            if not model.recursion.is_quadratic(model.inputs, sample.scale[0] ** 2):
                notes.append(
                    f"The step of {type(self).__name__} is not quadratic in the shock, so its "
                    "persistence, its long-run volatility and its variance after a gap are "
                    "approximate. Give it an expected_step."
                )
        return notes


def _measure_data(sample: Observations) -> Data:
    """The log of a series' realised measure by day, whether it has one, and its usual level."""
    logs = sample.log_measures[:, 0]
    measured = ~np.isnan(logs)
    fitted = logs[: sample.fitted][measured[: sample.fitted]]
    usual = fitted.mean() - 2 * np.log(sample.scale[0]) if len(fitted) else 0.0
    return {
        "log_measures": np.where(measured, logs, 0.0),
        "measured": measured.astype(float),
        "measure_level": np.asarray(usual),
    }


def _mean_effect(values: Mapping[str, Value], data: Data) -> Value:
    """What the variance's regressors add to the intercept, at their mean over the fitted days."""
    return (values["variance_coef"] * data["variance_regressor_mean"]).sum(axis=-1)
