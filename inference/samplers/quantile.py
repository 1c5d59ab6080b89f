"""Sample a quantile regression's working posterior, and correct its spread.

That posterior is log-concave and close to normal, so split Hamiltonian Monte Carlo does as well as
NUTS, at a fraction of its fixed cost: a network fits hundreds of regressions.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.observations import Observations
from ...models.quantile.model import QuantileRegression, rough_fit, side_by_side
from ..draws.posterior import Posterior, Settings, labelled
from .density import Density
from .geometry import find_modes
from .hamiltonian import sample_split
from .nuts.sampler import sample_nuts
from .whitening import Whitening

_FURTHER_RUNS = 3


def _standardised(sample: Observations) -> Observations:
    """Rounded and free of units, so that the chains take the very same steps in any units."""
    exog = np.round(sample.exog / sample.exog.std() * 2**26) / 2**26
    return replace(sample.standardised(), exog=exog)


def run(model: QuantileRegression, sample: Observations, settings: Settings) -> Posterior:
    """Draw the coefficients."""
    standard = sample if model.priors else _standardised(sample)
    # The graph depends on the priors alone, so the regressions of a system all share one.
    density = Density(QuantileRegression(priors=model.priors), standard, **model.data(standard))
    variables = model.variables(sample)
    rng = np.random.default_rng(settings.seed)
    design, returns = model.observed(standard)
    units = np.hstack([p.unit for p in variables.parameters])
    units /= np.hstack([p.unit for p in density.variables.parameters])

    theta, loss = rough_fit(design, returns, model.alpha)
    # The curvature that the likelihood would have, were the errors asymmetric Laplace.
    spread = np.sqrt(density.data["working_scale"] * loss / (model.alpha * (1 - model.alpha)))
    factor = spread * np.linalg.inv(np.linalg.qr(design, mode="r")).T
    whitening = Whitening(density.unconstrain(model.by_name(theta, sample)), factor)
    if model.priors:  # which may bound the coefficients, and so change the coordinates
        whitening = find_modes(density, [whitening.centre])[0].whitening
    starts = whitening.to_free(rng.normal(size=(settings.chains, density.size)))

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        theta = units * side_by_side(density.constrain(free.reshape(-1, density.size)))
        draws = model.from_pymc(model.by_name(theta, sample), {}, sample)
        arrays = labelled(variables, draws, len(free), sample)
        arrays.attrs["working_scale"] = model.working_scale(sample)
        return Posterior(arrays, stats, tuple(variables.dims))

    defaults = model.sampler_defaults()
    # The transform of a bounded coefficient gives it a steep tail, in which fixed paths stick.
    bounded = any(
        np.isfinite(end).any() for prior in model.priors.values() for end in prior.support
    )
    if bounded or not settings.accelerated:
        careful = replace(defaults, target_accept=0.95)
        return sample_nuts(density, whitening, starts, careful, settings, rng, finish)
    return sample_split(density, whitening, starts, defaults, settings, rng, finish, _FURTHER_RUNS)


@dataclass(frozen=True, eq=False)
class Summary:
    """A corrected posterior as a normal law: its mean, and the influence of each day on it.

    The cross-product of `influence`, which is by day and coefficient, is the corrected covariance.
    """

    mean: Floats
    influence: Floats

    def draws(self, multipliers: Floats, days: Integers) -> Floats:
        """Coefficients from standard normals by draw and date, of which it was fitted to `days`."""
        influence = np.zeros((multipliers.shape[1], len(self.mean)))
        influence[days] = self.influence
        return self.mean + multipliers @ influence


def summarise(model: QuantileRegression, data: Observations, settings: Settings) -> Summary:
    """Fit a regression that is one of many on the same dates, or refuse if it does not converge."""
    posterior = run(model, data, settings)
    if problems := posterior.diagnostics().problems:
        cause = problems[0].split(". ")[0]
        raise InputError(f"Its chains have not converged: {cause}. Look for outliers in the data.")
    theta = posterior.flat["working"]
    (design, returns) = model.observed(data)
    mean = theta.mean(axis=0)
    (basis, triangle) = np.linalg.qr(design)
    scores = basis * (model.alpha - (returns < design @ mean))[:, None]
    # The orthonormal matrix nearest to the scores: they then tie regressions together, and leave
    # the covariance of each exactly as the correction has it.
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    size = np.sqrt(model.alpha * (1 - model.alpha)) / posterior.draws.attrs["working_scale"]
    return Summary(mean, size * left @ right @ triangle @ np.atleast_2d(np.cov(theta.T)))
