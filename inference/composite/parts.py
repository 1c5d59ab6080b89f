"""Fit the parts of a model that is made of several, such as an ensemble's members.

Each part is a task that gives a posterior. It runs here or on any worker, with the same result,
and a checkpoint keeps the parts that are finished.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from typing import Any, TypeAlias

from ...data.errors import InputError
from ...models.base import Model
from ...models.observations import Observations
from ...models.parallel import one_blas_thread
from ..draws.posterior import Posterior, Settings
from ..result import Fit, Specification
from ..running.execution import run_tasks
from ..running.progress import Progress
from ..saving.checkpoint import CheckpointFolder, digest
from ..saving.encoding import encode, format_version
from ..saving.packing import packed, unpacked

# Fits one model to a checked sample.
FitOne: TypeAlias = Callable[[Model, Observations, Settings], Fit]
# Puts one model at a user's parameter values.
FixOne: TypeAlias = Callable[[Model, Observations, Any], Fit]


@dataclass(frozen=True, eq=False)
class Outcome:
    """The posterior of a part, or why there is none."""

    posterior: Posterior | None
    error: str = ""


@dataclass(frozen=True, eq=False)
class Part:
    """All that a worker needs to fit one part.

    Attributes
    ----------
    name, number
        The part's name, and the number of its file in a checkpoint.
    draw
        Gives the posterior, as ``draw(model, sample, settings)``. It must pickle.
    options
        The fields of those settings, other than the cores and the progress bar.
    optional
        Whether the fit goes on without this part if it fails. Otherwise its error is raised.
    """

    name: str
    number: int
    draw: Callable[[Any, Observations, Settings], Posterior]
    model: Model
    sample: Observations
    options: Mapping[str, Any]
    optional: bool = False

    def failed(self, error: BaseException, attempts: int = 1) -> Outcome:
        """The outcome of a part that could not be fitted."""
        if not self.optional:
            raise error
        if isinstance(error, InputError):
            return Outcome(None, str(error))
        return Outcome(None, f"{type(error).__name__}: {error}")


def run_part(part: Part, cores: int | None = 1, progress: Progress | None = None) -> Outcome:
    """Sample a part. An optional one that fails is tried once more, with the same seed."""
    settings = Settings(cores=cores, progress=progress or Progress(), **part.options)
    for _ in range(2):
        try:
            with one_blas_thread():
                return Outcome(part.draw(part.model, part.sample, settings))
        except Exception as error:
            outcome = part.failed(error)
            if isinstance(error, InputError):  # the same data would be refused again
                break
    return outcome


def posterior_of(
    fit_one: FitOne, model: Model, sample: Observations, settings: Settings
) -> Posterior:
    """The posterior of an ordinary fit. With `fit_one` bound, it is a part's `draw`."""
    return fit_one(model, sample, settings).posterior


@dataclass(frozen=True)
class Execution:
    """The `executor` and the `checkpoint` that `fit` was given, and whether it was given a seed."""

    executor: Any = None
    checkpoint: str | PathLike[str] | None = None
    seed_given: bool = True


class _Checkpoint(CheckpointFolder):
    """The folder of one fit, with a file for each part."""

    kind = "fit"
    part = "series"  # in the files' names, as the first checkpoints of fits had a part a series

    def write(self, part: Part, posterior: Posterior, beside: str) -> None:
        facts, values = packed(posterior)
        self.keep(part.number, facts | {"beside": beside}, {"values": values})

    def read(self, part: Part, beside: str) -> Posterior | None:
        def restore(facts: Any, arrays: Any) -> Posterior:
            return unpacked(facts, arrays["values"], part.sample.returns.index)

        return self.kept(part.number, restore, beside=beside)


