"""Fit a model, fix its parameters, take its draws from elsewhere, or simulate from it."""

import secrets
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, get_args, overload

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import as_table, check_choice, check_count, format_date, is_labelled
from ..models import atom
from ..models._garbage import fewer_collections
from ..models.base import Model, check_realized
from ..models.ensemble import Ensemble
from ..models.factor.model import FactorModel
from ..models.observations import Inputs, Observations
from ..models.pairwise import Pairwise
from ..models.parallel import one_blas_thread
from ..models.standstills import Standstills
from ..models.trading import SHORTEST_HALT, Reopening, Rules, Zeros, zero_runs
from .composite.ensemble_fit import EnsembleFit
from .composite.ensemble_fitting import fit_ensemble, fix_ensemble
from .composite.ensemble_resuming import as_begun
from .composite.factor_fitting import fit_factors
from .composite.pairwise_fit import PairwiseFit
from .composite.pairwise_fitting import fit_pairs, fix_pairs, warn_of_dates_and_units, warn_of_pairs
from .composite.parts import Execution, PartFitter
from .draws.derived import completed
from .draws.diagnostics import ConvergenceWarning
from .draws.posterior import Posterior, Sampler, Settings, labelled
from .result import Fit
from .running.execution import checked_executor
from .running.progress import Progress
from .samplers import run_sampler
from .with_pymc.pymc_draws import read_posterior

MAX_SIMULATED_DAYS = 10_000_000


def check_model(model: Any) -> None:
    """Refuse anything but a specification of one model."""
    if isinstance(model, Pairwise):
        raise InputError(
            "Pairwise is for fit, fix and backtest, as it has no joint law of all the series. Use "
            "the model of a pair, on the system and one firm."
        )
    if not isinstance(model, Model):
        hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise InputError(
            f"model must be a specification such as GJR(), not {type(model).__name__}.{hint}"
        )


def as_seed(seed: int | None) -> int:
    """Check a seed, or make one."""
    return secrets.randbits(62) if seed is None else check_count("seed", seed, 0, 2**63 - 1)


