"""Paths of a Markov-switching model, from random regimes or from a copula's uniforms."""

import math

import numpy as np

from .._numba.compiled import inlined, kernel
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector
from .hamilton import Regimes, next_variance

# A table of tails has rows for log P(Z > z) and its slope, at these values of log(1 + z).
_NODES = 513
_REACH = 16.0
GRID = _REACH * np.linspace(0, 1, _NODES) ** 2
_MOST_STEPS = 100
_SMALLEST = 1e-16


@inlined
def _tail(tails: Floats, z: float) -> tuple[float, float]:
    """P(Z > z) and the density, at z ≥ 0, by cubic interpolation."""
    s = min(math.log(1 + z), _REACH)
    i = min(int(math.sqrt(s / _REACH) * (_NODES - 1)), _NODES - 2)
    width = GRID[i + 1] - GRID[i]
    u = (s - GRID[i]) / width
    rise = tails[0, i + 1] - tails[0, i]
    a = width * tails[1, i]
    end = width * tails[1, i + 1]
    b = 3 * rise - 2 * a - end
    c = a + end - 2 * rise
    tail = math.exp(tails[0, i] + u * (a + u * (b + u * c)))
    return tail, -tail * (a + u * (2 * b + 3 * u * c)) / (width * (1 + z))


@inlined
def _quantile(
    p: float, shares: Floats, m: Floats, s: Floats, tails: Floats, joint: Floats
) -> float:
    """A quantile of the mixture, by Newton's method. Fills each regime's share of its density."""
    side, p = (1.0, p) if p < 0.5 else (-1.0, 1 - p)  # the upper half is the mirror's lower one
    p = max(p, _SMALLEST)
    centre = 0.0
    spread = 0.0
    for k in range(len(m)):
        centre += shares[k] * side * m[k]
        spread += shares[k] * s[k]
    x = centre + 0.55 * spread * math.log(p / (1 - p))
    lower = -math.inf
    upper = math.inf
    reach = spread
    for _ in range(_MOST_STEPS):
        below = 0.0
        density = 0.0
        for k in range(len(m)):
            z = (x - side * m[k]) / s[k]
            tail, height = _tail(tails, abs(z))
            joint[k] = shares[k] * height / s[k]
            below += shares[k] * (tail if z < 0 else 1 - tail)
            density += joint[k]
        step = math.log(p / below) * below / density
        if abs(step) < 1e-6 * spread:
            return side * (x + step)
        lower, upper = (x, upper) if below < p else (lower, x)
        reach = 2 * reach if upper - lower == math.inf else (upper - lower) / 2
        x += step if abs(step) < 1.5 * reach else reach if below < p else -reach
    return side * x


@Operation
@kernel
def simulate(
    c: Regimes,
    exog: Matrix,
    start: int,
    state: Matrix,
    before: Vector,
    uniforms: Matrix,
    tails: Matrix,
    errors: Matrix,
) -> Matrix:
    """Give returns by path and day, from day `start` on.

    `state` holds that day's regime probabilities and variances, and `before` its lags, the latest
    first. Without `tails`, the uniforms pick the regimes, which scale the `errors`.
    With them, each return is that quantile of its law given the path so far.
    """
    regimes = len(c.mu)
    lags = len(before)
    past = before.copy()
    out = np.empty(uniforms.shape)
    shares = np.empty(regimes)
    joint = np.empty(regimes)
    m = np.empty(regimes)
    h = np.empty(regimes)
    s = np.empty(regimes)
    for path in range(len(out)):
        for k in range(regimes):
            shares[k], h[k] = state[0, k], state[1, k]
        for i in range(lags):
            past[i] = before[i]
        for day in range(out.shape[1]):
            shift = 0.0
            u = uniforms[path, day]
            for j in range(len(c.coef)):
                shift += exog[start + day, j] * c.coef[j]
            for k in range(regimes):
                m[k], s[k], joint[k] = c.mu[k] + shift, math.sqrt(h[k]), 0.0
                for i in range(lags):
                    m[k] += c.ar[k, i] * past[i]
            if len(tails):
                r = _quantile(u, shares, m, s, tails, joint)
            else:
                chosen = 0
                for k in range(regimes - 1):
                    u -= shares[k]
                    chosen += u >= 0
                r = m[chosen] + s[chosen] * errors[path, day]
                joint[chosen] = 1.0
            out[path, day] = r
            total = 0.0
            for k in range(regimes):
                total += joint[k]
            for j in range(regimes):
                share = 0.0
                for k in range(regimes):
                    share += joint[k] * c.transition[k, j]
                shares[j] = share / total if total > 0 else shares[j]
                if len(c.alpha):
                    h[j] = next_variance(c, j, (r - m[j]) ** 2, h[j])
            for i in range(lags - 1, -1, -1):
                past[i] = past[i - 1] if i else r
    return out
