"""Run the chains of a stochastic-volatility model, and go on while they fail their diagnostics."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ....models.observations import Observations
from ....models.sv.model import SV
from ...diagnostics import diagnose
from ...parallel import in_threads
from ...posterior import Posterior, Settings, dataset
from .gibbs import GibbsChain
from .hamiltonian import HamiltonianChain

Chain: TypeAlias = GibbsChain | HamiltonianChain
Arrays: TypeAlias = dict[str, Any]  # by chain and draw

_DRAWS, _FURTHER_RUNS = 1000, 3
_MOST_STATES = 25_000_000  # chains × draws × days of h that a fit keeps, as float32: 100 MB
_DIMS = {"h": ("date",), "weights": ("cluster",), "atoms": ("cluster",)}


def _in_step(
    work: Callable[[int], Iterator[int]], name: str, each: int, settings: Settings
) -> None:
    """Exhaust `work` for each chain. It yields its progress, and can be stopped there."""
    done, stop = np.zeros(settings.chains, int), threading.Event()

    def run(chain: int) -> None:
        for count in work(chain):
            done[chain] += count
            if stop.is_set():
                return

    settings.progress.stage(name, each * settings.chains)
    in_threads(
        run,
        range(settings.chains),
        cores=settings.cores,
        stop=stop,
        tick=lambda: settings.progress.update(int(done.sum())),
    )


def _draw(
    chains: list[Chain], count: int, keep_path: bool, name: str, settings: Settings
) -> tuple[Arrays, Arrays]:
    parts: list[list[tuple[Arrays, Arrays]]] = [[] for _ in chains]

    def work(chain: int) -> Iterator[int]:
        for done in range(0, count, chains[chain].chunk):
            draws, stats = chains[chain].draw(min(chains[chain].chunk, count - done))
            path = draws.pop("h")
            draws["h_last"] = path[:, -1].copy()
            parts[chain].append((draws | ({"h": path.astype("f4")} if keep_path else {}), stats))
            yield len(path)

    def joined(side: int) -> Arrays:
        return {
            key: np.array([np.concatenate([part[side][key] for part in own]) for own in parts])
            for key in parts[0][0][side]
        }

    _in_step(work, name, count, settings)
    return joined(0), joined(1)


def sample(model: SV, sample: Observations, settings: Settings) -> Posterior:
    """Draw the parameters and the path.

    Unless the user has set the number of draws, chains that fail their diagnostics double in
    length, three times at most, and are thinned to as many draws as before. After divergences
    they start again with smaller steps.
    """
    kind = GibbsChain if model.errors == "dpm" else HamiltonianChain
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    chains: list[Chain] = [kind(model, sample, rng, settings.target_accept) for rng in rngs]
    tune, count, layout = settings.tune or kind.tune, settings.draws or _DRAWS, model.layout(sample)
    keep_path = settings.chains * count * sample.days <= _MOST_STATES
    dims = {name: variable.dims for name, variable in layout.variables.items()} | _DIMS
    coords = layout.coords | {"date": sample.returns.index.rename("date")}
    coords["cluster"] = np.arange(model.truncation)

    _in_step(lambda chain: chains[chain].warm_up(tune), "Warming up", tune, settings)
    draws, stats = _draw(chains, count, keep_path, "Sampling", settings)
    for further in range(_FURTHER_RUNS + 1):
        settings.progress.stage("Checking convergence")
        posterior = Posterior(
            dataset({name: (dims.get(name, ()), value) for name, value in draws.items()}, coords),
            dataset({name: ((), value) for name, value in stats.items()}),
            tuple(name for name in draws if name not in model.latent),
        )
        verdict = posterior.diagnostics()
        if verdict.ok or settings.draws or further == _FURTHER_RUNS:
            break
        mixed = diagnose(posterior.convergence, 0, (), ()).ok
        for chain in chains:
            chain.thin *= 1 if mixed else 2
            if verdict.divergences:
                chain.take_care()
        kept = 0 if verdict.divergences else count // 2
        newer = _draw(chains, count - kept, keep_path, "Sampling further", settings)
        draws, stats = (
            {key: np.hstack([old[key][:, 1 : 2 * kept : 2], new[key]]) for key in old}
            for old, new in zip((draws, stats), newer, strict=True)
        )
    if further:
        posterior.notes += ("The first run failed its diagnostics, so the chains went on.",)
    if not keep_path:
        posterior.notes += ("The path h is too large to keep. volatility() draws it afresh.",)
    posterior.draws.attrs.update(sampler=kind.name, thin=chains[0].thin)
    return posterior
