"""Build a variance model's whole recursion from its one step.

The step is called once, on scalar PyTensor variables, and this module adds what every model shares:

- Lags. The step at the coefficients of lag i, less its terms that have no lags, is what a day adds
  to the state i days later. Further states hold those additions until they are due.
- Gaps, at which the model's `expected_step` stands in for its step.
- Volatility in the mean. The mean is first filtered without lambda·s. That filter is linear, so
  what it left out can be put right here: a day's "premium" is lambda·s, plus the echo of earlier
  premia through the ARMA.
- A realised measure. Its "surprise" is its log less the model's `measurement`. Where the measure is
  missing, a step is averaged over the normal law of the surprise, by Gauss-Hermite quadrature.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from ...data.errors import InputError
from .._pymc.recurrence import Draw, Recurrence
from .._pymc.terms import evaluated
from ..arrays import Floats
from ..errors.laws import StandardErrors
from .prior import Value

# One variable, or a tuple of them where a model has several states.
State: TypeAlias = TensorVariable | tuple[TensorVariable, ...]
_NEWTON_STEPS = 20
MEASURE_SD = "measure_sd"  # the parameter that is the standard deviation of the surprise
# Nodes and weights, which give the mean of any polynomial up to the fifth degree.
_QUADRATURE = ((0.0, 2 / 3), (-math.sqrt(3), 1 / 6), (math.sqrt(3), 1 / 6))


class Coefficients:
    """The `p` of a step: the parameters as attributes, those of the error law among them."""

    def __init__(self, values: Mapping[str, TensorVariable], recursion: "Recursion") -> None:
        self._values = values
        self._recursion = recursion

    def __getattr__(self, name: str) -> TensorVariable:
        if name not in self._values:
            raise InputError(f"A step reads p.{name}, but p has only {', '.join(self._values)}.")
        return self._values[name]

    def given(self, surprise: TensorVariable) -> "Coefficients":
        """The same, on a day whose realised measure has this surprise."""
        return Coefficients({**self._values, "surprise": surprise}, self._recursion)

    def half_moments(self, power: float | TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """E[|z|**power; z < 0] and E[|z|**power; z > 0]. The power is a number or a parameter."""
        if not isinstance(power, TensorVariable):
            power = float(power)
        elif power not in self._recursion.parameters.values():
            raise InputError("The power of half_moments must be a number or a parameter.")
        moments = pt.dscalar("below"), pt.dscalar("above")
        return self._recursion.moments.setdefault(power, moments)


class Equation(Protocol):
    """What a recursion needs of a `VarianceModel`, which describes these."""

    logarithmic: ClassVar[bool]
    error_cap: ClassVar[float]

    def to_state(self, variance: TensorVariable, p: Coefficients) -> State: ...
    def to_variance(self, state: State, p: Coefficients) -> TensorVariable: ...
    def step(self, state: State, shock: TensorVariable, p: Coefficients, /) -> State: ...
    def expected_step(self, state: State, p: Coefficients, /) -> State: ...
    def first_step(self, state: State, p: Coefficients, /) -> State: ...
    def measurement(
        self, state: State, shock: TensorVariable, p: Coefficients, /
    ) -> TensorVariable | None: ...


class Recursion:
    """A model's recursion as a graph of scalars, from which its loops are compiled.

    Parameters
    ----------
    model
        Gives the step.
    lags
        The number of lags of each coefficient, or None if it has no such axis. With a "lambda"
        there is volatility in the mean, and then "ar" and "ma" are the mean's. With a "memory"
        those weights sum the model's past `news` into its intercept. With a "measure_sd" there is
        a realised measure.

    Attributes
    ----------
    parameters, moments
        The inputs: by name and lag, and by the power of a pair of half moments.
    states, first, following
        As `Recurrence` has them. The variance comes first, then any premium, and then any
        surprise, which is that of the day before and 0 at a gap.
    """

    def __init__(self, model: Equation, lags: Mapping[str, int | None]) -> None:
        self.model = model
        self.lags = dict(lags)
        self.memory = pt.dvector() if self.lags.pop("memory", None) else None
        self.parameters = {
            (name, lag): pt.dscalar(name)
            for name, count in self.lags.items()
            for lag in ([None] if count is None else range(count))
        }
        self.moments: dict[object, tuple[TensorVariable, TensorVariable]] = {}
        self.initial = pt.dscalar("initial")
        self.residual = pt.dscalar()
        self.seen = pt.dscalar()
        self.premium = pt.dscalar() if "lambda" in lags else pt.zeros(())
        self.has_measure = MEASURE_SD in lags
        self.log_measure = pt.dscalar()
        self.measured = pt.dscalar()
        self._surprise: TensorVariable | None = None
        self._recurrences: dict[tuple[TensorVariable, ...], Recurrence] = {}

        own = [count or 1 for name, count in self.lags.items() if name not in ("ar", "ma")]
        self._order = max(own, default=1)
        self._p = self._coefficients(0)
        self._start = listed(model.to_state(self.initial, self._p))
        self._state = [pt.dscalar() for _ in self._start]
        self.states: list[TensorVariable] = []
        self.first: list[TensorVariable] = []
        self.following: list[TensorVariable] = []
        self._build()

    def _coefficients(self, lag: int, remembered: TensorVariable | None = None) -> Coefficients:
        """The `p` of one lag. A coefficient is zero beyond its last lag."""
        zero = pt.constant(0.0, dtype="float64")
        values = {
            name: self.parameters.get((name, None if count is None else lag), zero)
            for name, count in self.lags.items()
        }
        if lag:  # it would cancel, but only to rounding
            values["omega"] = zero
        if remembered is not None:
            values["omega"] += remembered
        return Coefficients(values, self)

    def _call(
        self, step: Callable[..., State], state: Sequence[TensorVariable], *arguments: object
    ) -> list[TensorVariable]:
        """Call one of the model's steps, and check what it gives."""
        try:
            result = listed(step(_packed(state), *arguments))
        except TypeError as error:
            raise InputError(
                f"{step.__qualname__} fails on PyTensor variables: {error} Write it with the "
                "functions of pytensor.tensor, and with pt.switch in place of if."
            ) from error
        if len(result) != len(state) or any(x.ndim for x in result):
            raise InputError(
                f"{step.__qualname__} must return one number for each of its {len(state)} states."
            )
        return result

    def _taken(
        self,
        step: Callable[..., State],
        state: Sequence[TensorVariable],
        p: Coefficients,
        *shock: TensorVariable,
    ) -> list[TensorVariable]:
        """One of the model's steps, at the day's surprise or else averaged over it."""
        if not self.has_measure:
            return self._call(step, state, *shock, p)
        spread = self.parameters[MEASURE_SD, None]
        calm, *others = (
            self._call(step, state, *shock, p.given(node * spread)) for node, _ in _QUADRATURE
        )
        mean = calm
        for moved, (_, weight) in zip(others, _QUADRATURE[1:], strict=True):
            mean = [x + weight * (y - z) for x, y, z in zip(mean, moved, calm, strict=True)]
        if not shock:  # a day without a return has no measure either
            return mean
        known = self._call(step, state, *shock, p.given(self._surprise))
        return [pt.switch(self.measured, x, y) for x, y in zip(known, mean, strict=True)]

    def _by_lag(
        self,
        step: Callable[..., State],
        state: Sequence[TensorVariable],
        p: Coefficients,
        *shock: TensorVariable,
    ) -> list[list[TensorVariable]]:
        """What each lag adds to each state. The terms that have no lags count in the first only."""
        steps = [self._taken(step, state, p, *shock)]
        for lag in range(1, self._order):
            whole = self._taken(step, state, self._coefficients(lag), *shock)
            common = self._taken(step, state, self._coefficients(self._order), *shock)
            steps.append([x - y for x, y in zip(whole, common, strict=True)])
        return steps

    def _add(self, state: TensorVariable, first: Value, following: Value, at: int = -1) -> None:
        at = len(self.states) if at < 0 else at
        self.states.insert(at, state)
        self.first.insert(at, pt.as_tensor(first, dtype="float64"))
        self.following.insert(at, pt.as_tensor(following, dtype="float64"))

    def _add_delayed(
        self, state: TensorVariable, before: Sequence[Value], daily: Sequence[Value]
    ) -> None:
        """Add a state that sums what earlier days pass on, and the states that hold it meanwhile.

        A day adds ``daily[i]`` to the state i + 1 days later. Before the sample it is `before`.
        """
        held = [pt.dscalar() for _ in daily[1:]]
        for i, each in enumerate([state, *held]):
            self._add(each, sum(before[i:]), daily[i] + held[i] if i < len(held) else daily[i])

    def _build(self) -> None:
        model = self.model
        p = self._p
        remembered = None if self.memory is None else pt.dscalar()
        # The step is not used at a gap, but a shock of zero could give it an infinite gradient.
        shock = pt.switch(self.seen, self.residual, pt.sqrt(self.initial)) - self.premium
        today = self._coefficients(0, remembered)
        if self.has_measure:
            self._surprise = self.measured * (self.log_measure - self._measurement(shock))
        before = self._by_lag(model.first_step, self._start, p)
        self._steps = self._by_lag(model.step, self._state, today, shock)
        gaps = self._by_lag(model.expected_step, self._state, today)
        for i, state in enumerate(self._state):
            pairs = zip(self._steps, gaps, strict=True)
            daily = [pt.switch(self.seen, step[i], gap[i]) for step, gap in pairs]
            self._add_delayed(state, [own[i] for own in before], daily)

        places = [self.states.index(state) for state in self._state]
        first = model.to_variance(_packed([self.first[i] for i in places]), p)
        following = model.to_variance(_packed([self.following[i] for i in places]), p)
        if following is not self.following[0]:
            self._add(pt.dscalar(), first, following, at=0)
        if self._surprise is not None:
            self._add(pt.dscalar(), 0.0, self._surprise, at=1)
        if "lambda" in self.lags:
            self._add_premium()
        if remembered is not None:
            news = model.news(_packed(self._state), shock, p)  # type: ignore[attr-defined]
            self._add(pt.dscalar(), 0.0, pt.switch(self.seen, news, 0.0))
            self._add(remembered, 0.0, 0.0)

    def _measurement(self, shock: TensorVariable) -> TensorVariable:
        """The mean of the day's log measure."""
        return listed(self.model.measurement(_packed(self._state), shock, self._p))[0]

    def _add_premium(self) -> None:
        """An earlier premium lowered its day's residual, or at a gap raised its return."""
        price = self.parameters["lambda", None]
        echoes = []
        for lag in range(max(self.lags["ar"] or 0, self.lags["ma"] or 0, 1)):
            p = self._coefficients(lag)
            echoes.append(pt.switch(self.seen, -p.ma, p.ar) * self.premium)
        echoes[0] += price * pt.sqrt(self.following[0])
        at = len(self.states)
        self._add_delayed(self.premium, [price * pt.sqrt(self.first[0])], echoes)
        self._add(self.states.pop(at), self.first.pop(at), self.following.pop(at), at=1)

    def depends_on(self, names: Sequence[str]) -> bool:
        """Whether the step on a day with a return reads these parameters, or a half moment."""
        inputs = {x for (name, _), x in self.parameters.items() if name in names}
        inputs.update(*self.moments.values())
        return not inputs.isdisjoint(ancestors([x for step in self._steps for x in step]))

    def inputs(
        self, values: Mapping[str, Value], errors: StandardErrors
    ) -> dict[TensorVariable, Value]:
        """The value of each input, from those of the coefficients by name."""
        inputs = {
            variable: values[name] if lag is None else values[name][..., lag]
            for (name, lag), variable in self.parameters.items()
        }
        for power, variables in self.moments.items():
            inputs |= zip(variables, errors.half_moments(inputs.get(power, power)), strict=True)
        if self.memory is not None:
            inputs[self.memory] = values["memory"]
        return inputs

    def recurrence(self, daily: Iterable[TensorVariable] = ()) -> Recurrence:
        """The recursion in which these inputs have a value for each day."""
        key = tuple(daily)
        if key not in self._recurrences:
            measure = [self.log_measure, self.measured] if self.has_measure else []
            series = [self.residual, self.seen, *measure, *key]
            graph = self.states, self.first, self.following, self._draw()
            outputs = 1 + ("lambda" in self.lags) + self.has_measure
            self._recurrences[key] = Recurrence(series, *graph, outputs, self.memory)
        return self._recurrences[key]

    def _draw(self) -> Draw:
        """Turn an error into a residual that still holds its premium, as the filter takes it."""
        z = pt.dscalar()
        volatility = pt.sqrt(self.states[0])
        capped = pt.clip(z, -self.model.error_cap, self.model.error_cap)
        series = {self.residual: self.premium + volatility * capped, self.seen: pt.ones(())}
        noises = [z]
        if self.has_measure:
            noises.append(pt.dscalar())
            surprise = self.parameters[MEASURE_SD, None] * noises[1]
            series[self.log_measure] = self._measurement(volatility * capped) + surprise
            series[self.measured] = pt.ones(())
        return Draw(noises, series, self.premium + volatility * z)

    @cached_property
    def _expected(self) -> list[TensorVariable]:
        """The expected next state after equal days, and then the rows of its Jacobian."""
        steps = self._by_lag(self.model.expected_step, self._state, self._p)
        totals = [sum(parts) for parts in zip(*steps, strict=True)]
        slopes = [pt.grad(total, self._state, disconnected_inputs="ignore") for total in totals]
        return totals + [slope for row in slopes for slope in row]

    def long_run(
        self, inputs: Mapping[TensorVariable, Value], variance: float
    ) -> tuple[Floats, Floats]:
        """By row, the persistence, and the variance at which the expected state stays the same.

        Newton's method starts from `variance`. It ends at its first step if the step is linear in
        the state. Where the persistence is not below 1 there is no such variance, but NaN.
        """
        size = len(self._state)
        known = {x: np.atleast_1d(value) for x, value in inputs.items() if x is not self.memory}
        known[self.initial] = np.full(max(map(len, known.values()), default=1), variance)

        def by_row(outputs: Sequence[TensorVariable]) -> Floats:
            columns = np.broadcast_arrays(known[self.initial], *evaluated(outputs, known))
            return np.column_stack(columns[1:])

        with np.errstate(all="ignore"):
            state = by_row(self._start)
            for _ in range(_NEWTON_STEPS):
                known |= zip(self._state, state.T, strict=True)
                expected, slopes = np.split(by_row(self._expected), [size], axis=1)
                jacobian = slopes.reshape(-1, size, size)
                persistence = _largest_eigenvalue(jacobian)
                stable = persistence < 1 - 1e-9
                change = (expected - state)[stable]
                if np.all(np.abs(change) <= 1e-13 * np.abs(state[stable])):
                    break
                decay = np.eye(size) - jacobian[stable]
                state[stable] += np.linalg.solve(decay, change[..., None])[..., 0]
            level = by_row([self.model.to_variance(_packed(self._state), self._p)])[:, 0]
        return persistence, np.where(stable, level, np.nan)

    def is_quadratic(self, inputs: Mapping[TensorVariable, Value], variance: float) -> bool:
        """Whether the step, from this variance, is quadratic in the shock on each side of zero."""
        known = {**inputs, self.initial: variance, self.seen: 1.0, self.premium: 0.0}
        known |= {self.log_measure: 0.0, self.measured: 0.0}
        known |= zip(self._state, evaluated(self._start, known), strict=True)
        known[self.residual] = np.sqrt(variance) * np.outer([-1, 1], range(4))
        steps = [np.broadcast_to(x, (2, 4)) for x in evaluated(self._steps[0], known)]
        return bool(np.all(np.abs(np.diff(steps, 3)) <= 1e-9 * np.abs(steps).max()))

    def restart(self, inputs: Mapping[TensorVariable, Value]) -> Floats:
        """A variance from which to simulate where none is stable: that of twenty intercepts."""
        omega = self.parameters.get(("omega", None))
        if omega is None or self.model.logarithmic:
            return np.ones(1)
        state = _packed([20 * omega for _ in self._state])
        return evaluated([self.model.to_variance(state, self._p)], inputs)[0]


def _largest_eigenvalue(matrices: Floats) -> Floats:
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    values = np.linalg.eigvals(np.nan_to_num(matrices))
    largest = np.take_along_axis(values, np.abs(values).argmax(axis=1, keepdims=True), 1)[:, 0]
    largest = np.where(largest.imag == 0, largest.real, np.abs(largest))
    return np.where(np.isnan(matrices).any(axis=(1, 2)), np.nan, largest)


def listed(state: State) -> list[TensorVariable]:
    """The variables of a state."""
    parts = state if isinstance(state, tuple | list) else [state]
    if any(part is None for part in parts):
        raise InputError("A step returned None. It must return the next state.")
    return [pt.as_tensor(part).astype("float64") for part in parts]


def _packed(state: Sequence[TensorVariable]) -> State:
    return tuple(state) if len(state) > 1 else state[0]
