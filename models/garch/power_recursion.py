"""The recursion of GARCH, GJR and APARCH, on h = s**delta."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row, summing_kernel
from .._numba.elementary import dot, exp, log
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector
from . import extra_terms as extra
from .extra_terms import ExtraTerms, TermsGradient

# A typical omega, as a share of the variance.
OMEGA_SHARE = 0.05


class PowerRecursion(NamedTuple):
    """``h[t] = omega + sum(rises * max(e, 0)**delta + falls * max(-e, 0)**delta + beta * h)``.

    The sums run over the lags. `below` and `above` are E[|z|**delta] over z < 0 and over z > 0.
    At a gap the two powers of e take their expectations; before the sample each is half of h.
    """

    omega: Vector
    rises: Matrix
    falls: Matrix
    beta: Matrix
    delta: Vector
    below: Vector
    above: Vector

    @property
    def _squared(self) -> bool:
        return isinstance(self.delta, float) and self.delta == 2

    def filter(self, residuals: Any, initial: Any, seen: Any) -> Any:
        return filter_power(self, residuals, initial, seen, self._squared)

    def extended(self, residuals: Any, initial: Any, terms: ExtraTerms, seen: Any) -> Any:
        return extend_power(self, residuals, initial, terms, seen, self._squared)

    def simulate(self, past: Any, initial: Any, seen: Any, effects: Floats, z: Floats) -> Floats:
        return simulate_power(self, past, initial, effects, z)

    def persistence(self) -> Floats:
        """The share of h that is expected to be left on the next day."""
        news = self.rises.sum(axis=-1) * self.above + self.falls.sum(axis=-1) * self.below
        return news + self.beta.sum(axis=-1)

    def long_run_variance(self) -> Floats:
        """The variance to which it returns; where there is none, one from which to simulate."""
        decay = 1 - self.persistence()
        return (self.omega / np.where(decay > 1e-9, decay, OMEGA_SHARE)) ** (2 / self.delta)


# The variance, the two powers of e, and h unless that is the variance.
Path = tuple[Matrix, Matrix, Matrix, Matrix]
# omega, rises, falls and beta of one row.
Weights = tuple[float, Floats, Floats, Floats]


@inlined
def _weights(c: PowerRecursion, k: int) -> Weights:
    return row(c.omega, k), row(c.rises, k), row(c.falls, k), row(c.beta, k)


@inlined
def _step(
    weights: Weights, p: int, q: int, rise: Floats, fall: Floats, h: Floats, first: float, t: int
) -> float:
    total, rises, falls, beta = weights
    for i in range(p):
        if t > i:
            total += rises[i] * rise[t - 1 - i] + falls[i] * fall[t - 1 - i]
        else:
            total += (rises[i] + falls[i]) * first / 2
    for j in range(q):
        total += beta[j] * (h[t - 1 - j] if t > j else first)
    return total


@inlined
def _filter(
    c: PowerRecursion, k: int, p: int, q: int, seen: Floats, path: Any, first: float
) -> None:
    weights, below, above, (rise, fall, h) = _weights(c, k), row(c.below, k), row(c.above, k), path
    for t in range(len(seen) + 1):
        h[t] = _step(weights, p, q, rise, fall, h, first, t)
        if t < len(seen) and not seen[t]:
            rise[t], fall[t] = above * h[t], below * h[t]


@inlined
def _filter_first_order(c: PowerRecursion, k: int, seen: Floats, path: Any, first: float) -> None:
    """The same for one lag of each. Each day waits for the last, so h is kept in a register."""
    (omega, rises, falls, betas), (rise, fall, h) = _weights(c, k), path
    up, down, beta, below, above = rises[0], falls[0], betas[0], row(c.below, k), row(c.above, k)
    h[0] = today = omega + (up + down) * first / 2 + beta * first
    later = h[1:]
    for t in range(len(seen)):
        news = omega + up * rise[t] + down * fall[t]
        if not seen[t]:
            rise[t], fall[t] = above * today, below * today
            news = omega + up * rise[t] + down * fall[t]
        later[t] = today = news + beta * today


@Operation
@kernel
def filter_power(
    c: PowerRecursion, residuals: Matrix, initial: Vector, seen: Matrix, squared: int
) -> Path:
    """Run the recursion from the variance `initial`."""
    rows, days = max(len(c.omega), len(residuals)), residuals.shape[1]
    variances, powers = np.empty((rows, days + 1)), np.empty((rows, 0 if squared else days + 1))
    rises, falls, p, q = np.empty((rows, days)), np.empty((rows, days)), *_orders(c)
    for k in range(rows):
        e, delta, rise, fall = row(residuals, k), row(c.delta, k), rises[k], falls[k]
        h, variance, first = (variances if squared else powers)[k], variances[k], row(initial, k)
        if squared:
            for t in range(days):
                rise[t] = e[t] * e[t]
        else:
            first **= delta / 2
            for t in range(days):
                rise[t] = exp(delta * log(abs(e[t]))) if e[t] else 0.0
        for t in range(days):
            fall[t] = rise[t] if e[t] < 0 else 0.0
            rise[t] -= fall[t]
        if p == 1 and q == 1:
            _filter_first_order(c, k, row(seen, k), (rise, fall, h), first)
        else:
            _filter(c, k, p, q, row(seen, k), (rise, fall, h), first)
        for t in range(0 if squared else days + 1):
            variance[t] = exp(2 / delta * log(h[t]))
    return variances, rises, falls, powers


@inlined
def _orders(c: PowerRecursion) -> tuple[int, int]:
    return c.rises.shape[1], c.beta.shape[1]


@inlined
def _simulate_first_order(
    weights: Weights, start: float, effects: Floats, z: Floats, residuals: Floats
) -> None:
    """Simulate a variance with one lag of each, in a register, from its first value `start`."""
    omega, up, down, beta = weights[0], weights[1][0], weights[2][0], weights[3][0]
    for path in range(len(z)):
        today = start
        for day in range(z.shape[1]):
            x, today = z[path, day], today + effects[day]
            residuals[path, day] = x * math.sqrt(today)
            today = omega + today * (beta + x * x * (up + (down - up) * (x < 0)))


@Operation
@kernel
def simulate_power(
    c: PowerRecursion, past: Path, initial: Vector, effects: Vector, z: Matrix
) -> Matrix:
    """Carry the recursion on along each row of z, and give the residuals."""
    days, delta, squared, (p, q) = past[1].shape[1], c.delta[0], not past[3].size, _orders(c)
    (rise, fall, h), residuals = np.empty((3, days + z.shape[1])), np.empty(z.shape)
    weights, first = _weights(c, 0), initial[0] ** (delta / 2)
    for t in range(max(days - max(p, q), 0), days):
        rise[t], fall[t], h[t] = past[1][0, t], past[2][0, t], past[0 if squared else 3][0, t]
    if squared and p == 1 and q == 1:
        start = _step(weights, 1, 1, rise, fall, h, first, days)
        _simulate_first_order(weights, start, effects, z, residuals)
        return residuals
    for path in range(len(z)):
        for day in range(z.shape[1]):
            t, x = days + day, z[path, day]
            h[t] = _step(weights, p, q, rise, fall, h, first, t) + effects[day]
            residuals[path, day] = x * (math.sqrt(h[t]) if squared else h[t] ** (1 / delta))
            news = h[t] * (x * x if squared else abs(x) ** delta)
            fall[t] = news * (x < 0)
            rise[t] = news - fall[t]
    return residuals


@inlined
def _sweep_back(c: PowerRecursion, k: int, p: int, q: int, seen: Floats, h_bar: Floats) -> None:
    """Add to the gradient of each h what reaches it through later days. `h_bar` is padded."""
    (_, rises, falls, beta), below, above = _weights(c, k), row(c.below, k), row(c.above, k)
    for t in range(len(seen) - 1, -1, -1):
        total = h_bar[t]
        if not seen[t]:
            for i in range(p):
                total += (rises[i] * above + falls[i] * below) * h_bar[t + 1 + i]
        for j in range(q):
            total += beta[j] * h_bar[t + 1 + j]
        h_bar[t] = total


@inlined
def _sweep_back_first_order(c: PowerRecursion, k: int, seen: Floats, h_bar: Floats) -> None:
    """The same for one lag of each."""
    (_, rises, falls, betas), total = _weights(c, k), 0.0
    beta, in_gap = betas[0], betas[0] + rises[0] * row(c.above, k) + falls[0] * row(c.below, k)
    for t in range(len(seen) - 1, -1, -1):
        h_bar[t] = total = h_bar[t] + (beta if seen[t] else in_gap) * total


@inlined
def _lag_gradients(
    weights: Floats, lagged: Floats, before: float, h_bar: Floats, out: Floats
) -> float:
    """Add the weights' gradient to `out`, and give that in the value `before` the sample."""
    before_bar, early = 0.0, 0.0
    for i in range(len(weights)):
        early += h_bar[i]
        out[i] += dot(lagged, h_bar[i + 1 :]) + early * before
        before_bar += early * weights[i]
    return before_bar


