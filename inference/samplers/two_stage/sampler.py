"""Sample the margins of a joint model on their own, and then the dependence.

The target is the cut posterior p(margins | returns) p(dependence | margins, returns). Sampling
the second factor for every draw of the first would cost thousands of runs. It is sampled once, at
the mean innovations, and each draw is then moved by its linear response to the margins' draw with
which it is paired.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import xarray as xr

from ....models._numba.compiled import External
from ....models._numba.second_process import compiled_meanwhile
from ....models.arrays import Draws, Floats, Integers
from ....models.base import Model
from ....models.definition import SamplerDefaults
from ....models.joint import JointModel, SecondStage, of_series
from ....models.observations import Observations
from ....models.parallel import available_cores, in_threads
from ....models.parameters import Data, Declare, given
from ....models.predictive.base import thinned
from ...draws.diagnostics import OVERSTATED, entries
from ...draws.posterior import Posterior, Settings, dataset, named
from ...running.progress import Progress
from .. import run_sampler
from ..density import Density, routines_ahead
from ..geometry import find_modes, maximise, rewhiten, scattered
from ..hamiltonian import sample_split
from ..independence import MOST_PARAMETERS, sample_independent
from ..nuts.sampler import TOOK_OVER, sample_nuts
from ..whitening import Whitening
from .pairing import daily_scores, matched_orders, spherical
from .smoothing import smoothed

# The response is computed at this many draws, or at so many for each parameter of the margins.
_PROBES = 100
_PROBES_PER_PARAMETER = 3
# Parameters of the dependence (seven series) up to which a user's own settings bring NUTS.
_MOST_FOR_NUTS = 30
# For split HMC. A few parameters are further from normal than many, and need shorter steps.
_SMALL_DEFAULTS = SamplerDefaults(tune=150, target_accept=0.88)
_LARGE_DEFAULTS = SamplerDefaults(tune=100, target_accept=0.8)
# A kinked density is dear, and falling back on NUTS costs far more than shorter steps do.
_KINKED_DEFAULTS = SamplerDefaults(tune=100, target_accept=0.9)


@dataclass(frozen=True, eq=False)
class _Margin:
    """A margin's model, series and posterior, with the draws stretched to a common length."""

    model: Model
    column: Observations
    posterior: Posterior
    length: int

    @cached_property
    def _draws(self) -> xr.Dataset:
        """Without the derived quantities, which the joint model derives for itself."""
        derived = self.model.derived(self.posterior.thinned(1), self.column)  # for their names
        return _stretched(self.posterior.draws.drop_vars(derived, errors="ignore"), self.length)

    def take(self, rows: Integers) -> Draws:
        """Some of the draws, counted chain after chain."""
        return {name: values[rows] for name, values in Posterior(self._draws).flat.items()}

    def features(self) -> Floats:
        """The parameters that vary, by draw."""
        names = [name for name in self.posterior.judged if name in self._draws]
        return np.column_stack([x.ravel() for _, x in entries(self._draws[names]) if np.ptp(x)])


def run(model: JointModel, sample: Observations, settings: Settings) -> Posterior:
    """Draw from the cut posterior of a joint model."""
    rng = np.random.default_rng(settings.seed)
    held = _shared_at_mode(model, sample)
    columns = model.columns(sample)
    with compiled_meanwhile(_dependence_routines(model, sample)):
        margins = _sample_margins(model.margin_models(sample), held, columns, settings, rng)
        return _joined(model, sample, margins, settings, rng)


def _dependence_routines(model: JointModel, sample: Observations) -> list[External]:
    """The second stage's kernels take longest to compile, so they start beside the margins."""
    stage = model.sampled_stage()
    if stage.cheap:  # its data need real innovations, and its kernels are small
        return []
    return routines_ahead(stage, sample, **stage.observing(np.zeros(sample.values.shape)))


def run_beside(
    first: Posterior, model: JointModel, sample: Observations, settings: Settings
) -> Posterior:
    """The same for two series, of which the first has been sampled. Its draws keep their order.

    If the settings are `quick`, the dependence too tries a cheaper sampler before NUTS.
    """
    rng = np.random.default_rng(settings.seed)
    held = _shared_at_mode(model, sample)
    models = model.margin_models(sample)
    columns = model.columns(sample)
    own = replace(settings, seed=int(rng.integers(2**62)))
    posteriors = first, _sample_margin(models[1], columns[1], held[1], own)
    parts = zip(models, columns, posteriors, strict=True)
    margins = [_Margin(*part, first.draws.sizes["draw"]) for part in parts]
    return _joined(model, sample, margins, settings, rng, keep_first=True, hasty=settings.quick)


