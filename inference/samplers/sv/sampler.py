"""Sample a stochastic-volatility model: its parameters and its path."""

import time
from collections.abc import Callable

import numpy as np

from ....models.observations import Observations
from ....models.sv.model import SV
from ...draws.posterior import STATE_DIMS, Posterior, Settings, dataset
from ..chains import Arrays, appended, draw_until_converged, in_parallel
from ..convergence import Remedy, until_converged
from ..nuts.chains import Phase
from ..nuts.sampler import NAME as NUTS
from .gibbs import GibbsChain
from .hamiltonian import PathChain
from .nuts import PlainNuts

_DRAWS = 1000
_FURTHER_RUNS = 3
_MOST_STATES = 25_000_000  # chains × draws × days of h that a fit keeps, as float32: 100 MB
_NUTS_TUNE = 1000
_NUTS_ACCEPT = 0.9
_CAREFUL_ACCEPT = 0.99  # after divergences


def run(model: SV, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the posterior."""
    variables = model.variables(sample)
    dims = variables.dims | STATE_DIMS
    coords = {"date": sample.returns.index.rename("date")}
    coords |= variables.coords | {"cluster": np.arange(model.truncation)}

    def finish(draws: Arrays, stats: Arrays) -> Posterior:
        return Posterior(
            dataset({name: (dims.get(name, ()), value) for name, value in draws.items()}, coords),
            dataset({name: ((), value) for name, value in stats.items()}),
            tuple(name for name in draws if name not in model.hidden),
        )

    sample_by = _sample_own_chains if settings.accelerated else _sample_nuts
    posterior = sample_by(model, sample, settings, finish)
    if "h" not in posterior.draws:
        posterior.notes += ("The path h is too large to keep. volatility() draws it afresh.",)
    return posterior


def _sample_own_chains(
    model: SV,
    sample: Observations,
    settings: Settings,
    finish: Callable[[Arrays, Arrays], Posterior],
) -> Posterior:
    """Run the Gibbs or Hamiltonian chains. If they go on, they are thinned to as many draws."""
    kind = GibbsChain if model.errors == "dpm" else PathChain
    tune = settings.tune or kind.tune
    count = settings.draws or _DRAWS
    keep_path = settings.chains * count * sample.days <= _MOST_STATES
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = [kind(model, sample, rng, keep_path, settings.target_accept) for rng in rngs]
    in_parallel(lambda chain: chains[chain].warm_up(tune), "Warming up", tune, settings)
    posterior = draw_until_converged(chains, count, finish, settings, _FURTHER_RUNS, thinning=True)
    posterior.draws.attrs.update(sampler=kind.name, thin=chains[0].thin)
    return posterior


def _sample_nuts(
    model: SV,
    sample: Observations,
    settings: Settings,
    finish: Callable[[Arrays, Arrays], Posterior],
) -> Posterior:
    """Run plain NUTS, and once more if it fails its diagnostics."""
    sampler = PlainNuts(model, sample, settings)
    tune = settings.tune or _NUTS_TUNE
    count = settings.draws or _DRAWS
    accept = settings.target_accept or _NUTS_ACCEPT

    def finished(draws: Arrays, stats: Arrays, aim: float) -> Posterior:
        draws = dict(draws)
        path = draws.pop("h")
        draws["h_last"] = path[..., -1].copy()
        if path.size <= _MOST_STATES:
            draws["h"] = path.astype("f4")
        posterior = finish(draws, stats)
        posterior.draws.attrs.update(sampler=NUTS, target_accept=aim)
        return posterior

    began = time.monotonic()
    first = sampler.draw(Phase("Sampling", tune, count, accept))
    pace = (time.monotonic() - began) / (tune + count)

    def further(remedy: Remedy) -> Posterior:
        aim = max(accept, _CAREFUL_ACCEPT) if remedy.diverged else accept
        phase = Phase(remedy.stage, tune, remedy.new_draws(count), aim)
        draws, stats = sampler.draw(phase, seconds=pace * (phase.tune + phase.draws))
        if remedy.keep:  # nutpie cannot resume chains, so each is followed by a new one
            return finished(appended(first[0], draws), appended(first[1], stats), aim)
        return finished(draws, stats, aim)

    return until_converged(finished(*first, accept), further, settings, 1, adapts=True)