@overload
def fit(model: Model, returns: Any, **options: Any) -> Fit: ...
@overload
def fit(model: Pairwise, returns: Any, **options: Any) -> PairwiseFit: ...
def fit(  # type: ignore[misc]
    model: Model | Pairwise,
    returns: Any,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    exog: Any = None,
    variance_exog: Any = None,
    realized: Any = None,
    stages: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    sampler: Sampler = "auto",
    log_likelihood: bool = False,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
    executor: Any = None,
    checkpoint: Any = None,
) -> Fit | PairwiseFit:
    """Sample the posterior of a model.

    Parameters
    ----------
    model
        A specification, such as ``GJR()`` or ``DCC(GJR())``.
    returns
        A Series, DataFrame or array, in any units, by rising date. NaN is a gap.
    draws, tune
        The draws and the warm-up of each chain. By default the model chooses, and the chains go
        on for longer if they fail their diagnostics.
    chains
        The number of chains.
    seed
        The same seed gives the same fit, on any number of cores.
    progress
        Whether to show the progress of long work, in a terminal, a notebook or a log.
    exog
        Regressors for the mean, a row for each date. Lag them yourself.
    variance_exog
        Regressors for the variance of a GARCH-family model, or of each margin. A date's row is
        what was known before its return. Only an equation in logs takes negative values.
    realized
        A realised measure of each day's variance, such as `realized_variance` gives, for
        `RealizedGARCH` and `Ensemble()`. Date it by the day on which it was observed, without a
        lag. It may be in any units, and have gaps and zeros. Of several series, those that have
        one name its columns.
    stages
        For a joint model: 1 for the joint posterior, or 2, the default, to sample the margins
        first. Two stages forecast real returns better. `SwitchingDCC` defaults to 1.
    cores
        How many chains run at once; by default, one on each core.
    target_accept
        The acceptance rate at which NUTS aims. Nearer to 1 is slower and surer.
    sampler
        "auto" takes the fastest sampler that suits the model. "nuts" bypasses them all, and runs
        NUTS on each of the fit's `pymc_models`. It does not change the number of `stages`.
    log_likelihood
        Whether to keep each day's log-likelihood in `idata`, for `arviz.loo`.
    zeros
        "auto" takes a run of zeros that is too long for the series' other zeros as a gap, and
        gives many scattered zeros an atom. "keep" leaves every zero to the model's density.
    reopening
        The return after a halt of five periods or more: "span" scales its law by the root of the
        periods that it spans, and "single" does not. "auto" is "span", unless the series' own
        returns after halts speak against it.
    executor, checkpoint
        For a model that is fitted in parts, `Ensemble`, `FactorModel` or `Pairwise`, and as for
        `backtest`: where the parts are fitted, and a folder that keeps the finished ones, from
        which the same call resumes.

    Returns
    -------
    Fit
        For `Pairwise`, a `PairwiseFit`.

    Raises
    ------
    InputError
        For input that cannot be modelled, before anything compiles.

    Warns
    -----
    ConvergenceWarning
        For an R-hat above 1.01, an effective sample size under 400, or divergences.
    DataWarning
        With the dates of any zeros that are taken as gaps, and the names of any firms that
        `Pairwise` could not fit.

    Examples
    --------
    >>> fit = pr.fit(pr.GJR(), pr.load_dataset("markets")["SP500"]["2015":], seed=1)
    >>> list(fit.summary().index[:6])
    ['mu', 'nu', 'alpha', 'gamma', 'beta', 'omega']
    """
    execution = Execution(checked_executor(executor), checkpoint, seed_given=seed is not None)
    model = as_begun(model, checkpoint)
    bar = Progress(progress)
    settings = checked_settings(seed, draws, tune, chains, cores, target_accept, bar, sampler)
    inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
    if isinstance(model, Pairwise):
        _check_pairwise_options(stages, log_likelihood)
        checked = model.checked_firms(inputs)
        check_realized(model, checked[0])
        checked[0].warn()
        warn_of_dates_and_units(returns, checked[0])
        with bar:
            pairs = fit_pairs(model, checked, settings, fit_sample, execution)
        return warn_of_pairs(pairs)
    check_model(model)
    in_parts = isinstance(model, Ensemble | FactorModel)
    if not in_parts and (executor is not None or checkpoint is not None):
        raise InputError(
            f"{'checkpoint' if executor is None else 'executor'} is for Pairwise and Ensemble, and "
            f"for FactorModel, whose parts are fitted one by one. {type(model).__name__} is one "
            "run, whose chains share the cores of this machine: see cores, and keep the result "
            "with Fit.save."
        )
    sample = model.checked_sample(inputs)
    sample.warn()
    with bar:
        result = fit_sample(model, sample, settings, stages, execution)
        if log_likelihood:
            bar.stage("Computing each day's log-likelihood")
            _keep_log_likelihood(result)
    return checked_for_convergence(result)


def _keep_log_likelihood(result: Fit) -> None:
    seen = result.sample.traded.notna().any(axis=1).to_numpy()  # a gap is no day to leave out
    for each in result.members.values() if isinstance(result, EnsembleFit) else [result]:
        each.posterior.log_likelihood = each.log_likelihood()[..., seen].to_dataset()


def _check_pairwise_options(stages: int | None, log_likelihood: bool) -> None:
    check_choice("stages", stages, (None, 1, 2))
    if stages == 1:
        raise InputError("stages=1 is not possible: Pairwise samples the system's margin first.")
    if log_likelihood:
        raise InputError(
            "Pairwise has no likelihood of all the series. Leave log_likelihood out, and use "
            "fit.pair(name).log_likelihood()."
        )