@filter_power.gradient
@summing_kernel
def filter_power_gradient(
    c: PowerRecursion,
    residuals: Matrix,
    initial: Vector,
    seen: Matrix,
    squared: int,
    path: Path,
    variances_bar: Matrix,
) -> tuple[PowerRecursion, Matrix, Vector]:
    """The gradients in the coefficients, the residuals and the initial variance."""
    zeros, days, (p, q) = np.zeros_like, residuals.shape[1], _orders(c)
    lags = zeros(c.rises), zeros(c.falls), zeros(c.beta)
    bar = PowerRecursion(zeros(c.omega), *lags, zeros(c.delta), zeros(c.below), zeros(c.above))
    residuals_bar, initial_bar = zeros(residuals), zeros(initial)
    for k in range(len(variances_bar)):
        e, e_bar, present = row(residuals, k), row(residuals_bar, k), row(seen, k)
        variance, rise, fall, variance_bar = path[0][k], path[1][k], path[2][k], variances_bar[k]
        h, delta, start = variance if squared else path[3][k], row(c.delta, k), row(initial, k)
        first, delta_bar, omega_bar = start if squared else start ** (delta / 2), 0.0, 0.0
        h_bar = np.zeros(days + max(p, q))
        if squared:
            for t in range(days):
                h_bar[t] = variance_bar[t]
        else:
            for t in range(days):
                h_bar[t] = variance_bar[t] * 2 / delta * variance[t] / h[t]
                delta_bar -= h_bar[t] * h[t] * log(h[t]) / delta
        if p == 1 and q == 1:
            _sweep_back_first_order(c, k, present, h_bar)
        else:
            _sweep_back(c, k, p, q, present, h_bar)

        _, rises, falls, beta = _weights(c, k)
        first_bar = _lag_gradients(beta, h[:days], first, h_bar, row(bar.beta, k))
        first_bar += _lag_gradients(rises, rise, first / 2, h_bar, row(bar.rises, k)) / 2
        first_bar += _lag_gradients(falls, fall, first / 2, h_bar, row(bar.falls, k)) / 2
        for i in range(p):
            later, up, down, in_gaps = h_bar[1 + i :], rises[i], falls[i], 0.0
            if squared:
                for t in range(days):
                    e_bar[t] += 2 * later[t] * (down if e[t] < 0 else up) * e[t]
            else:
                for t in range(days):
                    news_bar = later[t] * (up * rise[t] + down * fall[t]) * present[t]
                    e_bar[t] += delta * news_bar / e[t] if e[t] else 0.0
                    delta_bar += news_bar * log(abs(e[t]))
            for t in range(days):
                in_gaps += later[t] * h[t] * (1 - present[t])
            bar.above[k % len(bar.above)] += up * in_gaps
            bar.below[k % len(bar.below)] += down * in_gaps
        for t in range(days):
            omega_bar += h_bar[t]
        bar.omega[k % len(bar.omega)] += omega_bar
        bar.delta[k % len(bar.delta)] += delta_bar + first_bar * first * math.log(start) / 2
        initial_bar[k % len(initial)] += first_bar * first * delta / (2 * start)
    return bar, residuals_bar, initial_bar


