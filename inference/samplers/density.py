"""The log density of a PyMC model and its gradient, compiled for a sampler to call.

The returns, and all that is computed from them, are inputs of the graph, so one compilation serves
every sample. The machine code is cached on disk under a hash of the graph itself: whatever changes
the model changes the hash, and a later process only has to build the graph again. A graph that
cannot be hashed for certain is compiled in each process.
"""

import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import FunctionGraph, Variable, ancestors, clone_replace, vectorize_graph

from ...models._numba.cache_keys import Uncertain, digest, file_digest
from ...models._numba.compiled import FLOAT, INTEGER, External, call, callback, floats_at, kernel
from ...models._numba.generated import generated
from ...models._numba.second_process import compiled_meanwhile, in_turn
from ...models._pymc import numba_graph, ops, sums
from ...models._pymc.compat import numba_mode
from ...models._pymc.digest import describe_graph, graph_digest
from ...models._pymc.graphs import interpreted, unconstraining
from ...models.arrays import Draws, Floats, Integers
from ...models.definition import Definition
from ...models.observations import Observations
from ...models.parameters import Data
from ...models.variables import Variables
from .outline import is_settled_by_fields, on_placeholders, outline, present_state

_VERSIONS = file_digest(__file__), numba_graph.VERSION, ops.VERSION, sums.VERSION
# Neither building a PyMC model nor running a PyTensor function is safe in two threads at once.
_LOCK = threading.RLock()
_COMPILED: dict[tuple[Hashable, ...], "_Compiled"] = {}  # by definition
_MACHINE_CODE: dict[str, Any] = {}  # by graph


