"""Plain NUTS on the PyMC model of stochastic volatility, its latent states included.

It shares no code with the Gibbs and Hamiltonian chains, so it checks them. It is far slower, and
it compiles the model again for each sample.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ....models.observations import Observations
from ....models.parallel import available_cores
from ....models.sv.model import SV
from ..._compat import arviz
from ...draws.posterior import Settings
from ..chains import Arrays
from ..nuts.chains import STATS, Phase


class PlainNuts:
    """The compiled PyMC model of one sample, which nutpie samples with its usual settings."""

    def __init__(self, model: SV, sample: Observations, settings: Settings) -> None:
        arviz()  # before nutpie imports it, and so without its notice
        import nutpie

        settings.progress.stage("Compiling the PyMC model")
        built = model.pymc_model(sample)
        parameters = model.variables(sample).parameters
        starts = {p.variable: p.start[..., 0] if p.one_lag else p.start for p in parameters}
        # PyMC scatters a start by up to 1, which is very far for what is in the returns' units.
        # All else must be scattered, as nutpie refuses a start at which a slope is exactly zero.
        in_units = {p.variable for p in parameters if np.any(p.unit != 1)}
        jittered = {rv for rv in built.free_RVs if rv.name not in in_units}
        self._compiled = nutpie.compile_pymc_model(
            built, initial_points=starts, jitter_rvs=jittered
        )
        self._names = [*starts, *(name for name in model.hidden if name in built.named_vars)]
        self._settings = settings
        self._rng = np.random.default_rng(settings.seed)

    def draw(self, phase: Phase, seconds: float | None = None) -> tuple[Arrays, Arrays]:
        """Run new chains. Give their draws and statistics, each by name, chain and draw.

        nutpie does not report its steps, so the progress bar shows the `seconds` to expect.
        """
        import nutpie

        self._settings.progress.stage(phase.name, seconds=seconds)
        sampler = nutpie.sample(
            self._compiled,
            draws=phase.draws,
            tune=phase.tune,
            chains=self._settings.chains,
            cores=self._settings.cores or available_cores(),
            seed=int(self._rng.integers(2**62)),
            target_accept=phase.target_accept,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        trace = self._wait_for(sampler)
        draws = {name: trace["posterior"][name].to_numpy() for name in self._names}
        stats = {name: trace["sample_stats"][key].to_numpy() for key, name in STATS.items()}
        return draws, stats

    def _wait_for(self, sampler: Any) -> Any:
        """Give the trace. An interrupt stops the chains."""
        try:
            while True:
                with suppress(TimeoutError):
                    return sampler.wait(timeout=0.1)
                self._settings.progress.update(0)  # where another thread can end this one
        except BaseException:
            sampler.cancel()
            raise