def stage_inputs(
    model: JointModel, sample: Observations, draws: Draws
) -> tuple[list[Draws], Floats]:
    """What the two stages were given, found again from the draws of their fit.

    Returns
    -------
    held
        For each margin, the values at which it held the parameters that it shares.
    innovations
        The mean innovations by day and series, at which the dependence was sampled. They are a
        mean over draws, so they are the sampler's own to within its Monte Carlo error.
    """
    held = _shared_at_mode(model, sample)
    rows = thinned(len(next(iter(draws.values()))), 4 * _PROBES)
    parts = model.split({name: values[rows] for name, values in draws.items()}, sample)
    means = []
    for (margin, own, column), fixed in zip(parts, held, strict=True):
        own |= {name: np.full(len(rows), value) for name, value in fixed.items()}
        means.append(model.innovations(margin, own, column).mean(axis=0))
    return held, np.column_stack(means)


def _joined(
    model: JointModel,
    sample: Observations,
    margins: list[_Margin],
    settings: Settings,
    rng: np.random.Generator,
    keep_first: bool = False,
    hasty: bool = False,
) -> Posterior:
    """Sample the dependence, and pair its draws and the margins'."""
    settings.progress.stage("Filtering the margins")
    features = np.hstack([margin.features() for margin in margins])
    probes = thinned(len(features), max(_PROBES, _PROBES_PER_PARAMETER * features.shape[1]))
    innovations = np.empty((len(probes), sample.days, len(margins)))
    for i, margin in enumerate(margins):
        innovations[:, :, i] = model.innovations(margin.model, margin.take(probes), margin.column)

    stage = model.sampled_stage()
    data = stage.observing(innovations.mean(axis=0))
    density = Density(stage, sample, **data)
    second, free, whitening = _sample_dependence(density, settings, rng, hasty)
    settings.progress.stage("Carrying the margins' uncertainty over")
    responses = _responses(
        _reused_density(model, sample, **data), density, whitening, innovations, settings
    )

    length = margins[0].length
    if not (keep_first or stage.cheap):
        length = max(length, free.shape[1])
    margins = [replace(margin, length=length) for margin in margins]
    orders = _orders(margins, settings)
    if keep_first:
        orders = [order[np.argsort(orders[0])] for order in orders]
    pairs = list(zip(margins, orders, strict=True))
    paired = np.hstack([margin.features()[order] for margin, order in pairs])
    free = free[:, _stretch(free.shape[1], length)].reshape(-1, density.size)
    free = free + _extended(responses, features[probes], paired, rng)
    dependence = model.sorted(stage.completed(density.constrain(free), data, rng), sample)
    draws = model.join([margin.take(order) for margin, order in pairs], dependence, sample)
    draws |= dependence  # the second stage may have estimated parameters of the margins again
    return _assembled(model, sample, _labelled(model, sample, draws, margins), margins, second)


def _shared_at_mode(model: JointModel, sample: Observations) -> list[Draws]:
    """The joint mode of what the margins share, at which each of them holds it.

    Each would otherwise fit its variances to tails of its own, which the joint law then replaces.
    """
    data = model.dependence_data(sample)
    series = range(len(sample.names))
    if not model.define_shared(Declare(lambda parameter: parameter.start), data):
        return [{} for _ in series]
    density = Density(model, sample)
    mode = density.constrain(maximise(density, density.centre)[1])
    return [model.shared_with(i, model.define_shared(given(mode), data)) for i in series]


class _Watch(Progress):
    """Shows nothing, and ends a sampler in another thread at its next report once told to."""

    def __init__(self) -> None:
        super().__init__()
        self.stop = threading.Event()

    def update(self, done: int) -> None:
        if self.stop.is_set():
            raise CancelledError


def _sample_margin(
    margin: Model, column: Observations, fixed: Draws, settings: Settings
) -> Posterior:
    name = margin.sampler(column, None)
    options = {"fixed": fixed} if fixed else {}
    posterior = run_sampler(name, margin, column, settings, **options)
    shape = posterior.chains, posterior.draws.sizes["draw"]
    posterior.draws.update(dataset({key: ((), np.full(shape, x)) for key, x in fixed.items()}))
    return posterior


