"""One chain of Hamiltonian Monte Carlo for normal or t stochastic volatility."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....models._numba.compiled import Table
from ....models.arrays import Floats
from ....models.layout import Layout
from ....models.observations import Observations
from ....models.parameters import Likelihood
from ....models.priors import Prior
from ....models.sv.density import PATH_ROWS, SLOPE, H, Z
from ....models.sv.model import SV
from . import rescaling as kernels

_WINDOWS = (0.04, 0.06, 0.1, 0.2, 0.4, 0.2)  # of the warm-up; the last tunes only the step size
_NEWTON_STEPS = 25
_CHUNK_NUMBERS = 200_000  # moves × days in one call of the kernel


def rough_path(sample: Observations) -> Floats:
    """A first guess at the log variances: a local mean of log squares, corrected as if normal."""
    squares = np.where(sample.values[:, 0] == 0, np.nan, sample.values[:, 0] ** 2)
    logs = pd.Series(np.log(squares + 0.01 * np.nanmedian(squares)) + 1.1)
    return logs.rolling(21, 1, center=True).mean().fillna(logs.mean()).to_numpy()


class HamiltonianChain:
    """Moves the parameters and the path together. `kernels.sv_hamiltonian` says how."""

    name, tune, thin = "hmc", 500, 2

    def __init__(
        self, model: SV, sample: Observations, rng: np.random.Generator, target_accept: float | None
    ) -> None:
        self._rng, self._days = rng, sample.days
        parameters = model.layout(sample).parameters
        level = next(p for p in parameters if p.name == "level")
        standard = replace(level, prior=Prior("Flat"), start=0.0)
        self.layout = Layout([standard if p is level else p for p in parameters], sample)

        guess, prior = rough_path(sample), level.prior
        seen, (lower, upper) = ~np.isnan(sample.values[:, 0]), prior.support()
        width = np.inf if prior.family == "Flat" else np.ptp(prior.quantile(np.array([0.16, 0.84])))
        margin = min(0.1 * float(upper - lower), 0.5)
        centre = np.clip(guess.mean(), lower + margin, upper - margin)
        self.level = np.append(prior.rows(())[0], [lower, upper, 4 / width**2, centre, 0.0])
        self.sites = np.array([0.5 * seen, 0.5 * seen * guess, 0 * guess, 0 * guess])
        self._path = np.zeros((PATH_ROWS, sample.days))
        self.observe(model.table(sample))

        size, start = self.layout.free_size, self.layout.unconstrain(self.layout.start())
        for _ in range(_NEWTON_STEPS):  # towards the path's mode, which a crash puts far off
            self.density(start)
            h, slope = self._path[H], self._path[SLOPE]
            self._set_sites(h, slope, np.maximum(0.5 * seen, slope), self._path[Z])
        slope, nudges = self.density(start)[1], 1e-4 * np.eye(size)
        curvature = [(slope - self.density(start + d)[1]) @ d / 1e-8 for d in nudges]
        scales = np.maximum(np.abs(np.nan_to_num(curvature)), 2.0) ** -0.5
        self.frame = np.vstack([np.diag(scales), start])
        self.x = rng.standard_normal(size + sample.days)
        self._level_at = self.layout.slots(["level"])[0]
        self.x[self._level_at] = 0.0  # which is inside any bounds
        self._tuning = np.array([np.log(0.1), target_accept or 0.9, -1.0])

    def observe(self, data: Table) -> None:
        """Aim at the posterior given the returns in this `SV.table`."""
        work = np.zeros((kernels.WORK_ROWS, self._days))
        self.table = Table(data, self.sites, self.level, self._path, work)
        self.density = self.layout.posterior(Likelihood(kernels.rescaled_density, self.table, 0))

    def _moves(self, count: int, rows: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Free parameters, levels, the first rows of the path, and statistics, by move."""
        momenta, uniforms = (
            self._rng.standard_normal((count, len(self.x))),
            self._rng.random((count, 2)),
        )
        points, stats = np.empty((count, len(self.frame))), np.empty((count, kernels.STATS))
        paths, density = np.empty((count, rows * self._days)), self.density
        tables = density.routine.address, density.table.cells, self.table.cells
        kernels.run_chain(
            *tables, self.frame, self.x, momenta, uniforms, self._tuning, points, paths, stats
        )
        free = self.frame[-1] + points[:, :-1] @ self.frame[:-1]
        return free, points[:, -1], paths.reshape(count, rows, -1), stats

    @property
    def chunk(self) -> int:
        """How many draws take a moment."""
        return max(1, _CHUNK_NUMBERS // (self._days * self.thin))

    def warm_up(self, moves: int) -> Iterator[int]:
        """Learn the sites, the parameters' shape and the step size. Yields the moves made."""
        for window, share in enumerate(_WINDOWS, 1):
            count, self._tuning[2] = max(round(share * moves), 2), 0.0
            sums, parts = np.zeros((5, self._days)), []
            for done in range(0, count, self.chunk):
                free, levels, paths, stats = self._moves(min(self.chunk, count - done), PATH_ROWS)
                h, slope = paths[:, H], paths[:, SLOPE]
                sums += [x.sum(axis=0) for x in (h, h * h, slope, slope * h, paths[:, Z])]
                parts.append((free, levels, stats))
                yield len(free)
            free, levels, stats = map(np.concatenate, zip(*parts, strict=True))
            if window < len(_WINDOWS):
                self._fit_sites(*sums / count)
                self._fit_frame(free[count // 4 :], levels.mean())
        self._tuning[2] = -1.0

    def _fit_sites(self, h: Floats, square: Floats, slope: Floats, both: Floats, z: Floats) -> None:
        """Regress each day's slope on its h.

        A day that has hardly moved keeps its curvature, or gets enough to move by at most 1.
        """
        safe, ridge = np.maximum(self.sites[kernels.CURVATURE], slope), 0.003
        curvature = (slope * h - both + ridge * safe) / (square - h * h + ridge)
        self._set_sites(h, slope, np.maximum(curvature, 0), z)

    def _set_sites(self, h: Floats, slope: Floats, curvature: Floats, z: Floats) -> None:
        self.sites[:] = curvature, slope + curvature * h, z * (1 + h / 2), -z / 2

    def _fit_frame(self, free: Floats, level: float) -> None:
        """Whiten by the draws, shrunk towards the old frame, and start afresh in the middle."""
        factor, centre, size = self.frame[:-1], free.mean(axis=0), free.shape[1]
        spread = (free - centre).T @ (free - centre) + (size + 2) * factor.T @ factor
        self.frame[:-1] = np.linalg.cholesky(spread / (len(free) + size + 2)).T
        centre[self._level_at], self.level[kernels.CENTRE] = 0.0, level
        self.frame[-1] = centre
        self.x[:size], self.x[size:] = 0.0, self._rng.standard_normal(self._days)

    def take_care(self) -> None:
        """Take smaller steps from now on."""
        self._tuning[0] -= np.log(2.5)

    def draw(self, count: int) -> tuple[dict[str, Any], dict[str, Any]]:
        """The next draws and their statistics, by name."""
        free, levels, paths, stats = self._moves(count * self.thin, 1)
        kept, stats = slice(self.thin - 1, None, self.thin), stats.reshape(count, self.thin, -1)
        draws = self.layout.unpack(self.layout.constrain(free[kept]))
        return draws | {"level": levels[kept], "h": paths[kept, H]}, {
            "diverging": stats[:, :, kernels.DIVERGING].any(axis=1),
            "acceptance_rate": stats[:, :, kernels.ACCEPTANCE].mean(axis=1),
            "step_size": stats[:, :, kernels.STEP_SIZE].mean(axis=1),
            "n_steps": stats[:, :, kernels.STEPS].sum(axis=1).astype(int),
        }
