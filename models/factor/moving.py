"""Loadings that move: a discounted regression on the factors, shrunk towards long-run loadings b.

On each day the loadings are ``b + (1 - shrinkage) * inv(P) @ memory``, where

- ``memory`` is a moving average of the factors f times the surprise ``r - b'f``;
- ``recent`` is a moving average of ``ff'``, and ``spread`` its mean over the fitted days;
- ``P = shrinkage * spread + (1 - shrinkage) * recent``.

Both averages decay by `discount` a day, and weigh a day by the inverse of the factors' variance.
A wild surprise is cut, and a missing one counts as none. P depends on the factors alone, so a
day's gain ``(1 - shrinkage) * inv(P) @ f`` is computed once for all the assets.
The market's entry of b swings with the asset's volatility, as `scaling` describes.

In the kernels a row is an asset or a posterior draw, and ``x_bar`` is the gradient in x.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._numba.compiled import inlined, row, summing_kernel
from .._numba.elementary import dot
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Stack, Vector
from ..garch.prior import Value
from .scaling import Volatilities, next_variance, swing_of

WILD = 5.0  # standard deviations of the residual, at which a surprise is cut
# The factors' variance, as a multiple of its mean, follows the squares of their returns.
_MOOD_NEWS = 0.06
_MOOD_DECAY = 0.92


class Factors(NamedTuple):
    """The factors as the regression sees them.

    `returns` runs over factor and day, and is zero where they are not known. `calm` is one over
    each day's volatility, relative to the usual.
    """

    returns: Matrix
    calm: Vector


class AssetReturns(NamedTuple):
    """Some assets as the regression sees them.

    `returns` and `swings` run over asset and day. `limits` holds the size at which each asset's
    surprise is cut.
    """

    returns: Matrix
    swings: Matrix
    limits: Vector


def calm_of(returns: Floats, spread: Floats, before: float = 1.0) -> Floats:
    """Give `calm` after each day of returns by day and factor, from its value `before` them."""
    squares = np.nan_to_num(np.mean(returns**2 / np.diag(spread), axis=-1), nan=1.0)
    excess = lfilter([_MOOD_NEWS], [1, -_MOOD_DECAY], squares - 1)
    carried = (before**-2 - 1) * _MOOD_DECAY ** np.arange(1, squares.shape[-1] + 1)
    return 1 / np.sqrt(1 + excess + carried)


@summing_kernel
def _solve(shrinkage: float, spread: Floats, recent: Floats, root: Floats, x: Floats) -> None:
    """Replace x by inv(P) @ x. `root` receives P's Cholesky factor, with its diagonal inverted."""
    size = len(x)
    for i in range(size):
        for j in range(i + 1):
            rest = shrinkage * spread[i, j] + (1 - shrinkage) * recent[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = rest * root[j, j] if j < i else 1 / np.sqrt(rest)
        for k in range(i):
            x[i] -= root[i, k] * x[k]
        x[i] *= root[i, i]
    for i in range(size - 1, -1, -1):
        x[i] *= root[i, i]
        for k in range(i):
            x[k] -= root[i, k] * x[i]


@Operation
@summing_kernel
def _solved(discount: Vector, shrinkage: Vector, factors: Factors, spread: Matrix) -> Stack:
    """inv(P) @ f by row, factor and day."""
    size, days = factors.returns.shape
    solved = np.empty((len(discount), size, days))
    f = np.empty(size)
    x = np.empty(size)
    root = np.empty((size, size))
    for k in range(len(discount)):
        recent = spread.copy()
        for t in range(days):
            for i in range(size):
                x[i] = f[i] = factors.returns[i, t]
            _solve(shrinkage[k], spread, recent, root, x)
            weight = (1 - discount[k]) * factors.calm[t] ** 2
            for i in range(size):
                solved[k, i, t] = x[i]
                for j in range(i + 1):
                    recent[i, j] = discount[k] * recent[i, j] + weight * f[i] * f[j]
    return solved


@_solved.gradient
@summing_kernel
def _solved_gradient(
    discount: Vector,
    shrinkage: Vector,
    factors: Factors,
    spread: Matrix,
    solved: Stack,
    solved_bar: Stack,
) -> tuple[Vector, Vector]:
    """The gradients in the discount and the shrinkage. `slope` is that of `recent` in the first."""
    size, days = factors.returns.shape
    discount_bar = np.zeros(len(discount))
    shrinkage_bar = np.zeros(len(discount))
    root = np.empty((size, size))
    for k in range(len(discount)):
        recent = spread.copy()
        slope = np.zeros((size, size))
        for t in range(days):
            f = factors.returns[:, t]
            pull = solved_bar[k, :, t].copy()
            _solve(shrinkage[k], spread, recent, root, pull)
            for i in range(size):
                for j in range(size):
                    both = pull[i] * solved[k, j, t]
                    discount_bar[k] -= (1 - shrinkage[k]) * both * slope[i, j]
                    shrinkage_bar[k] -= both * (spread[i, j] - recent[i, j])
                    square = factors.calm[t] ** 2 * f[i] * f[j]
                    slope[i, j] = discount[k] * slope[i, j] + recent[i, j] - square
                    recent[i, j] = discount[k] * recent[i, j] + (1 - discount[k]) * square
    return discount_bar, shrinkage_bar


def gains_of(discount: Value, shrinkage: Value, factors: Factors, spread: Value) -> Value:
    """The gains by row, factor and day, from a discount and a shrinkage for each row."""
    solved = _solved(discount, shrinkage, factors, spread)
    return (1 - shrinkage[..., None, None]) * solved


@inlined
def _news(surprise: float, calm: float, limit: float) -> float:
    """What a surprise adds to the memory, for each unit of the factors."""
    return calm * min(max(surprise * calm, -limit), limit)


@summing_kernel
def _recall(read: Floats, written: Floats, news: Floats, decay: float, step: int) -> Floats:
    """Each day's ``read @ memory``, after which the memory decays and gains ``news * written``.

    `read` and `written` run over factor and day. With a `step` of -1 the days run backwards. Four
    factors go at once, since one alone would wait each day for the day before.
    """
    size, days = read.shape
    found = np.zeros(days)
    for j in range(0, size, 4):
        j1 = min(j + 1, size - 1)
        j2 = min(j + 2, size - 1)
        j3 = min(j + 3, size - 1)
        use1 = 1.0 if j1 > j else 0.0  # past the last factor, that one is read again and not used
        use2 = 1.0 if j2 > j1 else 0.0
        use3 = 1.0 if j3 > j2 else 0.0
        m0 = m1 = m2 = m3 = 0.0
        for day in range(days):
            t = np.uint64(day if step > 0 else days - 1 - day)
            first = read[j, t] * m0 + use1 * read[j1, t] * m1
            found[t] += first + use2 * read[j2, t] * m2 + use3 * read[j3, t] * m3
            m0 = decay * m0 + news[t] * written[j, t]
            m1 = decay * m1 + news[t] * written[j1, t]
            m2 = decay * m2 + news[t] * written[j2, t]
            m3 = decay * m3 + news[t] * written[j3, t]
    return found


@Operation
@summing_kernel
def residual_returns(
    loadings: Matrix,
    discount: Vector,
    scaling: Vector,
    gains: Stack,
    factors: Factors,
    assets: AssetReturns,
    held: int,
) -> tuple[Matrix, Matrix]:
    """The returns less the factors' part, and each day's news, all by row and day.

    If `held`, the motion and the gains are data, and their gradient is not computed.
    """
    f = factors.returns
    calm = factors.calm
    size, days = f.shape
    residuals = np.empty((len(loadings), days))
    news = np.empty((len(loadings), days))
    for k in range(len(loadings)):
        decay = row(discount, k)
        limit = row(assets.limits, k)
        swings = row(assets.swings, k)
        scaled = row(scaling, k) * loadings[k, 0]
        surprise = row(assets.returns, k).copy()
        for t in range(days):
            surprise[t] -= scaled * swings[t] * f[0, t]
        for j in range(size):
            loading = loadings[k, j]
            for t in range(days):
                surprise[t] -= loading * f[j, t]
        for t in range(days):
            news[k, t] = 0.0 if math.isnan(surprise[t]) else _news(surprise[t], calm[t], limit)
        moved = _recall(row(gains, k), f, news[k], decay, 1)
        for t in range(days):
            residuals[k, t] = surprise[t] - (1 - decay) * moved[t]
    return residuals, news


@residual_returns.gradient
@summing_kernel
def residual_returns_gradient(
    loadings: Matrix,
    discount: Vector,
    scaling: Vector,
    gains: Stack,
    factors: Factors,
    assets: AssetReturns,
    held: int,
    result: tuple[Matrix, Matrix],
    residuals_bar: Matrix,
) -> tuple[Matrix, Vector, Vector, Stack]:
    """The gradients in the loadings, and in the discount, scaling and gains that the rows share."""
    f = factors.returns
    calm = factors.calm
    size, days = f.shape
    decay = discount[0]
    gain = gains[0]
    loadings_bar = np.empty(loadings.shape)
    discount_bar = np.zeros(1)
    scaling_bar = np.zeros(1)
    gains_bar = np.zeros((1, size, 0 if held else days))
    bar = np.empty(days)
    surprise_bar = np.empty(days)
    for k in range(len(loadings)):
        own = row(assets.returns, k)
        news = result[1][k]
        limit = row(assets.limits, k) * (1 - 1e-12)
        for t in range(days):
            bar[t] = 0.0 if math.isnan(own[t]) else residuals_bar[k, t]
        pull = _recall(f, gain, bar, decay, -1)
        for t in range(days):
            uncut = not math.isnan(own[t]) and abs(news[t]) < limit * calm[t]
            surprise_bar[t] = bar[t] - uncut * (1 - decay) * calm[t] ** 2 * pull[t]
        for j in range(size):
            loadings_bar[k, j] = -dot(surprise_bar, f[j])
        swings = row(assets.swings, k)
        scaled_bar = 0.0
        for t in range(days):
            scaled_bar -= surprise_bar[t] * swings[t] * f[0, t]
        loadings_bar[k, 0] += scaling[0] * scaled_bar
        scaling_bar[0] += loadings[k, 0] * scaled_bar

        for j in range(0 if held else size):
            memory = 0.0
            slope = 0.0  # of the memory, in the discount
            total = 0.0
            for t in range(days):
                gains_bar[0, j, t] -= bar[t] * memory
                total += bar[t] * gain[j, t] * slope
                slope = decay * slope + memory - news[t] * f[j, t]
                memory = decay * memory + (1 - decay) * news[t] * f[j, t]
            discount_bar[0] -= total
    return loadings_bar, discount_bar, scaling_bar, gains_bar


class Regression(NamedTuple):
    """The regressions of all the assets on one day, under one draw."""

    loadings: Matrix
    memory: Matrix
    recent: Matrix
    spread: Matrix
    limits: Vector
    volatilities: Volatilities
    discount: float
    shrinkage: float
    scaling: float


@Operation
@summing_kernel
def with_factors(state: Regression, factors: Stack, calm: Matrix, residuals: Stack) -> Stack:
    """Add the factors' part to residuals by asset, path and day, as the loadings move on.

    The factors run over path, day and factor.
    """
    paths, days, size = factors.shape
    decay = state.discount
    levels = state.volatilities.levels
    returns = np.empty(residuals.shape)
    root = np.empty((size, size))
    gain = np.empty(size)
    for path in range(paths):
        memory = state.memory.copy()
        recent = state.recent.copy()
        variances = state.volatilities.variances.copy()
        for t in range(days):
            f = factors[path, t]
            for j in range(size):
                gain[j] = (1 - state.shrinkage) * f[j]
            _solve(state.shrinkage, state.spread, recent, root, gain)
            for i in range(len(memory)):
                surprise = residuals[i, path, t]
                usual = 0.0
                for j in range(size):
                    surprise += gain[j] * memory[i, j]
                    usual += state.loadings[i, j] * f[j]
                if state.scaling:
                    swing = swing_of(variances[1 + i], variances[0], state.volatilities.usual[i])
                    usual += state.scaling * state.loadings[i, 0] * swing * f[0]
                    square = (usual + surprise) ** 2 / levels[1 + i]
                    variances[1 + i] = next_variance(variances[1 + i], square)
                returns[i, path, t] = usual + surprise
                added = (1 - decay) * _news(surprise, calm[path, t], state.limits[i])
                for j in range(size):
                    memory[i, j] = decay * memory[i, j] + added * f[j]
            variances[0] = next_variance(variances[0], f[0] ** 2 / levels[0])
            weight = (1 - decay) * calm[path, t] ** 2
            for i in range(size):
                for j in range(i + 1):
                    recent[i, j] = decay * recent[i, j] + weight * f[i] * f[j]
    return returns
