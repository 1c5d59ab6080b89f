"""Kernels as PyTensor operations that run natively under numba, with their gradients."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable, ancestors, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.raise_op import Assert
from pytensor.tensor.blockwise import vectorize_node_fallback
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize
from pytensor.tensor.shape import Reshape, SpecifyShape

from .._numba.cache_keys import digest, file_digest
from .._numba.compiled import INTEGER, External, Routine, kernel, members, numba_type, primitive
from ..arrays import Vector
from .compat import DifferentiableOp
from .graphs import backend

VERSION = file_digest(__file__)
_LINKED_LATER: ContextVar[Collection[External]] = ContextVar("linked_later", default=())


def _leaves(annotation: Any, value: Any) -> Iterator[Any]:
    if parts := members(annotation):
        for part, each in zip(parts, value, strict=True):
            yield from _leaves(part, each)
    else:
        yield value


def _nested(annotation: Any, leaves: Iterator[Any]) -> Any:
    if parts := [_nested(part, leaves) for part in members(annotation)]:
        return annotation(*parts) if hasattr(annotation, "_fields") else tuple(parts)
    return next(leaves)


def _leaf_types(kind: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        return [leaf for member in kind for leaf in _leaf_types(member)]
    return [kind]


def _check_axes(array: Any, kind: Any) -> None:
    """A call by address would misread an array of another type, and could crash."""
    if isinstance(kind, types.Array) and array.ndim > kind.ndim:
        raise ValueError(f"A kernel takes at most {kind.ndim} axes here, not {array.ndim}.")


def _as_number(value: Any, kind: Any) -> Any:
    if not isinstance(kind, types.Array):
        return int(value) if kind == INTEGER else float(value)
    array = np.array(value, dtype=float, order="C", ndmin=kind.ndim, copy=None)
    _check_axes(array, kind)
    return array if array.flags.writeable else array.copy()


def _as_tensor(value: Any, kind: Any) -> Any:
    if isinstance(value, External):
        return AddressOp(value)()
    if backend(value) is np:
        value = np.asarray(_as_number(value, kind))
    tensor = pt.as_tensor(value).astype("int64" if kind == INTEGER else "float64")
    _check_axes(tensor, kind)
    return pt.atleast_Nd(tensor, n=getattr(kind, "ndim", 0))


class Operation(Routine):
    """A kernel that takes NumPy arrays, or PyTensor variables, for which it becomes an `Op`.

    Its arguments and its result are numbers, arrays and tuples of those. An array that has fewer
    axes than its annotation says gets leading axes of length 1. It must not write to them.
    """

    backward: "Operation | None" = None
    is_density = False

    def __init__(self, compiled: Any) -> None:
        super().__init__(compiled)
        self.input_types = [leaf for kind in self.signature.args for leaf in _leaf_types(kind)]
        self.output_types = _leaf_types(self.signature.return_type)
        self.all_arguments = tuple[*self.arguments]  # type: ignore[name-defined]

    def gradient(self, compiled: Any) -> "Operation":
        """Give it a kernel for its gradient, by reverse differentiation.

        That kernel takes the same arguments, then the result, and then the gradients of the
        first arrays of the result. It returns the gradients of the first arguments.
        """
        self.backward = Operation(compiled)
        return self.backward

    @property
    def posterisk_key(self) -> str | None:
        """Its own key with its gradient's, which a graph calls without naming it."""
        own = super().posterisk_key
        if own is None or self.backward is None:
            return own
        return self.backward.posterisk_key and f"{own} {self.backward.posterisk_key}"

    def evaluate(self, leaves: Sequence[Any]) -> Any:
        """Run the kernel on the numbers and arrays of its arguments, in order."""
        numbers = map(_as_number, leaves, self.input_types)
        return self.compiled(*_nested(self.all_arguments, numbers))

    def __call__(self, *arguments: Any) -> Any:
        if self.is_density:
            arguments = (*arguments, 0)  # no gradient is wanted, unless a graph is being built
        leaves = list(_leaves(self.all_arguments, arguments))
        if backend(*leaves) is np:
            result = self.evaluate(leaves)
        else:
            if self.is_density:
                leaves[-1] = 1
            outputs = KernelOp(self)(*map(_as_tensor, leaves, self.input_types), return_list=True)
            result = _nested(self.result, iter(outputs))
        return result[0] if self.is_density else result