def checked_for_convergence(result: Fit) -> Fit:
    """Warn the caller's caller of a fit that has not converged."""
    if not result.diagnostics.ok:
        message = f"{result.model} has not converged. {' '.join(result.diagnostics.problems)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def checked_settings(
    seed: int | None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float | None = None,
    progress: Progress | None = None,
    sampler: Sampler = "auto",
) -> Settings:
    """Check the sampling options of `fit`."""
    check_choice("sampler", sampler, get_args(Sampler))
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not at {target_accept!r}.")
    return Settings(
        as_seed(seed),
        None if draws is None else check_count("draws", draws, 2, 1_000_000),
        None if tune is None else check_count("tune", tune, 10, 1_000_000),
        check_count("chains", chains, 1, 256),
        None if cores is None else check_count("cores", cores, 1),
        target_accept,
        progress or Progress(),
        sampler=sampler,
    )


def fit_sample(
    model: Model,
    sample: Observations,
    settings: Settings,
    stages: int | None = None,
    execution: Execution | None = None,
) -> Fit:
    """Fit a checked sample, and leave it to the caller to warn."""
    check_choice("stages", stages, (None, 1, 2))
    if isinstance(model := model.for_sample(sample), Ensemble):
        model.sampler(sample, stages)  # refuse at once what a later member would
        fitter = PartFitter(model, sample, settings, execution, stages)
        return fit_ensemble(model, fitter.sample, fitter, partial(fit_sample, stages=stages))
    if isinstance(model, FactorModel):
        model.sampler(sample, stages)
        return fit_factors(model, PartFitter(model, sample, settings, execution))
    settings.progress.stage("Finding the mode")
    with one_blas_thread(), fewer_collections():
        try:
            posterior = run_sampler(model.sampler(sample, stages), model, sample, settings)
        except RuntimeError as error:
            _blame_kept_zeros(sample, error)
            raise
    posterior.draws.attrs.setdefault("stages", 1)
    return Fit(model, sample, completed(model, sample, posterior, settings.seed), settings.seed)


def _blame_kept_zeros(sample: Observations, error: RuntimeError) -> None:
    """A variance can collapse onto a run of zeros, where no sampler can follow it."""
    for name, column in zip(sample.names, sample.values.T, strict=True):
        if len(run := max(zero_runs(column), key=len, default=np.empty(0))) >= SHORTEST_HALT:
            first, last = map(format_date, sample.returns.index[run[[0, -1]]])
            raise InputError(
                f"The sampler failed, and {name!r} is exactly zero from {first} to {last}. Set "
                'those days to NaN, or pass zeros="auto".'
            ) from error


@overload
def fix(model: Model, returns: Any, params: Any, **options: Any) -> Fit: ...
@overload
def fix(model: Pairwise, returns: Any, params: Any, **options: Any) -> PairwiseFit: ...
def fix(  # type: ignore[misc]
    model: Model | Pairwise,
    returns: Any,
    params: Mapping[str, Any],
    *,
    exog: Any = None,
    variance_exog: Any = None,
    realized: Any = None,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
) -> Fit | PairwiseFit:
    """Make a `Fit` of one draw, at given parameter values.

    Parameters
    ----------
    model, returns, exog, variance_exog, realized, zeros, reopening
        As for `fit`.
    params
        A value for each parameter, by name, in the units of the returns. Where zeros have an
        atom, `zero_probability` is their share unless it is given. An ensemble takes such a dict
        for each member, by its name. `Pairwise` takes one for the system's margin, and one for
        each firm, with its margin and its dependence on the system.

    Returns
    -------
    Fit
        Its figures are those of the plug-in model, and their intervals have no width.

    Examples
    --------
    >>> model, returns = pr.GARCH(1, 0, "normal", "zero"), [1.0, -2.0] * 20
    >>> pr.fix(model, returns, {"omega": 1, "alpha": 0.75}).forecast().covariance().iloc[0, 0]
    np.float64(4.0)
    """
    inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
    if isinstance(model, Pairwise):
        checked = model.checked_firms(inputs)
        check_realized(model, checked[0])
        checked[0].warn()
        warn_of_dates_and_units(returns, checked[0])
        return warn_of_pairs(fix_pairs(model, checked, params, _fix_sample))
    check_model(model)
    sample = model.checked_sample(inputs)
    sample.warn()
    if isinstance(model := model.for_sample(sample), Ensemble):
        return fix_ensemble(model, sample, params, _fix_sample)
    return _fix_sample(model, sample, params)


