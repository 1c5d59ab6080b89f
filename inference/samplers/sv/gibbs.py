"""One chain of the blocked Gibbs sampler for stochastic volatility with mixture errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....models.observations import Observations
from ....models.sv.mixture import clusters, comparable_level, log_squares
from ....models.sv.model import SV
from . import gibbs_sweep as kernels
from .gibbs_path import SIGMA_Z2
from .hamiltonian import rough_path
from .mixture_move import reshape_mixture

_TARGET_ACCEPT = 0.7
_CHUNK_NUMBERS = 100_000  # moves × days between looks at the clock


class GibbsChain:
    """Sweeps over the labels, phi and sigma, the path and the mixture."""

    name, tune, thin = "gibbs", 400, 2

    def __init__(
        self, model: SV, sample: Observations, rng: np.random.Generator, _: object
    ) -> None:
        self._rng, self._kappa, layout = rng, float(model.kappa), model.layout(sample)
        self._names, offset = list(layout.variables), model.offset_for(sample)
        (self.y, self.zeros), self._log_offset = log_squares(sample, model.offset), np.log(offset)
        self.priors = np.array(
            [
                np.append(placed.parameter.prior.rows(()), placed.limits(0, layout.start())[:, 0])
                for placed in layout.placed
            ]
        )
        self.sweeps = int(np.clip(80 / np.sqrt(sample.days), 4, 8))  # short samples have cheap ones
        self.step, self.deviation = 1.0, np.sqrt(6 * self._kappa)

        free = layout.unconstrain(layout.start()) + 0.5 * rng.standard_normal(layout.free_size)
        self.values, guess = layout.constrain(free), rough_path(sample)
        self.h = guess - guess.mean()
        errors = (self.y - self.h)[(sample.values[:, 0] != 0) & ~np.isnan(self.y)]
        weights = 0.85 ** np.arange(model.truncation).clip(max=100)
        self.mixture = np.array([weights / weights.sum(), rng.choice(errors, model.truncation)])

    @property
    def chunk(self) -> int:
        """How many draws take a moment."""
        return max(1, _CHUNK_NUMBERS // (len(self.y) * self.thin))

    def move(self) -> tuple[float, int]:
        """Reshape the mixture, then sweep. Give the first's chance, and the clusters in use."""
        shared = self.zeros, self._log_offset, self._kappa, self.priors, self.values, self.mixture
        errors = (self.y - self.h)[~np.isnan(self.y)]
        chance = reshape_mixture(errors, *shared, self.step, self.deviation, self._rng)
        return chance, kernels.sweep(self.y, *shared, self.h, self.sweeps, self._rng)

    def warm_up(self, moves: int) -> Iterator[int]:
        """Forget the start, and tune the move of the whole mixture. Yields the moves made."""
        for done in range(moves):
            gain = (done + 10) ** -0.6
            self.step = min(self.step * np.exp(gain * (self.move()[0] - _TARGET_ACCEPT)), 5.0)
            self.deviation += gain * (np.sqrt(self._kappa * self.values[SIGMA_Z2]) - self.deviation)
            yield 1

    def take_care(self) -> None:
        """Nothing: it cannot diverge."""

    def draw(self, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The next draws and their statistics, by name."""
        rows = []
        for _ in range(count):
            chances, counts = zip(*(self.move() for _ in range(self.thin)), strict=True)
            state = self.values.copy(), *self.mixture.copy(), self.h.copy()
            rows.append((sum(chances) / self.thin, float(counts[-1]), *state))
        chance, used, values, weights, atoms, h = map(np.array, zip(*rows, strict=True))
        draws = dict(zip(self._names, values.T, strict=True)) | {"weights": weights, "atoms": atoms}
        tail = np.exp(clusters(draws, self._kappa).inverse(0.02) / 2)
        draws |= {"level": comparable_level(draws), "clusters": used, "tail": tail, "h": h}
        return draws, {"acceptance_rate": chance, "step_size": np.full(count, self.step)}
