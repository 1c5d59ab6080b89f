"""Compile a recurrence, given as one day's step, into its loop, its gradient and its simulation.

Each day waits for the day before, so a plain loop would leave most of the processor idle. Only
what truly depends on the day before stays in that serial loop. The rest is computed for all days
before or after it, in loops that vectorise. The gradient is a linear recurrence that runs
backwards, and is split in the same way. PyTensor differentiates the step.

In the code that is written here, k is a row (a series or a posterior draw), t is a day, and
``x_bar`` is the gradient in x. The days are unsigned, which spares numba's test for negative ones.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor import TensorVariable

from .._numba import convolution
from .._numba.compiled import summing_kernel
from .._numba.generated import generated
from ..arrays import Floats, Matrix, Vector
from .graphs import backend
from .ops import Operation
from .terms import SCOPE, Level, Term, leaf, literal, parts_below, statements, terms_of

_SCOPE = SCOPE | {"convolution": convolution, "Vector": Vector, "Matrix": Matrix}
_EACH_DAY = "for t in range(days):"
_BACKWARDS = "for t in range(days):\n    t = days - one - t"
Values: TypeAlias = Mapping[TensorVariable, Floats | TensorVariable]
Leaves: TypeAlias = dict[TensorVariable, Term]


class Draw(NamedTuple):
    """One day of a simulation: how some of the series, and the result, follow from the noises."""

    noises: Sequence[TensorVariable]
    series: Mapping[TensorVariable, TensorVariable]
    result: TensorVariable


@dataclass(frozen=True, eq=False)
class Recurrence:
    """States that each day's step carries forward. All the variables are scalars.

    Attributes
    ----------
    series
        The inputs that have a value for each step. The first says how many steps there are.
        Every other input, and any of these that `first` uses, has one value for a row.
    states, first, following
        The states, their values on the first day, and their values after a step.
    draw
        How to simulate.
    outputs
        How many of the states, from the first, have a gradient.
    memory
        If given, it stands for a vector of weights. The last state is then, on each day, the sum
        over k of weight k times the state before last, k days earlier. Both start at zero.
    """

    series: Sequence[TensorVariable]
    states: Sequence[TensorVariable]
    first: Sequence[TensorVariable]
    following: Sequence[TensorVariable]
    draw: Draw
    outputs: int = 1
    memory: TensorVariable | None = None

    @cached_property
    def constants(self) -> list[TensorVariable]:
        """The inputs that have one value for a row. They are those that have a name."""
        steps = [x for x in ancestors(self.following) if x not in (*self.series, *self.states)]
        found = dict.fromkeys([*ancestors(self.first), *steps])
        return [x for x in found if type(x) is TensorVariable and x.name and not x.owner]

    def run(self, constants: Values, series: Values) -> tuple[Floats | TensorVariable, ...]:
        """Give each state by row and day, from arrays or from PyTensor variables."""
        arguments = self._arguments(constants, series)
        if backend(*arguments) is not np and not self.forward.backward:
            self.forward.gradient(_compiled("backward", self._backward_source()).compiled)
        return tuple(self.forward(*arguments))

    def simulate(self, constants: Values, series: Values, *noises: Floats) -> Floats:
        """Run one row through the first series, and then on with the noises, each by path and day.

        Series that are not drawn must reach to the end of the noises.
        """
        arguments = self._arguments(constants, series)
        return self._simulation(*arguments, self.forward(*arguments), *(x.T for x in noises)).T

    @cached_property
    def _simulation(self) -> Operation:
        return _compiled("simulate", self._simulation_source())

    @cached_property
    def forward(self) -> Operation:
        """The loop over days."""
        return _compiled("forward", self._forward_source())

    def _arguments(self, constants: Values, series: Values) -> list[Floats | TensorVariable]:
        weights = [constants[self.memory]] if self.memory is not None else []
        return [constants[x] for x in self.constants] + [series[x] for x in self.series] + weights

    @cached_property
    def _inputs(self) -> dict[str, str]:
        """The annotation of each argument that all three kernels take."""
        inputs = {f"constant{i}": "Vector" for i in range(len(self.constants))}
        inputs |= {f"series{i}": "Matrix" for i in range(len(self.series))}
        return inputs | ({"weights": "Matrix"} if self.memory is not None else {})

    @cached_property
    def _carried(self) -> list[int]:
        """The states that a later step reads. The others can be computed after the serial loop."""
        read = set(ancestors(self.following))
        if self.memory is not None:
            read.add(self.states[-2])
        return [i for i, state in enumerate(self.states) if state in read]

    @property
    def _memory_states(self) -> tuple[int, int]:
        """The places of the state whose past is summed, and of that sum."""
        return len(self.states) - 2, len(self.states) - 1

    @property
    def _paths_type(self) -> str:
        return f"tuple[{_listed('Matrix', self.states)}]"

    def _row_leaves(self) -> Leaves:
        return {x: leaf(f"coefficient{i}") for i, x in enumerate(self.constants)}

    def _day_leaves(self, state: str, level: Level) -> Leaves:
        leaves = self._row_leaves()
        for i, x in enumerate(self.series):
            leaves[x] = leaf(f"series{i}[series{i}_row, t]", Level.DAILY)
        return leaves | {x: leaf(state.format(i), level) for i, x in enumerate(self.states)}

    def _read_row(self) -> list[str]:
        """Find row k of each argument, where a single row serves every k."""
        lines = [f"{name}_row = min(k, len({name}) - 1)" for name in self._inputs]
        lines += [f"coefficient{i} = constant{i}[constant{i}_row]" for i in _count(self.constants)]
        if self.memory is not None:
            lines.append("padded = convolution.between_zeros(weights[weights_row])")
            lines.append("sums = np.zeros(convolution.BLOCK)")
        return lines

    def _function(self, name: str, more: Mapping[str, str], result: str, body: list[str]) -> str:
        arguments = ", ".join(f"{key}: {kind}" for key, kind in {**self._inputs, **more}.items())
        start = ["one = np.uint64(1)", "days = np.uint64(series0.shape[1])"]
        return _block(f"def {name}({arguments}) -> {result}:", start + body)

    def _forward_source(self) -> str:
        leaves = self._day_leaves("state{}", Level.SERIAL)
        following = terms_of(self.following, leaves)
        first = terms_of(self.first, self._row_leaves())

        row = self._read_row()
        row += statements({f"path{i}[k, 0] = state{i} =": term for i, term in enumerate(first)})
        stores = [f"path{i}[k, t + one] = state{i} = new{i}" for i in self._carried]
        if self.memory is not None:
            summed, total = self._memory_states
            row.append(f"past = path{summed}[k]")
            recalled = (
                "convolution.recall(padded, past, np.int64(t) + 1, -1, np.int64(t) + 1, sums)"
            )
            stores.append(f"path{total}[k, t + one] = state{total} = {recalled}")
        row += _serial_loop(_EACH_DAY, {f"new{i} =": following[i] for i in self._carried}, stores)

        stored = {following[i]: f"path{i}[k, t + one]" for i in self._carried}
        stored |= {leaves[self.states[i]]: f"path{i}[k, t]" for i in self._carried}
        rest = [i for i in _count(self.states) if i not in self._carried]
        row += _loop({f"path{i}[k, t + one] =": following[i] for i in rest}, stored)

        body = [f"rows = max({_listed('len({})', self._inputs)})"]
        body += [f"path{i} = np.empty((rows, series0.shape[1] + 1))" for i in _count(self.states)]
        body.append(_block("for k in range(rows):", row))
        body.append(f"return {_listed('path{}', _count(self.states))}")
        return self._function("forward", {}, self._paths_type, body)

    def _backward_source(self) -> str:
        leaves = self._day_leaves("path{}[k, t]", Level.DAILY)
        following = terms_of(self.following, leaves)
        stored = {x: f"path{i}[k, t + one]" for i, x in enumerate(following) if x.level}
        row = self._read_row()
        row += self._state_gradients(leaves, stored)
        row += self._input_gradients(leaves, stored)

        body = [f"{_listed('path{}', _count(self.states))} = paths"]
        body += [f"{name}_bar = np.zeros({name}.shape)" for name in self._inputs]
        body += [f"bars{i} = np.empty(path0.shape[1])" for i in self._carried]
        body.append(_block("for k in range(len(path0)):", row))
        body.append(f"return {_listed('{}_bar', self._inputs)}")
        more = {"paths": self._paths_type}
        more |= {f"path{i}_bar": "Matrix" for i in range(self.outputs)}
        result = f"tuple[{_listed('{}', self._inputs.values())}]"
        return self._function("backward", more, result, body)

    @cached_property
    def _bars(self) -> list[TensorVariable]:
        """Variables for the gradient in each state."""
        return [pt.dscalar() for _ in self.states]

    def _given_bar(self, i: int, day: str) -> Term:
        """The gradient in a state that the caller gives."""
        return leaf(f"path{i}_bar[k, {day}]", Level.DAILY) if i < self.outputs else literal(0.0)

    def _bar_leaves(self, carried: str, day: str, level: Level) -> Leaves:
        """The whole gradient in each state. Only a carried state has more than what is given."""
        leaves = {bar: self._given_bar(i, day) for i, bar in enumerate(self._bars)}
        return leaves | {self._bars[i]: leaf(carried.format(i), level) for i in self._carried}

    def _state_gradients(self, leaves: Leaves, stored: Mapping[Term, str]) -> list[str]:
        """Sweep back over the days. Given the Jacobian, each takes a few multiplications."""
        jacobian = [_gradient(each, self.states) for each in self.following]
        through_step = [_weighted([row[j] for row in jacobian], self._bars) for j in self._carried]
        leaves = leaves | self._bar_leaves("bar{}", "t + one", Level.SERIAL)

        lines = []
        updates = {}
        stores = []
        for i, term in zip(self._carried, terms_of(through_step, leaves), strict=True):
            lines.append(f"bars{i}[days] = bar{i} = {self._given_bar(i, 'days').template}")
            updates[f"new{i} = {self._given_bar(i, 't').template} +"] = term
            stores.append(f"bars{i}[t] = bar{i} = new{i}")
        if self.memory is None:
            return lines + _serial_loop(_BACKWARDS, updates, stores, stored)
        summed, total = self._memory_states
        recalled = f"recall(padded, bars{total}, np.int64(t), 1, np.int64(days - t), sums)"
        stores.append(f"bars{summed}[t] = bar{summed} = bar{summed} + convolution.{recalled}")
        lines += _serial_loop(_BACKWARDS, updates, stores, stored)
        arrays = f"path{summed}[k], bars{total}, weights_bar[weights_row]"
        return [*lines, f"convolution.add_weights_gradient({arrays})"]

    def _input_gradients(self, leaves: Leaves, stored: Mapping[Term, str]) -> list[str]:
        """Add what reaches each input through the first day, and then through each step."""
        slopes = _gradient(_weighted(self.first, self._bars), self.constants)
        first = terms_of(slopes, self._row_leaves() | self._bar_leaves("bar{}", "0", Level.DAILY))
        lines = statements({f"total{i} =": term for i, term in enumerate(first)})

        targets = {x: f"total{i} +=" for i, x in enumerate(self.constants)}
        targets |= {x: f"series{i}_bar[series{i}_row, t] +=" for i, x in enumerate(self.series)}
        slopes = _gradient(_weighted(self.following, self._bars), list(targets))
        leaves = leaves | self._bar_leaves("bars{}[t + one]", "t + one", Level.DAILY)
        pairs = zip(targets.values(), terms_of(slopes, leaves), strict=True)
        lines += _loop({target: term for target, term in pairs if term.number != 0}, stored)
        lines += [f"constant{i}_bar[constant{i}_row] += total{i}" for i in _count(self.constants)]
        return lines

    def _simulation_source(self) -> str:
        """No path waits for another, so the inner loop runs over the paths."""
        leaves = self._day_leaves("states{}[path]", Level.DAILY)
        noises, drawn, result = self.draw
        names = [f"noise{i or ''}" for i in _count(noises)]
        for noise, name in zip(noises, names, strict=True):
            leaves[noise] = leaf(f"{name}[day, path]", Level.DAILY)
        leaves |= zip(drawn, terms_of(list(drawn.values()), leaves), strict=True)
        terms = terms_of([*self.following, result], leaves)
        targets = [f"new{i} =" for i in _count(self.states)] + ["results[day, path] ="]
        stores = [f"states{i}[path] = new{i}" for i in _count(self.states)]
        each_path = "for path in range(noise.shape[1]):"

        day = ["t = series0.shape[1] + day"]
        day += _loop(dict(zip(targets, terms, strict=True)), {}, each_path, stores)
        body = ["k = 0", *self._read_row(), "results = np.empty(noise.shape)"]
        body += [
            f"states{i} = np.full(noise.shape[1], paths[{i}][0, -1])" for i in _count(self.states)
        ]
        if self.memory is not None:
            summed, total = self._memory_states
            body.append("coming = np.empty(noise.shape)")
            day.append(_block(each_path, [f"coming[day, path] = states{summed}[path]"]))
            arrays = f"weights[0], paths[{summed}][0], coming, day, states{total}"
            day.append(f"convolution.recall_paths({arrays})")
        body += [_block("for day in range(len(noise)):", day), "return results"]
        more = {"paths": self._paths_type} | dict.fromkeys(names, "Matrix")
        return self._function("simulate", more, "Matrix", body)


@cache
def _compiled(name: str, source: str) -> Operation:
    return Operation(summing_kernel(generated(source, name, _SCOPE, key="")))


def _gradient(value: TensorVariable, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    return list(pt.grad(value, list(inputs), disconnected_inputs="ignore"))


def _weighted(values: Sequence[TensorVariable], bars: Sequence[TensorVariable]) -> TensorVariable:
    return pt.add(*(value * bar for value, bar in zip(values, bars, strict=True)))


def _loop(
    assignments: Mapping[str, Term],
    stored: Mapping[Term, str],
    header: str = _EACH_DAY,
    ending: Sequence[str] = (),
    vectorised: bool = True,
) -> list[str]:
    """Write a loop, and before it what does not change in it."""
    if not assignments:
        return []
    fixed = parts_below(Level.DAILY, assignments.values(), stored)
    names = {term: f"fixed{i}" for i, term in enumerate(fixed)}
    body = statements(assignments, {**stored, **names}, vectorised)
    lines = statements({f"{name} =": term for term, name in names.items()})
    return [*lines, _block(header, [*body, *ending])]


def _serial_loop(
    header: str,
    updates: Mapping[str, Term],
    ending: Sequence[str],
    stored: Mapping[Term, str] | None = None,
) -> list[str]:
    """Write a loop in which each day waits for the last, after one for the parts that need not."""
    known = dict(stored or {})
    parts = [term for term in parts_below(Level.SERIAL, updates.values(), known) if term.level]
    names = {term: f"part{i}[t]" for i, term in enumerate(parts)}
    lines = [f"part{i} = np.empty(series0.shape[1])" for i in _count(parts)]
    lines += _loop({f"{name} =": term for term, name in names.items()}, known)
    return lines + _loop(updates, known | names, header, ending, vectorised=False)


def _block(header: str, lines: Iterable[str]) -> str:
    return "\n    ".join([header, *(line.replace("\n", "\n    ") for line in lines)])


def _listed(form: str, items: Iterable[object]) -> str:
    return " ".join(form.format(item) + "," for item in items)


def _count(items: Sequence[object]) -> range:
    return range(len(items))
