"""One chain of the blocked Gibbs sampler for stochastic volatility with mixture errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.kernels import sv_gibbs as kernels
from ...models.sample import Sample
from ...models.sv import SV
from ...models.sv_mixture import clusters, comparable_level
from .sv_hamiltonian import rough_path

_CHUNK_NUMBERS = 500_000  # sweeps × days between looks at the clock


class GibbsChain:
    """Sweeps over the labels, phi and sigma, the path and the mixture."""

    name, tune = "gibbs", 200

    def __init__(self, model: SV, sample: Sample, rng: np.random.Generator, _: object) -> None:
        self._rng, self._kappa, layout = rng, float(model.kappa), model.layout(sample)
        self._names, offset = list(layout.variables), model.offset_for(sample)
        self.y, self._log_offset = np.log(sample.values[:, 0] ** 2 + offset), np.log(offset)
        self.priors = np.array(
            [
                np.append(placed.parameter.prior.rows(()), placed.limits(0, layout.start())[:, 0])
                for placed in layout.placed
            ]
        )
        # Clusters turn over more slowly the more days they hold.
        self.thin = int(np.clip(np.sqrt(sample.days) / 3, 5, 15))

        free = layout.unconstrain(layout.start()) + 0.5 * rng.standard_normal(layout.free_size)
        self.values, guess = layout.constrain(free), rough_path(sample)
        self.h = guess - guess.mean()
        errors = (self.y - self.h)[np.abs(sample.values[:, 0]) > 0]
        weights = 0.85 ** np.arange(model.truncation).clip(max=100)
        self.mixture = np.array([weights / weights.sum(), rng.choice(errors, model.truncation)])

    @property
    def chunk(self) -> int:
        """How many draws take a moment."""
        return max(1, _CHUNK_NUMBERS // (len(self.y) * self.thin))

    def sweep(self, count: int) -> int:
        """Sweep so many times, and count the clusters in use."""
        model = self.y, self._log_offset, self._kappa, self.priors
        return kernels.sweep(*model, self.values, self.mixture, self.h, count, self._rng)

    def warm_up(self, draws: int) -> Iterator[int]:
        """Forget the start. There is nothing to tune. Yields the draws passed over."""
        for _ in range(draws):
            self.sweep(self.thin)
            yield 1

    def take_care(self) -> None:
        """Nothing: it cannot diverge."""

    def draw(self, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The next draws by name, and no statistics."""
        rows = [
            (float(self.sweep(self.thin)), self.values.copy(), *self.mixture.copy(), self.h.copy())
            for _ in range(count)
        ]
        used, values, weights, atoms, h = map(np.array, zip(*rows, strict=True))
        draws = dict(zip(self._names, values.T, strict=True)) | {"weights": weights, "atoms": atoms}
        tail = np.exp(clusters(draws, self._kappa).inverse(0.02) / 2)
        return draws | {
            "level": comparable_level(draws),
            "clusters": used,
            "tail": tail,
            "h": h,
        }, {}
