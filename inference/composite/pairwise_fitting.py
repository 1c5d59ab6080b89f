"""Fit a pairwise model: the system once, and then each firm as a task for any worker."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ...data.errors import DataWarning, InputError
from ...data.guards import check_same_units
from ...data.validation import as_table, check_choice, format_date
from ...models import atom
from ...models.base import Model
from ...models.joint import JointModel
from ...models.observations import Observations
from ...models.pairwise import Pairwise, check_any_left, of_columns
from ...models.parallel import one_blas_thread
from ..completion import completed
from ..derived import add_derived
from ..diagnostics import ConvergenceWarning
from ..posterior import Posterior, Settings
from ..result import Fit
from ..running.execution import run_tasks
from ..samplers.two_stage.sampler import run_beside
from ..saving.checkpoint import CheckpointFolder, digest
from ..saving.encoding import encode, format_version
from ..saving.packing import packed, unpacked
from .pairwise_fit import PairwiseFit

_DRAWS = 400  # kept of each chain, unless the user says: hundreds of pairs must fit in memory
# Whether to try the cheaper samplers, and with how many draws. A pair whose stages only just pass
# may fail once they are thinned and joined.
_ATTEMPTS = (True, _DRAWS), (True, 2 * _DRAWS), (False, 4 * _DRAWS)
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class PairOutcome:
    """The posterior of a pair, or why there is none."""

    posterior: Posterior | None
    error: str = ""


@dataclass(frozen=True, eq=False)
class PairTask:
    """All that a worker needs to join one firm to the system, whose posterior is `system`."""

    model: JointModel
    sample: Observations
    system: Posterior
    options: Mapping[str, Any]  # of `Settings`
    seed: int

    @property
    def firm(self) -> str:
        """The name of the firm."""
        return self.sample.names[1]

    def failed(self, error: BaseException, attempts: int = 1) -> PairOutcome:
        """The outcome of a firm that could not be fitted."""
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return PairOutcome(None, text)


def run_pair(task: PairTask, cores: int | None = 1) -> PairOutcome:
    """Sample a pair. A failure is tried again, with the same seed, and is then the outcome."""
    for _ in range(2):
        try:
            with one_blas_thread():
                return PairOutcome(_sampled(task, cores))
        except Exception as error:
            outcome = task.failed(error)
            if isinstance(error, InputError):  # the same data would be refused again
                break
    return outcome


def _sampled(task: PairTask, cores: int | None) -> Posterior:
    # By name, so that a firm's draws do not depend on which others there are.
    seed = int(np.random.default_rng([task.seed, *task.firm.encode()]).integers(2**62))
    for quick, draws in _ATTEMPTS:  # longer chains are thinned to the system's length
        quick &= task.options["target_accept"] is None  # whoever sets that is asking for NUTS
        settings = Settings(seed, cores=cores, first_draws=draws, quick=quick, **task.options)
        posterior = run_beside(task.system, task.model, task.sample, settings)
        add_derived(task.model, task.sample, posterior)
        if settings.draws or posterior.diagnostics().ok or not task.system.diagnostics().ok:
            break
    return completed(task.model, task.sample, posterior, seed).posterior


def _shortened(posterior: Posterior) -> Posterior:
    """The system's draws, thinned to the usual number if they then still pass."""
    kept = slice(None, None, max(1, posterior.draws.sizes["draw"] // _DRAWS))
    draws, stats = (
        group.isel(draw=kept).pipe(lambda x: x.assign_coords(draw=range(x.sizes["draw"])))
        if group
        else group
        for group in (posterior.draws, posterior.stats)
    )
    shorter = replace(posterior, draws=draws.copy(deep=True), stats=stats)
    return shorter if posterior.diagnostics().ok and shorter.diagnostics().ok else posterior


class _Checkpoint(CheckpointFolder):
    """The folder of one pairwise fit, with a file for each column of the sample."""

    kind, part = "fit", "series"

    def __init__(
        self, path: Any, model: Pairwise, sample: Observations, run: Any, seed: int, given: bool
    ) -> None:
        assert sample.trading is not None
        tables = {"returns": sample.given, **sample.given_regressors}
        run = {"model": encode(model), **run, **asdict(sample.trading.rules)}
        run |= {name: digest(table) for name, table in tables.items()}
        super().__init__(path, run, seed, given, format_version(run))
        self._sample = sample

    def write(self, name: str, posterior: Posterior, beside: str = "") -> None:
        facts, values = packed(posterior)
        self.keep(self._sample.names.index(name), facts | {"beside": beside}, {"values": values})

    def read(self, name: str, beside: str = "") -> Posterior | None:
        def restore(facts: Any, arrays: Any) -> Posterior:
            return unpacked(facts, arrays["values"], self._sample.returns.index)

        return self.kept(self._sample.names.index(name), restore, beside=beside)


def fit_pairs(
    model: Pairwise,
    checked: tuple[Observations, list[str], dict[str, str]],
    settings: Settings,
    fit_one: Callable[[Model, Observations, Settings], Fit],
    executor: Any = None,
    checkpoint: Any = None,
    seed_given: bool = True,
) -> PairwiseFit:
    """Fit what `Pairwise.checked_sample` gave, and leave it to the caller to warn."""
    sample, firms, failures = checked
    samples = {firm: model.pair_sample(sample, firm) for firm in firms if firm not in failures}
    for firm, pair in samples.items():
        model.pair(firm).sampler(pair, 2)  # refuse at once a model that has no two stages
    options = {key: getattr(settings, key) for key in ("draws", "tune", "chains", "target_accept")}
    seed, store, failures = settings.seed, None, dict(failures)
    if checkpoint is not None:
        store = _Checkpoint(checkpoint, model, sample, options, seed, seed_given)
        seed = store.seed

    if not (system := store.read(model.system) if store else None):
        firm, pair = next(iter(samples.items()))
        margin, alone = model.pair(firm).margin_models(pair)[0], of_columns(sample, [model.system])
        own = replace(settings, seed=seed, first_draws=3 * _DRAWS)
        system = fit_one(margin, alone, own).posterior
        system = system if settings.draws else _shortened(system)
        if store:
            store.write(model.system, system)
    # A pair is kept with a digest of the system's draws, which another machine might not repeat.
    beside, posteriors = hashlib.sha256(packed(system)[1]).hexdigest(), {model.system: system}
    posteriors |= {firm: kept for firm in samples if store and (kept := store.read(firm, beside))}
    shared, bar = _without_additions(system), settings.progress
    left = [firm for firm in samples if firm not in posteriors]
    tasks = [PairTask(model.pair(firm), samples[firm], shared, options, seed) for firm in left]
    before = len(posteriors) + len(failures)

    def finish(task: PairTask, outcome: PairOutcome) -> None:
        if outcome.posterior is None:
            failures[task.firm] = outcome.error
        else:
            posteriors[task.firm] = outcome.posterior
            if store:
                store.write(task.firm, outcome.posterior, beside)
        bar.update(len(posteriors) + len(failures) - before)

    bar.stage(f"Joining {len(tasks)} firms to {model.system}", len(tasks))
    run_tasks(run_pair, tasks, settings.cores if executor is None else executor, finish)
    return _assembled(model, sample, posteriors, firms, failures, seed)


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
    """In the order of the columns, and not that in which the workers finished."""
    check_any_left(firms, failures)
    names = [name for name in sample.names if name in posteriors]
    failures = {firm: failures[firm] for firm in firms if firm in failures}
    posteriors = {name: posteriors[name] for name in (model.system, *firms) if name in posteriors}
    return PairwiseFit(model, of_columns(sample, names), posteriors, firms, failures, seed)


def fix_pairs(
    model: Pairwise,
    checked: tuple[Observations, list[str], dict[str, str]],
    params: Any,
    fix_one: Callable[[Model, Observations, Any], Fit],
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
    posteriors, alone = dict[str, Posterior](), of_columns(sample, [model.system])
    for firm in [firm for firm in firms if firm not in failures]:
        joint, pair = model.pair(firm), model.pair_sample(sample, firm)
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
    margins, values = model.margin_models(pair), dict(given)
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
    later, last = as_table(returns)[sample.names], sample.returns.index[-1]
    if (later[later.index > last].fillna(0) != 0).any(axis=None):
        message = f"The system has no return after {format_date(last)}, so the fit stops there."
        warnings.warn(message, DataWarning, stacklevel=3)


def warn_of_pairs(fit: PairwiseFit, stacklevel: int = 3) -> PairwiseFit:
    """Warn of the firms that could not be fitted, and of the series that have not converged."""
    if failed := list(fit.failures):
        message = (
            f"{len(failed)} of {len(fit.firms)} firms could not be fitted, and get no figures: "
            f"{_listed(failed)}. See `failures`. The first: {fit.failures[failed[0]]}"
        )
        warnings.warn(message, DataWarning, stacklevel=stacklevel)
    if fit.unconverged:
        message = (
            f"{fit.model} has not converged for {_listed(fit.unconverged)}. See `diagnostics`. "
            f"The first: {fit.diagnostics.problems[0]}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return fit


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
