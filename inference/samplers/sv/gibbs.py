"""One chain of the blocked Gibbs sampler for stochastic volatility with mixture errors."""

from collections.abc import Iterator

import numpy as np

from ....models.observations import Observations
from ....models.sv.mixture import clusters, comparable_level, log_squares
from ....models.sv.model import SV
from ..chains import Arrays
from ..density import Density
from .gibbs_path import SIGMA, SIGMA_Z2, Priors
from .gibbs_sweep import sweep
from .hamiltonian import rough_path, with_path
from .lattice_move import SPACING, move_on_lattice
from .mixture_move import reshape_mixture, steering_density
from .zero_move import trade_zeros

_TARGET_ACCEPT = 0.7
_CHUNK_NUMBERS = 100_000  # moves × days between updates of the progress bar


class GibbsChain:
    """Sweeps over the labels, phi and sigma, the path and the mixture, under PyMC's priors."""

    name, tune = "blocked Gibbs", 400

    def __init__(
        self,
        model: SV,
        sample: Observations,
        rng: np.random.Generator,
        keep_path: bool = True,
        target_accept: float | None = None,
    ) -> None:
        self._rng, self._kappa, self._keep_path = rng, float(model.kappa), keep_path
        self._prior = prior = Density(model, sample, transformed=False, returns=None)
        least = max(float(prior.variables.parameters[SIGMA_Z2].support[0]), 0.0)
        self.priors = Priors(prior.address, prior.arrays, least)
        self.y, self.zeros = log_squares(sample, model.offset)
        self._log_offset = np.log(model.offset_for(sample))
        self.sweeps = int(np.clip(80 / np.sqrt(sample.days), 4, 8))  # short samples have cheap ones
        self.step, self.deviation = 1.0, np.sqrt(6 * self._kappa)
        self._has_offset, self.reach = model.offset is not None, 20.0  # the largest |h| / sigma
        self.thin, self.chunk = 2, max(1, _CHUNK_NUMBERS // sample.days)

        factors = np.exp(rng.standard_normal(prior.size) * [0.03, 0.5, 0.5, 0.5, 0.1, 0.2])
        scattered = dict(zip(prior.variables.dims, prior.centre * factors, strict=True))
        self.values, guess = prior.unconstrain(scattered), rough_path(sample)
        self.h = guess - guess.mean()
        errors = (self.y - self.h)[(sample.values[:, 0] != 0) & ~np.isnan(self.y)]
        weights = 0.85 ** np.arange(model.truncation).clip(max=100)
        self.mixture = np.array([weights / weights.sum(), rng.choice(errors, model.truncation)])

    def move(self) -> tuple[float, int]:
        """Move the whole mixture, then sweep. Give the acceptance rate and the clusters in use."""
        if self._has_offset:
            self.cross_modes()
        shared = self.zeros, self._log_offset, self._kappa, self.priors, self.values, self.mixture
        errors, sizes = (self.y - self.h)[~np.isnan(self.y)], (self.step, self.deviation)
        chance = reshape_mixture(int(steering_density), errors, *shared, *sizes, self._rng)
        return chance, sweep(self.y, *shared, self.h, self.sweeps, self._rng)

    def cross_modes(self) -> None:
        """Move between the rival accounts of the days near log c, which an offset creates."""
        state = self._log_offset, self._kappa, self.priors, self.values, self.mixture, self.h
        points = 8 * int(np.clip(3 * self.reach / SPACING / 8 + 1, 4, 16))
        move_on_lattice(self.y, *state, points, self._rng)
        trade_zeros((self.y - self.h)[~np.isnan(self.y)], *state, self._rng)

    def warm_up(self, moves: int) -> Iterator[int]:
        """Burn in, and tune the move of the whole mixture. Yields the moves made."""
        for done in range(moves):
            gain = (done + 10) ** -0.6
            self.step = min(self.step * np.exp(gain * (self.move()[0] - _TARGET_ACCEPT)), 5.0)
            self.deviation += gain * (np.sqrt(self._kappa * self.values[SIGMA_Z2]) - self.deviation)
            self.reach += gain * (np.abs(self.h).max() / self.values[SIGMA] - self.reach)
            yield 1

    def shorten_steps(self) -> None:
        """Do nothing: it cannot diverge."""

    def draw(self, count: int) -> tuple[Arrays, Arrays]:
        """The next draws and their statistics, by name."""
        rows = []
        for _ in range(count):
            chances, counts = zip(*(self.move() for _ in range(self.thin)), strict=True)
            state = self.values.copy(), *self.mixture.copy(), self.h.copy()
            rows.append((sum(chances) / self.thin, float(counts[-1]), *state))
        chance, used, values, weights, atoms, h = map(np.array, zip(*rows, strict=True))
        draws = dict(zip(self._prior.variables.dims, values.T, strict=True))
        draws |= {"weights": weights, "atoms": atoms}
        tail = np.exp(clusters(draws, self._kappa).inverse(0.02) / 2)
        draws |= {"level": comparable_level(draws), "clusters": used, "tail": tail}
        stats = {"acceptance_rate": chance, "step_size": np.full(count, self.step)}
        return with_path(draws, h, self._keep_path), stats