def _is_input(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 0


def _arrays(data: Data) -> Iterator[Floats]:
    for value in data.values():
        if isinstance(value, dict):
            yield from _arrays(value)
        elif _is_input(value):
            yield value


def _structure(value: Any) -> Hashable:
    """All about the data that is not an input of the graph."""
    if isinstance(value, dict):
        return tuple((name, _structure(item)) for name, item in value.items())
    if isinstance(value, np.ndarray):
        return value.ndim if value.size else value.shape
    return value


def _symbolic(value: Any, inputs: list[Any]) -> Any:
    if isinstance(value, dict):
        return {name: _symbolic(item, inputs) for name, item in value.items()}
    if not _is_input(value):
        return value
    inputs.append(pt.tensor(dtype="float64", shape=(None,) * value.ndim))
    return inputs[-1]


@kernel
def _write(array: Floats, out: Floats, at: int) -> None:
    for k, value in enumerate(array.flat):
        out[at + k] = value


@kernel
def _evaluate(address: int, x: Floats, arrays: Integers, gradient: Floats) -> float:
    return call(address, (x, arrays, gradient))


class _Compiled:
    """One definition's graph: its density as machine code, and its transforms in NumPy."""

    def __init__(self, definition: Definition, data: Data, transformed: bool) -> None:
        self.inputs: list[Any] = []
        data = _symbolic(data, self.inputs)
        with pm.Model(model=None) as model:
            values = definition.add_variables(data, transformed=transformed)
            if "returns" in data:
                definition.add_returns("returns", data["returns"], data, values)
        self.free = model.value_vars
        self.names = [rv.name for rv in model.free_RVs]
        self.transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.function = _machine_code(self.free, self.inputs, model.logp())

        self.forward = unconstraining(model, self.inputs)
        batch = {x: pt.tensor(dtype="float64", shape=(None, *x.type.shape)) for x in self.free}
        backward = vectorize_graph(model.replace_rvs_by_values(model.free_RVs), batch)
        self.backward = interpreted([*batch.values(), *self.inputs], backward)


def _compiled(definition: Definition, data: Data, transformed: bool) -> _Compiled:
    """Compile a definition, unless this process has done so and it still means the same."""
    key: tuple[Hashable, ...] = definition, transformed, _structure(data)
    if not is_settled_by_fields(definition):
        inputs: list[Variable] = []
        declared = outline(definition, _symbolic(data, inputs), inputs)
        if declared is None:
            return _Compiled(definition, data, transformed)
        key = (*key, declared)
    if key not in _COMPILED:
        _COMPILED[key] = _Compiled(definition, data, transformed)
    return _COMPILED[key]


def _machine_code(free: list[Variable], data: list[Variable], logp: Variable) -> Any:
    """Compile a log density at the present values of its shared variables, once in a process."""
    shared = [x for x in ancestors([logp]) if isinstance(x, SharedVariable)]
    if shared:
        logp = clone_replace(logp, {x: x.type.make_constant(x.get_value()) for x in shared})
    with suppress(Uncertain):
        key = digest(len(free), describe_graph(free + data, [logp], present_state))
        if key not in _MACHINE_CODE:
            _MACHINE_CODE[key] = _compile(free, data, logp)
        return _MACHINE_CODE[key]
    return _compile(free, data, logp)


def _source(free: list[Variable], data: list[Variable]) -> str:
    """Write the routine ``(x, arrays, gradient)``, which calls `graph` and returns the log density.

    `arrays` has the place in x and the shape of each free variable, and then the address and the
    shape of each array of data.
    """
    views = []
    writes = []
    at = 0
    for k, variable in enumerate(free + data):
        address = f"arrays[{at}]"
        if k < len(free):
            address = f"x.ctypes.data + 8 * arrays[{at}]"
            if variable.ndim:
                writes.append(f"write(out[{k + 1}], gradient, arrays[{at}])")
            else:  # numba's `flat` may skip a 0-d array
                writes.append(f"gradient[arrays[{at}]] = out[{k + 1}].item()")
        shape = "".join(f"arrays[{at + 1 + j}], " for j in range(variable.ndim))
        views.append(f"floats_at(np.int64({address}), ({shape}))")
        at += 1 + variable.ndim
    return (
        "def log_density(x, arrays, gradient):\n"
        f"    inputs = ({', '.join(views)},)\n"
        "    try:\n        out = graph(*inputs)\n"
        "    except Exception:\n        return np.nan\n"
        f"    {'; '.join(writes)}\n    return out[0].item()\n"
    )


def _compile(free: list[Variable], data: list[Variable], logp: Variable) -> Any:
    """Compile a log density with its gradient, or load it from disk."""
    routines = [*ops.routines_of(logp), *sums.ROUTINES]
    key = graph_digest(free + data, [logp]) if pytensor.config.numba__cache else None
    if key is not None:
        key = digest(key, sorted(routine.symbol for routine in routines), _VERSIONS)

    def rewritten() -> FunctionGraph:
        value = rewrite_pregrad(logp)
        outputs = [value, *pytensor.grad(value, free, disconnected_inputs="ignore")]
        mode = numba_mode().including(sums.REWRITE)
        function = pm.pytensorf.compile(free + data, outputs, mode=mode, on_unused_input="ignore")
        return function.maker.fgraph

    graph = numba_graph.LazyGraph(rewritten, keep=key is not None)
    scope = {"np": np, "graph": graph, "floats_at": floats_at, "write": _write}
    function = generated(_source(free, data), "log_density", scope, key)
    with ops.linked_afterwards(routines), compiled_meanwhile(routines), in_turn(key):
        return callback(function, FLOAT(FLOAT[::1], INTEGER[::1], FLOAT[::1]))


def _data(definition: Definition, sample: Observations, changes: Data) -> Data:
    data = definition.data(sample) | {"returns": sample.values} | changes
    return {name: value for name, value in data.items() if value is not None}


def routines_ahead(definition: Definition, sample: Observations, **changes: Any) -> list[External]:
    """The routines of a likelihood, for `compiled_meanwhile`; none if its density has been made.

    The arguments are those of its `Density`, but only the kinds of the data matter.
    """
    with _LOCK:
        if any(key[0] == definition for key in _COMPILED):
            return []
        *_, (logp,) = on_placeholders(definition, _symbolic(_data(definition, sample, changes), []))
    return ops.routines_of(logp)


class Density:
    """The log posterior of a definition for one sample, over PyMC's unconstrained variables.

    Parameters
    ----------
    definition, sample
        The model and its observations.
    transformed
        If false, it is over the parameters themselves.
    changes
        Data to replace the definition's own. Without `returns` it is the log prior.

    Attributes
    ----------
    centre, unit
        The typical values as a flat vector, and the size of a typical change in each entry.
    offsets
        Where each variable begins in that vector.
    address, arrays
        The compiled routine, and what to call it with. The arrays of `data` may be overwritten.
    """

    def __init__(
        self,
        definition: Definition,
        sample: Observations,
        transformed: bool = True,
        **changes: Any,
    ) -> None:
        self.definition = definition
        self.data = _data(definition, sample, changes)
        self.variables = Variables(definition.declared(self.data), definition.labels(sample))
        with _LOCK:
            self._compiled = compiled = _compiled(definition, self.data, transformed)
        self._inputs = [np.require(x, float, ["C", "W"]) for x in _arrays(self.data)]

        typical = self._forward(self.variables.parameters)
        *self.offsets, self.size = np.cumsum([0] + [x.size for x in typical]).tolist()
        self.centre = np.concatenate([x.ravel() for x in typical])
        self._shapes = [x.shape for x in typical]
        parts = zip(self.variables.parameters, compiled.transforms, typical, strict=True)
        units = [
            np.ones(x.size) if transform else np.broadcast_to(p.unit, p.shape).ravel()
            for p, transform, x in parts
        ]
        self.unit = np.concatenate(units)
        places = [(at, *x.shape) for at, x in zip(self.offsets, typical, strict=True)]
        places += [(x.ctypes.data, *x.shape) for x in self._inputs]
        self.address = compiled.function.address
        self.arrays = np.concatenate(places)

    def _forward(self, parameters: list[Any]) -> list[Floats]:
        values = [p.start[..., 0] if p.one_lag else p.start for p in parameters]
        with _LOCK, np.errstate(all="ignore"):
            return self._compiled.forward(*values, *self._inputs)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The log density at a point, and its gradient."""
        point = np.array(x, dtype=float)
        gradient = np.zeros(self.size)
        return _evaluate(self.address, point, self.arrays, gradient), gradient

    def unconstrain(self, values: Mapping[str, Any]) -> Floats:
        """The point of these values, and of typical ones for the rest, moved inside the bounds."""
        parts = self._forward(self.definition.declared(self.data, values))
        return np.concatenate([x.ravel() for x in parts])

    def constrain(self, x: Floats) -> Draws:
        """The parameters by name, for points along the last axis of x."""
        parts = np.split(x.reshape(-1, self.size), self.offsets[1:], axis=1)
        free = [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        with _LOCK, np.errstate(all="ignore"):
            values = self._compiled.backward(*free, *self._inputs)
        shaped = [np.array(value).reshape(x.shape[:-1] + value.shape[1:]) for value in values]
        return self.variables.from_pymc(dict(zip(self._compiled.names, shaped, strict=True)))