def _fix_sample(model: Model, sample: Observations, params: Any) -> Fit:
    params, share = atom.split(params)
    draws = labelled(model.variables(sample), model.read(params, sample), 1, sample)
    return Fit(model, sample, completed(model, sample, Posterior(draws), 0, share), 0)


def from_posterior(
    model: Model,
    returns: Any,
    idata: Any,
    *,
    params: Mapping[str, Any] | None = None,
    exog: Any = None,
    variance_exog: Any = None,
    realized: Any = None,
    seed: int | None = 0,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
) -> Fit:
    """Make a `Fit` of draws from your own sampler, or your own model around `model.observe`.

    Parameters
    ----------
    model, returns, exog, variance_exog, realized, zeros, reopening
        As for `fit`.
    idata
        What `pm.sample` returned. Each parameter is read from the variable of its name. In a
        hierarchy, a dim whose labels hold the name of the series is read at that name. Labels may
        be numbers. A dim whose labels only count from 0 or 1 is read by position.
    params
        For a parameter that is not there: the name of its variable, or the value that it had.
    seed
        For the fit's simulated forecasts.

    Warns
    -----
    ConvergenceWarning
        If those variables fail the diagnostics of `fit`.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"]["2015":]
    >>> idata = pr.fit(pr.GJR(), returns, seed=1).idata
    >>> pr.from_posterior(pr.GJR(), returns, idata).diagnostics.sampler
    'external'
    """
    check_model(model)
    inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
    sample = model.checked_sample(inputs)
    sample.warn()
    seed = as_seed(seed)
    posterior = completed(model, sample, read_posterior(idata, model, sample, params or {}), seed)
    return checked_for_convergence(Fit(model, sample, posterior, seed))


def simulate(
    model: Model,
    params: Mapping[str, Any],
    days: int,
    seed: int | None = None,
    *,
    exog: Any = None,
    variance_exog: Any = None,
) -> pd.Series | pd.DataFrame:
    """Simulate returns from a model at given parameter values, from its long-run state.

    Parameters
    ----------
    model, params
        As for `fix`.
    days
        How many returns, up to ten million.
    seed
        The same seed gives the same returns.
    exog, variance_exog
        Regressors for the mean and for the variance, a row for each day.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        By day number from 0, or by the regressors' index. A joint model gives a DataFrame.

    Examples
    --------
    >>> pr.simulate(pr.GARCH(1, 0, "normal", "zero"), {"omega": 1, "alpha": 0.5}, 250).shape
    (250,)
    """
    check_model(model)
    days = check_count("days", days, 1, MAX_SIMULATED_DAYS)
    dates, regressors = _simulated_days(days, exog=exog, variance_exog=variance_exog)
    params, share = atom.split(params)
    sample = Observations.empty(model.series_in(params), **regressors)
    model.check_variance_exog(sample.variance_exog)
    chances = atom.read(0 if share is None else share, sample.names)[None]
    moving = model.simulator(model.read(params, sample), sample, 0)
    simulator = atom.simulator(moving, Standstills.independent(chances))
    returns = simulator(0, 1, days, np.random.default_rng(as_seed(seed)))[0]
    frame = pd.DataFrame(returns, dates, sample.names)
    return frame if model.joint else frame.iloc[:, 0]


def _simulated_days(days: int, **given: Any) -> tuple[pd.Index, dict[str, pd.DataFrame]]:
    """The dates of a simulation, and its tables of regressors by the name of their argument."""
    tables = {what: as_table(rows, what) for what, rows in given.items() if rows is not None}
    for what, table in tables.items():
        if len(table) != days or table.isna().any(axis=None):
            raise InputError(f"{what} must have a full row for each of the {days} days.")
    dates = [table.index for what, table in tables.items() if is_labelled(given[what], table)]
    if dates and not dates[0].equals(dates[-1]):
        raise InputError("exog and variance_exog must have the same dates.")
    return dates[0] if dates else pd.RangeIndex(days), tables
