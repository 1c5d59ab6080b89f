"""Compare fits by how well they would have predicted: leave-future-out cross-validation."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

from ...data.errors import InputError
from ...data.guards import trust
from ...data.validation import as_returns, check_count
from ...models.arrays import Floats
from ...models.predictive.quantile import refuse
from ...models.quantile.model import QuantileRegression
from .._compat import smoothed_log_weights
from ..composite.ensemble_fit import EnsembleFit
from ..composite.ensemble_fitting import find_weights, weights_of
from ..composite.parts import PartFitter
from ..composite.scoring import terms_and_scores
from ..draws.diagnostics import ConvergenceWarning
from ..draws.posterior import Settings
from ..fitting import checked_settings, fit_sample
from ..result import BaseFit, Fit
from ..running.progress import Progress
from ..with_pymc.pymc_models import has_own_priors

_MOST_DAYS = 1000  # scored by default
_MOST_JOINT_DAYS = 250  # a joint posterior soon needs a refit
_FEWEST_DRAWS = 100  # needed to estimate the Pareto tail


@dataclass
class _Run:
    scores: list[float] = field(default_factory=list)
    refits: int = 0
    pareto_k: float = 0.0
    converged: bool = True
    stale_days: int = 0  # scored under an earlier day's posterior, for want of a refit


def compare(
    fits: Mapping[str, Fit],
    *,
    days: int | None = None,
    draws: int = 1000,
    seed: int | None = None,
    progress: bool = True,
    fit_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Rank fits of the same returns by out-of-sample predictive density.

    Each of the last days is scored under the posterior of the days before it. That posterior
    comes from an earlier one by Pareto-smoothed importance sampling, and is sampled anew when
    the Pareto k of S draws exceeds ``min(1 - 1 / log10(S), 0.7)``.

    Parameters
    ----------
    fits
        The fits by name. One made by `fix` is scored at its parameters, with no refit. One made
        by `from_posterior` cannot be refitted under your priors, so only days that `update` added
        can be scored.
    days
        How many of the last days to score. By default, those that `update` added to every fit;
        otherwise half the sample, but at most 1000, or 250 for joint models.
    draws
        How many draws of each posterior to use, at least 100.
    seed
        The seed of the refits; by default, each fit's own.
    progress
        Whether to show a progress bar.
    fit_options
        `draws`, `tune`, `chains`, `cores`, `target_accept` or `sampler` for the refits.

    Returns
    -------
    pandas.DataFrame
        The best first. `elpd` is the summed log predictive density, in the units of the returns,
        with its standard error `se`; `elpd_diff` is how far it lies below the best, with `dse`;
        `weight` is the stacking weight; then `days`, `refits`, the largest `pareto_k` used, and
        whether the refits `converged`.

    References
    ----------
    Bürkner, Gabry and Vehtari (2020). Approximate leave-future-out cross-validation for Bayesian
        time series models. Journal of Statistical Computation and Simulation.

    Examples
    --------
    >>> r, params = pr.load_dataset("markets").SP500, dict(mu=0, omega=2e-6, alpha=0.1, beta=0.88)
    >>> fits = {f"nu={nu}": pr.fix(pr.GARCH(), r, params | {"nu": nu}) for nu in (5, 30)}
    >>> pr.compare(fits)["elpd_diff"].round(1).to_dict()
    {'nu=5': 0.0, 'nu=30': -33.4}
    """
    start = _first_scored_day(fits, days)
    draws = check_count("draws", draws, _FEWEST_DRAWS)
    options = {"chains": 2, **(fit_options or {})}
    for option in options.keys() - {"draws", "tune", "chains", "cores", "target_accept", "sampler"}:
        raise InputError(f"fit_options cannot set {option!r}.")
    for name, fit in fits.items():
        if fit.sample.fitted > start and not _can_refit(fit):
            raise InputError(
                f"The draws of {name!r} are your own, and have seen the days to be scored. They "
                "cannot be sampled again here, as your priors are not known. Sample on the first "
                f"{start} days, and add the later ones: from_posterior(...).update(later)."
            )
    runs = {}
    with Progress(progress) as bar:
        for name, fit in fits.items():
            settings = checked_settings(fit.seed if seed is None else seed, **options)
            bar.stage(f"Scoring {name}", fit.sample.days - start)
            runs[name] = _leave_future_out(fit, start, draws, settings, bar)
    seen = next(iter(fits.values())).sample.traded.iloc[start:].notna().any(axis=1).to_numpy()
    table = _table(runs, seen)
    if failed := list(table.index[~table["converged"]]):
        message = f"Some fits of {failed} have not converged. Raise draws in fit_options."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    for name, run in runs.items():
        if run.stale_days:
            warnings.warn(
                f"The draws of {name!r} are your own, and cannot be sampled again here. On "
                f"{run.stale_days} day(s) they could not be reweighted either, and were used as "
                "on the last day that allowed it. Its elpd may be too low: score fewer days.",
                RuntimeWarning,
                stacklevel=2,
            )
    return table


def _can_refit(fit: Fit) -> bool:
    """Whether sampling the fit's specification again would be under the priors of its draws."""
    return not has_own_priors(fit.model, fit.sample.head(fit.sample.fitted), fit.posterior)