class PartFitter:
    """Fits the parts of one model, in as many rounds as the model needs.

    Attributes
    ----------
    seed
        The seed of the whole fit. If the user gave none, it is that of the checkpoint.
    sample
        The sample to fit, with its zeros treated as they were when the checkpoint began.
    posteriors, failures
        Of the latest round, by name: the parts that were fitted, and why any other was not.
    """

    def __init__(
        self,
        model: Specification,
        sample: Observations,
        settings: Settings,
        execution: Execution | None = None,
        stages: int | None = None,
    ) -> None:
        execution = execution or Execution()
        self.settings = settings
        self.executor = execution.executor
        self.seed = settings.seed
        self.sample = sample
        self.posteriors: dict[str, Posterior] = {}
        self.failures: dict[str, str] = {}
        self._store = None
        if execution.checkpoint is not None:
            assert sample.trading is not None
            run = self._identity(model, sample, stages)
            self._store = _Checkpoint(
                execution.checkpoint, run, self.seed, execution.seed_given, format_version(run)
            )
            self.seed = self._store.seed
            self.sample = sample.under_rules(self._store.rules(sample.trading.rules))

    def _sampling_options(self) -> dict[str, Any]:
        names = ["draws", "tune", "chains", "target_accept"]
        if not self.settings.accelerated:  # only then, so that earlier checkpoints still resume
            names.append("sampler")
        return {name: getattr(self.settings, name) for name in names}

    def _identity(
        self, model: Specification, sample: Observations, stages: int | None
    ) -> dict[str, Any]:
        """All but the seed on which the result depends."""
        assert sample.trading is not None
        run = {"model": encode(model), **self._sampling_options(), **asdict(sample.trading.rules)}
        for name, table in {"returns": sample.given, **sample.tables}.items():
            run[name] = digest(table)
        if stages is not None:
            run["stages"] = stages
        return run

    def options(self, seed: int, first_draws: int | None = None) -> dict[str, Any]:
        """The user's settings with a part's own seed, in the form that `Part` holds them."""
        own = {"seed": seed, "first_draws": first_draws, "quick": self.settings.quick}
        return self._sampling_options() | own

    def fit_here(self, parts: Sequence[Part], beside: str = "") -> dict[str, Posterior]:
        """Fit the parts in turn in this process, each with every core and the progress bar."""
        bar = self.settings.progress
        subject = bar.subject
        left = self._unfinished(parts, beside)
        for number, part in enumerate(left, 1):
            bar.subject = f"{subject}{part.name} ({number} of {len(left)}): "
            self._finish(part, run_part(part, self.settings.cores, bar), beside)
        bar.subject = subject
        return self._in_order(parts)

    def fit_on_workers(
        self, parts: Sequence[Part], stage: str, beside: str = ""
    ) -> dict[str, Posterior]:
        """Fit the parts on the user's executor, or else in local processes if that pays.

        `stage` is the text of the progress bar. `beside` is a digest of any earlier draws on
        which these parts rest: a part that was kept beside other draws is fitted again.
        """
        left = self._unfinished(parts, beside)
        kept = len(self.posteriors)
        bar = self.settings.progress

        def finish(part: Part, outcome: Outcome) -> None:
            self._finish(part, outcome, beside)
            bar.update(len(self.posteriors) + len(self.failures) - kept)

        bar.stage(stage, len(left))
        executor = self.settings.cores if self.executor is None else self.executor
        run_tasks(run_part, left, executor, finish)
        return self._in_order(parts)

    def _unfinished(self, parts: Sequence[Part], beside: str) -> list[Part]:
        """Begin a round with the parts that the checkpoint holds, and give the others."""
        self.posteriors = {}
        self.failures = {}
        for part in parts:
            if self._store and (posterior := self._store.read(part, beside)):
                self.posteriors[part.name] = posterior
        return [part for part in parts if part.name not in self.posteriors]

    def _finish(self, part: Part, outcome: Outcome, beside: str) -> None:
        if outcome.posterior is None:
            self.failures[part.name] = outcome.error
            return
        self.posteriors[part.name] = outcome.posterior
        if self._store:
            self._store.write(part, outcome.posterior, beside)

    def _in_order(self, parts: Sequence[Part]) -> dict[str, Posterior]:
        """The posteriors in the order of the parts, and not that in which the workers finished."""
        names = [part.name for part in parts if part.name in self.posteriors]
        return {name: self.posteriors[name] for name in names}
