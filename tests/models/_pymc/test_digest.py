import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Op

from posterisk.models._pymc.digest import graph_digest
from posterisk.models._pymc.graphs import density_label


class Scaled(Op):
    """A user's operation, whose properties leave out what it holds."""

    __props__ = ()

    def __init__(self, factor):
        self.factor = factor

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(self.factor * inputs[0])


def inner_graph(x, factor, **options):
    y = x.type()
    return OpFromGraph([y], [factor * y], **options)(x)


def own_gradient(x):
    name = "pullback" if hasattr(Op, "pullback") else "lop_overrides"
    return inner_graph(x, 2.0, **{name: lambda inputs, outputs, given: [3 * given[0]]})


def test_the_key_sees_order_axes_inner_graphs_and_the_middle_of_a_long_constant():
    def keys():
        x = pt.matrix()
        y = pt.matrix()
        other = np.where(np.arange(5000) == 2500, 2.0, 1.0)
        graphs = [x - y, y - x, x.sum(0), x.sum(1), x * np.ones(5000), x * other, x[1:], x[:1]]
        graphs += [x.T, x.cumsum(1), x.cumprod(1), inner_graph(x, 2.0), inner_graph(x, 3.0)]
        return [graph_digest([x, y], [graph]) for graph in graphs]

    assert len(set(keys()) - {None}) == len(keys())
    assert keys() == keys()


@pytest.mark.parametrize(
    "make",
    [
        Scaled(2.0),
        own_gradient,
        lambda x: x * pytensor.shared(2.0),
        lambda x: x * pt.dscalar(),
        lambda x: pm.logp(pm.Interpolated.dist(np.arange(3.0), np.ones(3)), x),
    ],
    ids=["user's Op", "own gradient", "shared", "no input", "Interpolated"],
)
def test_a_graph_that_holds_something_unknown_has_no_key(make):
    x = pt.dscalar()
    assert graph_digest([x], [make(x)]) is None


def test_the_key_is_of_the_settings_too():
    x = pt.dscalar()
    usual = graph_digest([x], [x + 1])
    with pytensor.config.change_flags(numba__fastmath=not pytensor.config.numba__fastmath):
        assert graph_digest([x], [x + 1]) != usual


@pytest.mark.parametrize("make", [inner_graph, lambda x, factor: Scaled(factor)(x)])
def test_a_densitys_label_sees_what_its_operations_hold(make):
    x = pt.dscalar()
    first, second, again = (density_label(x, make(x, factor)) for factor in (2.0, 3.0, 2.0))
    assert first == again != second
