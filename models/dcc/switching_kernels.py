"""The density within one regime, and paths that pass through several.

Each regime runs a recursion of its own over all the days, on the standardised returns divided by
its scale. A day's density in a regime then does not depend on the regimes before, and Hamilton's
filter sums the regimes out exactly.
"""

from typing import Any

import numpy as np

from .._numba.cholesky import cell, factorise, matrix_size
from .._numba.compiled import inlined, kernel
from .._numba.lanes import WIDTH, aligned, gather, load, scatter, spread, store
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector
from .density import Radial, weighted_density
from .recursion import correlate, start_paths, step_paths
from .weights import Correlations


@inlined
def _density(z: Floats, c: Correlations, nu: Floats, law: int, day_weights: Floats) -> Any:
    """The normal or t density, which needs no Bessel function; with weights, its gradient too."""
    none = np.empty(0)
    kind = Radial(law, len(none), len(none))
    return weighted_density(z, c, nu, kind, none, 0.0, day_weights, len(day_weights))


@Operation
@kernel
def regime_density(z: Matrix, c: Correlations, nu: Vector, law: int) -> Vector:
    """The log density of each day, as under `DCC`. Its gradient may weigh the days unequally."""
    return _density(z, c, nu, law, np.empty(0))[0]


@regime_density.gradient
@kernel
def _pull_regime_density(
    z: Matrix, c: Correlations, nu: Vector, law: int, terms: Vector, terms_bar: Vector
) -> tuple[Matrix, Correlations, Vector]:
    return _density(z, c, nu, law, terms_bar)[1:]


@kernel
def draw_regimes(predicted: Floats, transition: Floats, uniforms: Floats) -> Floats:
    """Turn uniform numbers, by path and day, into indicators by regime, path and day."""
    paths, horizon = uniforms.shape
    inside = np.zeros((len(predicted), paths, horizon))
    for path in range(paths):
        regime = -1
        for day in range(horizon):
            rest = uniforms[path, day]
            last = regime
            regime = 0
            while regime < len(predicted) - 1:
                rest -= predicted[regime] if last < 0 else transition[last, regime]
                if rest < 0:
                    break
                regime += 1
            inside[regime, path, day] = 1.0
    return inside


@kernel
def simulate(
    weights: Floats, first: Floats, scales: Floats, inside: Floats, shocks: Floats
) -> None:
    """Turn spherical shocks, by series, path and day, into standardised returns, in place.

    The weights, the first Q and the scales are by regime. `inside` is from `draw_regimes`.
    """
    (n, paths, horizon) = shocks.shape
    regimes = len(scales)
    size = matrix_size(len(shocks))
    each = aligned(regimes * size)
    q = aligned(size)
    lower = aligned(size)
    spherical = aligned(n * WIDTH)
    z = aligned(n * WIDTH)
    own = aligned(n * WIDTH)
    path = 0
    while path < paths:
        whole = path + WIDTH <= paths
        stride = horizon if whole else 0  # a path left over fills every lane
        for k in range(regimes):
            start_paths(n, first[k], each[k * size :])
        for today in range(path * horizon, (path + 1) * horizon):
            scale = spread(0.0)
            for k in range(regimes):  # each path takes the scale and the Q of its regime
                here = gather(inside, k * paths * horizon + today, stride)
                scale += here * scales[k]
                for i in range(n):
                    for at in range(cell(n, i, 0), cell(n, i, i + 1), WIDTH):
                        value = (1.0 - here) * load(q, at) + here * load(each, k * size + at)
                        store(q, at, value)
                        store(lower, at, value)
            factorise(n, n, lower, own)
            for i in range(n):
                store(spherical, i * WIDTH, gather(shocks, i * paths * horizon + today, stride))
            correlate(n, q, lower, spherical, z)
            for i in range(n):
                scatter(shocks, i * paths * horizon + today, stride, scale * load(z, i * WIDTH))
            for k in range(regimes):
                for i in range(n):
                    store(own, i * WIDTH, load(z, i * WIDTH) * scale / scales[k])
                step_paths(n, weights[k], own, each[k * size :])
        path += WIDTH if whole else 1
