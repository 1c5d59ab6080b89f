"""Constant and dynamic conditional correlation over GARCH-family margins."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_choice
from .._pymc.python_op import PythonOp
from ..arrays import Draws, Floats
from ..base import Derived, Model, Simulator
from ..catalog import JOINT_ERRORS
from ..errors.laws import ERROR_LAWS
from ..garch.base import VarianceModel
from ..garch.gjr import GARCH
from ..joint import JointModel, MarginGroups, SecondStage
from ..observations import Observations
from ..parameters import Data, Declare
from ..predictive.base import JointLaw, thinned
from .composite import Pairs, PairStage
from .dynamics import Dynamics, State, correlation_data
from .laws import JointErrors, joint_errors

Margins: TypeAlias = VarianceModel | Sequence[VarianceModel] | Mapping[str, VarianceModel]
_Part: TypeAlias = tuple[VarianceModel, Draws, Observations]

_NUMBERS_AT_ONCE = 8_000_000  # of draws × days × series
_NUMBERS_OF_A_SERIES = 120_000  # of draws × days, so that their arrays stay in the cache
# In standard deviations from the pole of the Laplace density: where a day of nothing but zeros is
# taken to lie. Two such days would otherwise give the posterior infinite mass at mu = 0.
_ZERO_DAY_DISTANCE = 0.3
_APART = "with own_tails=True the margins and the joint law have separate likelihoods."
_BY_PAIRS = "with composite=True the weights come from pairs, and not from the joint likelihood."
_DRAWS_FOR_PAIRS = 20  # whose mean standardised returns the pairs are checked on


@dataclass(frozen=True, repr=False)
class CorrelationModel(JointModel):
    """Margins joined by one joint law and a correlation. `DCC` describes the options."""

    margins: Margins = GARCH()  # noqa: RUF009 (it is frozen)
    errors: str = "t"
    own_tails: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})
    lagged_means: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})

    margin_type = VarianceModel

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("errors", self.errors, JOINT_ERRORS)
        check_choice("own_tails", self.own_tails, (True, False))
        for margin in () if self.own_tails else self.given_margins():
            for name in margin.priors.keys() & ERROR_LAWS[cast(VarianceModel, margin).errors].names:
                raise InputError(
                    f"A margin has a prior for {name!r}, but the joint law replaces the margins' "
                    f"errors. Give a prior for the joint law as {type(self).__name__}(priors=...), "
                    "or keep the margins' own errors with own_tails=True or "
                    "Copula(..., dynamic=True)."
                )

    @property
    @abstractmethod
    def dynamics(self) -> Dynamics:
        """How the correlation moves."""

    def adapted(self, margin: Model) -> Model:
        return (
            margin if self.own_tails else replace(cast(VarianceModel, margin), errors=self.errors)
        )

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        return _APART if self.own_tails else ""

    def dependence_data(self, sample: Observations) -> Data:
        zeros = (sample.values == 0).sum(axis=1)
        seen = np.isfinite(sample.values).sum(axis=1)
        blur = _ZERO_DAY_DISTANCE**2 * ((zeros == seen) & (seen > 1))
        return correlation_data(sample) | {"blur": blur if self.errors == "laplace" else blur[:0]}

    @property
    def _law_names(self) -> dict[str, str]:
        """What this model calls each parameter of the joint law. Margins may have the same."""
        prefix = "joint_" if self.own_tails else ""
        return {name: prefix + name for name in ERROR_LAWS[self.errors].names}

    def define_law(self, prior: Declare, data: Data) -> dict[str, Any]:
        """Declare the parameters of the joint law."""

        def renamed(name: str, *arguments: Any, **options: Any) -> Any:
            return prior(self._law_names[name], *arguments, **options)

        series = data["rough_correlation"].shape[0]
        values = joint_errors(self.errors).define(self.errors, cast(Declare, renamed), series)
        return dict(zip(self._law_names.values(), values, strict=True))

    def define_shared(self, prior: Declare, data: Data) -> dict[str, Any]:
        return {} if self.own_tails else self.define_law(prior, data)

    def shared_with(self, series: Any, shared: dict[str, Any]) -> dict[str, Any]:
        return {name: x[..., series] if name == "skew" else x for name, x in shared.items()}

    def _joint_errors(self, values: Draws) -> JointErrors:
        own = {name: values[called] for name, called in self._law_names.items()}
        return joint_errors(self.errors)(self.errors, own)

    def define_dependence(self, prior: Declare, data: Data, **shared: Any) -> Any:
        law = self._joint_errors(self.define_law(prior, data) if self.own_tails else shared)
        return law.likelihood(self.dynamics.define(prior, data), data["blur"])

    def joint_logp(self, margins: MarginGroups, dependence: Any, returns: Any) -> Any:
        parts = [margin.standardised(own) for margin, own in margins.with_returns(returns)]
        z, jacobians = zip(*parts, strict=True)
        return dependence.logp(margins.side_by_side(z)) + sum(jacobians)

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        if "correlation" in params and self.dynamics.matrix_name == "intercept":
            second = self.second_stage()
            params = dict(params)
            params["intercept"] = params.pop("correlation")
            names = second.variables(sample).dims
            draw = second.variables(sample).read({k: x for k, x in params.items() if k in names})
            second.check_values(draw, sample)
            params["intercept"] = self.dynamics.intercept(draw | {"correlation": draw["intercept"]})
        elif "correlation" not in params and "intercept" not in params:
            raise InputError("params lacks 'correlation', the long-run correlation matrix.")
        return super().read(params, sample)

    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        location, scale = cast(VarianceModel, margin).moments(draws, column)
        return (column.values[:, 0] - location[:, :-1]) / scale[:, :-1]

    def _parts(self, draws: Draws, sample: Observations) -> list[_Part]:
        return cast(list[_Part], list(self.split(draws, sample)))

    def _innovations(self, parts: list[_Part], days: int) -> Iterator[tuple[int, Floats]]:
        """z by draw, day and series, a batch of draws at a time, each with its first draw."""
        numbers = min(_NUMBERS_AT_ONCE // len(parts), _NUMBERS_OF_A_SERIES)
        batch = max(1, numbers // max(1, parts[0][2].days))
        for first in range(0, _size(parts) if days else 0, batch):
            z = [
                self.innovations(margin, {k: v[first : first + batch] for k, v in own.items()}, one)
                for margin, own, one in parts
            ]
            yield first, np.stack([each[:, :days] for each in z], axis=2)

    def _state(self, draws: Draws, parts: list[_Part], start: int) -> State:
        """The recursion on day `start`."""
        state = self.dynamics.start(draws)
        for first, z in self._innovations(parts, start):
            state.advance(z, first)
        return state

    def _moments(
        self, parts: list[_Part], sample: Observations, start: int
    ) -> Iterator[tuple[int, Floats, Floats]]:
        """Each day that can be forecast, with its means and volatilities by draw and series."""
        size = _size(parts)
        end = sample.last_forecast_day + 1
        span = max(1, _NUMBERS_AT_ONCE // (size * len(parts)))
        for first in range(start, end, span):
            days = range(first, min(first + span, end))
            moments = np.empty((2, len(days), size, len(parts)))
            for i, (margin, own, column) in enumerate(parts):
                for out, values in zip(moments, margin.moments(own, column, first), strict=True):
                    out[:, :, i] = values[:, : len(days)].T
            for day, location, scale in zip(days, *moments, strict=True):
                yield day, location.copy(), scale

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[JointLaw]:
        parts = self._parts(draws, sample)
        errors = self._joint_errors(draws)
        state = self._state(draws, parts, start)
        for day, location, scale in self._moments(parts, sample, start):
            yield errors.forecast(location, scale, state.correlation())
            if day < sample.days:
                state.advance(((sample.values[day] - location) / scale)[:, None])

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        parts = self._parts(draws, sample)
        errors = self._joint_errors(draws)
        state = self._state(draws, parts, start)
        unlagged = self._driven(parts, start, partial(errors.simulate, state))
        return self.with_lags(unlagged, draws, sample, start)

    def _driven(self, parts: list[_Part], start: int, to_z: Callable[..., Floats]) -> Simulator:
        """Simulate the margins from z, which ``to_z(draw, normals, rng)`` gives."""
        drivers = [margin.driver(own, column, start) for margin, own, column in parts]

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            returns = to_z(draw, rng.standard_normal((len(parts), paths, horizon)), rng)
            for i, drive in enumerate(drivers):
                returns[i] = drive(draw, returns[i])
            return returns.transpose(1, 2, 0)

        return simulate

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        derived = super().derived(draws, sample)
        if self.dynamics.matrix_name == "intercept":
            long_run = self.dynamics.start(draws).correlation()
            derived["correlation"] = (("series", "other_series"), long_run)
        return derived

    def pymc_model(self, sample: Observations) -> pm.Model:
        if obstacle := self.obstacle_to_one_stage(sample):
            raise InputError(
                f"There is no single PyMC model: {obstacle} Fit it, and use fit.pymc_models, "
                "which holds the model of each stage."
            )
        model = super().pymc_model(sample)
        names = list(self.second_stage().variables(sample).dims)
        if self.dynamics.matrix_name == "intercept":

            def long_run(*values: Floats) -> Floats:
                draw = {name: x[None] for name, x in zip(names, values, strict=True)}
                return self.dynamics.start(draw).correlation()[0]

            matrix = PythonOp(long_run)(*(model[name] for name in names), model["intercept"])
            pm.Deterministic("correlation", matrix, model, dims=("series", "other_series"))
        return model

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = super().notes(draws, sample)
        given = {cast(VarianceModel, margin).errors for margin in self.given_margins()}
        if not self.own_tails and (replaced := sorted(given - {self.errors, GARCH().errors})):
            notes.append(
                f"The joint {self.errors} law replaces the margins' errors "
                f"({', '.join(replaced)}). To keep those, use own_tails=True or "
                "Copula(..., dynamic=True)."
            )
        return notes


def _size(parts: list[_Part]) -> int:
    """The number of draws."""
    return len(next(iter(parts[0][1].values())))


@dataclass(frozen=True, repr=False)
class CCC(CorrelationModel):
    """Bollerslev's constant conditional correlation: `DCC` at ``a = b = 0``.

    Parameters
    ----------
    margins, errors, own_tails, lagged_means, priors
        As for `DCC`.

    References
    ----------
    Bollerslev (1990), Modelling the coherence in short-run nominal exchange rates, Review of
    Economics and Statistics.

    Examples
    --------
    >>> pr.CCC(errors="normal").build(pr.load_dataset("us_stocks")[["SP500", "JPM"]]).free_RVs
    [mu, alpha, beta, omega, correlation]
    """

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(dynamic=False)


@dataclass(frozen=True, repr=False)
class DCC(CorrelationModel):
    """Engle's dynamic conditional correlation: each day's is Q, scaled to a unit diagonal.

    ``Q[t] = (1 - a - b) * correlation - g * E[nn'] + a * zz' + g * nn' + b * Q[t-1]``, where z
    holds the standardised returns of the day before, and ``n = min(z, 0)``.

    Parameters
    ----------
    margins
        A GARCH-family model for all series, or one for each: a list, or a dict by name.
    errors
        The joint law, "t", "normal", "laplace", or "nig", which has a skew for each series. It
        replaces the margins' own errors.
    own_tails
        Whether each margin's mean and volatility are estimated under its own errors, in the first
        of two stages. Forecasts still follow the joint law, whose parameters are then named
        `joint_nu`, or `joint_shape` and `joint_skew`.
    lagged_means
        Whether the mean is ``mu + lagged @ (r[t-1] - mu)``, so that a series can follow another's
        previous return, as when its market closes earlier. `lagged` is shrunk towards zero.
    asymmetric
        Whether joint falls raise the correlation by more, through `g`.
    generalized
        Whether each series has its own `a`, `b` and `g`. A pair's are the geometric means.
    corrected
        Whether z is multiplied by the root of Q's diagonal before it enters the recursion, as
        Aielli proposed. That makes `correlation` the mean of Q.
    composite
        Whether `a`, `b` and `nu` are estimated from pairs of series, and `correlation` from the
        standardised returns. The full likelihood drives `a` towards zero as series are added; this
        does not, and is faster. It takes t or normal errors, and none of the three options above.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`. One for a
        parameter of the margins holds for each margin that has no prior of its own for it.

    References
    ----------
    Engle (2002), Dynamic conditional correlation, Journal of Business & Economic Statistics.
    Cappiello, Engle and Sheppard (2006), Asymmetric dynamics in the correlations of global equity
    and bond returns, Journal of Financial Econometrics. Aielli (2013), Dynamic conditional
    correlation: on properties and estimation, Journal of Business & Economic Statistics. Pakel,
    Shephard, Sheppard and Engle (2021), Fitting vast dimensional time-varying covariance models,
    Journal of Business & Economic Statistics.

    Examples
    --------
    >>> pr.DCC(pr.GJR()).build(pr.load_dataset("us_stocks")[["SP500", "JPM"]]).free_RVs
    [nu, mu, alpha, gamma, beta, omega, a, b, correlation]
    """

    asymmetric: bool = False
    generalized: bool = False
    corrected: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})
    composite: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("asymmetric", self.asymmetric, (True, False))
        check_choice("generalized", self.generalized, (True, False))
        check_choice("corrected", self.corrected, (True, False))
        check_choice("composite", self.composite, (True, False))
        if self.composite and (option := self._obstacle_to_pairs):
            raise InputError(f"composite=True cannot be combined with {option}. Leave one out.")

    @property
    def _obstacle_to_pairs(self) -> str:
        """An option that the composite likelihood lacks; empty if there is none."""
        for option in ("asymmetric", "generalized", "corrected"):
            if getattr(self, option):
                return f"{option}=True"
        if self.errors not in ("t", "normal"):
            return f"errors={self.errors!r}"
        return "a prior for 'correlation'" if "correlation" in self.priors else ""

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(True, bool(self.asymmetric), bool(self.generalized), bool(self.corrected))

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        return _BY_PAIRS if self.composite else super().obstacle_to_one_stage(sample)

    def sampled_stage(self) -> SecondStage:
        return PairStage(self, priors=self.priors) if self.composite else self.second_stage()

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = super().notes(draws, sample)
        if self.composite or self.asymmetric or self.generalized or len(sample.names) < 3:
            return notes
        rows = thinned(len(draws["a"]), _DRAWS_FOR_PAIRS)
        parts = self._parts({name: x[rows] for name, x in draws.items()}, sample)
        z = np.column_stack([self.innovations(*part).mean(axis=0) for part in parts])
        pairs = Pairs(z[: sample.fitted], self.errors == "normal")
        a = float(np.median(draws["a"]))
        b = float(np.median(draws["a"] + draws["b"])) - a
        if pairs.contradict(a, b):
            option = self._obstacle_to_pairs
            notes.append(
                f"Pairs of these series give a = {pairs.peak.a:.3f} and b = {pairs.peak.b:.3f}, "
                f"and all of them together a = {a:.3f} and b = {b:.3f}. So the figures of a pair, "
                "such as MES and CoVaR, depend on which other series are fitted. Consider "
                f"composite=True{f', without {option}' if option else ''}."
            )
        return notes
