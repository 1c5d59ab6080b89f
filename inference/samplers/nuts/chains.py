"""Run nutpie's NUTS on a compiled density, in whitened coordinates."""

import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import pyarrow as pa
from numba import types

from ....models._numba.cache_keys import stamped
from ....models._numba.compiled import (
    Table,
    call,
    integer_at,
    integers_at,
    matrix_at,
    summing_kernel,
    vector_at,
)
from ....models.arrays import Floats, Integers
from ....models.parameters import Density
from ..._compat import arviz, nutpie_model
from ...parallel import in_threads
from ...posterior import Settings

_DENSITY, _TABLE, _CENTRE, _FACTOR, _COUNTER, _ENTRIES = range(6)
_NOT_FINITE = 4  # which nutpie takes as a divergence, and not as a fault
# A whitened posterior needs a depth of about 3. One that needs more than 7 will not converge
# anyway, and should say so in seconds.
_MAX_DEPTH, _WHITENED_DEPTH = 10, 7
# From nutpie's names to ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True, eq=False)
class Whitening:
    """Free coordinates as ``centre + x @ factor``, with x roughly standard normal.

    `factor` may have fewer rows than there are coordinates; the later ones are then only shifted.
    """

    centre: Floats
    factor: Floats

    def to_free(self, x: Floats) -> Floats:
        """Map the last axis from whitened to free coordinates."""
        size = len(self.factor)
        return self.centre + np.concatenate([x[..., :size] @ self.factor, x[..., size:]], axis=-1)

    def from_free(self, free: Floats) -> Floats:
        """Map rows from free to whitened coordinates."""
        x, size = free - self.centre, len(self.factor)
        x[:, :size] = np.linalg.solve(self.factor.T, x[:, :size].T).T
        return x


@summing_kernel
def _whitened_density(x: Floats, table: Integers, gradient: Floats) -> float:
    free, factor = vector_at(table, _CENTRE).copy(), matrix_at(table, _FACTOR)
    size, bar = len(factor), np.zeros(len(x))
    for i in range(size):
        for j in range(size):
            free[j] += x[i] * factor[i, j]
    for i in range(size, len(x)):
        free[i] += x[i]
    value = call(integer_at(table, _DENSITY), (free, integers_at(table, _TABLE), bar))
    for i in range(len(x)):
        total = 0.0 if i < size else bar[i]
        for j in range(size if i < size else 0):
            total += factor[i, j] * bar[j]
        gradient[i] = total
    return value


@stamped
def _logp(size: int, x: Any, gradient: Any, value: Any, data: Any) -> int:
    out, table = numba.carray(gradient, size), numba.carray(data, 3 * _ENTRIES, np.int64)
    value[0] = _whitened_density(numba.carray(x, size), table, out)
    return 0 if np.isfinite(value[0] + out.sum()) else _NOT_FINITE


@stamped
def _expand(size: int, _: int, x: Any, out: Any, data: Any) -> int:
    """Store a draw, and count it: the one entry of the table that is a chain's own."""
    integers_at(numba.carray(data, 3 * _ENTRIES, np.int64), _COUNTER)[0] += 1
    for i in range(size):
        out[i] = x[i]
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """Compile, or load, the two C functions that nutpie calls."""
    floats, size = types.CPointer(types.double), types.uint64
    logp = types.int64(size, floats, floats, floats, types.voidptr)
    expand = types.int64(size, size, floats, floats, types.voidptr)
    return (
        numba.cfunc(logp, cache=True)(_logp),
        numba.cfunc(expand, cache=True)(_expand),
    )


@dataclass(frozen=True)
class Phase:
    """A stretch of every chain: its name for the progress bar, its length and its aim."""

    name: str
    tune: int
    draws: int
    target_accept: float


def run_chains(
    density: Density,
    whitening: Whitening,
    starts: Floats,
    phase: Phase,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Floats, dict[str, Any]]:
    """Run a chain from each row of `starts`.

    Returns
    -------
    free
        The draws by chain, draw and free coordinate.
    stats
        The sampler's statistics by chain and draw.
    """
    arviz()  # before nutpie imports it
    import nutpie

    points, (logp, expand) = whitening.from_free(starts), callbacks()
    seeds, stop = rng.integers(2**62, size=len(points)).tolist(), threading.Event()
    counters = np.zeros((len(points), 1), np.int64)
    shared = (density.routine, density.table, whitening.centre, whitening.factor)
    tables = [Table(*shared, counter) for counter in counters]

    def run(chain: int) -> tuple[Any, Any] | None:
        def start(seed: int) -> Floats:
            # nutpie asks again if the point will not do, as where a slope is exactly zero.
            return points[chain] + 1e-6 * np.random.default_rng(seed).normal(size=points.shape[1])

        sampler = nutpie.sample(
            nutpie_model(points.shape[1], logp, expand, tables[chain].cells, start),
            draws=phase.draws,
            tune=phase.tune,
            chains=1,
            seed=seeds[chain],
            target_accept=phase.target_accept,
            maxdepth=_MAX_DEPTH if len(whitening.factor) < points.shape[1] else _WHITENED_DEPTH,
            progress_bar=False,
            return_raw_trace=True,
            blocking=False,
        )
        while not stop.is_set():
            try:
                (draws,), (stats,) = sampler.wait(timeout=0.1).get_arrow_trace()
            except TimeoutError:
                continue
            return pa.record_batch(draws).slice(phase.tune), pa.record_batch(stats).slice(
                phase.tune
            )
        sampler.cancel()
        return None

    settings.progress.stage(phase.name, len(points) * (phase.tune + phase.draws))
    results = in_threads(
        run,
        range(len(points)),
        cores=settings.cores,
        stop=stop,
        tick=lambda: settings.progress.update(int(counters.sum())),
    )
    chains = [result for result in results if result]
    x = np.array([draws["x"].flatten().to_numpy().reshape(phase.draws, -1) for draws, _ in chains])
    stats = {
        name: np.array([stats[key].to_numpy(zero_copy_only=False) for _, stats in chains])
        for key, name in _STATS.items()
    }
    return whitening.to_free(x), stats