class LogDensity(Operation):
    """A kernel that gives a log density day by day, and in the same pass the sum's gradient.

    It returns the terms, and then the gradients of its first arguments. Its last argument, which
    callers leave out, says whether those are wanted. A call gives the terms alone.
    """

    is_density = True


class ByRow(Operation):
    """A kernel that gives vectors, with an entry for each row of its first argument, a matrix.

    Its other arrays have one row for all, or one for each.
    """


@Operation
@kernel
def _common_weight(weights: Vector) -> float:
    for weight in weights:
        if weight != weights[0]:
            return np.nan
    return weights[0]


def with_shape(x: Any, shape: tuple[int | None, ...]) -> Any:
    """Tell PyTensor the shape of a kernel's result."""
    return x if x.type.shape == shape else KnownShape(shape)(x)


class KnownShape(Op):  # type: ignore[misc]
    """State a shape that a kernel guarantees. `specify_shape`, which checks it, compiles slowly."""

    __props__ = ("shape",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, shape: tuple[int | None, ...]) -> None:
        self.shape = shape

    def make_node(self, x: Any) -> Any:
        return Apply(self, [x], [x.type.clone(shape=self.shape)()])

    def perform(self, node: Any, inputs: Any, outputs: Sequence[Any]) -> None:
        outputs[0][0] = inputs[0]


@numba_njit  # type: ignore[untyped-decorator]
def _unchanged(x: Any) -> Any:
    return x


@register_funcify_and_cache_key(KnownShape)  # type: ignore[untyped-decorator]
def _known_shape_for_numba(op: KnownShape, **_: Any) -> Any:
    return _unchanged, VERSION