_plain_gradient = filter_power_gradient.compiled


@Operation
@kernel
def extend_power(
    c: PowerRecursion, gross: Matrix, initial: Vector, terms: ExtraTerms, seen: Matrix, squared: int
) -> tuple[Matrix, Path, Matrix]:
    """Run the recursion with the extra terms, from residuals that still hold their premia."""
    rows, days, (p, q) = max(len(c.omega), len(gross)), gross.shape[1], _orders(c)
    net, rises, falls = np.empty((rows, days)), np.empty((rows, days)), np.empty((rows, days))
    variances, premia = np.empty((rows, days + 1)), np.empty((rows, days + 1))
    powers = np.empty((rows, 0 if squared else days + 1))
    for k in range(rows):
        weights, mean, delta = _weights(c, k), extra.in_mean(terms, k), row(c.delta, k)
        own, present, effects = row(gross, k), row(seen, k), extra.effects(terms, k, days)
        h, first = (variances if squared else powers)[k], row(initial, k) ** (delta / 2)
        rise, fall, premium = rises[k], falls[k], premia[k]
        for t in range(days + 1):
            h[t] = _step(weights, p, q, rise, fall, h, first, t) + effects[t]
            if not squared:
                variances[k, t] = h[t] ** (2 / delta)
            premium[t] = extra.premium(mean, present, premium, variances[k, t], t)
            if t < days and present[t]:
                e = net[k, t] = own[t] - premium[t]
                news = e * e if squared else abs(e) ** delta
                rise[t], fall[t] = news * (e >= 0), news * (e < 0)
            elif t < days:
                net[k, t], rise[t], fall[t] = 0.0, row(c.above, k) * h[t], row(c.below, k) * h[t]
    return net, (variances, rises, falls, powers), premia


