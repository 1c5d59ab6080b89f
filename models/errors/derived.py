"""Compile a function of each day's error, with its gradient, from one formula in PyTensor.

Most of a log density's formula concerns the parameters alone, as its normalising constant does.
That part is computed once before the loop over the days, and is differentiated once after it.
"""

from collections.abc import Callable, Sequence
from textwrap import indent

import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph import Constant, Variable, clone_replace
from pytensor.graph.traversal import toposort

from .._numba.compiled import Routine, summing_kernel
from .._numba.generated import generated
from .._pymc.terms import SCOPE, leaf, statements, terms_of
from ..arrays import Vector

_SOURCE = """
def derived(
    x: Vector,
    weights: Vector,
    params: Vector,
    smoothing: float,
    value: Vector,
    slope: Vector,
    params_bar: Vector,
) -> float:
{before}
    for t in range(len(x)):
{each_day}
{after}
    return 0.0
"""


def derived_routine(formula: Callable[..., Variable], count: int) -> Routine:
    """Compile ``formula(x, smoothing, *params)``, which takes scalars and `count` parameters.

    The routine takes ``(x, weights, params, smoothing, value, slope, params_bar)``. It fills the
    value and the slope at each x, and adds the gradient of their weighted sum to `params_bar`.
    """
    x = pt.dscalar()
    smoothing = pt.dscalar()
    params = [pt.dscalar() for _ in range(count)]
    code = {x: "x[t]", smoothing: "smoothing"} | {p: f"params[{j}]" for j, p in enumerate(params)}

    def lines(assignments: dict[str, Variable], depth: int) -> str:
        terms = terms_of(list(assignments.values()), {v: leaf(name) for v, name in code.items()})
        written = statements(dict(zip(assignments, terms, strict=True)), vectorised=depth > 1)
        return indent("\n".join(written), "    " * depth)

    value = formula(x, smoothing, *params)
    constants = _constant_parts(value, x)
    # In the loop each constant is a variable of its own, and its gradient is summed in another.
    held = [constant.type() for constant in constants]
    sums = [pt.dscalar() for _ in constants]
    value = clone_replace(value, dict(zip(constants, held, strict=True)))
    slope, *slopes = _gradients(value, [x, *held])

    before: dict[str, Variable] = {}
    each_day = {}
    for k, constant in enumerate(constants):
        code |= {held[k]: f"constant{k}", sums[k]: f"sum{k}"}
        before |= {f"constant{k} =": constant, f"sum{k} =": pt.constant(0.0)}
        each_day[f"sum{k} += weights[t] *"] = slopes[k]
    each_day |= {"value[t] =": value, "slope[t] =": slope}
    total = sum((a * b for a, b in zip(sums, constants, strict=True)), pt.constant(0.0))
    after = {f"params_bar[{j}] +=": bar for j, bar in enumerate(_gradients(total, params))}

    source = _SOURCE.format(
        before=lines(before, 1), each_day=lines(each_day, 2), after=lines(after, 1)
    )
    return Routine(summing_kernel(generated(source, "derived", SCOPE | {"Vector": Vector}, "")))


def _constant_parts(value: Variable, x: Variable) -> list[Variable]:
    """The largest parts of a graph that do not depend on x, other than plain numbers."""
    daily = {x}
    parts = []
    for node in toposort([value]):
        if daily.intersection(node.inputs):
            daily.update(node.outputs)
            parts += [v for v in node.inputs if v not in daily and not isinstance(v, Constant)]
    return list(dict.fromkeys(parts))


def _gradients(value: Variable, inputs: Sequence[Variable]) -> list[Variable]:
    return grad(value, inputs, disconnected_inputs="ignore") if inputs else []
