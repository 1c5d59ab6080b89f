"""The log density of a PyMC model and its gradient, compiled for a sampler to call.

The returns, and all that is computed from them, are inputs of the graph, so one compilation serves
every sample. The machine code is cached on disk under a hash of the graph itself: whatever changes
the model changes the hash, and a later process only has to build the graph again.
"""

import hashlib
import threading
from collections.abc import Hashable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.extending import overload
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph import clone_replace, vectorize_graph
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch import numba_funcify

from ...models._numba.compiled import FLOAT, INTEGER, call, floats_at, kernel
from ...models._numba.second_process import compiled_meanwhile
from ...models._pymc import ops, sums
from ...models._pymc.compat import numba_mode
from ...models._pymc.graphs import graph_digest, interpreted
from ...models.arrays import Draws, Floats, Integers
from ...models.definition import Definition
from ...models.observations import Observations
from ...models.parameters import Data
from ...models.variables import Variables

_LIBRARIES = ("pymc", "pytensor", "numba", "numpy", "scipy")
# Neither building a PyMC model nor running a PyTensor function is safe in two threads at once.
_LOCK = threading.RLock()
_COMPILED: dict[Hashable, "_Compiled"] = {}


def _is_input(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > 0


def _arrays(data: Data) -> Iterator[Floats]:
    for value in data.values():
        yield from _arrays(value) if isinstance(value, dict) else [value] * _is_input(value)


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
    for k, value in enumerate(np.ravel(array)):  # numba's `flat` may skip a 0-d array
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
        self.free, self.names = model.value_vars, [rv.name for rv in model.free_RVs]
        self.transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        self.function = self._compile(model.logp())

        natural = [rv.type() for rv in model.free_RVs]
        forward = [
            transform.forward(rv, *rv.owner.inputs) if transform else rv
            for rv, transform in zip(model.free_RVs, self.transforms, strict=True)
        ]
        pairs = dict(zip(model.free_RVs, natural, strict=True))
        self.forward = interpreted(natural + self.inputs, clone_replace(forward, pairs))
        batch = {x: pt.tensor(dtype="float64", shape=(None, *x.type.shape)) for x in self.free}
        backward = vectorize_graph(model.replace_rvs_by_values(model.free_RVs), batch)
        self.backward = interpreted([*batch.values(), *self.inputs], backward)

    def _compile(self, logp: Any) -> Any:
        """Make the routine ``(x, arrays, gradient)``, which returns the log density.

        `arrays` has the place in x and the shape of each variable, and then the address and the
        shape of each input.
        """
        inputs, views, places, at = self.free + self.inputs, [], list[int](), 0
        for k, variable in enumerate(inputs):
            shape = "".join(f"arrays[{at + 1 + j}], " for j in range(variable.ndim))
            start = "x.ctypes.data + 8 * " * (k < len(self.free))
            views.append(f"floats_at(np.int64({start}arrays[{at}]), ({shape}))")
            places, at = [*places, at], at + 1 + variable.ndim
        writes = [
            f"write(out[{k + 1}], gradient, arrays[{places[k]}])" for k in range(len(self.free))
        ]
        source = (
            "def log_density(x, arrays, gradient):\n"
            f"    inputs = ({', '.join(views)},)\n"
            "    try:\n        out = graph(*inputs)\n"
            "    except Exception:\n        return np.nan\n"
            f"    {'; '.join(writes)}\n    return out[0].item()\n"
        )

        def graph(*_: Any) -> None:
            """Stands for the compiled graph, which numba asks for only if the cache lacks it."""

        @overload(graph, strict=False)  # type: ignore[untyped-decorator]
        def compiled_graph(*_: Any) -> Any:
            value = rewrite_pregrad(logp)
            outputs = [value, *pytensor.grad(value, self.free, disconnected_inputs="ignore")]
            function = pm.pytensorf.compile(
                inputs, outputs, mode=numba_mode().including(sums.REWRITE), on_unused_input="ignore"
            )
            # Without PyTensor's wrapper, since numba optimises all the code again in each caller.
            return numba_funcify(function.maker.fgraph).py_func

        routines = [*ops.routines_of(logp), *sums.ROUTINES]
        versions = [*map(version, _LIBRARIES), ops.VERSION, pytensor.config.numba__fastmath]
        versions += sorted(map(repr, routines))  # the gradients' too, which `logp` does not name
        key = f"{graph_digest(inputs, [logp])} {versions} {Path(__file__).read_text('utf-8')}"
        scope = {"np": np, "graph": graph, "floats_at": floats_at, "write": _write}
        function = compile_numba_function_src(
            source,
            "log_density",
            scope | {"__name__": __name__},
            cache_key=hashlib.sha256(key.encode()).hexdigest(),
        )
        signature = FLOAT(FLOAT[::1], INTEGER[::1], FLOAT[::1])
        with ops.linked_afterwards(routines), compiled_meanwhile(routines):
            return numba.cfunc(signature, cache=pytensor.config.numba__cache)(function)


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
        data = definition.data(sample) | {"returns": sample.values} | changes
        self.definition, self.data = definition, {k: x for k, x in data.items() if x is not None}
        self.variables = Variables(definition.declared(self.data), definition.labels(sample))
        key = definition, transformed, _structure(self.data)
        with _LOCK:
            if key not in _COMPILED:
                _COMPILED[key] = _Compiled(definition, self.data, transformed)
        self._compiled = compiled = _COMPILED[key]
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
        self.address, self.arrays = compiled.function.address, np.concatenate(places)

    def _forward(self, parameters: list[Any]) -> list[Floats]:
        values = [p.start[..., 0] if p.one_lag else p.start for p in parameters]
        with _LOCK, np.errstate(all="ignore"):
            return self._compiled.forward(*values, *self._inputs)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The log density at a point, and its gradient."""
        point, gradient = np.array(x, dtype=float), np.zeros(self.size)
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