@extend_power.gradient
@kernel
def extend_power_gradient(
    c: PowerRecursion,
    gross: Matrix,
    initial: Vector,
    terms: ExtraTerms,
    seen: Matrix,
    squared: int,
    result: tuple[Matrix, Path, Matrix],
    net_bar: Matrix,
    variances_bar: Matrix,
) -> tuple[PowerRecursion, Matrix, Vector, TermsGradient]:
    """Add to each variance's gradient what reaches it through the mean. The rest is as if plain."""
    (net, path, premia), days, (p, q) = result, gross.shape[1], _orders(c)
    residuals_bar, whole_bar = np.zeros_like(gross), variances_bar.copy()
    premia_bar, powers_bar = np.empty_like(net), np.zeros((len(net), days + max(p, q)))
    for k in range(len(net)):
        (_, rises, falls, beta), mean = _weights(c, k), extra.in_mean(terms, k)
        below, above, delta = row(c.below, k), row(c.above, k), row(c.delta, k)
        variance, h, present = path[0][k], (path[0] if squared else path[3])[k], row(seen, k)
        gross_bar, premium_bar, h_bar = row(residuals_bar, k), premia_bar[k], powers_bar[k]
        for t in range(days - 1, -1, -1):
            rise_bar, fall_bar, total, e_bar = 0.0, 0.0, 0.0, net_bar[k, t]
            for i in range(p):
                rise_bar += rises[i] * h_bar[t + 1 + i]
                fall_bar += falls[i] * h_bar[t + 1 + i]
            for j in range(q):
                total += beta[j] * h_bar[t + 1 + j]
            if not present[t]:
                total += rise_bar * above + fall_bar * below
            elif net[k, t]:
                e_bar += (rise_bar * path[1][k, t] + fall_bar * path[2][k, t]) * (delta / net[k, t])
            gross_bar[t] += present[t] * e_bar
            whole_bar[k, t] += extra.pull_premium(mean, present, premium_bar, e_bar, variance[t], t)
            h_bar[t] = total + whole_bar[k, t] * (2 * variance[t] / (delta * h[t]))
    bar, _, initial_bar = _plain_gradient(c, net, initial, seen, squared, path, whole_bar)
    terms_bar = extra.terms_gradient(terms, seen, path[0], premia, premia_bar, powers_bar)
    return bar, residuals_bar, initial_bar, terms_bar
