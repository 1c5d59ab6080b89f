"""One chain of Hamiltonian Monte Carlo for normal or t stochastic volatility.

It samples the PyMC model of `SV`, with the same priors, after a change of variables: `rescaling`
describes that of the path, and `Rescaled` that of the level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ....models._pymc.graphs import backend
from ....models.arrays import Floats
from ....models.definition import Definition
from ....models.distributions import log_prior
from ....models.observations import Observations
from ....models.parameters import Data, Declare, Parameter, given
from ....models.sv.model import SV
from ..chains import Arrays
from ..density import Density
from ..hamiltonian import NAME, HamiltonianChain
from ..whitening import Whitening
from .rescaling import CURVATURE, paths_of, rescaled_density

_WINDOWS = (0.04, 0.06, 0.1, 0.2, 0.4, 0.2)  # of the warm-up; the last tunes only the step size
_NEWTON_STEPS = 25
_STEPS = 0.1, 0.6  # the first step size, and the largest


def rough_path(sample: Observations) -> Floats:
    """A first guess at the log variances: a local mean of log squares, corrected as if normal."""
    squares = np.where(sample.values[:, 0] == 0, np.nan, sample.values[:, 0] ** 2)
    logs = pd.Series(np.log(squares + 0.01 * np.nanmedian(squares)) + 1.1)
    return logs.rolling(21, 1, center=True).mean().fillna(logs.mean()).to_numpy()


def with_path(draws: Arrays, h: Floats, keep_path: bool) -> Arrays:
    """Add the last log variance to some draws, and perhaps the whole path."""
    return draws | {"h_last": h[:, -1].copy()} | ({"h": h.astype("f4")} if keep_path else {})


@dataclass(frozen=True, repr=False)
class Rescaled(Definition):
    """An `SV` model over the standardised path "shocks", and with "level" standardised too.

    The level is vague where phi is near 1 and sharp elsewhere. One with bounds is left as it is.
    """

    model: SV

    def data(self, sample: Observations) -> Data:
        guess = rough_path(sample)
        seen = ~np.isnan(sample.values[:, 0])
        sites = np.array([0.5 * seen, 0.5 * seen * guess, 0 * guess, 0 * guess])
        centre = np.array(guess.mean())
        precision = np.array(1 / 9)
        if prior := self.priors.get("level"):  # its precision is the curvature of its log density
            below, at, above = prior.log_densities(centre + np.array([-0.5, 0, 0.5]))
            precision = np.array(
                np.fmax(8 * at - 4 * (below + above), 0) if np.isfinite(below + above) else 0.0
            )
        own = {"sites": sites, "level_centre": centre, "level_precision": precision}
        return self.model.data(sample) | own

    def define(self, prior: Declare, data: Data) -> Any:
        original: list[Parameter] = []

        def value(p: Parameter) -> Any:
            if p.name == "level" and np.isinf(p.support).all():
                original.append(p)
                p = Parameter("level", pm.Flat, (), start=0.0)
            return prior.value(p)

        model = self.model.define(replace(prior, value=value, chosen=self.priors), data)
        (level, phi, sigma, _, _) = model.dynamics
        days = data["days"]
        scale = 1.0
        if original:
            noise = sigma**2 / ((1 - phi) ** 2 * (days - 1) + 1 - phi**2) + 2 / days
            scale = (data["level_precision"] + 1 / noise) ** -0.5
            level = data["level_centre"] + scale * level
        dynamics = model.dynamics._replace(level=level)
        shocks = prior("shocks", pm.Flat, dims={"day": data["sites"].shape[1]}, start=0)

        def logp(returns: Any) -> Any:
            mean = model.filter_mean(returns)
            observed = data["sites"], mean.seen, returns, data["zero_width"]
            total = rescaled_density(mean.residuals, dynamics, shocks, *observed)
            for p in original:
                total += (log_prior(p, level, *p.arguments) + backend(scale).log(scale)) / days
            return total

        return SimpleNamespace(logp=logp, model=model, dynamics=dynamics)


class PathChain:
    """Moves the parameters and the path together."""

    name = f"{NAME} on the rescaled path"
    tune = 500

    def __init__(
        self,
        model: SV,
        sample: Observations,
        rng: np.random.Generator,
        keep_path: bool = True,
        target_accept: float | None = None,
    ) -> None:
        self.density = density = Density(Rescaled(model, priors=model.priors), sample)
        self.sites = density.data["sites"]
        self._seen = ~np.isnan(sample.values[:, 0])
        self._size = density.size - sample.days
        start = density.centre
        self._keep_path = keep_path
        for _ in range(_NEWTON_STEPS):  # towards the path's mode, which a crash puts far off
            h, slope, z = self.paths(start[None])[1][:, 0]
            self._set_sites(h, slope, np.maximum(0.5 * self._seen, slope), z)

        slope = density(start)[1]
        nudges = 1e-4 * np.eye(self._size, density.size) * density.unit
        curvature = [(slope - density(start + d)[1]) @ d / 1e-8 for d in nudges]
        scales = np.maximum(np.abs(np.nan_to_num(curvature)), 2.0) ** -0.5
        whitening = Whitening(start, np.diag(scales * density.unit[: self._size]))
        free = whitening.to_free(rng.standard_normal(density.size))
        self.moves = HamiltonianChain(density, whitening, free, rng, target_accept or 0.9, _STEPS)
        self.thin, self.chunk, self.shorten_steps = 2, self.moves.chunk, self.moves.shorten_steps

    def paths(self, free: Floats) -> tuple[Arrays, Floats]:
        """The parameters at some points; and h, each day's slope in it, and z, by point and day."""
        draws = self.density.constrain(free)
        data = self.density.data
        found = self.density.definition.define(given(draws), data)
        mean = found.model.filter_mean(data["returns"])
        dynamics = np.transpose(np.broadcast_arrays(*found.dynamics))
        observed = self.sites, mean.seen, data["returns"], data["zero_width"]
        paths = paths_of(mean.residuals, dynamics, draws.pop("shocks"), *observed)
        return draws | {"level": found.dynamics.level}, paths

    def warm_up(self, moves: int) -> Iterator[int]:
        """Learn the sites, the parameters' shape and the step size. Yields the moves made."""
        for window, share in enumerate(_WINDOWS, 1):
            count = max(round(share * moves), 2)
            sums = np.zeros((5, len(self._seen)))
            parts = []
            for free in self.moves.tune(count):
                draws, (h, slope, z) = self.paths(free)
                sums += [x.sum(axis=0) for x in (h, h * h, slope, slope * h, z)]
                parts.append((free[:, : self._size], draws["level"]))
                yield len(free)
            free, levels = map(np.concatenate, zip(*parts, strict=True))
            if window < len(_WINDOWS):
                self._fit_sites(*sums / count)
                self._rewhiten(free[count // 4 :], levels.mean())

    def _fit_sites(self, h: Floats, square: Floats, slope: Floats, both: Floats, z: Floats) -> None:
        """Regress each day's slope on its h.

        A day that has hardly moved keeps its curvature, or gets enough to move by at most 1.
        """
        safe = np.maximum(self.sites[CURVATURE], slope)
        ridge = 0.003
        curvature = (slope * h - both + ridge * safe) / (square - h * h + ridge)
        self._set_sites(h, slope, np.maximum(curvature, 0), z)

    def _set_sites(self, h: Floats, slope: Floats, curvature: Floats, z: Floats) -> None:
        self.sites[:] = curvature, slope + curvature * h, z * (1 + h / 2), -z / 2

    def _rewhiten(self, free: Floats, level: float) -> None:
        """Whiten by the draws, shrunk towards the old shape, and start afresh in the middle."""
        factor = self.moves.whitening.factor
        centre = free.mean(axis=0)
        size = self._size
        spread = (free - centre).T @ (free - centre) + (size + 2) * factor.T @ factor
        for p, at in zip(self.density.variables.parameters, self.density.offsets, strict=True):
            if p.name == "level" and p.distribution is pm.Flat:
                centre[at] = 0.0
                self.density.data["level_centre"][...] = level
        factor = np.linalg.cholesky(spread / (len(free) + size + 2)).T
        shocks = np.zeros(len(self._seen))
        self.moves.whitening = Whitening(np.append(centre, shocks), factor)
        self.moves.free = np.append(centre, self.moves.rng.standard_normal(len(shocks)))

    def draw(self, count: int) -> tuple[Arrays, Arrays]:
        """The next draws and their statistics, by name."""
        self.moves.thin = self.thin
        points, stats = self.moves.draw(count)
        draws, paths = self.paths(points["free"])
        return with_path(draws, paths[0], self._keep_path), stats
