import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from posterisk.models._pymc import sums
from posterisk.models._pymc.compat import numba_mode
from posterisk.models._pymc.correlations import correlation_matrix, correlation_matrix_gradient
from posterisk.models._pymc.ops import KernelOp

ANGLES = np.tril(np.random.default_rng(0).normal(size=(5, 5)), -1)


def test_the_matrix_has_the_given_partial_correlations():
    matrix = correlation_matrix(ANGLES)
    np.testing.assert_array_equal(np.diag(matrix), 1)
    for i, j in zip(*np.tril_indices(5, -1), strict=True):
        kept = [*range(j), j, i]  # the pair, given the series before both
        precision = np.linalg.inv(matrix[np.ix_(kept, kept)])
        partial = -precision[-1, -2] / np.sqrt(precision[-1, -1] * precision[-2, -2])
        assert partial == pytest.approx(np.tanh(ANGLES[i, j]))


def test_its_gradient_is_that_of_central_differences():
    weights = np.random.default_rng(1).normal(size=(5, 5))
    steps = 1e-6 * np.eye(25).reshape(25, 5, 5)
    changes = [correlation_matrix(ANGLES + d) - correlation_matrix(ANGLES - d) for d in steps]
    expected = (np.array(changes) * weights).sum(axis=(1, 2)).reshape(5, 5) / 2e-6
    found = correlation_matrix_gradient(ANGLES, correlation_matrix(ANGLES), weights)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_sums_become_kernels_and_keep_their_values():
    x, values = pt.dmatrix(), np.random.default_rng(2).normal(size=(4, 3)).T

    def each(x):
        return [x.sum(), x.sum(axis=0), x.sum(axis=1), x.cumsum(axis=1)]

    function = pytensor.function([x], each(x), mode=numba_mode().including(sums.REWRITE))
    ops = [node.op for node in function.maker.fgraph.toposort()]
    assert {op.routine for op in ops if isinstance(op, KernelOp)} == set(sums.ROUTINES)
    for found, expected in zip(function(values), each(values), strict=True):
        np.testing.assert_allclose(found, expected)


def test_a_kernel_refuses_an_array_with_too_many_axes():
    with pytest.raises(ValueError, match="at most 2 axes here, not 3"):
        sums.matrix_sums(np.ones((2, 3, 4)), 1)
    with pytest.raises(ValueError, match="at most 2 axes"):
        sums.matrix_sums(pt.tensor3(), 1)
    assert sums.matrix_sums(np.ones(3), 1).tolist() == [3]
