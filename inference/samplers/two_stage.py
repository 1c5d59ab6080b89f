"""Sample the margins of a joint model on their own, and then the dependence.

The target is the cut posterior p(margins | returns) p(dependence | margins, returns). Sampling
the second factor for every draw of the first would cost thousands of runs. It is sampled once, at
the mean innovations, and each draw is then moved by its linear response to the margins' draw with
which it is paired.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from ...models.base import Model
from ...models.joint import JointModel, of_series
from ...models.kernels.compiled import Floats
from ...models.laws.base import thinned
from ...models.parameters import Density, Draws
from ...models.priors import Prior
from ...models.sample import Sample
from ..diagnostics import entries
from ..parallel import available_cores, in_threads
from ..posterior import Posterior, Settings, dataset, named
from ..progress import Progress
from .chains import Whitening
from .geometry import climb, find_modes, rewhiten, scattered
from .nuts import sample_density

# The response is computed at this many draws, or at so many for each parameter of the margins.
_PROBES, _PROBES_PER_PARAMETER = 100, 3
_PINNED = 1e-3  # the relative room left to a shared parameter while the margins are sampled


def sample(model: JointModel, sample: Sample, settings: Settings) -> Posterior:
    """Draw from the cut posterior of a joint model."""
    rng, layout = np.random.default_rng(settings.seed), model.dependence_layout(sample)
    margins, columns = _pinned(model, sample), [sample.column(i) for i in range(len(sample.names))]
    firsts = _sample_margins(margins, columns, settings, rng)

    settings.progress.stage("Filtering the margins")
    length = max(first.draws.sizes["draw"] for first in firsts)
    parts = [_stretched(first.draws, length) for first in firsts]
    wanted = _PROBES_PER_PARAMETER * _features(model, firsts, parts).shape[1]
    probes = thinned(settings.chains * length, max(_PROBES, wanted))
    probed = [{k: v[probes] for k, v in Posterior(part).flat.items()} for part in parts]
    innovations = np.empty((len(probes), sample.days, len(columns)))
    for i, (margin, column) in enumerate(zip(margins, columns, strict=True)):
        innovations[:, :, i] = model.innovations(margin, probed[i], column)

    def density_at(values: Floats) -> Density:
        return layout.posterior(model.dependence_likelihood(values, sample))

    density = density_at(innovations.mean(axis=0))
    second, free, whitening = _sample_dependence(model, sample, density, settings, rng)
    settings.progress.stage("Carrying the margins' uncertainty over")
    responses = _responses(density_at, density, whitening, innovations, settings)
    known = _features(model, firsts, parts)[probes]

    length = max(length, free.shape[1])
    parts = [_stretched(first.draws, length) for first in firsts]
    free = free[:, _stretch(free.shape[1], length)].reshape(-1, layout.free_size)
    free += _extended(responses, known, _features(model, firsts, parts), rng)
    dependence = layout.unpack(layout.constrain(free))
    draws = model.join([Posterior(part).flat for part in parts], dependence, sample)
    return _assembled(model, sample, _labelled(model, sample, draws, parts), firsts, second)


def _pinned(model: JointModel, sample: Sample) -> list[Model]:
    """The margins, with what they share held at the joint mode.

    Each would otherwise fit its variances to tails of its own, which the joint law then replaces.
    """
    margins = model.margin_models(sample)
    if not model.shared():
        return margins
    layout = model.layout(sample)
    density = layout.posterior(model.likelihood(sample))
    peak = layout.unpack(layout.constrain(climb(density, layout.unconstrain(layout.start()))[1]))
    pins = {
        name: Prior("Beta", (4, 4), shift=float(peak[name]), scale=_PINNED * float(peak[name]))
        for name in model.shared()
    }
    return [replace(margin, priors=dict(margin.priors) | pins) for margin in margins]


class _Watch(Progress):
    """Shows nothing, and ends a sampler in another thread at its next report once told to."""

    def __init__(self) -> None:
        super().__init__()
        self.stop = threading.Event()

    def update(self, done: int) -> None:
        if self.stop.is_set():
            raise CancelledError


def _sample_margins(
    margins: list[Model], columns: list[Sample], settings: Settings, rng: np.random.Generator
) -> list[Posterior]:
    seeds, watch = rng.integers(2**62, size=len(margins)).tolist(), _Watch()
    cores, done = settings.cores or available_cores(), dict[int, Posterior]()

    def run(i: int, cores: int) -> None:
        sampler = import_module(f"{__package__}.{margins[i].sampler(columns[i], None)}")
        own = replace(settings, seed=seeds[i], cores=cores, progress=watch)
        done[i] = sampler.sample(margins[i], columns[i], own)

    def run_all(series: list[int], at_once: int) -> None:
        in_threads(
            lambda i: run(i, cores // at_once),
            series,
            cores=at_once,
            stop=watch.stop,
            tick=lambda: settings.progress.update(len(done)),
        )

    settings.progress.stage("Sampling the margins", len(margins))
    # The first of each kind goes alone, as it compiles what the others will use.
    run_all([i for i, margin in enumerate(margins) if margins.index(margin) == i], 1)
    if rest := [i for i in range(len(margins)) if i not in done]:
        run_all(rest, min(cores, len(rest)))
    return [done[i] for i in range(len(margins))]


def _sample_dependence(
    model: JointModel,
    sample: Sample,
    density: Density,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Posterior, Floats, Whitening]:
    """Give the posterior at fixed innovations, its draws in free coordinates, and their shape."""
    layout, runs = model.dependence_layout(sample), []

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        runs.append(free)
        return Posterior(named(layout, layout.constrain(free)), stats, tuple(layout.variables))

    settings.progress.stage("Finding the mode of the dependence")
    mode = find_modes(density, [layout.unconstrain(layout.start())])[0]
    starts = np.array([scattered(density, mode, rng) for _ in range(settings.chains)])
    effort = model.dependence_effort(sample)
    second = sample_density(density, mode.whitening, starts, effort, settings, rng, finish)
    return second, runs[-1], rewhiten(density, mode.whitening, runs[-1])


def _responses(
    density_at: Callable[[Floats], Density],
    density: Density,
    whitening: Whitening,
    innovations: Floats,
    settings: Settings,
) -> Floats:
    """How far each set of innovations moves the posterior: its covariance times the new slope."""
    centre, factor = whitening.centre, whitening.factor
    slopes = in_threads(lambda z: density_at(z)(centre)[1], innovations, cores=settings.cores)
    return (np.array(slopes) - density(centre)[1]) @ factor.T @ factor


def _features(model: JointModel, firsts: list[Posterior], parts: list[xr.Dataset]) -> Floats:
    """The margins' parameters that vary, by draw."""
    columns = [
        values.ravel()
        for first, part in zip(firsts, parts, strict=True)
        for _, values in entries(part[[k for k in first.judged if k not in model.shared()]])
    ]
    return np.column_stack([column for column in columns if np.ptp(column)])


