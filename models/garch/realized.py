"""Variance models that learn from a realised measure, and model that measure too."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..errors.laws import StandardErrors
from .base import VarianceModel
from .egarch import declare_log_intercept
from .power import OMEGA_SHARE, declare_omega
from .prior import Prior, Value
from .recursion import Coefficients, State

# A wild return, or a wrong high or low, moves the variance only as one of these sizes would.
_LARGEST_ERROR = 4.0
_LARGEST_SURPRISE = 2.5  # a measure twelve times, or a twelfth of, what was expected
_CORNER = 0.2  # within this, |z| is a parabola: a kink for each day would slow the samplers


class RealizedGARCH(VarianceModel):
    """Realized GARCH in its exponential form, around a slow trend q. It needs ``realized=``.

    The day's measure x tells of its variance, and its surprise u is news for the next day's::

        log x = xi + log s² + delta1 * z + delta2 * (|z| - E|z|) + u,    u ~ N(0, measure_sd²)
        news = tau1 * z + tau2 * (|z| - E|z|) + gamma * u
        q[t] = omega + rho * q + share * news
        log s²[t] = q[t] + beta * (log s² - q) + (1 - share) * news

    `xi` takes up the units of the measure, and the night that it leaves out. z is held within ±4,
    the corner of |z| is rounded within ±0.2, and in the news u is held within ±2.5. A day whose
    measure is missing or zero has no surprise. Over a horizon the measure is simulated with the
    returns. The options are those of `GARCH`, with `p` and `q` at 1.

    References
    ----------
    Hansen, Huang and Shek (2012), Realized GARCH: a joint model for returns and realized measures
    of volatility, Journal of Applied Econometrics. Hansen and Huang (2016), Exponential GARCH
    modeling with realized measures of volatility, Journal of Business & Economic Statistics.

    Examples
    --------
    >>> import arch.data.sp500
    >>> measure = pr.realized_variance(arch.data.sp500.load())
    >>> returns = pr.load_dataset("markets")["SP500"]
    >>> pr.RealizedGARCH().describe_priors(returns, realized=measure)["gamma"]
    'HalfNormal(0.4)'
    """

    logarithmic = True

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        prior("xi", pm.Normal.dist(prior.measure_level, 1), unit=0.1)
        prior("delta1", pm.Normal.dist(0, 0.3), unit=0.1)
        prior("delta2", pm.Normal.dist(0.5, 0.7), unit=0.1)
        prior("tau1", pm.Normal.dist(0, 0.2), unit=0.1)
        # With a negative tau2 or gamma, the filter need not forget its start.
        prior("tau2", pm.HalfNormal.dist(0.3), start=0.15)
        prior("gamma", pm.HalfNormal.dist(0.4), start=0.25)
        prior("share", pm.Beta.dist(3, 5))
        prior("beta", pm.Beta.dist(4, 3))
        most = 1 if self.stationary else 1.02
        rho = prior("rho", pm.Beta.dist(8, 1.5), lower=0.9, upper=most, start=0.985)
        declare_log_intercept(prior, scale, rho, start=0.015)

    def to_state(self, variance: TensorVariable, p: Coefficients) -> State:
        """The log of the variance, and its trend."""
        return pt.log(variance), pt.log(variance)

    def measurement(self, state: State, shock: TensorVariable, p: Coefficients) -> TensorVariable:
        log_variance = state[0]
        z, size = _error_and_size(log_variance, shock, p)
        return p.xi + log_variance + p.delta1 * z + p.delta2 * size

    def step(self, state: State, shock: TensorVariable, p: Coefficients) -> State:
        z, size = _error_and_size(state[0], shock, p)
        surprise = pt.clip(p.surprise, -_LARGEST_SURPRISE, _LARGEST_SURPRISE)
        return self._advance(state, p.tau1 * z + p.tau2 * size + p.gamma * surprise, p)

    def expected_step(self, state: State, p: Coefficients) -> State:
        return self._advance(state, 0.0, p)

    def _advance(self, state: State, news: TensorVariable | float, p: Coefficients) -> State:
        log_variance, trend = state
        next_trend = p.omega + p.rho * trend + p.share * news
        move = p.beta * (log_variance - trend) + (1 - p.share) * news
        return next_trend + move, next_trend


def _error_and_size(
    log_variance: TensorVariable, shock: TensorVariable, p: Coefficients
) -> tuple[TensorVariable, TensorVariable]:
    """z, and |z| - E|z|."""
    z = pt.clip(shock * pt.exp(-0.5 * log_variance), -_LARGEST_ERROR, _LARGEST_ERROR)
    below, above = p.half_moments(1)
    size = pt.switch(abs(z) < _CORNER, (z**2 / _CORNER + _CORNER) / 2, abs(z))
    return z, size - (below + above)


class RealizedGJR(VarianceModel):
    """GJR with yesterday's realised measure x in its equation, and an equation for that measure::

        s²[t] = omega + (alpha + gamma * [e < 0]) * e² + beta * s² + kappa * x / exp(xi)
        x = exp(xi) * ((1 - delta) * s² + delta * e²) * exp(u - measure_sd² / 2)

    So ``exp(xi)`` is the mean ratio of the measure to the variance. u is normal, and counts for at
    most 2.5. On a day whose measure is missing or zero its mean takes its place, which leaves a
    plain GJR. It needs ``realized=``, and has the options of `GARCH`, with `p` and `q` at 1.

    References
    ----------
    Engle (2002), New frontiers for ARCH models, Journal of Applied Econometrics.

    Examples
    --------
    >>> pr.RealizedGJR(errors="skewt").uses_realized
    True
    """

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        prior("xi", pm.Normal.dist(prior.measure_level + 0.5, 1), unit=0.1)
        prior("delta", pm.Beta.dist(2, 4))
        below = errors.half_moments(2.0)[0]
        room: Value | float = 1.0 if self.stationary else 1.2
        alpha = prior("alpha", pm.Beta.dist(1, 7), upper=room, start=0.02)
        room = room - alpha
        gamma = prior("gamma", pm.Beta.dist(1, 7), lower=-alpha, upper=room / below, start=0.05)
        room = room - gamma * below
        kappa = prior("kappa", pm.Beta.dist(1.5, 3), upper=room, start=0.25)
        prior("beta", pm.Beta.dist(3, 1), upper=room - kappa, start=0.65)
        declare_omega(prior, typical=OMEGA_SHARE * scale**2)

    def measurement(
        self, variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        return p.xi + pt.log((1 - p.delta) * variance + p.delta * shock**2) - p.measure_sd**2 / 2

    def step(
        self, variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        measure = ((1 - p.delta) * variance + p.delta * shock**2) * _noise(p)  # x / exp(xi)
        weight = p.alpha + p.gamma * (shock < 0)
        return p.omega + weight * shock**2 + p.beta * variance + p.kappa * measure

    def expected_step(self, variance: TensorVariable, p: Coefficients) -> TensorVariable:
        below = p.half_moments(2)[0]
        return p.omega + (p.alpha + p.gamma * below + p.beta + p.kappa * _noise(p)) * variance


def _noise(p: Coefficients) -> TensorVariable:
    """The ratio of the measure to its mean."""
    return pt.exp(pt.minimum(p.surprise, _LARGEST_SURPRISE) - p.measure_sd**2 / 2)
