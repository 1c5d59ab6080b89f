"""Fit a factor model in parts, and join their draws into one ordinary posterior.

Given the factors' returns, the posterior falls apart: each factor, and each asset, is a small model
of its own. Two things join the assets. The motion of their loadings is sampled first, and held at
its mean while they are. Their common shock is sampled last, at the mean of their parameters.

Each part is judged on its whole chains, and only then thinned, so that hundreds fit in memory.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import InputError
from ...models._garbage import fewer_collections
from ...models.arrays import Draws, Floats
from ...models.base import Derived, Model
from ...models.definition import SamplerDefaults
from ...models.factor.model import FactorModel
from ...models.factor.stages import FACTOR_PREFIX, Common, MovingLoadings, Stage
from ...models.observations import Observations
from ...models.parallel import one_blas_thread
from ..draws.derived import assign, completed
from ..draws.posterior import Posterior, Settings, dataset, named
from ..result import Fit
from ..samplers.density import Density
from ..samplers.geometry import find_modes, maximise, scattered
from ..samplers.hamiltonian import sample_split
from ..samplers.independence import sample_independent
from ..samplers.nuts.sampler import sample_nuts
from .parts import Part, PartFitter

# Gives the posterior of a stage, with so many draws in each chain.
_Draw: TypeAlias = Callable[[Stage, int, Settings], Posterior]

_FIRST_DRAWS = 2400  # of all a part's chains together, in its first run
# Of those, so many are kept for all the assets together, but never fewer for each than this.
_KEPT_IN_ALL = 200_000
_FEWEST_KEPT = 400
_SPLIT_TUNE = 200
_SPLIT_ACCEPT = 0.9
_ATTEMPTS = 3  # of the cheaper sampler to go on, before NUTS takes over
_FEWEST_FOR_WORKERS = 30  # assets; fewer are done before a process would have started


def _sampled(stage: Stage, kept: int, settings: Settings) -> Posterior:
    """Try the cheapest sampler that suits a stage, and then NUTS."""
    rng = np.random.default_rng(settings.seed)
    density = Density(stage.definition, stage.sample, **stage.data)
    mode = find_modes(density, [density.centre])[0]
    starts = np.array([scattered(density, mode, rng) for _ in range(settings.chains)])
    draws = math.ceil(_FIRST_DRAWS / settings.chains)

    def finish(free: Floats, stats: xr.Dataset) -> Posterior:
        posterior = named(density.variables, density.constrain(free), stats)
        derived: Derived = {name: ((), x) for name, x in stage.derived(posterior.flat).items()}
        assign(posterior, derived, {})
        posterior.judge_also(name for name, (_, x) in derived.items() if np.isfinite(x).all())
        return posterior

    shared = settings, rng, finish
    if settings.accelerated and settings.target_accept is None:
        if isinstance(stage.definition, MovingLoadings | Common):
            length = settings.draws or math.ceil(draws / 2)  # which are nearly independent
            found = sample_independent(density, mode.whitening, length, *shared, _ATTEMPTS)
        else:
            split = SamplerDefaults(draws, _SPLIT_TUNE, _SPLIT_ACCEPT, regular=True)
            found = sample_split(density, mode.whitening, starts, split, *shared, _ATTEMPTS)
        if settings.draws or found.diagnostics().ok:
            return _thinned(found, kept)
    defaults = stage.definition.sampler_defaults()
    defaults = replace(defaults, draws=max(defaults.draws, draws))
    return _thinned(sample_nuts(density, mode.whitening, starts, defaults, *shared), kept)


def _thinned(posterior: Posterior, kept: int) -> Posterior:
    """So many draws of each chain, with the verdict on all. No divergence is thinned away."""
    length = posterior.draws.sizes["draw"]
    draws = posterior.draws.isel(draw=np.arange(kept) * length // kept)
    diverging = np.zeros((posterior.chains, kept), bool)
    chain, draw = np.nonzero(posterior.stats["diverging"].to_numpy())
    diverging[chain, draw * kept // length] = True
    stats = dataset({"diverging": ((), diverging)})
    thinner = Posterior(draws.assign_coords(draw=range(kept)), stats, posterior.judged)
    thinner.convergence = posterior.convergence
    return thinner


def _at_mode(stage: Stage, kept: int, settings: Settings) -> Posterior:
    density = Density(stage.definition, stage.sample, **stage.data)
    peak = maximise(density, density.centre)[1]
    stats = dataset({"diverging": ((), np.zeros((1, 1), bool))})
    return replace(named(density.variables, density.constrain(peak[None, None]), stats), judged=())


def _run(
    draw: _Draw, name: str, stage: Stage, kept: int, _: Model, __: Observations, settings: Settings
) -> Posterior:
    """A part's `draw`. An error says which part it is of."""
    try:
        return draw(stage, kept, settings)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except RuntimeError as error:
        raise InputError(
            f"{name}: the sampler failed ({error}). Look for wild returns or long runs of zeros "
            "in it, or leave it out."
        ) from error


