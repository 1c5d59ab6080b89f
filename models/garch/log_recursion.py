"""The recursion of EGARCH and FIEGARCH, on h = log s²."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row, summing_kernel
from .._numba.elementary import dot, exp
from .._numba.lanes import aligned, inner
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector
from . import extra_terms as extra
from .extra_terms import ExtraTerms, TermsGradient
from .long_memory import BLOCK, between_zeros, correlate, pass_on

# E[exp(c * |z|)] is infinite under t errors, so a simulated z moves the variance up to here only.
SHOCK_CAP = 20.0
# The news of a shock is linear in z and the variance exponential in that, so one wild return could
# do anything. It may divide the variance by this at most, or multiply it by this plus z².
_MOST_FACTOR = 10.0
_MOST_NEWS = math.log(_MOST_FACTOR)


class LogRecursion(NamedTuple):
    """``h[t] = omega + sum(memory[k] * news[t - k]) + sum(beta * h)``, over the lags.

    ``news[t] = sum(alpha * (|z| - mean_size) + gamma * z)``, over the days before t, where
    `mean_size` is E|z|. Each term is kept between -log(10) and log(10 + z²). Before the sample
    and at a gap there is no news.
    """

    omega: Vector
    alpha: Matrix
    gamma: Matrix
    beta: Matrix
    memory: Matrix
    mean_size: Vector

    def filter(self, residuals: Any, initial: Any, seen: Any) -> Any:
        return filter_log(self, residuals, initial, seen)

    def extended(self, residuals: Any, initial: Any, terms: ExtraTerms, seen: Any) -> Any:
        return extend_log(self, residuals, initial, terms, seen)

    def simulate(self, past: Any, initial: Any, seen: Any, effects: Floats, z: Floats) -> Floats:
        return simulate_log(self, past, initial, seen, effects, z)

    def persistence(self) -> Floats:
        """The share of h that is left on the next day."""
        return self.beta.sum(axis=-1) + 0 * self.omega

    def long_run_variance(self) -> Floats:
        """The variance at the mean of h; where there is none, one from which to simulate."""
        decay = 1 - self.persistence()
        return np.exp(np.clip(self.omega / np.where(decay > 1e-9, decay, np.inf), -700, 700))


Path = tuple[Matrix, Matrix, Matrix, Matrix]  # the variance, z, the news and h


@inlined
def _weights(c: LogRecursion, k: int) -> Any:
    """The coefficients of one row. The memory is reversed, so that its sum over days vectorises."""
    lags = row(c.alpha, k), row(c.gamma, k), row(c.beta, k), row(c.memory, k)[::-1].copy()
    return row(c.omega, k), row(c.mean_size, k), *lags


@inlined
def _news(alpha: float, gamma: float, mean_size: float, z: float) -> tuple[float, bool]:
    """The news of one shock, and whether it is within its bounds."""
    news = alpha * (abs(z) - mean_size) + gamma * z
    bounded = news
    if abs(news) > _MOST_NEWS:  # seldom, so that ordinary days take no logarithm
        bounded = min(max(news, -_MOST_NEWS), math.log(_MOST_FACTOR + z * z))
    return bounded, bounded == news


@inlined
def _step(weights: Any, p: int, q: int, seen: Floats, path: Any, first: float, t: int) -> float:
    (total, mean_size, alpha, gamma, beta, memory), (z, news, h), latest = weights, path, 0.0
    for i in range(min(p, t)):
        day = t - 1 - i
        if day >= len(seen) or seen[day]:
            latest += _news(alpha[i], gamma[i], mean_size, z[day])[0]
    news[t] = latest
    older = min(len(memory) - 1, t)
    if older:
        total += _window_dot(memory, len(memory) - 1 - older, news, t - older, older)
    for j in range(q):
        total += beta[j] * (h[t - 1 - j] if t > j else first)
    return total + memory[len(memory) - 1] * latest


@summing_kernel
def _window_dot(a: Floats, a_at: int, b: Floats, b_at: int, length: int) -> float:
    return dot(a[a_at : a_at + length], b[b_at:])


@inlined
def _filter(weights: Any, p: int, q: int, seen: Floats, e: Floats, path: Any, first: float) -> None:
    z, _, h = path
    for t in range(len(seen) + 1):
        h[t] = _step(weights, p, q, seen, path, first, t)
        if t < len(seen):
            z[t] = e[t] * math.exp(-0.5 * h[t])


@inlined
def _first_order(c: LogRecursion, k: int) -> Any:
    """The coefficients of a row with one lag of each kind, and a block of room for its sums."""
    lags, memory = (row(c.alpha, k)[0], row(c.gamma, k)[0], row(c.beta, k)[0]), row(c.memory, k)
    long = memory[0], len(memory) - 1, between_zeros(memory, 1), aligned(BLOCK)
    return row(c.omega, k), row(c.mean_size, k), *lags, *long


@inner()
def _filter_first_order(weights: Any, seen: Floats, e: Floats, path: Any, first: float) -> None:
    """`_filter` for one lag of each kind, with what each day waits for kept in registers."""
    (omega, mean_size, alpha, gamma, beta, now, lags, memory, sums), (z, news, h) = weights, path
    today, latest = first, 0.0
    for start in range(0, len(h), BLOCK):
        correlate(news, start - 1, -1, min(start, lags), memory, BLOCK + 1, sums)
        for t in range(start, min(start + BLOCK, len(h))):
            h[t] = today = omega + sums[t - start] + beta * today + now * latest
            news[t] = latest
            if lags:
                pass_on(latest, t - start, memory, sums)
            if t < len(seen):
                z[t] = shock = e[t] * math.exp(-0.5 * today)
                latest = _news(alpha, gamma, mean_size, shock)[0] if seen[t] else 0.0


@Operation
@kernel
def filter_log(c: LogRecursion, residuals: Matrix, initial: Vector, seen: Matrix) -> Path:
    """Run the recursion from the variance `initial`."""
    shape = max(len(c.omega), len(residuals)), residuals.shape[1] + 1
    variances, z, news, logs = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    p, q = c.alpha.shape[1], c.beta.shape[1]
    for k in range(shape[0]):
        e, first = row(residuals, k), math.log(row(initial, k))
        variance, h = variances[k], logs[k]
        if p == 1 and q == 1:
            _filter_first_order(_first_order(c, k), row(seen, k), e, (z[k], news[k], h), first)
        else:
            _filter(_weights(c, k), p, q, row(seen, k), e, (z[k], news[k], h), first)
        for t in range(shape[1]):
            variance[t] = exp(h[t])
    return variances, z, news, logs


@Operation
@kernel
def simulate_log(
    c: LogRecursion, past: Path, initial: Vector, seen: Matrix, effects: Vector, z: Matrix
) -> Matrix:
    """Carry the recursion on along each row of z, and give the residuals."""
    days, p, q, first = seen.shape[1], c.alpha.shape[1], c.beta.shape[1], math.log(initial[0])
    (capped, news, h), residuals = np.empty((3, days + z.shape[1])), np.empty(z.shape)
    weights, present = _weights(c, 0), seen[0]
    for t in range(days):
        capped[t], news[t], h[t] = past[1][0, t], past[2][0, t], past[3][0, t]
    for path in range(len(z)):
        for day in range(z.shape[1]):
            t = days + day
            h[t] = _step(weights, p, q, present, (capped, news, h), first, t) + effects[day]
            capped[t] = min(max(z[path, day], -SHOCK_CAP), SHOCK_CAP)
            residuals[path, day] = z[path, day] * math.exp(0.5 * h[t])
    return residuals


@inlined
def _pull_news(
    alpha: Floats, gamma: Floats, mean_size: float, p: int, z: float, news_bar: Floats, t: int
) -> float:
    """The gradient in the z of day t, from those in the news of the days after."""
    slope, sign = 0.0, np.sign(z)
    for i in range(p):
        news, free = _news(alpha[i], gamma[i], mean_size, z)
        if free:
            slope += (alpha[i] * sign + gamma[i]) * news_bar[t + 1 + i]
        elif news > 0:
            slope += 2 * z / (_MOST_FACTOR + z**2) * news_bar[t + 1 + i]
    return slope


@inlined
def _step_back(
    beta: Floats, memory: Floats, q: int, h_bar: Floats, news_bar: Floats, by_z: float, t: int
) -> None:
    """Complete the gradients in the h and the news of day t. `by_z` reaches h through z."""
    total, days = h_bar[t], len(h_bar) - q
    for j in range(q):
        total += beta[j] * h_bar[t + 1 + j]
    h_bar[t] = total = total + by_z
    news_bar[t] = memory[0] * total
    if len(memory) > 1:
        news_bar[t] += _window_dot(memory, 1, h_bar, t + 1, min(len(memory), days - t) - 1)


@inlined
def _sweep_back(c: LogRecursion, k: int, p: int, q: int, z: Floats, bars: Any) -> None:
    """Add to the gradient of each h what reaches it through later days. Two bars are padded."""
    alpha, gamma, beta, memory = row(c.alpha, k), row(c.gamma, k), row(c.beta, k), row(c.memory, k)
    (h_bar, news_bar, z_bar), mean_size = bars, row(c.mean_size, k)
    for t in range(len(z_bar) - 1, -1, -1):
        z_bar[t] = slope = _pull_news(alpha, gamma, mean_size, p, z[t], news_bar, t)
        _step_back(beta, memory, q, h_bar, news_bar, -0.5 * z[t] * slope, t)


@inner()
def _sweep_back_first_order(weights: Any, z: Floats, bars: Any) -> None:
    """The same for one lag of each kind. Its blocks run backwards from the last day."""
    _, mean_size, alpha, gamma, beta, now, lags, memory, sums = weights
    (h_bar, news_bar, z_bar), total, pull = bars, 0.0, 0.0
    for end in range(len(z), 0, -BLOCK):
        correlate(h_bar, end, 1, min(len(z) - end, lags), memory, BLOCK + 1, sums)
        for t in range(end - 1, max(end - BLOCK, 0) - 1, -1):
            news, free = _news(alpha, gamma, mean_size, z[t])
            slope = alpha * ((z[t] > 0) - (z[t] < 0)) + gamma
            if not free:
                slope = 2 * z[t] / (_MOST_FACTOR + z[t] ** 2) if news > 0 else 0.0
            z_bar[t] = slope * pull
            h_bar[t] = total = h_bar[t] + beta * total - 0.5 * z[t] * slope * pull
            news_bar[t] = pull = sums[end - 1 - t] + now * total
            if lags:
                pass_on(total, end - 1 - t, memory, sums)


@filter_log.gradient
@summing_kernel
def filter_log_gradient(
    c: LogRecursion,
    residuals: Matrix,
    initial: Vector,
    seen: Matrix,
    path: Path,
    variances_bar: Matrix,
) -> tuple[LogRecursion, Matrix, Vector]:
    """The gradients in the coefficients, the residuals and the initial variance."""
    zeros, days, p, q = np.zeros_like, residuals.shape[1], c.alpha.shape[1], c.beta.shape[1]
    lags = zeros(c.alpha), zeros(c.gamma), zeros(c.beta), zeros(c.memory)
    bar = LogRecursion(zeros(c.omega), *lags, zeros(c.mean_size))
    residuals_bar, initial_bar = zeros(residuals), zeros(initial)
    for k in range(len(variances_bar)):
        variance, z, news, h = path[0][k], path[1][k][:days], path[2][k], path[3][k][:days]
        e_bar, present, variance_bar = row(residuals_bar, k), row(seen, k), variances_bar[k]
        h_bar, news_bar, z_bar = np.zeros(days + q), np.zeros(days + p), np.empty(days)
        for t in range(days):
            h_bar[t] = variance_bar[t] * variance[t]
        if p == 1 and q == 1:
            _sweep_back_first_order(_first_order(c, k), z, (h_bar, news_bar, z_bar))
        else:
            _sweep_back(c, k, p, q, z, (h_bar, news_bar, z_bar))

        omega_bar, early, start = 0.0, 0.0, row(initial, k)
        for t in range(days):
            e_bar[t] += z_bar[t] / math.sqrt(variance[t])
            omega_bar += h_bar[t]
        bar.omega[k % len(bar.omega)] += omega_bar
        for i in range(p):
            later, size = news_bar[1 + i :].copy(), 0.0
            alpha, gamma, mean_size = row(c.alpha, k)[i], row(c.gamma, k)[i], row(c.mean_size, k)
            for t in range(days):
                if not _news(alpha, gamma, mean_size, z[t])[1]:
                    later[t] = 0.0
            for t in range(days):
                size += later[t] * abs(z[t])
            total = dot(present, later)
            row(bar.alpha, k)[i] += size - mean_size * total
            row(bar.gamma, k)[i] += dot(z, later)
            bar.mean_size[k % len(bar.mean_size)] -= alpha * total
        for j in range(q):
            early += h_bar[j]
            row(bar.beta, k)[j] += dot(h, h_bar[1 + j :]) + early * math.log(start)
            initial_bar[k % len(initial)] += early * row(c.beta, k)[j] / start
        memory_bar, padded, sums = row(bar.memory, k), between_zeros(h_bar, 0), np.empty(BLOCK)
        for lag in range(0, min(len(memory_bar), days), BLOCK):
            correlate(news, 0, 1, days - lag, padded, BLOCK + lag, sums)
            for j in range(min(BLOCK, len(memory_bar) - lag)):
                memory_bar[lag + j] += sums[j]
    return bar, residuals_bar, initial_bar


_plain_gradient = filter_log_gradient.compiled


@Operation
@kernel
def extend_log(
    c: LogRecursion, residuals: Matrix, initial: Vector, terms: ExtraTerms, seen: Matrix
) -> tuple[Matrix, Path, Matrix]:
    """Run the recursion with the extra terms, from residuals that still hold their premia."""
    rows, days = max(len(c.omega), len(residuals)), residuals.shape[1]
    shape, p, q = (rows, days + 1), c.alpha.shape[1], c.beta.shape[1]
    path = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    net, premia = np.empty((rows, days)), np.empty(shape)
    for k in range(rows):
        weights, mean, first = _weights(c, k), extra.in_mean(terms, k), math.log(row(initial, k))
        gross, present, effects = row(residuals, k), row(seen, k), extra.effects(terms, k, days)
        variance, z, news, h, premium = path[0][k], path[1][k], path[2][k], path[3][k], premia[k]
        for t in range(days + 1):
            h[t] = _step(weights, p, q, present, (z, news, h), first, t) + effects[t]
            precision = math.exp(-0.5 * h[t])
            variance[t] = 1 / precision**2
            premium[t] = extra.premium(mean, present, premium, variance[t], t)
            if t < days:
                net[k, t] = gross[t] - premium[t] if present[t] else 0.0
                z[t] = net[k, t] * precision
    return net, path, premia


@extend_log.gradient
@kernel
def extend_log_gradient(
    c: LogRecursion,
    residuals: Matrix,
    initial: Vector,
    terms: ExtraTerms,
    seen: Matrix,
    result: tuple[Matrix, Path, Matrix],
    net_bar: Matrix,
    variances_bar: Matrix,
) -> tuple[LogRecursion, Matrix, Vector, TermsGradient]:
    """Add to each variance's gradient what reaches it through the mean. The rest is as if plain."""
    (net, path, premia), days, p, q = result, residuals.shape[1], c.alpha.shape[1], c.beta.shape[1]
    residuals_bar, whole_bar = np.zeros_like(residuals), variances_bar.copy()
    premia_bar, logs_bar = np.empty_like(net), np.zeros((len(net), days + q))
    for k in range(len(net)):
        alpha, gamma, mean_size = row(c.alpha, k), row(c.gamma, k), row(c.mean_size, k)
        beta, memory, mean = row(c.beta, k), row(c.memory, k), extra.in_mean(terms, k)
        variance, z, present, news_bar = path[0][k], path[1][k], row(seen, k), np.zeros(days + p)
        gross_bar, premium_bar, h_bar = row(residuals_bar, k), premia_bar[k], logs_bar[k]
        for t in range(days - 1, -1, -1):
            slope = _pull_news(alpha, gamma, mean_size, p, z[t], news_bar, t)
            e_bar = net_bar[k, t] + slope * (1 / math.sqrt(variance[t]))
            gross_bar[t] += present[t] * e_bar
            whole_bar[k, t] += extra.pull_premium(mean, present, premium_bar, e_bar, variance[t], t)
            h_bar[t] = whole_bar[k, t] * variance[t]
            _step_back(beta, memory, q, h_bar, news_bar, -0.5 * z[t] * slope, t)
    bar, _, initial_bar = _plain_gradient(c, net, initial, seen, path, whole_bar)
    terms_bar = extra.terms_gradient(terms, seen, path[0], premia, premia_bar, logs_bar)
    return bar, residuals_bar, initial_bar, terms_bar
