"""Sample a quantile regression's working posterior, and correct its spread.

That posterior is log-concave and close to normal, so plain Hamiltonian paths in whitened
coordinates do as well as NUTS, at a fraction of its fixed cost: a network fits hundreds.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.layout import Layout
from ...models.observations import Observations
from ...models.quantile.model import QuantileRegression, rough_fit
from ..posterior import Posterior, Settings, dataset, named
from .quantile_kernel import run_chain

_WARM_UP_SHARES = (0.2, 0.25, 0.35, 0.2)  # the shape is learnt anew between them
_FURTHER_RUNS, _CHUNK = 3, 1000


def _standardised(sample: Observations) -> Observations:
    """Rounded and free of units, so that the chains take the very same steps in any units."""
    exog = np.round(sample.exog / sample.exog.std() * 2**26) / 2**26
    return replace(sample.standardised(), exog=exog)


class Chains:
    """The chains of one regression, with the metric and the step size that they share."""

    def __init__(self, model: QuantileRegression, sample: Observations, settings: Settings) -> None:
        self.layout: Layout = model.layout(sample)
        self.triangle = np.linalg.qr(model.observed(sample)[0], mode="r")
        self.alpha, self.scale = model.alpha, model.working_scale(sample)
        self.rng = np.random.default_rng(settings.seed)

        standard = sample if model.priors else _standardised(sample)
        inner, (design, returns) = model.layout(standard), model.observed(standard)
        self.density = inner.posterior(model.likelihood(standard))
        theta, loss = rough_fit(design, returns, model.alpha)
        centre = inner.unconstrain(theta)
        # The curvature that the likelihood would have, were the errors asymmetric Laplace.
        spread = np.sqrt(model.working_scale(standard) * loss / (model.alpha * (1 - model.alpha)))
        factor = spread * np.linalg.inv(np.linalg.qr(design, mode="r")).T
        units = np.concatenate([np.ravel(p.unit) for p in inner.parameters])
        self.factor, self.step = np.ascontiguousarray(factor / units), 0.5
        self.points = centre + self.rng.normal(size=(settings.chains, len(centre))) @ self.factor

        defaults = model.sampler_defaults(sample)
        tune, aim = settings.tune or defaults.tune, settings.target_accept or defaults.target_accept
        for done, share in enumerate(_WARM_UP_SHARES, 1):
            free = self._run(max(2, int(share * tune)), aim)[0]
            if done < len(_WARM_UP_SHARES):
                self._rewhiten(free[:, free.shape[1] // 4 :].reshape(-1, len(centre)))

    def _rewhiten(self, free: Floats) -> None:
        white = np.linalg.solve(self.factor.T, (free - free.mean(axis=0)).T)
        size, count = white.shape
        scatter = white @ white.T / count
        scatter += size / count * (np.diag(np.diag(scatter)) + 1e-3 * np.eye(size))
        self.factor = np.linalg.cholesky(scatter / (1 + size / count)).T @ self.factor

    def _run(self, count: int, aim: float = 0.0) -> tuple[Floats, Floats]:
        chains, size = self.points.shape
        free, stats, steps = np.empty((chains, count, size)), np.empty((chains, count, 2)), []
        target = (self.density.routine.address, self.density.table.cells, self.factor)
        for chain, point in enumerate(self.points):
            step = self.step
            for at in range(0, count, _CHUNK):  # in pieces, so that Ctrl-C is heard
                out = free[chain, at : at + _CHUNK], stats[chain, at : at + _CHUNK]
                noise = self.rng.normal(size=out[0].shape), self.rng.random((len(out[0]), 3))
                step = run_chain(*target, point, step, aim, *noise, *out)
            steps.append(step)
        self.step = float(np.median(steps))
        return free, stats

    def draw(self, count: int) -> tuple[Floats, Floats]:
        """Go on for so many draws: theta, and then log density and acceptance, by chain."""
        free, stats = self._run(count)
        return self.layout.constrain(free), stats

    def corrected(self, theta: Floats) -> Floats:
        """Stretch draws about their mean, from the covariance S to that of Yang, Wang and He.

        That is alpha (1 - alpha) S X'X S / scale².
        """
        triangle, mean = self.triangle, theta.mean(axis=(0, 1))
        # Where X'X = I, the covariance S becomes a multiple of S², so S^½ is the stretch.
        white = (theta - mean) @ triangle.T
        flat = white.reshape(-1, len(mean))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(flat, rowvar=False)))
        roots = np.sqrt(self.alpha * (1 - self.alpha) * np.maximum(values, 0)) / self.scale
        return mean + white @ (vectors * roots) @ np.linalg.solve(triangle, vectors).T


def sample(model: QuantileRegression, sample: Observations, settings: Settings) -> Posterior:
    """Draw the coefficients.

    Unless the user has set the number of draws, chains that fail their diagnostics double in
    length, three times at most.
    """
    settings.progress.stage("Sampling")
    chains = Chains(model, sample, settings)
    theta, stats = chains.draw(settings.draws or model.sampler_defaults(sample).draws)
    for further in range(_FURTHER_RUNS + 1):
        posterior = Posterior(
            named(chains.layout, chains.corrected(theta)),
            dataset({"lp": ((), stats[..., 0]), "acceptance_rate": ((), stats[..., 1])}),
            tuple(chains.layout.variables),
        )
        if settings.draws or further == _FURTHER_RUNS or posterior.diagnostics().ok:
            break
        more = chains.draw(theta.shape[1])
        theta, stats = np.hstack([theta, more[0]]), np.hstack([stats, more[1]])
    if further:
        posterior.notes += ("The first run failed its diagnostics, so the chains went on.",)
    terms = ["intercept", *(f"coef[{name}]" for name in sample.exog)]
    terms += [f"coef_negative[{name}]" for name in model.split(sample)]
    working = dataset({"working": (("term",), theta)}, {"term": terms})
    posterior.draws = posterior.draws.assign(working)
    posterior.draws.attrs.update(sampler="hamiltonian", working_scale=chains.scale)
    return posterior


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
    posterior = sample(model, data, settings)
    if problems := posterior.diagnostics().problems:
        cause = problems[0].split(". ")[0]
        raise InputError(f"Its chains have not converged: {cause}. Look for outliers in the data.")
    theta, (design, returns) = posterior.flat["working"], model.observed(data)
    mean, (basis, triangle) = theta.mean(axis=0), np.linalg.qr(design)
    scores = basis * (model.alpha - (returns < design @ mean))[:, None]
    # The orthonormal matrix nearest to the scores: they then tie regressions together, and leave
    # the covariance of each exactly as the correction has it.
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    size = np.sqrt(model.alpha * (1 - model.alpha)) / posterior.draws.attrs["working_scale"]
    return Summary(mean, size * left @ right @ triangle @ np.atleast_2d(np.cov(theta.T)))