def _extended(responses: Floats, known: Floats, wanted: Floats, rng: np.random.Generator) -> Floats:
    """Regress the responses on the margins' parameters, and predict them for every draw.

    What a line does not explain, as the part of latent states, is dealt out at random.
    """
    centre, spread = wanted.mean(axis=0), wanted.std(axis=0)
    known, wanted = (np.insert((x - centre) / spread, 0, 1.0, axis=1) for x in (known, wanted))
    slopes = np.linalg.lstsq(known, responses)[0]
    return wanted @ slopes + rng.choice(responses - known @ slopes, len(wanted))


def _stretch(own: int, length: int) -> Any:
    """Repeat draws in place to match a longer chain, which leaves their effective number as is."""
    return np.arange(length) * own // length


def _stretched(data: xr.Dataset, length: int) -> xr.Dataset:
    return data.isel(draw=_stretch(data.sizes["draw"], length)).assign_coords(draw=range(length))


def _labelled(
    model: JointModel, sample: Sample, draws: Draws, parts: list[xr.Dataset]
) -> xr.Dataset:
    layout, arrays = model.layout(sample), {}
    coords = layout.coords | {"series": sample.names}
    for name, values in draws.items():
        if name in layout.variables:
            dims = layout.variables[name].dims
        else:
            source = max((part[name] for part in parts if name in part), key=np.size)
            dims = ("series",)
            for dim, size in zip(source.dims[2:], values.shape[2:], strict=True):
                labels = source[dim].to_numpy() if size == source.sizes[dim] else range(size)
                dims += (
                    str(dim) if len(coords.get(str(dim), labels)) == size else f"{name}_{dim}",
                )
                coords.setdefault(dims[-1], list(labels))
        arrays[name] = (dims, values.reshape(parts[0].sizes["chain"], -1, *values.shape[1:]))
    return dataset(arrays, coords)


def _assembled(
    model: JointModel, sample: Sample, draws: xr.Dataset, firsts: list[Posterior], second: Posterior
) -> Posterior:
    """Each stage is judged on its own too, as pairing the draws could hide its faults."""
    length, stages = draws.sizes["draw"], [*firsts, second]
    stats = _stretched(second.stats, length)
    diverging = np.zeros(stats["diverging"].shape, bool)
    for stage in stages:
        if "diverging" in stage.stats:
            chain, draw = np.nonzero(stage.stats["diverging"].to_numpy())
            diverging[chain, draw * length // stage.draws.sizes["draw"]] = True
    stats["diverging"] = stats["diverging"].copy(data=diverging)

    def remarks(lines: Callable[[Posterior], Any]) -> tuple[str, ...]:
        own = [of_series(sample.column(i), x) for i, p in enumerate(firsts) for x in lines(p)]
        return (*own, *(f"The dependence: {line}" for line in lines(second)))

    judged = {name for stage in stages for name in stage.judged}
    parameters = model.layout(sample).variables
    draws.attrs.update(second.draws.attrs, stages=2)
    return Posterior(
        draws,
        stats,
        tuple(
            str(name)
            for name, values in draws.items()
            if name in judged and (name in parameters or values.notnull().all())
        ),
        remarks(lambda stage: stage.diagnostics().problems),
        remarks(lambda stage: stage.notes),
    )
