"""Fit a pairwise model: the system once, and then each firm as a task for any worker."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import DataWarning, InputError, listing
from ...data.guards import check_same_units
from ...data.validation import as_table, check_choice, format_date
from ...models import atom
from ...models.base import Model
from ...models.joint import JointModel
from ...models.observations import Observations
from ...models.pairwise import Pairwise, check_any_left, of_columns
from ..draws.derived import add_derived, completed
from ..draws.diagnostics import ConvergenceWarning
from ..draws.posterior import Posterior, Settings
from ..samplers.two_stage.sampler import run_beside
from ..saving.packing import packed
from .pairwise_fit import PairwiseFit
from .parts import Execution, FitOne, FixOne, Part, PartFitter

_DRAWS = 400  # kept of each chain, unless the user says: hundreds of pairs must fit in memory
# Whether to try the cheaper samplers, and with how many draws. A pair whose stages only just pass
# may fail once they are thinned and joined.
_ATTEMPTS = (True, _DRAWS), (True, 2 * _DRAWS), (False, 4 * _DRAWS)


def _draw_system(
    fit_one: FitOne, model: Model, sample: Observations, settings: Settings
) -> Posterior:
    posterior = fit_one(model, sample, settings).posterior
    return posterior if settings.draws else _shortened(posterior)


def _draw_pair(
    system: Posterior, model: JointModel, sample: Observations, settings: Settings
) -> Posterior:
    for quick, draws in _ATTEMPTS:  # longer chains are thinned to the system's length
        quick &= settings.target_accept is None  # whoever sets that is asking for NUTS
        attempt = replace(settings, first_draws=draws, quick=quick)
        posterior = run_beside(system, model, sample, attempt)
        add_derived(model, sample, posterior)
        if settings.draws or posterior.diagnostics().ok or not system.diagnostics().ok:
            break
    return completed(model, sample, posterior, settings.seed)


def _shortened(posterior: Posterior) -> Posterior:
    """The system's draws, thinned to the usual number if they then still pass."""
    kept = slice(None, None, max(1, posterior.draws.sizes["draw"] // _DRAWS))

    def thinned(group: xr.Dataset) -> xr.Dataset:
        if not group:
            return group
        group = group.isel(draw=kept)
        return group.assign_coords(draw=range(group.sizes["draw"]))

    shorter = replace(
        posterior, draws=thinned(posterior.draws).copy(deep=True), stats=thinned(posterior.stats)
    )
    return shorter if posterior.diagnostics().ok and shorter.diagnostics().ok else posterior


def fit_pairs(
    model: Pairwise,
    checked: tuple[Observations, list[str], dict[str, str]],
    settings: Settings,
    fit_one: FitOne,
    execution: Execution | None = None,
) -> PairwiseFit:
    """Fit what `Pairwise.checked_firms` gave, and leave it to the caller to warn."""
    sample, firms, refused = checked
    fitted = [firm for firm in firms if firm not in refused]
    for firm in fitted:  # refuse at once a model that has no two stages
        model.pair(firm).sampler(model.pair_sample(sample, firm), 2)
    fitter = PartFitter(model, sample, settings, execution)
    sample = fitter.sample
    samples = {firm: model.pair_sample(sample, firm) for firm in fitted}

    firm, pair = next(iter(samples.items()))
    first = Part(
        model.system,
        sample.names.index(model.system),
        partial(_draw_system, fit_one),
        model.pair(firm).margin_models(pair)[0],
        of_columns(sample, [model.system]),
        fitter.options(fitter.seed, first_draws=3 * _DRAWS),
    )
    system = fitter.fit_here([first])[model.system]

    draw = partial(_draw_pair, _without_additions(system))
    parts = []
    for firm, pair in samples.items():
        # By name, so that a firm's draws do not depend on which others there are.
        seed = int(np.random.default_rng([fitter.seed, *firm.encode()]).integers(2**62))
        number = sample.names.index(firm)
        options = fitter.options(seed)
        parts.append(Part(firm, number, draw, model.pair(firm), pair, options, optional=True))
    # A pair is kept with a digest of the system's draws, which another machine might not repeat.
    beside = hashlib.sha256(packed(system)[1]).hexdigest()
    pairs = fitter.fit_on_workers(parts, f"Joining the firms to {model.system}", beside)
    posteriors = {model.system: system, **pairs}
    return _assembled(model, sample, posteriors, firms, refused | fitter.failures, fitter.seed)


def _without_additions(system: Posterior) -> Posterior:
    """The system's posterior as its sampler gave it. Each pair adds atoms and remarks itself."""
    bare = replace(system, draws=system.draws.drop_vars(atom.NAME, errors="ignore"), notes=())
    bare.convergence = system.convergence
    return bare


def _assembled(
    model: Pairwise,
    sample: Observations,
    posteriors: dict[str, Posterior],
    firms: list[str],
    failures: dict[str, str],
    seed: int,
) -> PairwiseFit:
    """The fit of the series that have a posterior, with the failures in the firms' order."""
    check_any_left(firms, failures)
    names = [name for name in sample.names if name in posteriors]
    failures = {firm: failures[firm] for firm in firms if firm in failures}
    return PairwiseFit(model, of_columns(sample, names), posteriors, firms, failures, seed)


def fix_pairs(
    model: Pairwise,
    checked: tuple[Observations, list[str], dict[str, str]],
    params: Any,
    fix_one: FixOne,
) -> PairwiseFit:
    """Make a fit of one draw, from the system's values and those that each firm adds."""
    sample, firms, failures = checked
    for name in sample.names:
        if not isinstance(params, Mapping) or not isinstance(params.get(name), Mapping):
            raise InputError(
                "Under Pairwise, params holds a dict for each series: the system's margin, and "
                f"each firm's margin with its dependence. There is none for {name!r}."
            )
    for name in params:
        check_choice("series in params", name, [model.system, *firms])
    posteriors: dict[str, Posterior] = {}
    alone = of_columns(sample, [model.system])
    for firm in [firm for firm in firms if firm not in failures]:
        joint = model.pair(firm)
        pair = model.pair_sample(sample, firm)
        if not posteriors:
            margin = joint.margin_models(pair)[0]
            posteriors[model.system] = fix_one(margin, alone, params[model.system]).posterior
        values = _of_pair(joint, pair, posteriors[model.system], params[firm])
        posteriors[firm] = fix_one(joint, pair, values).posterior
    return _assembled(model, sample, posteriors, firms, failures, 0)


def _of_pair(
    model: JointModel, pair: Observations, system: Posterior, given: Mapping[str, Any]
) -> dict[str, Any]:
    """A pair's values as `fix` takes them."""
    margins = model.margin_models(pair)
    values = dict(given)
    if margins[0] != margins[1]:
        raise InputError("Under Pairwise, fix needs the same margin for every series.")
    dependence = model.second_stage().variables(pair).dims
    for name in margins[1].variables(pair.column(1)).dims.keys() & given.keys() - dependence.keys():
        own = margins[1].variables(pair.column(1)).read_value(name, given[name])
        values[name] = [system.flat[name][0], own]
    if isinstance(rho := values.get("correlation"), Real):
        values["correlation"] = [[1, rho], [rho, 1]]
    return values


def warn_of_dates_and_units(returns: Any, sample: Observations) -> None:
    """Warn the caller's caller of returns after the system's last, and of odd units."""
    check_same_units(sample.given)
    later = as_table(returns)[sample.names]
    last = sample.returns.index[-1]
    if (later[later.index > last].fillna(0) != 0).any(axis=None):
        message = f"The system has no return after {format_date(last)}, so the fit stops there."
        warnings.warn(message, DataWarning, stacklevel=3)


def warn_of_pairs(fit: PairwiseFit, stacklevel: int = 3) -> PairwiseFit:
    """Warn of the firms that could not be fitted, and of the series that have not converged."""
    if failed := list(fit.failures):
        message = (
            f"{len(failed)} of {len(fit.firms)} firms could not be fitted, and get no figures: "
            f"{listing(failed)}. See `failures`. The first: {fit.failures[failed[0]]}"
        )
        warnings.warn(message, DataWarning, stacklevel=stacklevel)
    if fit.unconverged:
        message = (
            f"{fit.model} has not converged for {listing(fit.unconverged)}. See `diagnostics`. "
            f"The first: {fit.diagnostics.problems[0]}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return fit