def _sample_margins(
    margins: list[Model],
    held: list[Draws],
    columns: list[Observations],
    settings: Settings,
    rng: np.random.Generator,
) -> list[_Margin]:
    seeds = rng.integers(2**62, size=len(margins)).tolist()
    watch = _Watch()
    cores = settings.cores or available_cores()
    done = dict[int, Posterior]()
    settings = replace(settings, quick=settings.by_default)

    def run(i: int, cores: int) -> None:
        own = replace(settings, seed=seeds[i], cores=cores, progress=watch)
        done[i] = _sample_margin(margins[i], columns[i], held[i], own)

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
    rest = [i for i in range(len(margins)) if i not in done]
    # Plain NUTS builds and compiles a model with latent states anew, which threads cannot.
    at_once = cores if settings.accelerated else 1
    in_full_rounds = len(rest) - len(rest) % at_once
    run_all(rest[:in_full_rounds], at_once)
    if last := rest[in_full_rounds:]:  # too few to fill the cores, so their chains share them
        run_all(last, len(last))
    length = _common_length(list(done.values()))
    return [_Margin(margins[i], columns[i], done[i], length) for i in range(len(margins))]


def _common_length(posteriors: list[Posterior]) -> int:
    """The shortest of the chains' lengths to which the longer ones thin and still pass."""

    def passes(posterior: Posterior, length: int) -> bool:
        if posterior.draws.sizes["draw"] <= length:
            return True
        thinner = Posterior(_stretched(posterior.draws, length), judged=posterior.judged)
        return thinner.diagnostics().ok

    lengths = sorted({posterior.draws.sizes["draw"] for posterior in posteriors})
    return next(n for n in lengths if all(passes(posterior, n) for posterior in posteriors))


