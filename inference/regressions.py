"""The quantile regressions behind CoVaR, each fitted on first use, and their forecast."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.accounts import weighted_return
from ..data.errors import InputError
from ..models.arrays import Floats, Integers
from ..models.observations import Observations
from ..models.parallel import in_threads, one_blas_thread
from ..models.predictive.base import Condition, JointLaw
from ..models.predictive.boxes import Groups
from ..models.predictive.quantile import OneQuantile, Quantiles, refuse
from ..models.quantile.model import QuantileRegression, fewest_observations
from .draws.posterior import Settings
from .running.progress import Progress
from .samplers.quantile import Summary, summarise

OTHERS = "others"
MOST_REGRESSIONS = 10_000  # in one call


class Question(NamedTuple):
    """The specification of one quantile regression, of a series on others and the state.

    Where one of the series is `OTHERS`, it is the system without the firms in `without`. `alpha`
    may lie on either side of the median.
    """

    target: str
    given: tuple[str, ...]
    alpha: float
    without: tuple[str, ...] = ()


@dataclass(eq=False)
class Regressions:
    """The data of a system, and the regressions made on it so far.

    Attributes
    ----------
    returns, weights
        By date and firm; the weights lagged, or None.
    state
        The lagged state, with one more row for the period after the sample.
    """

    returns: pd.DataFrame
    state: pd.DataFrame
    weights: pd.DataFrame | None
    asymmetric: bool
    draws: int
    settings: Settings
    show_progress: bool

    def __post_init__(self) -> None:
        self._answers: dict[Question, Floats | str] = {}

    @property
    def names(self) -> list[str]:
        """The series that can be asked about."""
        return [*self.returns] if self.weights is None else [*self.returns, OTHERS]

    def series(self, name: str, without: Iterable[str]) -> pd.Series:
        """The returns of a firm, or of the system without some firms."""
        if name != OTHERS or self.weights is None:
            return self.returns[name]
        return weighted_return(self.returns, self.weights, list(without))

    def questions(
        self, system: int, group: tuple[int, ...], alpha: float, level: float
    ) -> list[Question]:
        """The regression of the system on a group, and then those of its members at a level."""
        names = self.names
        target = names[system]
        given = tuple(names[member] for member in group)
        weighted = self.weights is not None
        if not weighted or OTHERS not in (target, *given):
            without: tuple[str, ...] = ()
        elif set(names) <= {target, *given}:
            raise InputError(
                f"A group of all the firms leaves nobody in {OTHERS!r}. Choose fewer institutions, "
                "or give the returns of an index as the system."
            )
        else:
            without = tuple(name for name in (target, *given) if name != OTHERS)
        members = [Question(name, (), level, without if name == OTHERS else ()) for name in given]
        return [Question(target, given, alpha, without), *members]

    def law(self, alpha: float, scale: float, state: Floats, kept: Integers) -> JointLaw:
        """The forecast of a period in this state, under the draws `kept`."""
        return RegressionLaw(alpha, scale, self, state, kept)

    @staticmethod
    def fewest_returns(alpha: float, terms: int) -> int:
        """How many returns a regression of so many terms needs."""
        return fewest_observations(alpha, terms)

    @cached_property
    def _multipliers(self) -> Floats:
        # One normal for each draw and date, shared by all regressions: estimates from the same
        # dates have correlated errors, and their differences would otherwise look far too noisy.
        rng = np.random.default_rng(self.settings.seed)
        half = rng.standard_normal((-(-self.draws // 2), len(self.returns)))
        return np.concatenate([half, -half])[: self.draws]

    def _fit(self, question: Question) -> tuple[Summary, Integers] | str:
        target, given, alpha, without = question
        series = pd.DataFrame({name: self.series(name, without) for name in (target, *given)})
        data = series.join(self.state.iloc[:-1].set_axis(series.index))
        rows = np.flatnonzero(data.notna().all(axis=1))
        # An upper quantile is minus the lower one of minus the series.
        sign = -1 if alpha > 0.5 else 1
        tail = min(alpha, round(1 - alpha, 15))
        sample = Observations(sign * data.iloc[rows, :1], data.iloc[rows, 1:], len(rows))
        model = QuantileRegression(tail, given if self.asymmetric else False)
        # Seeded by name, so that a regression does not depend on those fitted before it.
        seed = self.settings.seed ^ zlib.crc32(repr(tuple(question)).encode())
        try:
            model.check(sample)
            summary = summarise(model, sample, replace(self.settings, seed=seed))
            return Summary(sign * summary.mean, sign * summary.influence), rows
        except InputError as error:
            on = f" on {', '.join(given)}" if given else ""
            return f"The regression of {target}{on} cannot be made. {error}"

    def prepare(self, questions: Iterable[Question]) -> None:
        """Fit those of these regressions that are new."""
        new = [question for question in dict.fromkeys(questions) if question not in self._answers]
        if not new:
            return
        if len(new) > MOST_REGRESSIONS:
            raise InputError(
                f"This takes {len(new):,} quantile regressions, and {MOST_REGRESSIONS:,} is the "
                "limit. Choose fewer with institutions=."
            )
        multipliers = self._multipliers
        before = len(self._answers)

        def answer(question: Question) -> None:
            fitted = self._fit(question)
            self._answers[question] = (
                fitted if isinstance(fitted, str) else fitted[0].draws(multipliers, fitted[1])
            )

        with (
            Progress(self.show_progress) as bar,
            one_blas_thread(),
        ):
            bar.stage("Quantile regressions", len(new))
            answer(new[0])  # alone, as it may compile
            in_threads(
                answer,
                new[1:],
                cores=self.settings.cores,
                tick=lambda: bar.update(len(self._answers) - before),
            )

    def obstacle(self, question: Question) -> str:
        """Why a prepared regression could not be fitted; empty if it was."""
        answer = self._answers[question]
        return answer if isinstance(answer, str) else ""

    def coefficients(self, question: Question) -> Floats:
        """By draw: the intercept, the given series, the state, then the slopes below zero."""
        self.prepare([question])
        answer = self._answers[question]
        if isinstance(answer, str):
            raise InputError(answer)
        return answer


@dataclass(frozen=True, eq=False)
class RegressionLaw(Quantiles, JointLaw):
    """One period of a system of quantile regressions, under the draws `kept`."""

    regressions: Regressions
    state: Floats
    kept: Integers

    group_distress = "at"

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def dimension(self) -> int:
        return len(self.regressions.names)

    @property
    def composites(self) -> list[int]:
        return [] if self.regressions.weights is None else [self.dimension - 1]

    def take(self, draws: Integers) -> "RegressionLaw":
        return replace(self, kept=self.kept[draws])

    def read(self, question: Question, given: list[Floats]) -> Floats:
        """A regression's quantile by draw, at this period's state and these given returns."""
        theta = self.regressions.coefficients(question)[self.kept]
        count = len(given)
        end = 1 + count + len(self.state)
        total = theta[:, 0] + theta[:, 1 + count : end] @ self.state
        for k, value in enumerate(given):
            below = theta[:, end + k] if self.regressions.asymmetric else theta[:, 1 + k]
            total = total + np.where(value < 0, below, theta[:, 1 + k]) * value
        return total

    def marginal(self, series: int) -> OneQuantile:
        question = Question(self.regressions.names[series], (), self.alpha)
        self.regressions.prepare([question])
        unknown = self.regressions.obstacle(question)  # the forecast names it as absent
        values = np.full(self.size, np.nan) if unknown else self.read(question, [])
        return OneQuantile(self.alpha, self.scale, values)

    def system_quantiles(self, system: int, groups: Groups, condition: Condition) -> Floats:
        self.check_level(condition.alpha)
        if condition.distress != "at":
            raise InputError(
                'A quantile regression puts an institution at its VaR. Pass distress="at", or fit '
                "a DCC or a Copula."
            )
        level = self.alpha if condition.state == "distress" else 0.5
        asked = [self.regressions.questions(system, group, self.alpha, level) for group in groups]
        self.regressions.prepare(question for questions in asked for question in questions)
        members = {question for questions in asked for question in questions[1:]}
        returns = {member: self.read(member, []) for member in sorted(members)}
        return np.column_stack([self.read(main, [returns[m] for m in own]) for main, *own in asked])

    def obstacles(self, pairs: list[tuple[int, int]], alpha: float) -> dict[tuple[int, int], str]:
        """Fit the regressions of all the pairs at once, and say why any failed."""
        self.check_level(alpha)
        regressions = self.regressions
        asked = {pair: regressions.questions(pair[1], pair[:1], self.alpha, 0.5) for pair in pairs}
        regressions.prepare(question for questions in asked.values() for question in questions)
        reasons = {pair: regressions.obstacle(questions[0]) for pair, questions in asked.items()}
        return {pair: reason for pair, reason in reasons.items() if reason}

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Every default rests on this, so they all refuse."""
        refuse("joint law, which simulation, portfolios and MES need")
