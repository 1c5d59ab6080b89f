"""Fit the members of an ensemble, and weigh them."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from ...data.errors import InputError
from ...data.guards import CLAIMS, trust
from ...data.validation import check_choice
from ...models import atom
from ...models.arrays import Floats
from ...models.base import Model
from ...models.ensemble import Ensemble
from ...models.observations import Observations
from ...models.trading import AT_FACE_VALUE
from ..pooled_posterior import PooledPosterior
from ..posterior import Settings
from ..result import Fit
from ..scoring import terms_and_scores
from .ensemble_fit import EnsembleFit, member_seed

# Fits one member to a sample.
FitOne: TypeAlias = Callable[[Model, Observations, Settings], Fit]

_SCORING_DRAWS, _CHAINS_FOR_FEWER = 400, 4


def fit_ensemble(
    model: Ensemble, sample: Observations, settings: Settings, fit_one: FitOne
) -> EnsembleFit:
    """Fit each member to a checked sample."""
    weights, problems = find_weights(model, sample, settings, fit_one)
    parts = {k: fit.posterior for k, fit in _fit_each(model, sample, settings, fit_one).items()}
    for name, lines in problems.items():
        parts[name].problems += lines
    return EnsembleFit(model, sample, PooledPosterior(parts, weights), settings.seed)


def fix_ensemble(
    model: Ensemble,
    sample: Observations,
    params: Any,
    fix_one: Callable[[Model, Observations, Any], Fit],
) -> EnsembleFit:
    """Put each member at the parameter values that stand under its name."""
    members = model.members
    if not isinstance(params, Mapping) or not all(name in params for name in members):
        raise InputError(f"params must hold a dict of parameters for each of {list(members)}.")
    for name in params:
        check_choice("model in params", name, members)
    fits = {name: fix_one(member, sample, params[name]) for name, member in members.items()}
    weights = model.stated_weights()
    if model.weights == "score":
        weights = scored_weights(fits, sample, model.scoring_start(sample))
    parts = {name: fit.posterior for name, fit in fits.items()}
    return EnsembleFit(model, sample, PooledPosterior(parts, weights), seed=0)


def find_weights(
    model: Ensemble, sample: Observations, settings: Settings, fit_one: FitOne
) -> tuple[Floats, dict[str, tuple[str, ...]]]:
    """The weights that this sample gives, and by member the problems of the fits behind them."""
    if model.weights != "score":
        return model.stated_weights(), {}
    start = model.scoring_start(sample)
    rules = sample.trading.rules if sample.trading else AT_FACE_VALUE
    try:
        earlier, equal = sample.head(start), replace(model, weights="equal")
        with trust(*CLAIMS):  # the whole sample has been judged, which is better evidence
            equal.checked_sample(earlier.given, **earlier.given_regressors, **asdict(rules))
    except InputError as error:
        raise InputError(
            f"weights='score' first fits the first {start} periods. There: {error}"
        ) from None
    fits = _fit_each(model, earlier, settings, fit_one)
    problems = {
        name: tuple(f"In the fit behind its weight: {line}" for line in fit.diagnostics.problems)
        for name, fit in fits.items()
    }
    return scored_weights(fits, sample, start), problems


def _fit_each(
    model: Ensemble, sample: Observations, settings: Settings, fit_one: FitOne
) -> dict[str, Fit]:
    fits = {}
    for k, (name, member) in enumerate(model.members.items()):
        own = replace(settings, seed=member_seed(settings.seed, k))
        if settings.chains >= _CHAINS_FOR_FEWER:
            own = replace(own, first_draws=member.sampler_defaults().member_draws)
        fits[name] = fit_one(member, sample, own)
    return fits


def scored_weights(fits: Mapping[str, Fit], sample: Observations, start: int) -> Floats:
    """Weigh fits by their log predictive densities on the days from `start` on."""
    sample, columns = sample.fitted_to(start), []
    for fit in fits.values():
        # The atom is the same for all, and these days may have it on other series than the fit.
        draws = fit.posterior.draws.drop_vars(atom.NAME, errors="ignore")
        later = replace(fit, sample=sample, posterior=replace(fit.posterior, draws=draws))
        scores = terms_and_scores(later, _SCORING_DRAWS, start, sample.zero_width)[1][:, start:]
        columns.append(logsumexp(scores, axis=0) - np.log(len(scores)))
    return pool_weights(np.column_stack(columns))


def pool_weights(scores: Floats) -> Floats:
    """The mixture that scores best under a Dirichlet(2) prior, from log scores by day and model.

    Plain stacking gives all the weight to one of several models that score alike, and the
    interval would then forget the others. The prior counts as one day that each model won outright.
    """
    densities = softmax(scores, axis=1)

    def loss(logs: Floats) -> tuple[float, Floats]:
        weights = softmax(logs)
        mixed = densities @ weights
        wins = weights * (densities / mixed[:, None]).sum(axis=0) + 1
        return -np.log(mixed).sum() - np.log(weights).sum(), weights * wins.sum() - wins

    found = minimize(loss, np.zeros(scores.shape[1]), jac=True, tol=1e-9).x
    weights = np.round(softmax(found), 6)  # so that rounding in other units moves no draw
    return weights / weights.sum()
