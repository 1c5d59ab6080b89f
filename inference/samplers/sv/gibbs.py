"""One chain of the blocked Gibbs sampler for stochastic volatility with mixture errors."""

from collections.abc import Iterator

import numpy as np

from ....models.observations import Observations
from ....models.sv.mixture import clusters, comparable_level, log_squares
from ....models.sv.model import SV
from ..chains import Arrays
from ..density import Density
from .gibbs_path import SIGMA, SIGMA_Z2, M, Priors
from .gibbs_sweep import sweep
from .hamiltonian import rough_path, with_path
from .lattice_move import SPACING, move_on_lattice
from .mixture_leap import steer_mixture
from .mixture_move import reshape_mixture
from .path_move import PathTuning, move_path, steer_path
from .zero_move import trade_zeros

_TARGET_ACCEPT = 0.85
_CHUNK_NUMBERS = 100_000  # moves × days between updates of the progress bar


class GibbsChain:
    """Sweeps over the labels, phi and sigma, the path and the mixture, under PyMC's priors."""

    name = "blocked Gibbs"
    tune = 300

    def __init__(
        self,
        model: SV,
        sample: Observations,
        rng: np.random.Generator,
        keep_path: bool = True,
        target_accept: float | None = None,
    ) -> None:
        self._rng = rng
        self._kappa = float(model.kappa)
        self._keep_path = keep_path
        self._prior = prior = Density(model, sample, transformed=False, returns=None)
        least = max(float(prior.variables.parameters[SIGMA_Z2].support[0]), 0.0)
        self.priors = Priors(prior.address, prior.arrays, least)
        self.y, self.zeros = log_squares(sample, model.offset)
        self._log_offset = np.log(model.offset_for(sample))
        self._has_offset = model.offset is not None
        self.reach = 20.0  # the largest |h| / sigma
        self.step = 1.0
        self.typical = np.array([np.sqrt(6 * self._kappa), 3.0])
        self.sweeps = 1
        self.thin = 1
        self.chunk = max(1, _CHUNK_NUMBERS // sample.days)
        if self._has_offset:  # it takes more to pass between modes; short samples have cheap sweeps
            self.sweeps = int(np.clip(80 / np.sqrt(sample.days), 4, 8))
            self.thin = 2

        factors = np.exp(rng.standard_normal(prior.size) * [0.03, 0.5, 0.5, 0.5, 0.1, 0.2])
        scattered = dict(zip(prior.variables.dims, prior.centre * factors, strict=True))
        self.values = prior.unconstrain(scattered)
        guess = rough_path(sample)
        self.h = guess - guess.mean()
        errors = (self.y - self.h)[(sample.values[:, 0] != 0) & ~np.isnan(self.y)]
        weights = 0.85 ** np.arange(model.truncation).clip(max=100)
        self.mixture = np.array([weights / weights.sum(), rng.choice(errors, model.truncation)])
        self.path_tuning = PathTuning(self.values, self.mixture, self.h)

    def move(self) -> tuple[float, float, int]:
        """Move the whole mixture and the whole path, then sweep.

        Gives the acceptance rates of those two moves, and the clusters in use.
        """
        if self._has_offset:
            self.cross_modes()
        state = self._log_offset, self._kappa, self.priors, self.values, self.mixture
        errors = (self.y - self.h)[~np.isnan(self.y)]
        rng = self._rng
        sizes = self.step, self.typical
        chance, fit = reshape_mixture(int(steer_mixture), errors, self.zeros, *state, *sizes, rng)
        path_chance = 0.0
        if not self._has_offset:  # with one, the lattice has moved the path
            tuning = self.path_tuning.guess, self.path_tuning.step
            path_chance = move_path(int(steer_path), self.y, fit, *state, self.h, *tuning, rng)
        return chance, path_chance, sweep(self.y, self.zeros, *state, self.h, self.sweeps, rng)

    def cross_modes(self) -> None:
        """Move between the rival accounts of the days near log c, which an offset creates."""
        state = self._log_offset, self._kappa, self.priors, self.values, self.mixture, self.h
        points = 8 * int(np.clip(3 * self.reach / SPACING / 8 + 1, 4, 16))
        move_on_lattice(self.y, *state, points, self._rng)
        trade_zeros((self.y - self.h)[~np.isnan(self.y)], *state, self._rng)

    def warm_up(self, moves: int) -> Iterator[int]:
        """Burn in, and tune the Hamiltonian moves. Yields the moves made."""
        for done in range(moves):
            (chance, path_chance, _) = self.move()
            gain = (done + 10) ** -0.6
            self.step = min(self.step * np.exp(gain * (chance - _TARGET_ACCEPT)), 5.0)
            self.path_tuning.learn(self.values, self.mixture, self.h, path_chance, done)
            now = np.sqrt(self._kappa * self.values[SIGMA_Z2]), self.values[M]
            self.typical += gain * (now - self.typical)
            self.reach += gain * (np.abs(self.h).max() / self.values[SIGMA] - self.reach)
            yield 1

    def shorten_steps(self) -> None:
        """Do nothing: it cannot diverge."""

    def draw(self, count: int) -> tuple[Arrays, Arrays]:
        """The next draws and their statistics, by name."""
        rows = []
        for _ in range(count):
            chances, _, counts = zip(*(self.move() for _ in range(self.thin)), strict=True)
            state = self.values.copy(), *self.mixture.copy(), self.h.copy()
            rows.append((sum(chances) / self.thin, float(counts[-1]), *state))
        chance, used, values, weights, atoms, h = map(np.array, zip(*rows, strict=True))
        draws = dict(zip(self._prior.variables.dims, values.T, strict=True))
        draws |= {"weights": weights, "atoms": atoms}
        tail = np.exp(clusters(draws, self._kappa).inverse(0.02) / 2)
        draws |= {"level": comparable_level(draws), "clusters": used, "tail": tail}
        stats = {"acceptance_rate": chance, "step_size": np.full(count, self.step)}
        return with_path(draws, h, self._keep_path), stats
