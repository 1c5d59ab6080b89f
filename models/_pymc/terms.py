"""Write a PyTensor graph of scalars as lines of Python, for numba to compile into a loop.

The lines say all that the graph computes, so code that is cached under them is never stale.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import Elemwise

from ...data.errors import InputError
from .._numba import elementary
from ..arrays import Floats

# The globals that the lines use.
SCOPE = {"math": math, "np": np, "elementary": elementary}

_ADD = "({0} + {1})"
_MULTIPLY = "({0} * {1})"
# Every value is a float, also that of a comparison. "lib" is `math` or `elementary`.
_TEMPLATES = {
    ps.add: _ADD,
    ps.mul: _MULTIPLY,
    ps.sub: "({0} - {1})",
    ps.true_div: "({0} / {1})",
    ps.neg: "(-{0})",
    ps.reciprocal: "(1.0 / {0})",
    ps.pow: "{lib}.exp({1} * {lib}.log({0}))",
    ps.sqr: "({0} * {0})",
    ps.sqrt: "np.sqrt({0})",
    ps.abs: "abs({0})",
    ps.sign: "(1.0 * ({0} > 0.0) - 1.0 * ({0} < 0.0))",
    ps.exp: "{lib}.exp({0})",
    ps.log: "{lib}.log({0})",
    ps.expm1: "math.expm1({0})",
    ps.log1p: "math.log1p({0})",
    ps.sigmoid: "(1.0 / (1.0 + {lib}.exp(-{0})))",
    ps.softplus: "(max({0}, 0.0) + math.log1p({lib}.exp(-abs({0}))))",
    ps.sin: "math.sin({0})",
    ps.cos: "math.cos({0})",
    ps.arctan: "math.atan({0})",
    ps.sinh: "math.sinh({0})",
    ps.cosh: "math.cosh({0})",
    ps.tanh: "math.tanh({0})",
    ps.arcsinh: "math.asinh({0})",
    ps.erf: "math.erf({0})",
    ps.erfc: "math.erfc({0})",
    ps.gammaln: "math.lgamma({0})",
    ps.psi: "elementary.digamma({0})",
    ps.maximum: "max({0}, {1})",
    ps.minimum: "min({0}, {1})",
    ps.clip: "min(max({0}, {1}), {2})",
    ps.switch: "({1} if {0} else {2})",
    ps.lt: "(1.0 * ({0} < {1}))",
    ps.le: "(1.0 * ({0} <= {1}))",
    ps.gt: "(1.0 * ({0} > {1}))",
    ps.ge: "(1.0 * ({0} >= {1}))",
    ps.eq: "(1.0 * ({0} == {1}))",
    ps.neq: "(1.0 * ({0} != {1}))",
}
_LOGICAL = {ps.and_: _MULTIPLY, ps.or_: "max({0}, {1})", ps.invert: "(1.0 - {0})"}
_BY_CLASS = {type(op): template for op, template in _TEMPLATES.items()}


class Level(IntEnum):
    """What a term depends on: nothing that changes in a loop, the day, or the day before."""

    CONSTANT = 0
    DAILY = 1
    SERIAL = 2


@dataclass(frozen=True, eq=False)
class Term:
    """An expression. Equal expressions are one object, and so are computed once."""

    template: str
    arguments: tuple["Term", ...] = ()
    level: Level = Level.CONSTANT
    number: float | None = None


@cache
def leaf(code: str, level: Level = Level.CONSTANT) -> Term:
    """A variable or an entry of an array, as the loop writes it."""
    return Term(code, level=level)


@cache
def literal(number: float) -> Term:
    """A number."""
    code = repr(number).replace("inf", "math.inf").replace("nan", "math.nan")
    return Term(f"({code})", number=number)


@cache
def _applied(template: str, *arguments: Term) -> Term:
    # Gradients are full of zeros, which the compiler must keep, since 0 times NaN is NaN.
    others = [term for term in arguments if term.number != 0]
    if template == _MULTIPLY and len(others) < 2:
        return literal(0.0)
    if template == _ADD and len(others) == 1:
        return others[0]
    return Term(template, arguments, max(term.level for term in arguments))


def terms_of(outputs: Sequence[Variable], leaves: Mapping[Variable, Term]) -> list[Term]:
    """Translate scalar graphs, given the terms that stand for their inputs."""
    terms = dict(leaves)

    def term_of(variable: Variable) -> Term:
        if variable in terms:
            return terms[variable]
        if isinstance(variable, Constant) and np.ndim(variable.data) == 0:
            return literal(float(variable.data))
        raise _refusal(f"{variable}, which is neither an argument nor a single number")

    for node in toposort(outputs, leaves):
        output = node.outputs[0]
        if isinstance(node.op, ViewOp | Alloc) and not output.ndim:  # as zero_grad and zeros make
            terms[output] = term_of(node.inputs[0])
        elif isinstance(node.op, Elemwise):
            arguments = [term_of(variable) for variable in node.inputs]
            terms[output] = _translated(node.op.scalar_op, arguments, output.dtype)
        else:
            raise _refusal(f"the operation {node.op}")
    return [term_of(output) for output in outputs]


def _translated(op: ps.ScalarOp, arguments: list[Term], dtype: str) -> Term:
    last = arguments[-1]
    if type(op) in (ps.Second, ps.Identity) or (type(op) is ps.Cast and "float" in dtype):
        return last
    template = _BY_CLASS.get(type(op)) or (_LOGICAL.get(op) if dtype == "bool" else None)
    if template is None:
        raise _refusal(f"the operation {op}")
    if op not in _LOGICAL and all(term.number is not None for term in arguments):
        return literal(float(op.impl(*(np.float64(term.number) for term in arguments))))
    if type(op) is ps.Switch and arguments[0].number is not None:
        return arguments[1] if arguments[0].number else last
    if type(op) is ps.Sub and last.number == 0:
        return arguments[0]
    if type(op) is ps.Pow and last.number is not None and last.number.is_integer():
        power = _applied(f"({{0}} ** {abs(int(last.number))})", arguments[0])
        # numba raises an error at a negative power of zero, and a division gives infinity.
        return power if last.number >= 0 else _applied(_TEMPLATES[ps.reciprocal], power)
    if template in (_ADD, _MULTIPLY):  # which take any number of arguments
        return reduce(lambda left, right: _applied(template, left, right), arguments)
    return _applied(template, *arguments)


def _refusal(cause: str) -> InputError:
    return InputError(
        f"A step, or its gradient, uses {cause}. A compiled loop works on single numbers, with "
        "arithmetic, comparisons, switch, abs, sign, maximum, minimum, clip, sqrt, exp, log, "
        "expm1, log1p, sigmoid, softplus, sin, cos, arctan, sinh, cosh, tanh, arcsinh, erf, erfc "
        "and gammaln."
    )


def parts_below(level: Level, terms: Iterable[Term], names: Mapping[Term, str]) -> list[Term]:
    """The largest parts of these terms that are of a lower level, and still need computing."""
    parts = []
    pending = list(dict.fromkeys(terms))
    for term in pending:
        if term in names or not term.arguments:
            continue
        if term.level < level:
            parts.append(term)
        else:
            pending += [each for each in dict.fromkeys(term.arguments) if each not in pending]
    return parts


def statements(
    assignments: Mapping[str, Term],
    names: Mapping[Term, str] | None = None,
    vectorised: bool = False,
) -> list[str]:
    """Write the lines that compute terms. Each key starts a line, as "x[t] =" or "total +=" does.

    `names` says where terms that were computed earlier are found. A term that is used once is
    written in place, so that the branch of a switch that is not taken costs nothing.
    """
    known = dict(names or {})
    uses: Counter[Term] = Counter()
    lines: list[str] = []

    def count(term: Term, times: int) -> None:
        if not uses[term] and term not in known:
            for k, argument in enumerate(term.arguments):
                count(argument, term.template.count(f"{{{k}}}"))
        uses[term] += times

    def code(term: Term) -> str:
        if term in known:
            return known[term]
        library = "elementary" if vectorised else "math"
        text = term.template.format(*map(code, term.arguments), lib=library)
        if uses[term] == 1 or not term.arguments:
            return text
        known[term] = f"value{len(lines)}"
        lines.append(f"{known[term]} = {text}")
        return known[term]

    for term in assignments.values():
        count(term, 1)
    for start, term in assignments.items():
        lines.append(f"{start} {code(term)}")
    return lines


def evaluated(outputs: Sequence[Variable], values: Mapping[Variable, object]) -> list[Floats]:
    """Run a small graph in NumPy at once, where making a function of it would take far longer.

    An elementwise graph of scalars may be given arrays.
    """
    known = {variable: np.asarray(value) for variable, value in values.items()}

    def value_of(variable: Variable) -> Floats:
        return variable.data if isinstance(variable, Constant) else known[variable]

    for node in toposort(outputs, values):
        results: list[list[Floats]] = [[np.empty(0)] for _ in node.outputs]
        node.op.perform(node, [value_of(variable) for variable in node.inputs], results)
        known |= {variable: own[0] for variable, own in zip(node.outputs, results, strict=True)}
    return [np.asarray(value_of(output), dtype=float) for output in outputs]


def folded(value: object) -> object:
    """The numbers that a graph of constants stands for. Anything else is given back as it is."""
    if not isinstance(value, Variable):
        return value
    inputs = [x for x in ancestors([value]) if not x.owner]
    if all(isinstance(x, Constant) for x in inputs):
        return evaluated([value], {})[0]
    return value
