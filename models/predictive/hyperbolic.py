"""Kernels for one return that is ``origin + W * drift + sqrt(W) * scale * N(0, 1)``.

W is generalised inverse Gaussian, as `Mixing` defines it. Its density falls so fast in log W that
the trapezoid rule excels, so the return is taken as a mixture of normals, one for each node.
"""

import math

import numpy as np

from .._numba import normal
from .._numba.compiled import kernel, summing_kernel
from .._numba.elementary import exp
from ..arrays import Floats

_FEWEST_NODES = 64
_MOST_NODES = 256
_STEP = 0.3  # in log W
_FALL = 40.0  # the nodes reach to where the log of W's density has fallen by at least this much


@summing_kernel
def nodes(order: float, chi: float, psi: float) -> tuple[Floats, Floats]:
    """Values of W, and their probabilities."""
    root = math.sqrt(order**2 + chi * psi)
    mode = (root + order) / psi if order > 0 else chi / (root - order)
    # At t from the mode, the log density is lower by inner (e^-t - 1 + t) + outer (e^t - 1 - t).
    inner = chi / (2 * mode)
    outer = psi * mode / 2
    below = min(math.acosh(1 + _FALL / inner), 1 + _FALL / outer)
    above = min(math.acosh(1 + _FALL / outer), 1 + _FALL / inner)
    count = min(max(int((below + above) / _STEP), _FEWEST_NODES), _MOST_NODES)
    step = (below + above) / count
    w = np.empty(count)
    mass = np.empty(count)
    total = 0.0
    for k in range(count):
        t = (k + 0.5) * step - below
        ratio = exp(t)
        w[k] = mode * ratio
        mass[k] = exp(order * t + inner * (1 - 1 / ratio) + outer * (1 - ratio))
        total += mass[k]
    for k in range(count):
        mass[k] /= total
    return w, mass


@summing_kernel
def _lower_tail(
    w: Floats, mass: Floats, drift: float, scale: float, x: float
) -> tuple[float, float, float]:
    """The cdf, the density and the partial mean at x, where the origin is zero."""
    share = density = 1e-290
    moment = 0.0
    for k in range(len(w)):
        deviation = scale * math.sqrt(w[k])
        precision = 1 / deviation
        z = min(max((x - w[k] * drift) * precision, -30.0), 30.0)  # denormals are slow
        below = mass[k] * normal.cdf(z)
        height = mass[k] * normal.DENSITY_AT_ZERO * exp(-0.5 * z * z)
        share += below
        density += height * precision
        moment += below * w[k] * drift - height * deviation
    return share, density, moment


@kernel
def lower_tails(
    order: Floats, chi: Floats, psi: Floats, drift: Floats, scale: Floats, x: Floats
) -> Floats:
    """Two rows, the cdf and the partial mean, where the origin is zero."""
    out = np.empty((2, len(x)))
    for i in range(len(x)):
        w, mass = nodes(order[i], chi[i], psi[i])
        out[0, i], _, out[1, i] = _lower_tail(w, mass, drift[i], scale[i], x[i])
    return out


@kernel
def quantiles(
    order: Floats, chi: Floats, psi: Floats, drift: Floats, scale: Floats, p: Floats
) -> Floats:
    """Quantiles where the origin is zero, by Newton's method on the log of the nearer tail."""
    out = np.empty(len(p))
    last = 0
    for i in range(len(p)):
        # The draws of a Laplace law often differ in their scale alone.
        change = abs(order[i] - order[last]) + abs(chi[i] - chi[last]) + abs(psi[i] - psi[last])
        if i > 0 and change < 1e-12 and p[i] == p[last] and drift[i] == drift[last] == 0:
            out[i] = out[last] * scale[i] / scale[last]
            continue
        last = i
        w, mass = nodes(order[i], chi[i], psi[i])
        side = 1.0 if p[i] <= 0.5 else -1.0
        level = min(p[i], 1 - p[i])
        score = normal.quantile(level) * scale[i]
        # The nodes' own quantiles bracket the root. The margin is for the rough normal quantile.
        x = 0.0
        lowest = math.inf
        highest = -math.inf
        for k in range(len(w)):
            own = side * drift[i] * w[k] + score * math.sqrt(w[k])
            x += mass[k] * own
            lowest = min(lowest, own - 0.01 * scale[i])
            highest = max(highest, own + 0.01 * scale[i])
        for _ in range(100):
            share, density, _ = _lower_tail(w, mass, side * drift[i], scale[i], x)
            excess = math.log(share / level)
            if excess < 0:
                lowest = x
            else:
                highest = x
            x -= excess * share / density
            if not abs(excess) > 1e-6:
                break
            if not lowest < x < highest:
                x = (lowest + highest) / 2
        out[i] = side * x
    return out