def _sample_dependence(
    density: Density, settings: Settings, rng: np.random.Generator, hasty: bool = False
) -> tuple[Posterior, Floats, Whitening]:
    """Give the posterior at fixed innovations, its draws in free coordinates, and their shape."""
    runs = []
    # The derived quantities need the margins too.
    settings = replace(settings, derive=lambda _: None)

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        runs.append(free)
        return named(density.variables, density.constrain(free), stats)

    settings.progress.stage("Finding the mode of the dependence")
    mode = find_modes(density, [density.centre])[0]
    stage = cast(SecondStage, density.definition)
    if kinked := stage.kinked:
        mode = replace(mode, whitening=smoothed(density, mode.whitening, rng))
    starts = np.array([scattered(density, mode, rng) for _ in range(settings.chains)])
    second = None
    suits_split = kinked or density.size > _MOST_FOR_NUTS or settings.by_default
    cheap = stage.cheap and settings.by_default
    if settings.accelerated and (hasty or cheap) and density.size <= MOST_PARAMETERS:
        draws = settings.first_draws or SamplerDefaults.draws
        if hasty:  # for one pair, more draws cost less than judging the chains again
            draws = settings.draws or 3 * draws // 2
        second = sample_independent(density, mode.whitening, draws, settings, rng, finish, 2)
        second.notes = ()  # that so short a run went on is no news, and it is thinned afterwards
    elif settings.accelerated and suits_split:
        smooth = _LARGE_DEFAULTS if density.size > _MOST_FOR_NUTS else _SMALL_DEFAULTS
        defaults, attempts = (_KINKED_DEFAULTS, 2) if kinked else (smooth, 1)
        second = sample_split(
            density, mode.whitening, starts, defaults, settings, rng, finish, attempts
        )
    if second is None or not (settings.draws or second.diagnostics().ok):
        failed = second is not None
        defaults = SamplerDefaults()
        second = sample_nuts(density, mode.whitening, starts, defaults, settings, rng, finish)
        if failed:
            second.notes = (TOOK_OVER, *second.notes)
    some = runs[-1][:, thinned(runs[-1].shape[1], _PROBES // 2 if hasty or cheap else 2 * _PROBES)]
    return second, runs[-1], rewhiten(density, mode.whitening, some)


def _reused_density(
    model: JointModel, sample: Observations, **data: Floats
) -> Callable[[Floats], Density]:
    """Give the dependence's density at some innovations, until the same thread asks again.

    Making a density takes longer than a gradient, so each thread overwrites the data of one.
    """
    local = threading.local()

    def density_at(innovations: Floats) -> Density:
        observed = np.array(model.observed(innovations), float, order="C")
        if not hasattr(local, "density"):
            changes: Data = data | {"returns": observed}
            local.density = Density(model.sampled_stage(), sample, **changes)
        local.density.data["returns"][...] = observed
        return local.density

    return density_at


def _responses(
    density_at: Callable[[Floats], Density],
    density: Density,
    whitening: Whitening,
    innovations: Floats,
    settings: Settings,
) -> Floats:
    """How far each set of innovations moves the posterior: its covariance times the new slope."""
    centre = whitening.centre
    factor = whitening.factor
    slopes = in_threads(lambda z: density_at(z)(centre)[1], innovations, cores=settings.cores)
    return (np.array(slopes) - density(centre)[1]) @ factor.T @ factor


def _orders(margins: list[_Margin], settings: Settings) -> list[Integers]:
    """How to pair the draws. A margin with latent states, whose filter is slow, is left alone."""
    orders = [np.arange(settings.chains * margin.length) for margin in margins]
    rows = thinned(len(orders[0]), 2 * _PROBES)
    coordinates = {}
    scores = []
    for i, margin in enumerate(margins):
        if not margin.model.hidden:
            coordinates[i] = spherical(margin.features())
            draws = margin.take(rows)
            terms = margin.model.pointwise(draws, margin.column)
            terms = terms + margin.model.pointwise_measures(draws, margin.column)
            scores.append(daily_scores(coordinates[i][rows], terms))
    if len(scores) > 1:
        matched = matched_orders(
            list(coordinates.values()), scores, settings.chains, settings.cores
        )
        for i, order in zip(coordinates, matched, strict=True):
            orders[i] = order
    return orders


def _extended(responses: Floats, known: Floats, wanted: Floats, rng: np.random.Generator) -> Floats:
    """Regress the responses on the margins' parameters, and predict them for every draw.

    What a line does not explain, as the part of latent states, is dealt out at random.
    """
    centre = wanted.mean(axis=0)
    spread = wanted.std(axis=0)
    known, wanted = (np.insert((x - centre) / spread, 0, 1.0, axis=1) for x in (known, wanted))
    slopes = np.linalg.lstsq(known, responses)[0]
    return wanted @ slopes + rng.choice(responses - known @ slopes, len(wanted))


def _stretch(own: int, length: int) -> Integers:
    """Thin draws, or repeat them in place, which leaves their effective number as it is."""
    return np.arange(length) * own // length


def _stretched(data: xr.Dataset, length: int) -> xr.Dataset:
    return data.isel(draw=_stretch(data.sizes["draw"], length)).assign_coords(draw=range(length))


def _labelled(
    model: JointModel, sample: Observations, draws: Draws, margins: list[_Margin]
) -> xr.Dataset:
    variables = model.variables(sample)
    arrays = {}
    parts = [margin.posterior.draws for margin in margins]
    coords = variables.coords | {"series": sample.names}
    for name, values in draws.items():
        if name in variables.dims:
            dims = variables.dims[name]
        else:
            source = max((part[name] for part in parts if name in part), key=np.size)
            dims = ("series",)
            for dim, size in zip(source.dims[2:], values.shape[2:], strict=True):
                labels = source[dim].to_numpy() if size == source.sizes[dim] else range(size)
                fits = len(coords.get(str(dim), labels)) == size
                dims += (str(dim) if fits else f"{name}_{dim}",)
                coords.setdefault(dims[-1], list(labels))
        arrays[name] = (dims, values.reshape(parts[0].sizes["chain"], -1, *values.shape[1:]))
    return dataset(arrays, coords)


def _assembled(
    model: JointModel,
    sample: Observations,
    draws: xr.Dataset,
    margins: list[_Margin],
    second: Posterior,
) -> Posterior:
    """Each stage is judged on its own too, as pairing the draws could hide its faults."""
    length = draws.sizes["draw"]
    stages = [*(margin.posterior for margin in margins), second]
    stats = _stretched(second.stats, length)
    diverging = np.zeros(stats["diverging"].shape, bool)
    for stage in stages:
        if "diverging" in stage.stats:
            chain, draw = np.nonzero(stage.stats["diverging"].to_numpy())
            diverging[chain, draw * length // stage.draws.sizes["draw"]] = True
    stats["diverging"] = stats["diverging"].copy(data=diverging)

    def remarks(lines: Callable[[Posterior], Any]) -> tuple[str, ...]:
        own = [of_series(m.column, line) for m in margins for line in lines(m.posterior)]
        return (*own, *(f"The dependence: {line}" for line in lines(second)))

    judged = {name for stage in stages for name in stage.judged}
    parameters = model.variables(sample).dims
    first = ", ".join(dict.fromkeys(margin.posterior.draws.attrs["sampler"] for margin in margins))
    sampler = f"{first} for the margins, then {second.draws.attrs['sampler']} for the dependence"
    draws.attrs.update(second.draws.attrs, stages=2, sampler=sampler)
    whole = [str(name) for name, x in draws.items() if name in parameters or x.notnull().all()]
    problems = remarks(lambda s: s.diagnostics().problems)
    notes = remarks(lambda s: s.notes)
    posterior = Posterior(draws, stats, tuple(n for n in whole if n in judged), problems, notes)
    apart, paired = (
        min(part.convergence[["ess_bulk", "ess_tail"]].min(axis=None) for part in parts)
        for parts in (stages, [posterior])
    )
    if apart < 0.7 * paired:
        posterior.notes += (f"{OVERSTATED}. Within a stage it is {apart:.0f}.",)
    return posterior