def _first_scored_day(fits: Mapping[str, Fit], days: int | None) -> int:
    given = fits.values() if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, BaseFit) for fit in given):
        raise InputError("compare takes a dict of fits by name, as {'GJR': pr.fit(...), ...}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} has no density of all its series. Compare one of its parts, as "
                "fit.pair(name)."
            )
    if any(isinstance(fit.model, QuantileRegression) for fit in fits.values()):
        refuse("density")
    (first_name, first), *others = fits.items()
    returns = first.sample.traded
    for name, other in others:
        theirs = other.sample.traded
        if first.model.joint and set(theirs) == set(returns):
            theirs = theirs[returns.columns]
        same = theirs.shape == returns.shape and theirs.index.equals(returns.index)
        if not (same and np.allclose(theirs, returns, rtol=1e-9, atol=0, equal_nan=True)):
            raise InputError(
                f"{name!r} and {first_name!r} have seen different returns. Fit both to the same "
                "series, dates and units."
            )
    if days is None:
        most = _MOST_JOINT_DAYS if first.model.joint else _MOST_DAYS
        unfitted = len(returns) - max(fit.sample.fitted for fit in fits.values())
        days = unfitted if unfitted > 1 else min(len(returns) // 2, most)
    start = len(returns) - check_count("days", days, 2, len(returns) - 1)
    try:
        with trust("returns"):  # `fit` has judged that
            as_returns(returns.iloc[:start])
    except InputError as error:
        raise InputError(f"Before the last {days} days: {error} Or lower days.") from None
    return start


def pareto_limit(draws: int) -> float:
    """The largest Pareto k at which so many draws give a reliable importance-sampling estimate."""
    return min(1 - 1 / np.log10(max(draws, _FEWEST_DRAWS)), 0.7)


def _leave_future_out(fit: Fit, start: int, draws: int, settings: Settings, bar: Progress) -> _Run:
    if isinstance(fit, EnsembleFit):
        return _mixed(fit, start, draws, settings, bar)
    sample = fit.sample
    run = _Run()
    day = start
    zero_width = sample.head(start).zero_width
    sampled = bool(fit.posterior.judged)
    can_refit = _can_refit(fit)
    current = fit if sample.fitted <= start or not sampled else None
    while day < sample.days:
        if current is None:
            refit = replace(settings, seed=(settings.seed + day) % 2**62)
            current = fit_sample(fit.model, sample.head(day), refit, fit.stages)
            current = replace(current, sample=sample.fitted_to(day))
            run.refits += 1
        run.converged &= current.diagnostics.ok
        terms, scores = terms_and_scores(current, draws, day, zero_width)
        # A day's realised measure teaches of the parameters too, though it is not scored.
        terms = terms + current.model.pointwise_measures(current.draws(draws), current.sample)
        log_ratios = terms[:, current.sample.fitted : day].sum(axis=1)
        if sampled and len(terms) < _FEWEST_DRAWS:
            raise InputError(f"A comparison needs {_FEWEST_DRAWS} draws, and has {len(terms)}.")
        log_weights = np.full(len(terms), -np.log(len(terms)))
        while day < sample.days:
            proposed = log_weights
            k = 0.0
            if np.ptp(log_ratios) > 0:
                proposed, k = smoothed_log_weights(log_ratios)
            if k <= pareto_limit(len(terms)):
                log_weights = proposed
                run.pareto_k = max(run.pareto_k, k)
            elif can_refit:
                break
            else:
                run.stale_days += 1
            run.scores.append(logsumexp(log_weights + scores[:, day]))
            log_ratios = log_ratios + terms[:, day]
            day += 1
            bar.update(day - start)
        current = None
    return run


def _mixed(fit: EnsembleFit, start: int, draws: int, settings: Settings, bar: Progress) -> _Run:
    """Score each member, and mix them by weights that the scored days had no part in."""
    weights = fit.posterior.weights
    problems: dict[str, tuple[str, ...]] = {}
    if fit.sample.fitted > start:
        stages = {member.model: member.stages for member in fit.members.values()}
        earlier = fit.sample.head(start)
        if any(member.posterior.judged for member in fit.members.values()):
            fitter = PartFitter(fit.model, earlier, settings)
            weights, problems = find_weights(
                fit.model, earlier, fitter, lambda m, s, how: fit_sample(m, s, how, stages[m])
            )
        else:
            weights = weights_of(fit.model, fit.members, earlier)
    runs = [_leave_future_out(each, start, draws, settings, bar) for each in fit.members.values()]
    return _Run(
        list(logsumexp([run.scores for run in runs], axis=0, b=weights[:, None])),
        sum(run.refits for run in runs) + len(problems),
        max(run.pareto_k for run in runs),
        all(run.converged for run in runs) and not any(problems.values()),
    )


def stacking_weights(scores: Floats) -> Floats:
    """The weights of the mixture with the best log score, from scores by day and model."""
    densities = np.exp(scores - scores.max(axis=1, keepdims=True))
    count = scores.shape[1]

    def loss(weights: Floats) -> tuple[float, Floats]:
        # At the minimum over positive weights they sum to 1, so no constraint is needed.
        mixed = densities @ weights + 1e-300
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed[:, None]).mean(axis=0)

    start = np.full(count, 1 / count)
    bounds = [(1e-12, None)] * count
    weights = minimize(loss, start, jac=True, bounds=bounds, tol=1e-14).x
    return np.round(weights / weights.sum(), 10)


def _table(runs: dict[str, _Run], seen: Any) -> pd.DataFrame:
    scores = pd.DataFrame({name: run.scores for name, run in runs.items()})[seen]
    behind = scores.sub(scores[scores.sum().idxmax()], axis=0)
    table = pd.DataFrame(
        {
            "elpd": scores.sum(),
            "se": scores.std() * np.sqrt(len(scores)),
            "elpd_diff": behind.sum(),
            "dse": behind.std() * np.sqrt(len(scores)),
            "weight": stacking_weights(scores.to_numpy()),
            "days": len(scores),
            "refits": [run.refits for run in runs.values()],
            "pareto_k": [run.pareto_k for run in runs.values()],
            "converged": [run.converged for run in runs.values()],
        }
    )
    return table.sort_values("elpd", ascending=False, kind="stable")
