"""Sample a stochastic-volatility model: its parameters and its path."""

import numpy as np

from ....models.observations import Observations
from ....models.sv.model import SV
from ...posterior import STATE_DIMS, Posterior, Settings, dataset
from ..chains import Arrays, draw_until_converged, in_parallel
from .gibbs import GibbsChain
from .hamiltonian import PathChain

_DRAWS, _FURTHER_RUNS = 1000, 3
_MOST_STATES = 25_000_000  # chains × draws × days of h that a fit keeps, as float32: 100 MB


def run(model: SV, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the posterior. Chains that go on are thinned to as many draws as before."""
    kind = GibbsChain if model.errors == "dpm" else PathChain
    tune, count = settings.tune or kind.tune, settings.draws or _DRAWS
    variables = model.variables(sample)
    keep_path = settings.chains * count * sample.days <= _MOST_STATES
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains = [kind(model, sample, rng, keep_path, settings.target_accept) for rng in rngs]
    dims, coords = variables.dims | STATE_DIMS, {"date": sample.returns.index.rename("date")}
    coords |= variables.coords | {"cluster": np.arange(model.truncation)}

    def finish(draws: Arrays, stats: Arrays) -> Posterior:
        return Posterior(
            dataset({name: (dims.get(name, ()), value) for name, value in draws.items()}, coords),
            dataset({name: ((), value) for name, value in stats.items()}),
            tuple(name for name in draws if name not in model.latent),
        )

    in_parallel(lambda chain: chains[chain].warm_up(tune), "Warming up", tune, settings)
    posterior = draw_until_converged(chains, count, finish, settings, _FURTHER_RUNS, thinning=True)
    if not keep_path:
        posterior.notes += ("The path h is too large to keep. volatility() draws it afresh.",)
    posterior.draws.attrs.update(sampler=kind.name, thin=chains[0].thin)
    return posterior
