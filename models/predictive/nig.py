"""The normal inverse Gaussian law of several returns: a mixture of a normal's mean and variance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import kve

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from ..errors.nig import Nig
from .base import JointLaw
from .location_scale import LocationScale


@dataclass(frozen=True, eq=False)
class JointNig(JointLaw):
    """``location + (W - 1) * drift + sqrt(W) * N(0, dispersion)``, by draw.

    W is inverse Gaussian with mean 1 and variance 1 / `shape`. So `location` is the mean, and the
    covariance is ``dispersion + drift drift' / shape``. Every weighted sum has such a law too.
    """

    location: Floats
    drift: Floats
    dispersion: Floats
    shape: Floats

    @property
    def size(self) -> int:
        return len(self.shape)

    @property
    def dimension(self) -> int:
        return self.drift.shape[1]

    def take(self, draws: Integers) -> "JointNig":
        return JointNig(*(x[draws] for x in vars(self).values()))

    def select(self, series: list[int]) -> "JointNig":
        dispersion = self.dispersion[:, series][:, :, series]
        return JointNig(self.location[:, series], self.drift[:, series], dispersion, self.shape)

    def _one(self, location: Floats, drift: Floats, dispersion: Floats) -> LocationScale:
        scale = np.sqrt(dispersion + drift**2 / self.shape)
        skew = drift / (scale * np.sqrt(self.shape))
        return LocationScale(location, scale, Errors("nig", {"shape": self.shape, "skew": skew}))

    def marginal(self, series: int) -> LocationScale:
        dispersion = self.dispersion[:, series, series]
        return self._one(self.location[:, series], self.drift[:, series], dispersion)

    def portfolio(self, weights: Floats) -> LocationScale:
        dispersion = self.dispersion @ weights @ weights
        return self._one(self.location @ weights, self.drift @ weights, dispersion)

    def mean(self) -> Floats:
        return self.location

    def covariance(self) -> Floats:
        outer = self.drift[:, :, None] * self.drift[:, None, :]
        return self.dispersion + outer / self.shape[:, None, None]

    def means_given(self, weights: Floats, cutoff: Floats) -> tuple[Floats, Floats]:
        """E[r; the portfolio is at or below the cutoff] and E[r | it is at the cutoff].

        Series are the last axis. Given W, a return is linear in the portfolio's and in W.
        """
        portfolio, covariances = self.portfolio(weights), self.dispersion @ weights
        errors, scale = Nig(**portfolio.errors.values), portfolio.scale[:, None]
        z = (cutoff - portfolio.location) / portfolio.scale
        slopes = covariances / (covariances @ weights)[:, None]
        own_drift = self.drift - slopes * (self.drift @ weights)[:, None]
        share, fall, mixing = errors.lower_tails(z)[..., None]
        below = share * self.location + fall * scale * slopes + mixing * own_drift
        at = z[..., None] * scale * slopes + errors.excess_mixing(z)[..., None] * own_drift
        return below, self.location + at

    def logpdf(self, x: Floats) -> Floats:
        seen = np.flatnonzero(~np.isnan(x))
        if not len(seen):
            return np.zeros(self.size)
        law, order = self.select(seen.tolist()), (len(seen) + 1) / 2
        both = np.stack([x[seen] - law.location + law.drift, law.drift], axis=2)
        forms = both.transpose(0, 2, 1) @ np.linalg.solve(law.dispersion, both)
        chi, psi = self.shape + forms[:, 0, 0], self.shape + forms[:, 1, 1]
        radius, log_determinant = np.sqrt(chi * psi), np.linalg.slogdet(law.dispersion)[1]
        bessel = np.log(2 * np.sqrt(self.shape) * kve(order, radius)) - radius
        powers = order * np.log(2 * np.pi * radius / psi) + log_determinant / 2
        return self.shape + forms[:, 0, 1] + bessel - powers

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        mixing = rng.wald(1.0, self.shape[:, None, None], (self.size, count, 1))
        factor = np.linalg.cholesky(self.dispersion).transpose(0, 2, 1)
        noise = np.sqrt(mixing) * (rng.standard_normal((self.size, count, self.dimension)) @ factor)
        return self.location[:, None] + (mixing - 1) * self.drift[:, None] + noise
