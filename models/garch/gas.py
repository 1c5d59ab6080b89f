"""The score-driven t model of Creal, Koopman and Lucas, and of Harvey."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..errors.laws import StandardErrors
from .base import VarianceModel
from .egarch import declare_log_intercept
from .prior import Prior, Value
from .recursion import Coefficients

_STUDENT = ("t", "skewt")


class GAS(VarianceModel):
    """``log s² = omega + alpha * u - gamma * sign(z) * (u + 1) + beta * log s²``.

    The values on the right are of the day before. ``u = (nu + 1) * z² / (nu - 2 + z²) - 1`` is the
    score of Student's t in the log variance. It is bounded, so one wild day moves the variance
    little. With a positive `gamma`, a fall raises the variance more than a rise does. Under errors
    other than "t" and "skewt", the score has degrees of freedom of its own, `score_nu`. The options
    are those of `GARCH`, with `p` and `q` at 1.

    A missing return has no score, so the terms in u are left out. Under "t" errors that is their
    mean. Under others `long_run_volatility` is the level to which volatility returns without news.

    References
    ----------
    Creal, Koopman and Lucas (2013), Generalized autoregressive score models with applications,
    Journal of Applied Econometrics. Harvey (2013), Dynamic Models for Volatility and Heavy Tails.

    Examples
    --------
    >>> pr.GAS().build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, nu, alpha, gamma, beta, omega]
    """

    logarithmic = True

    def priors(self, prior: Prior, scale: Value, errors: StandardErrors) -> None:
        if self.errors not in _STUDENT:
            prior("score_nu", pm.Gamma.dist(2, 0.1), lower=2, relative=True, start=8)
        prior("alpha", pm.HalfNormal.dist(0.3), start=0.1)
        prior("gamma", pm.Normal.dist(0, 0.2), unit=0.1)
        bounds = {"lower": -1, "upper": 1} if self.stationary else {}
        beta = prior("beta", pm.Normal.dist(0.9, 0.3), unit=0.05, **bounds)
        declare_log_intercept(prior, scale, beta, start=0.1)

    def step(
        self, log_variance: TensorVariable, shock: TensorVariable, p: Coefficients
    ) -> TensorVariable:
        nu = p.nu if self.errors in _STUDENT else p.score_nu
        z_squared = shock**2 * pt.exp(-log_variance)
        u = (nu + 1) * z_squared / (nu - 2 + z_squared) - 1
        return p.omega + p.alpha * u - p.gamma * pt.sign(shock) * (u + 1) + p.beta * log_variance

    def expected_step(self, log_variance: TensorVariable, p: Coefficients) -> TensorVariable:
        """A day without a return has no score. Under t errors, that is its mean."""
        return p.omega + p.beta * log_variance
