"""Fit the members of an ensemble, and weigh them."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models._numba.second_process import compiled_meanwhile
from ...models.arrays import Floats
from ...models.ensemble import Ensemble
from ...models.observations import Observations
from ..result import Fit
from ..samplers.density import Density, routines_ahead
from ..samplers.outline import is_settled_by_fields
from ..samplers.whitening import whitened_density
from .ensemble_fit import EnsembleFit, PooledPosterior, member_seed
from .parts import FitOne, FixOne, Part, PartFitter, posterior_of
from .scoring import WAIC_PRIOR_DAYS, pool_weights, scored_weights, waic_scores

_CHAINS_FOR_FEWER = 4  # with so many chains, a member may start with fewer draws in each


def fit_ensemble(
    model: Ensemble, sample: Observations, fitter: PartFitter, fit_one: FitOne
) -> EnsembleFit:
    """Fit each member to a checked sample."""
    if model.weights == "score":
        weights, problems = find_weights(model, sample, fitter, fit_one)
        fits = _fit_members(model, sample, fitter, fit_one, first_number=0)
    else:
        fits = _fit_members(model, sample, fitter, fit_one, first_number=0)
        weights = weights_of(model, fits, sample)
        problems = {}
    parts = {name: fit.posterior for name, fit in fits.items()}
    for name, lines in problems.items():
        parts[name].problems += lines
    return EnsembleFit(model, sample, PooledPosterior(parts, weights), fitter.seed)


def fix_ensemble(
    model: Ensemble, sample: Observations, params: Any, fix_one: FixOne
) -> EnsembleFit:
    """Put each member at the parameter values that stand under its name."""
    members = model.members
    if not isinstance(params, Mapping) or not all(name in params for name in members):
        raise InputError(f"params must hold a dict of parameters for each of {list(members)}.")
    for name in params:
        check_choice("model in params", name, members)
    fits = {name: fix_one(member, sample, params[name]) for name, member in members.items()}
    weights = weights_of(model, fits, sample)
    parts = {name: fit.posterior for name, fit in fits.items()}
    return EnsembleFit(model, sample, PooledPosterior(parts, weights), seed=0)


def find_weights(
    model: Ensemble, sample: Observations, fitter: PartFitter, fit_one: FitOne
) -> tuple[Floats, dict[str, tuple[str, ...]]]:
    """The weights that this sample gives, and by member the problems of the fits behind them."""
    if model.weights not in ("score", "waic"):
        return model.stated_weights(), {}
    fitted = _before_scored_days(model, sample) if model.weights == "score" else sample
    fits = _fit_members(model, fitted, fitter, fit_one, first_number=len(model.members))
    problems = {
        name: tuple(f"In the fit behind its weight: {line}" for line in fit.diagnostics.problems)
        for name, fit in fits.items()
    }
    return weights_of(model, fits, sample), problems


def weights_of(model: Ensemble, fits: Mapping[str, Fit], sample: Observations) -> Floats:
    """Weigh fits of the members on the fitted days of a sample, by the ensemble's rule."""
    if model.weights == "score":
        return scored_weights(fits, sample, model.scoring_start(sample))
    if model.weights == "waic":
        # Stochastic volatility censors its zeros, so the models beside it must be scored likewise.
        censored = bool(model.hidden)
        scores = np.column_stack([waic_scores(fit, censored=censored) for fit in fits.values()])
        return pool_weights(scores[: sample.fitted], WAIC_PRIOR_DAYS)
    return model.stated_weights()


def _before_scored_days(model: Ensemble, sample: Observations) -> Observations:
    start = model.scoring_start(sample)
    try:
        earlier = sample.head(start)
        replace(model, weights="equal").check_part(earlier)
    except InputError as error:
        raise InputError(
            f"weights='score' first fits the first {start} periods. There: {error}"
        ) from None
    return earlier


def _compiled_side_by_side(model: Ensemble, sample: Observations) -> AbstractContextManager[None]:
    """Leave every other member of one series to a second process, and share all their kernels."""
    members = [] if model.joint else model.members.values()
    plain = [member for member in members if member.sampler(sample, None) == "nuts"]
    routines = [routine for member in plain for routine in routines_ahead(member, sample)]
    # The second process does not import a user's classes.
    others = [partial(Density, each, sample) for each in plain[1::2] if is_settled_by_fields(each)]
    return compiled_meanwhile([*routines, whitened_density] if routines else [], first=others)


def _fit_members(
    model: Ensemble, sample: Observations, fitter: PartFitter, fit_one: FitOne, first_number: int
) -> dict[str, Fit]:
    """Sample each member. Their files in a checkpoint are numbered from `first_number`."""
    draw = partial(posterior_of, fit_one)
    parts = []
    for k, (name, member) in enumerate(model.members.items()):
        first_draws = None
        if fitter.settings.chains >= _CHAINS_FOR_FEWER:
            first_draws = member.sampler_defaults().member_draws
        options = fitter.options(member_seed(fitter.seed, k), first_draws)
        parts.append(Part(name, first_number + k, draw, member, sample, options))
    if fitter.executor is None:  # a member's chains keep the cores busy, with no process to start
        with _compiled_side_by_side(model, sample):
            posteriors = fitter.fit_here(parts)
    else:
        posteriors = fitter.fit_on_workers(parts, "Fitting the members")
    return {
        part.name: Fit(part.model, sample, posteriors[part.name], fitter.seed) for part in parts
    }
