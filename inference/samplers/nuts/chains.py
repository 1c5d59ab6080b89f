"""Run nutpie's NUTS on a compiled density, in whitened coordinates."""

import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
import pyarrow as pa
from numba import types

from ....models._numba.compiled import call, callback
from ....models.arrays import Floats
from ....models.parallel import in_threads
from ..._compat import arviz, nutpie_model
from ...draws.posterior import Settings
from ..density import Density
from ..whitening import Whitening, whitened_density

# A chain's data: `Whitening.addresses`, then the address of the density, and its count of draws.
_DENSITY, _COUNT, _ENTRIES = range(10, 13)
_NOT_FINITE = 4  # which nutpie takes as a divergence, and not as a fault
# A whitened posterior needs a depth of about 3. One that needs more than 7 will not converge
# anyway, and should say so in seconds.
_MAX_DEPTH = 7
# From nutpie's names to ArviZ's.
STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


def _logp(size: int, x: Any, gradient: Any, value: Any, data: Any) -> int:
    out = numba.carray(gradient, size)
    addresses = numba.carray(data, _ENTRIES, np.int64)
    value[0] = call(addresses[_DENSITY], (numba.carray(x, size), addresses, out))
    return 0 if np.isfinite(value[0] + out.sum()) else _NOT_FINITE


def _expand(size: int, _: int, x: Any, out: Any, data: Any) -> int:
    """Store a draw, and count it."""
    numba.carray(data, _ENTRIES, np.int64)[_COUNT] += 1
    for i in range(size):
        out[i] = x[i]
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """Compile, or load, the two C functions that nutpie calls."""
    floats = types.CPointer(types.double)
    size = types.uint64
    logp = types.int64(size, floats, floats, floats, types.voidptr)
    expand = types.int64(size, size, floats, floats, types.voidptr)
    return callback(_logp, logp), callback(_expand, expand)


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
    arviz()  # first, since it inspects the call stack, which is slow from deep in nutpie's imports
    import nutpie

    points = whitening.from_free(starts)
    (logp, expand) = callbacks()
    seeds = rng.integers(2**62, size=len(points)).tolist()
    stop = threading.Event()
    data = np.tile([*whitening.addresses(density), int(whitened_density), 0], (len(points), 1))

    def run(chain: int) -> tuple[Any, Any] | None:
        def start(seed: int) -> Floats:
            # nutpie asks again if the point will not do, as where a slope is exactly zero.
            return points[chain] + 1e-6 * np.random.default_rng(seed).normal(size=points.shape[1])

        sampler = nutpie.sample(
            nutpie_model(points.shape[1], logp, expand, data[chain], start),
            draws=phase.draws,
            tune=phase.tune,
            chains=1,
            seed=seeds[chain],
            target_accept=phase.target_accept,
            maxdepth=_MAX_DEPTH,
            progress_bar=False,
            return_raw_trace=True,
            blocking=False,
        )
        while not stop.is_set():
            try:
                (draws,), (stats,) = sampler.wait(timeout=0.1).get_arrow_trace()
            except TimeoutError:
                continue
            return pa.record_batch(draws)[phase.tune :], pa.record_batch(stats)[phase.tune :]
        sampler.cancel()
        return None

    settings.progress.stage(phase.name, len(points) * (phase.tune + phase.draws))
    results = in_threads(
        run,
        range(len(points)),
        cores=settings.cores,
        stop=stop,
        tick=lambda: settings.progress.update(int(data[:, _COUNT].sum())),
    )
    chains = [result for result in results if result]
    x = np.array([draws["x"].flatten().to_numpy().reshape(phase.draws, -1) for draws, _ in chains])
    stats = {
        name: np.array([stats[key].to_numpy(zero_copy_only=False) for _, stats in chains])
        for key, name in STATS.items()
    }
    free = whitening.to_free(x)
    return free, stats | {"lp": stats["lp"] - whitening.log_jacobian(free)}