class KernelOp(DifferentiableOp):  # type: ignore[misc]
    """The `Op` of an `Operation`."""

    __props__ = ("routine",)

    def __init__(self, routine: Operation) -> None:
        self.routine = routine

    def __str__(self) -> str:
        return self.routine.name

    def make_node(self, *inputs: Any) -> Any:
        shapes = [(None,) * getattr(kind, "ndim", 0) for kind in self.routine.output_types]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        values = _leaves(self.routine.result, self.routine.evaluate(inputs))
        for output, value in zip(outputs, values, strict=True):
            output[0] = np.asarray(value)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """The outputs that a kernel keeps for its gradient have no gradient of their own."""
        count = len(node.outputs)
        backward = self.routine.backward
        if self.routine.is_density:
            count = 1
        elif backward:
            count = len(backward.input_types) - len(node.inputs) - len(node.outputs)
        return [[k < count for k in range(len(node.outputs))] for _ in node.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        given = [
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        gradients = []
        if self.routine.is_density:
            weight = _common_weight(given[0].ravel())
            check = Assert("The gradient needs every day to have the same weight.")
            gradients = [check(weight, pt.eq(weight, weight)) * each for each in outputs[1:]]
        elif backward := self.routine.backward:
            arguments = [*inputs, *outputs, *given][: len(backward.input_types)]
            gradients = KernelOp(backward)(*arguments, return_list=True)
        return [
            with_shape(gradients[k], x.type.shape)
            if k < len(gradients)
            else grad_not_implemented(self, k, x)
            for k, x in enumerate(inputs)
        ]


@_vectorize_node.register(KernelOp)  # type: ignore[untyped-decorator]
def _over_draws(
    op: KernelOp, node: Apply, first: Variable, *others: Variable
) -> Apply | list[Variable]:
    """Give a `ByRow` kernel all the draws' rows in one call. PyTensor would make one for each."""
    pairs = zip(others, node.inputs[1:], strict=True)
    shared = all(new.ndim == old.ndim and all(new.broadcastable) for new, old in pairs)
    if not (isinstance(op.routine, ByRow) and shared):
        return vectorize_node_fallback(op, node, first, *others)
    leading = tuple(first.shape)[:-1]
    rows = first.reshape((pt.prod(leading), first.shape[-1]))
    return [x.reshape(leading) for x in op(rows, *others, return_list=True)]


@register_canonicalize  # type: ignore[untyped-decorator]
@register_specialize  # type: ignore[untyped-decorator]
@node_rewriter([KernelOp(_common_weight)])  # type: ignore[untyped-decorator]
def _constant_weight(_: Any, node: Any) -> Any:
    """In a plain sum every day has the weight 1, and the gradient needs no further pass."""
    weights = node.inputs[0]
    while weights.owner and isinstance(weights.owner.op, Reshape | SpecifyShape):
        weights = weights.owner.inputs[0]
    weight = pt.get_underlying_scalar_constant_value(weights, raise_not_constant=False)
    return None if backend(weight) is pt else [pt.constant(np.float64(weight))]


class AddressOp(Op):  # type: ignore[misc]
    """The address of a routine. It differs between processes, so it cannot be a constant."""

    __props__ = ("routine",)

    def __init__(self, routine: External) -> None:
        self.routine = routine

    def make_node(self) -> Any:
        return Apply(self, [], [pt.lscalar()])

    def perform(self, node: Any, inputs: Any, outputs: Sequence[Any]) -> None:
        outputs[0][0] = np.asarray(int(self.routine))

    def do_constant_folding(self, *_: Any) -> bool:
        return False


def routines_of(output: Any) -> list[External]:
    """The routines that a graph and its gradient call."""
    found: list[External] = [_common_weight]
    for variable in ancestors([output]):
        if variable.owner and isinstance(op := variable.owner.op, KernelOp | AddressOp):
            found += filter(None, [op.routine, getattr(op.routine, "backward", None)])
    return list(dict.fromkeys(found))


@contextmanager
def linked_afterwards(routines: Collection[External]) -> Iterator[None]:
    """Let a graph be compiled, or loaded, before these routines are. It cannot run until then."""
    token = _LINKED_LATER.set(routines)
    try:
        for routine in routines:
            routine.declare()
        yield
    finally:
        _LINKED_LATER.reset(token)
    for routine in routines:
        routine.link()


def _cache_key(routine: External, kind: str) -> str | None:
    if routine not in _LINKED_LATER.get():
        routine.link()
    return digest(kind, routine.symbol, VERSION) if routine.posterisk_key else None


@register_funcify_and_cache_key(AddressOp)  # type: ignore[untyped-decorator]
def _address_for_numba(op: AddressOp, **_: Any) -> Any:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return op.routine.emit_address(builder)

    address = primitive(lambda _: (INTEGER(), emit))

    def routine_address() -> Any:
        return np.asarray(address())

    return numba_njit(routine_address), _cache_key(op.routine, "address")


@register_funcify_and_cache_key(KernelOp)  # type: ignore[untyped-decorator]
def _kernel_for_numba(op: KernelOp, **_: Any) -> Any:
    """Call the kernel by its address. Compiling it into each graph again would take a minute."""
    routine = op.routine
    results = types.Tuple(routine.output_types)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        leaves = iter(cgutils.unpack_tuple(builder, values[0]))

        def packed(kind: Any) -> Any:
            if not isinstance(kind, types.BaseTuple):
                return next(leaves)
            return context.make_tuple(builder, kind, [packed(member) for member in kind])

        def unpacked(kind: Any, value: Any) -> list[Any]:
            if not isinstance(kind, types.BaseTuple):
                return [value]
            parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
            return [leaf for part in parts for leaf in unpacked(*part)]

        arguments = list(map(packed, routine.signature.args))
        result = numba_type(routine.result)
        kind = ir.FunctionType(context.get_value_type(result), [x.type for x in arguments])
        function = builder.inttoptr(routine.emit_address(builder), kind.as_pointer())
        value = builder.call(function, arguments)
        return context.make_tuple(builder, results, unpacked(result, value))

    names = [f"x{k}" for k in range(len(routine.input_types))]
    inputs = [
        f"np.ascontiguousarray({name})" if isinstance(kind, types.Array) else f"{name}.item()"
        for name, kind in zip(names, routine.input_types, strict=True)
    ]
    outputs = [
        f"out[{k}]" if isinstance(kind, types.Array) else f"np.asarray(out[{k}])"
        for k, kind in enumerate(routine.output_types)
    ]
    source = f"def {routine.name}({', '.join(names)}):\n"
    source += f"    out = invoke(({', '.join(inputs)},))\n    return {', '.join(outputs)}"
    scope = {"np": np, "invoke": primitive(lambda _, leaves: (results(leaves), emit))}
    function = compile_numba_function_src(source, routine.name, scope | {"__name__": __name__})
    return numba_njit(function), _cache_key(routine, "call")
