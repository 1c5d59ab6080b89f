"""Run the chains of the accelerated samplers, in threads, until they converge."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from ...models.parallel import in_threads
from ..draws.posterior import Posterior, Settings
from .convergence import Remedy, until_converged

Arrays: TypeAlias = dict[str, Any]


class Chain(Protocol):
    """A Markov chain that keeps every `thin`-th move. `chunk` moves take a moment."""

    thin: int
    chunk: int

    def draw(self, count: int) -> tuple[Arrays, Arrays]:
        """The next draws and their statistics, by name."""

    def shorten_steps(self) -> None:
        """Take smaller steps from now on."""


def in_parallel(
    work: Callable[[int], Iterator[int]], name: str, each: int, settings: Settings
) -> None:
    """Exhaust `work` for each chain. It yields its progress, and can be stopped there."""
    done = np.zeros(settings.chains, int)
    stop = threading.Event()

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


def draw_all(chains: Sequence[Chain], count: int, name: str, settings: Settings) -> list[Arrays]:
    """The next draws of every chain and their statistics, each by name, chain and draw."""
    parts: list[list[tuple[Arrays, Arrays]]] = [[] for _ in chains]

    def work(k: int) -> Iterator[int]:
        chunk = max(1, chains[k].chunk // chains[k].thin)
        for done in range(0, count, chunk):
            parts[k].append(chains[k].draw(min(chunk, count - done)))
            yield min(chunk, count - done)

    in_parallel(work, name, count, settings)
    return [
        {
            key: np.array([np.concatenate([x[side][key] for x in own]) for own in parts])
            for key in keys
        }
        for side, keys in enumerate(parts[0][0])
    ]


def appended(earlier: Arrays, later: Arrays) -> Arrays:
    """Join two runs of the same chains, whose arrays are by name, chain and draw."""
    return {name: np.hstack([earlier[name], later[name]]) for name in later}


def draw_until_converged(
    chains: Sequence[Chain],
    count: int,
    finish: Callable[[Arrays, Arrays], Posterior],
    settings: Settings,
    attempts: int,
    thinning: bool = False,
) -> Posterior:
    """Draw, and go on if need be. With `thinning`, longer chains keep as many draws as before."""
    found = draw_all(chains, count, "Sampling", settings)

    def further(remedy: Remedy) -> Posterior:
        nonlocal found
        made = next(iter(found[0].values())).shape[1]
        missing = remedy.new_draws(made)
        kept = slice(None) if remedy.keep else slice(0)
        if thinning and remedy.longer:
            kept = slice(1, None, 2) if remedy.keep else kept
            missing = made - len(range(made)[kept])
            for chain in chains:
                chain.thin *= 2
        if remedy.diverged:
            for chain in chains:
                chain.shorten_steps()
        old = [{key: x[:, kept] for key, x in side.items()} for side in found]
        found = list(map(appended, old, draw_all(chains, missing, remedy.stage, settings)))
        return finish(*found)

    return until_converged(finish(*found), further, settings, attempts)
