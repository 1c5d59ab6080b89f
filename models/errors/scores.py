"""The normal scores of the errors under any law, with their gradients."""

import math

import numpy as np

from .._numba.compiled import call, inlined, kernel, row, summing_kernel
from .._numba.elementary import log
from .._pymc.ops import Operation
from ..arrays import Matrix, Stack
from .kernels import Helpers, nudged

# A probability of 6e-300. A return that its margin finds even less likely is taken to lie there.
MAX_SCORE = 37.0
LEAST_PROBABILITY = math.erfc(MAX_SCORE / math.sqrt(2)) / 2


@inlined
def asinh(y: float) -> float:
    """The inverse hyperbolic sine, as arithmetic that vectorises."""
    return math.copysign(log(abs(y) + np.sqrt(1 + y * y)), y)


@Operation
@kernel
def error_scores(
    z: Matrix, params: Matrix, routine: int, helpers: Helpers, with_slopes: int
) -> tuple[Matrix, Stack]:
    """The score of each z by day and series, with NaN at a gap; and the slopes of each series.

    The slopes have a row for z, and then one for each parameter, unless they are not wanted. The
    law's routine fills the scores and the first row. It returns the number of parameters whose
    rows it has filled too, and the others are found here by central differences.
    """
    days, series = z.shape
    scores = np.empty((days, series))
    slopes = np.zeros((series, 1 + params.shape[1] if with_slopes else 1, days))
    error = np.empty(days)
    score = np.empty(days)
    unused = np.empty((1, days))
    for i in range(series):
        own = row(params, i)
        for t in range(days):
            error[t] = 0.0 if math.isnan(z[t, i]) else z[t, i]
        filled = int(call(routine, (error, own, helpers, score, slopes[i])))
        for t in range(days):
            scores[t, i] = math.nan if math.isnan(z[t, i]) else score[t]
        for j in range(filled, slopes.shape[1] - 1):
            for side in (-1.0, 1.0):
                moved, weight = nudged(own, j, side)
                call(routine, (error, moved, helpers, score, unused))
                for t in range(days):
                    slopes[i, 1 + j, t] += weight * score[t]
    return scores, slopes


@error_scores.gradient
@summing_kernel
def error_scores_gradient(
    z: Matrix,
    params: Matrix,
    routine: int,
    helpers: Helpers,
    with_slopes: int,
    result: tuple[Matrix, Stack],
    scores_bar: Matrix,
) -> tuple[Matrix, Matrix]:
    """The gradients in z and in the parameters. That of the scores is 0 at a gap."""
    slopes = result[1]
    z_bar = np.empty(z.shape)
    params_bar = np.zeros_like(params)
    for i in range(z.shape[1]):
        for t in range(len(z)):
            z_bar[t, i] = scores_bar[t, i] * slopes[i, 0, t]
            for j in range(params.shape[1]):
                params_bar[i % len(params), j] += scores_bar[t, i] * slopes[i, 1 + j, t]
    return z_bar, params_bar