def fit_factors(model: FactorModel, fitter: PartFitter, draw: _Draw = _sampled) -> Fit:
    """Fit the fitter's sample, and leave it to the caller to warn."""
    sample = fitter.sample
    settings = fitter.settings
    design = model.design(sample)
    total = np.clip(_KEPT_IN_ALL // len(design.asset_names), _FEWEST_KEPT, _FIRST_DRAWS)
    kept = settings.draws or math.ceil(total / settings.chains)
    numbers: dict[str, int] = {}

    def parts(stages: Mapping[str, Stage]) -> list[Part]:
        found = []
        for name, stage in stages.items():
            number = numbers.setdefault(name, len(numbers))
            seed = int(np.random.default_rng([fitter.seed, number]).integers(2**62))
            run = partial(_run, draw, name, stage, kept)
            found.append(Part(name, number, run, model, stage.sample, fitter.options(seed)))
        return found

    with one_blas_thread(), fewer_collections():
        first = fitter.fit_here(parts(model.first_stages(sample)))
        motion = _flat(first.get(model.motion_name(sample)))
        assets = parts(model.asset_stages(sample, motion))
        if fitter.executor is None and len(assets) < _FEWEST_FOR_WORKERS:
            second = fitter.fit_here(assets, _digest(motion))
        else:
            second = fitter.fit_on_workers(assets, "Fitting the assets", _digest(motion))
        posterior = _joined(design.factor_names, design.asset_names, first | second)
        last = fitter.fit_here(
            parts(model.last_stages(sample, posterior.flat)), _digest(posterior.flat)
        )
        posterior = _joined(design.factor_names, design.asset_names, first | second | last)
        return Fit(model, sample, completed(model, sample, posterior, fitter.seed), fitter.seed)


def fit_at_mode(model: FactorModel, returns: object) -> Fit:
    """A fit of one draw, with each part at its posterior mode: for studies of many refits."""
    sample = model.checked_sample(returns)
    return fit_factors(model, PartFitter(model, sample, Settings(0, cores=1)), _at_mode)


def _flat(posterior: Posterior | None) -> Draws:
    return posterior.flat if posterior else {}


def _digest(draws: Draws) -> str:
    """Identify the draws on which later parts rest, as another machine might not repeat them."""
    return hashlib.sha256(b"".join(x.tobytes() for x in draws.values())).hexdigest()


def _joined(factors: list[str], assets: list[str], parts: Mapping[str, Posterior]) -> Posterior:
    """One posterior of all the parts, with the verdict of each under its own labels."""
    groups = [
        _stacked({name: parts[name] for name in factors}, "factor", FACTOR_PREFIX),
        *(
            (part.draws, part.convergence)
            for name, part in parts.items()
            if name not in factors and name not in assets
        ),
        _stacked({name: parts[name] for name in assets}, "asset"),
    ]
    draws = xr.merge([own for own, _ in groups], combine_attrs="drop")
    diverging = {name: part.stats["diverging"].to_numpy() for name, part in parts.items()}
    stats = dataset({"diverging": ((), np.any(list(diverging.values()), axis=0))})
    posterior = Posterior(draws, stats)
    if not any(part.judged for part in parts.values()):
        return posterior
    samplers = dict.fromkeys(part.draws.attrs["sampler"] for part in parts.values())
    draws.attrs.update(stages=2, sampler=f"{' and '.join(samplers)}, in {len(parts)} parts")
    posterior.judged = tuple(map(str, draws))
    posterior.convergence = pd.concat([table for _, table in groups])
    if diverged := [name for name, x in diverging.items() if x.any()]:
        posterior.notes += (f"The divergences are in the parts {', '.join(diverged)}.",)
    return posterior


def _stacked(
    parts: Mapping[str, Posterior], dim: str, prefix: str = ""
) -> tuple[xr.Dataset, pd.DataFrame]:
    """The draws of like parts along a new dim, and their table of convergence."""
    first = next(iter(parts.values())).draws
    arrays = {
        prefix + str(name): (
            (dim, *map(str, x.dims[2:])),
            np.stack([part.draws[name].to_numpy() for part in parts.values()], axis=2),
        )
        for name, x in first.items()
    }
    coords = {str(key): x.to_numpy() for key, x in first.coords.items()} | {dim: list(parts)}

    def label(entry: str, part: str) -> str:
        name, bracket, rest = entry.partition("[")
        return f"{prefix}{name}[{part}, {rest}" if bracket else f"{prefix}{name}[{part}]"

    tables = [part.convergence.rename(partial(label, part=name)) for name, part in parts.items()]
    return dataset(arrays, coords), pd.concat(tables)
