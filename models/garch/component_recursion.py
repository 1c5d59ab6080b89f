"""The recursion of component GARCH: a slow trend in the variance, and quick moves around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._numba.compiled import inlined, kernel, row
from .._pymc.ops import Operation
from ..arrays import Floats, Matrix, Vector
from . import extra_terms as extra
from .extra_terms import ExtraTerms, TermsGradient

# A typical omega, as a share of the variance.
OMEGA_SHARE = 0.01


class ComponentRecursion(NamedTuple):
    """The equations of `ComponentGARCH`, in which `below` is E[z²; z < 0].

    Before the sample the trend and the variance are equal. There and at a gap, the square of the
    residual and that of its fall take their expectations.
    """

    omega: Vector
    rho: Vector
    phi: Vector
    alpha: Vector
    gamma: Vector
    beta: Vector
    below: Vector

    def filter(self, residuals: Any, initial: Any, seen: Any) -> Any:
        return filter_component(self, residuals, initial, seen)

    def extended(self, residuals: Any, initial: Any, terms: ExtraTerms, seen: Any) -> Any:
        return extend_component(self, residuals, initial, terms, seen)

    def simulate(self, past: Any, initial: Any, seen: Any, effects: Floats, z: Floats) -> Floats:
        return simulate_component(self, past, effects, z)

    def persistence(self) -> Floats:
        """That of the trend, which outlasts the moves around it."""
        return self.rho

    def long_run_variance(self) -> Floats:
        """The variance to which it returns; where there is none, one from which to simulate."""
        return self.omega / np.where(self.rho < 1 - 1e-9, 1 - self.rho, OMEGA_SHARE)


# The variance and its trend.
Path = tuple[Matrix, Matrix]
# The coefficients of one row, in the order of the fields.
Weights = tuple[float, float, float, float, float, float, float]


@inlined
def _weights(c: ComponentRecursion, k: int) -> Weights:
    omega, rho, phi, below = row(c.omega, k), row(c.rho, k), row(c.phi, k), row(c.below, k)
    return omega, rho, phi, row(c.alpha, k), row(c.gamma, k), row(c.beta, k), below


@inlined
def _news(e: float, seen: float, variance: float, below: float) -> tuple[float, float]:
    """The square of the residual, and that of its fall."""
    return (e * e, e * e * (e < 0)) if seen else (variance, below * variance)


@inlined
def _step(
    weights: Weights, variance: float, trend: float, square: float, fall: float
) -> tuple[float, float]:
    omega, rho, phi, alpha, gamma, beta, below = weights
    # Calm days after a huge fall could take the trend below zero, and the variance with it.
    later = omega + max(rho * trend + phi * (square - variance), 0.0)
    move = alpha * (square - trend) + gamma * (fall - below * trend) + beta * (variance - trend)
    return later + move, later


@Operation
@kernel
def filter_component(
    c: ComponentRecursion, residuals: Matrix, initial: Vector, seen: Matrix
) -> Path:
    """Run the recursion from the variance `initial`."""
    rows, days = max(len(c.omega), len(residuals)), residuals.shape[1]
    variances, trends = np.empty((rows, days + 1)), np.empty((rows, days + 1))
    for k in range(rows):
        weights, e, present = _weights(c, k), row(residuals, k), row(seen, k)
        variance = trend = row(c.omega, k) + row(c.rho, k) * row(initial, k)
        for t in range(days):
            variances[k, t], trends[k, t] = variance, trend
            square, fall = _news(e[t], present[t], variance, weights[6])
            variance, trend = _step(weights, variance, trend, square, fall)
        variances[k, days], trends[k, days] = variance, trend
    return variances, trends


@Operation
@kernel
def simulate_component(c: ComponentRecursion, past: Path, effects: Vector, z: Matrix) -> Matrix:
    """Carry the recursion on along each row of z, and give the residuals."""
    weights, residuals = _weights(c, 0), np.empty(z.shape)
    for path in range(len(z)):
        variance, trend = past[0][0, -1], past[1][0, -1]
        for day in range(z.shape[1]):
            if day:  # the filter has added the first day's
                variance, trend = variance + effects[day], trend + effects[day]
            e = residuals[path, day] = z[path, day] * math.sqrt(variance)
            variance, trend = _step(weights, variance, trend, e * e, e * e * (e < 0))
    return residuals


@inlined
def _step_back(
    weights: Weights,
    e: float,
    seen: float,
    variance: float,
    trend: float,
    bars: tuple[float, float],
) -> tuple[float, float, float, float]:
    """From the gradients in the next variance and intercept, those in this day's values.

    They are the variance, the trend and the residual; and last the next trend, unless at its floor.
    """
    (_, rho, phi, alpha, gamma, beta, below), (later_bar, intercept_bar) = weights, bars
    square = _news(e, seen, variance, below)[0]
    free_bar = intercept_bar * (rho * trend + phi * (square - variance) > 0)
    square_bar, fall_bar = alpha * later_bar + phi * free_bar, gamma * later_bar
    variance_bar = beta * later_bar - phi * free_bar
    trend_bar = rho * free_bar - (alpha + gamma * below + beta) * later_bar
    if seen:
        return variance_bar, trend_bar, 2 * e * (square_bar + fall_bar * (e < 0)), free_bar
    return variance_bar + square_bar + fall_bar * below, trend_bar, 0.0, free_bar


@inlined
def _add(total: Floats, k: int, value: float) -> None:
    total[k % len(total)] += value


@filter_component.gradient
@kernel
def filter_component_gradient(
    c: ComponentRecursion,
    residuals: Matrix,
    initial: Vector,
    seen: Matrix,
    path: Path,
    variances_bar: Matrix,
) -> tuple[ComponentRecursion, Matrix, Vector]:
    """The gradients in the coefficients, the residuals and the initial variance."""
    zeros, days = np.zeros_like, residuals.shape[1]
    quick = zeros(c.alpha), zeros(c.gamma), zeros(c.beta)
    bar = ComponentRecursion(zeros(c.omega), zeros(c.rho), zeros(c.phi), *quick, zeros(c.below))
    residuals_bar, initial_bar = zeros(residuals), zeros(initial)
    for k in range(len(variances_bar)):
        weights, gamma, below = _weights(c, k), row(c.gamma, k), row(c.below, k)
        e, e_bar, present = row(residuals, k), row(residuals_bar, k), row(seen, k)
        omega_bar = rho_bar = phi_bar = alpha_bar = gamma_bar = beta_bar = below_bar = 0.0
        # These two are the gradients in the variance and the trend of day t + 1.
        variance_bar, trend_bar = variances_bar[k, days], 0.0
        for t in range(days - 1, -1, -1):
            variance, trend = path[0][k, t], path[1][k, t]
            square, fall = _news(e[t], present[t], variance, below)
            later_bar, intercept_bar = variance_bar, variance_bar + trend_bar
            variance_bar, trend_bar, shock_bar, free_bar = _step_back(
                weights, e[t], present[t], variance, trend, (later_bar, intercept_bar)
            )
            variance_bar += variances_bar[k, t]
            e_bar[t] += shock_bar
            omega_bar += intercept_bar
            rho_bar += free_bar * trend
            phi_bar += free_bar * (square - variance)
            alpha_bar += later_bar * (square - trend)
            gamma_bar += later_bar * (fall - below * trend)
            beta_bar += later_bar * (variance - trend)
            below_bar += later_bar * gamma * ((0.0 if present[t] else variance) - trend)
        first_bar = variance_bar + trend_bar
        _add(initial_bar, k, first_bar * row(c.rho, k))
        _add(bar.omega, k, omega_bar + first_bar)
        _add(bar.rho, k, rho_bar + first_bar * row(initial, k))
        _add(bar.phi, k, phi_bar)
        _add(bar.alpha, k, alpha_bar)
        _add(bar.gamma, k, gamma_bar)
        _add(bar.beta, k, beta_bar)
        _add(bar.below, k, below_bar)
    return bar, residuals_bar, initial_bar


_plain_gradient = filter_component_gradient.compiled


@Operation
@kernel
def extend_component(
    c: ComponentRecursion, residuals: Matrix, initial: Vector, terms: ExtraTerms, seen: Matrix
) -> tuple[Matrix, Path, Matrix]:
    """Run the recursion with the extra terms, from residuals that still hold their premia."""
    rows, days = max(len(c.omega), len(residuals)), residuals.shape[1]
    variances, trends = np.empty((rows, days + 1)), np.empty((rows, days + 1))
    net, premia = np.empty((rows, days)), np.empty((rows, days + 1))
    for k in range(rows):
        weights, mean, premium = _weights(c, k), extra.in_mean(terms, k), premia[k]
        gross, present, effects = row(residuals, k), row(seen, k), extra.effects(terms, k, days)
        variance = trend = row(c.omega, k) + row(c.rho, k) * row(initial, k)
        for t in range(days + 1):
            variance, trend = variance + effects[t], trend + effects[t]
            variances[k, t], trends[k, t] = variance, trend
            premium[t] = extra.premium(mean, present, premium, variance, t)
            if t < days:
                net[k, t] = gross[t] - premium[t] if present[t] else 0.0
                square, fall = _news(net[k, t], present[t], variance, weights[6])
                variance, trend = _step(weights, variance, trend, square, fall)
    return net, (variances, trends), premia


@extend_component.gradient
@kernel
def extend_component_gradient(
    c: ComponentRecursion,
    residuals: Matrix,
    initial: Vector,
    terms: ExtraTerms,
    seen: Matrix,
    result: tuple[Matrix, Path, Matrix],
    net_bar: Matrix,
    variances_bar: Matrix,
) -> tuple[ComponentRecursion, Matrix, Vector, TermsGradient]:
    """Add to each variance's gradient what reaches it through the mean. The rest is as if plain."""
    (net, path, premia), residuals_bar = result, np.zeros_like(residuals)
    whole_bar, premia_bar, omegas_bar = variances_bar.copy(), np.empty_like(net), np.empty_like(net)
    for k in range(len(net)):
        weights, mean, present = _weights(c, k), extra.in_mean(terms, k), row(seen, k)
        variance, trend, gross_bar = path[0][k], path[1][k], row(residuals_bar, k)
        bars, premium_bar = (variances_bar[k, -1], variances_bar[k, -1]), premia_bar[k]
        for t in range(len(present) - 1, -1, -1):
            back = _step_back(weights, net[k, t], present[t], variance[t], trend[t], bars)
            e_bar = net_bar[k, t] + back[2]
            gross_bar[t] += present[t] * e_bar
            whole_bar[k, t] += extra.pull_premium(mean, present, premium_bar, e_bar, variance[t], t)
            variance_bar = back[0] + whole_bar[k, t]
            omegas_bar[k, t] = variance_bar + back[1]
            bars = variance_bar, omegas_bar[k, t]
    bar, _, initial_bar = _plain_gradient(c, net, initial, seen, path, whole_bar)
    terms_bar = extra.terms_gradient(terms, seen, path[0], premia, premia_bar, omegas_bar)
    return bar, residuals_bar, initial_bar, terms_bar
