"""Any models of one series, joined by a copula."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_choice
from .._numba.compiled import Table
from ..arrays import Floats
from ..base import Model, Simulator
from ..dcc import margins as dcc
from ..dcc.dynamics import Dynamics
from ..errors.laws import ERROR_LAWS
from ..garch.base import GarchModel
from ..garch.gjr import GARCH
from ..joint import JointModel
from ..observations import Observations
from ..parameters import Draws, Likelihood, Parameter
from ..predictive.base import Law
from . import kernels
from .archimedean import Archimedean
from .families import FAMILIES, CopulaState, EllipticalFamily, Family
from .law import CopulaLaw
from .margins import Margin

if TYPE_CHECKING:
    import pymc as pm

_NUMBERS_AT_ONCE = 4_000_000  # of draws × days × series
_CLEARLY_NEGATIVE = -0.15  # of a rank correlation
_DYNAMICS = Dynamics()


@dataclass(frozen=True, repr=False)
class Copula(JointModel):
    """Each series keeps a model and an error law of its own, and a copula joins them.

    Parameters
    ----------
    family
        "gaussian" or "t", with a `correlation` matrix and for t `copula_nu`; or "clayton",
        "gumbel", "frank", "survival_clayton" or "survival_gumbel", with one `theta` for all pairs.
        Clayton and survival Gumbel bind the losses; Gumbel and survival Clayton, the gains.
    margins
        Any model of one series for all series, or one for each: a list, or a dict by name.
    dynamic
        For "gaussian" and "t": whether the correlation follows the recursion of `DCC`, with the
        weights `a` and `b`.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`. One for a
        parameter of the margins holds for each margin that has no prior of its own for it.

    Notes
    -----
    It is fitted in two stages. ``stages=1`` needs margins of the GARCH family.
    """

    family: str
    margins: Model | Sequence[Model] | Mapping[str, Model] = GARCH()  # noqa: RUF009 (it is frozen)
    dynamic: bool = False

    def __post_init__(self) -> None:
        check_choice("copula family", self.family, FAMILIES)
        super().__post_init__()
        check_choice("dynamic", self.dynamic, (True, False))
        if self.dynamic and not isinstance(FAMILIES[self.family], EllipticalFamily):
            raise InputError(
                f"dynamic=True moves a correlation matrix, and the {self.family} copula has none. "
                "Use 'gaussian' or 't', or leave it out."
            )

    @property
    def _family(self) -> Family:
        if self.dynamic:
            return EllipticalFamily(self.family == "t", _DYNAMICS)
        return FAMILIES[self.family]

    def _margins_of(self, draws: Draws, sample: Observations) -> list[Margin]:
        return [Margin(*part) for part in self.split(draws, sample)]

    def dependence_parameters(self, sample: Observations) -> list[Parameter]:
        return self._family.parameters(sample)

    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        return Margin(margin, draws, column).scores()

    def dependence_likelihood(self, innovations: Floats, sample: Observations) -> Likelihood:
        return self._family.likelihood(innovations)

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        for margin in self.given_margins():
            if not isinstance(margin, GarchModel):
                return f"it needs margins of the GARCH family, and {type(margin).__name__} is not."
        return ""

    def sampler(self, sample: Observations, stages: int | None) -> str:
        return super().sampler(sample, stages or 2)

    def likelihood(self, sample: Observations) -> Likelihood:
        return self._joint_likelihood(sample, lambda margin, one: margin.likelihood(one))

    def sampling_likelihood(self, sample: Observations) -> Likelihood:
        return self._joint_likelihood(sample, lambda margin, one: margin.sampling_likelihood(one))

    def _joint_likelihood(
        self, sample: Observations, alone: Callable[[Model, Observations], Likelihood]
    ) -> Likelihood:
        """The kernel of `DCC` filters the margins, and takes the joint law of their errors."""
        if self.obstacle_to_one_stage(sample):
            return cast(Likelihood, _PointwiseLikelihood(self, sample))
        layout, tables, slots, law_slots = self.layout(sample), [], [], []
        for i, margin in enumerate(cast(list[GarchModel], self.margin_models(sample))):
            tables.append(alone(margin, sample.column(i)).table)
            slots.append(layout.slots(margin.layout(sample.column(i)).variables, i))
            law_slots.append(layout.slots(ERROR_LAWS[margin.errors].names, i))
        margins, starts = Table(*tables), np.cumsum([0, *map(len, law_slots)])
        joined = Table(margins, starts, *self._family.density(len(tables)))
        own = layout.slots(p.name for p in layout.parameters if p.series is None)
        table = Table(
            margins, Table(*slots), joined, np.concatenate([*law_slots, own]), kernels.joined_errors
        )
        return Likelihood(dcc.log_likelihood, table, sample.days)

    def pymc_model(self, sample: Observations) -> "pm.Model":
        if any(getattr(margin, "errors", "") == "dpm" for margin in self.given_margins()):
            raise InputError(
                "A copula over a Dirichlet-process margin has no PyMC model. fit() is not "
                "affected, and the margin has one of its own: SV(errors='dpm').build(returns)."
            )
        return super().pymc_model(sample)

    def _scores(self, margins: list[Margin]) -> Iterator[tuple[int, Floats]]:
        """Batches of scores by draw, day and series, each with the number of its first draw."""
        pooled = {margin: margin.scores() for margin in margins if margin.pooled}
        batch = max(1, _NUMBERS_AT_ONCE // (margins[0].column.days * len(margins)))
        for first in range(0, margins[0].size, batch):
            rows = slice(first, first + batch)
            scores = [pooled[m][rows] if m.pooled else m.take(rows).scores() for m in margins]
            yield first, np.stack(scores, axis=2)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        margins, theta = self._margins_of(draws, sample), self.dependence_layout(sample).pack(draws)
        terms = np.zeros((len(theta), sample.days))
        for margin in margins:
            terms += margin.model.pointwise(margin.draws, margin.column)
        for first, batch in self._scores(margins):
            for draw, scores in enumerate(batch, first):
                terms[draw] += self._family.likelihood(scores).terms(theta[[draw]])[0]
        return terms

    def _courses(self, draws: Draws, sample: Observations, start: int) -> Iterator[CopulaState]:
        """The one course, as it stands on each day from `start` to the day after the sample."""
        course = CopulaState(self._family.copula(draws, len(sample.names)))
        if not self.dynamic:
            yield from [course] * (sample.days + 1 - start)
            return
        state = _DYNAMICS.start(draws)
        course = CopulaState(course.long_run, state)
        later = np.empty((sample.days - start, len(state.q), 1, len(sample.names)))
        for first, scores in self._scores(self._margins_of(draws, sample)) if sample.days else ():
            z = course.standardise(scores, first)
            state.advance(z[:, :start], first)
            later[:, first : first + len(z), 0] = z[:, start:].swapaxes(0, 1)
        yield course
        for z in later:
            state.advance(z)
            yield course

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[CopulaLaw]:
        margins = [model.predict(own, one, start) for model, own, one in self.split(draws, sample)]
        for *laws, course in zip(*margins, self._courses(draws, sample, start), strict=False):
            yield CopulaLaw(tuple(cast(list[Law], laws)), course.copula())

    def correlations(self, draws: Draws, sample: Observations) -> Iterator[Floats]:
        """The copula's correlation. An Archimedean one gives that which has its Kendall's tau."""
        for _, course in zip(range(sample.days), self._courses(draws, sample, 0), strict=False):
            yield course.copula().equivalent_correlation()

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        course = next(self._courses(draws, sample, start))
        drivers = [margin.driver(start) for margin in self._margins_of(draws, sample)]

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            values = course.simulate(draw, paths, horizon, rng)
            for i, drive in enumerate(drivers):
                values[i] = drive(draw, values[i], rng)
            return values.transpose(1, 2, 0)

        return simulate

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes, copula = super().notes(draws, sample), self._family.copula(draws, len(sample.names))
        if not isinstance(copula, Archimedean):
            return notes
        ranks = sample.returns.iloc[: sample.fitted].rank().corr(min_periods=100).to_numpy()
        first, second = np.unravel_index(np.argmin(np.nan_to_num(ranks, nan=1)), ranks.shape)
        if ranks[first, second] < _CLEARLY_NEGATIVE and copula.kendall_tau().mean() >= 0:
            notes.append(
                f"{sample.names[first]} and {sample.names[second]} move against each other (rank "
                f"correlation {ranks[first, second]:.2f}), which this {self.family} copula cannot "
                "express. Consider 'gaussian' or 't'."
            )
        return notes


@dataclass(frozen=True)
class _PointwiseLikelihood:
    """Stands in for a compiled likelihood in the PyMC model: exact, but slow to differentiate."""

    model: Copula
    sample: Observations

    def terms(self, theta: Floats) -> Floats:
        return self.model.pointwise(self.model.layout(self.sample).unpack(theta), self.sample)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        parameters = self.model.layout(self.sample).parameters
        units = [np.broadcast_to(p.unit * np.isinf(p.lower), p.shape).ravel() for p in parameters]
        steps = 1e-6 * np.maximum(np.abs(theta), np.concatenate(units)) + 1e-12
        points = theta + np.vstack([np.diag(steps), -np.diag(steps), 0 * steps])
        values = self.terms(points).sum(axis=1)
        above, below = values[:-1].reshape(2, -1)
        return values[-1], (above - below) / (2 * steps)
