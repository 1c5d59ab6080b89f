"""Any models of one series, joined by a copula."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_choice
from ..arrays import Draws, Floats
from ..base import Model, Simulator
from ..dcc.dynamics import Dynamics
from ..garch.base import VarianceModel
from ..garch.gjr import GARCH
from ..joint import JointModel, MarginGroups, SecondStage
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.base import JointLaw, Law
from .families import (
    FAMILIES,
    ArchimedeanFamily,
    CopulaState,
    EllipticalFamily,
    ExchangeableFamily,
    Family,
)
from .law import CopulaLaw
from .margins import Margin
from .mgarch.model import Mgarch, Part, ShockStage, residuals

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
        Beside a margin with a `theta` of its own, such as `NGARCH`, the copula's is `copula_theta`.
    margins
        Any model of one series for all series, or one for each: a list, or a dict by name.
    dynamic
        Whether a correlation follows the recursion of `DCC`, with the weights `a` and `b`. For
        "gaussian" and "t" it is the copula's. For the other families it is that of the returns, in
        Lee and Long's model: the standardised returns are ``R^(1/2) V^(-1/2) shocks``, where the
        shocks have the margins' error laws, the copula, and the covariance V. That needs margins
        of the GARCH family, and `theta` then shapes only what correlation leaves open.
    exchangeable
        Whether a constant "gaussian" or "t" copula has one correlation for all pairs, `copula_rho`,
        in place of a matrix. For n series its prior is uniform from ``-1 / (n - 1)`` to 1.
    lagged_means
        As for `DCC`. It needs margins of the GARCH family.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`. One for a
        parameter of the margins holds for each margin that has no prior of its own for it.

    Notes
    -----
    It is fitted in two stages. ``stages=1`` needs margins of the GARCH family.

    References
    ----------
    Patton (2006), Modelling asymmetric exchange rate dependence, International Economic Review.
    Lee and Long (2009), Copula-based multivariate GARCH model with uncorrelated dependent errors,
    Journal of Econometrics.

    Examples
    --------
    >>> pr.Copula("clayton").build(pr.load_dataset("us_stocks")[["SP500", "JPM"]]).free_RVs
    [mu, nu, alpha, beta, omega, theta]
    """

    family: str
    margins: Model | Sequence[Model] | Mapping[str, Model] = GARCH()  # noqa: RUF009 (it is frozen)
    dynamic: bool = False
    lagged_means: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})
    exchangeable: bool = field(default=False, kw_only=True, metadata={"only_if_set": True})

    def __post_init__(self) -> None:
        check_choice("copula family", self.family, FAMILIES)
        super().__post_init__()
        check_choice("dynamic", self.dynamic, (True, False))
        check_choice("exchangeable", self.exchangeable, (True, False))
        archimedean = isinstance(FAMILIES[self.family], ArchimedeanFamily)
        if self.exchangeable and archimedean:
            raise InputError(
                f"exchangeable=True is for the families 'gaussian' and 't'. A {self.family} copula "
                "has no correlations, and its one theta already serves all pairs. Leave it out."
            )
        if self.exchangeable and self.dynamic:
            raise InputError(
                "exchangeable=True gives all pairs one constant correlation, and dynamic=True lets "
                "each pair's move on its own. Leave one out."
            )
        for margin in self.given_margins() if self.dynamic and archimedean else ():
            if not isinstance(margin, VarianceModel):
                raise InputError(
                    f"A dynamic {self.family} copula mixes the standardised errors of margins of "
                    f"the GARCH family, and {type(margin).__name__} is not one. Use a margin such "
                    "as GJR(), the family 'gaussian' or 't', or dynamic=False."
                )

    @property
    def _constant_family(self) -> Family:
        """The family as it is without `dynamic`."""
        family = FAMILIES[self.family]
        if self.exchangeable:
            return ExchangeableFamily(self.family == "t")
        if isinstance(family, ArchimedeanFamily) and any(map(_has_theta, self.given_margins())):
            return replace(family, name="copula_theta")
        return family

    @property
    def _mgarch(self) -> Mgarch | None:
        """Lee and Long's model, if this is it. It takes the place of `_family`."""
        family = self._constant_family
        return Mgarch(family) if self.dynamic and isinstance(family, ArchimedeanFamily) else None

    @property
    def _family(self) -> Family:
        if self.dynamic:
            return EllipticalFamily(self.family == "t", _DYNAMICS)
        return self._constant_family

    def _margins_of(self, draws: Draws, sample: Observations) -> list[Margin]:
        return [Margin(*part) for part in self.split(draws, sample)]

    def _parts(self, draws: Draws, sample: Observations) -> list[Part]:
        return cast(list[Part], list(self.split(draws, sample)))

    def dependence_data(self, sample: Observations) -> Data:
        return (self._mgarch or self._family).data(sample)

    def define_dependence(self, prior: Declare, data: Data, **shared: Any) -> Any:
        return (self._mgarch or self._family).define(prior, data)

    def second_stage(self) -> SecondStage:
        return ShockStage(self, priors=self.priors) if self._mgarch else super().second_stage()

    def observed(self, innovations: Any) -> Any:
        return innovations if self._mgarch else self._family.observed(innovations)

    def joint_logp(self, margins: MarginGroups, dependence: Any, returns: Any) -> Any:
        if mgarch := self._mgarch:
            return mgarch.joint_logp(margins, dependence, returns)
        parts = list(margins.with_returns(returns))
        scores = margins.side_by_side([margin.scores(own) for margin, own in parts])
        return dependence.logp(self.observed(scores)) + sum(m.logp(own) for m, own in parts)

    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        if self._mgarch:
            return residuals(cast(VarianceModel, margin), draws, column)
        return Margin(margin, draws, column).scores()

    def sampler(self, sample: Observations, stages: int | None) -> str:
        for margin in cast(list[VarianceModel], self.given_margins()) if self._mgarch else ():
            if margin.depends_on_errors:
                if stages == 2:
                    raise InputError(
                        f"stages=2 is not possible: the second stage of a dynamic {self.family} "
                        "copula estimates the error laws again, and the volatility of "
                        f"{type(margin).__name__} depends on them. Use stages=1."
                    )
                stages = 1
        return super().sampler(sample, stages)

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        for margin in self.given_margins():
            if not isinstance(margin, VarianceModel):
                return f"it needs margins of the GARCH family, and {type(margin).__name__} is not."
        return ""

    def _scores(self, margins: list[Margin]) -> Iterator[tuple[int, Floats]]:
        """Batches of scores by draw, day and series, each with the number of its first draw."""
        pooled = {margin: margin.scores() for margin in margins if margin.pooled}
        batch = max(1, _NUMBERS_AT_ONCE // (margins[0].column.days * len(margins)))
        for first in range(0, margins[0].size, batch):
            rows = slice(first, first + batch)
            scores = [pooled[m][rows] if m.pooled else m.take(rows).scores() for m in margins]
            yield first, np.stack(scores, axis=2)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        if self._mgarch:
            return super().pointwise(draws, sample)
        margins = self._margins_of(draws, sample)
        second = self.second_stage()
        names = second.variables(sample).dims
        data = second.data(sample)
        terms = np.zeros((margins[0].size, sample.days))
        for margin in margins:
            terms += margin.model.pointwise(margin.draws, margin.column)
        for first, batch in self._scores(margins):
            for draw, scores in enumerate(batch, first):
                copula = second.define(given({name: draws[name][draw] for name in names}), data)
                terms[draw] += copula.logp(self.observed(scores))
        return terms

    def _states(self, draws: Draws, sample: Observations, start: int) -> Iterator[CopulaState]:
        """The copula's state, as it stands on each day from `start` to the day after the sample."""
        current = CopulaState(self._family.copula(draws, len(sample.names)))
        if not self.dynamic:
            yield from [current] * (sample.days + 1 - start)
            return
        state = _DYNAMICS.start(draws)
        current = CopulaState(current.long_run, state)
        later = np.empty((sample.days - start, len(state.q), 1, len(sample.names)))
        for first, scores in self._scores(self._margins_of(draws, sample)) if sample.days else ():
            z = current.standardise(scores, first)
            state.advance(z[:, :start], first)
            later[:, first : first + len(z), 0] = z[:, start:].swapaxes(0, 1)
        yield current
        for z in later:
            state.advance(z)
            yield current

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[JointLaw]:
        if mgarch := self._mgarch:
            yield from mgarch.predict(draws, self._parts(draws, sample), sample, start)
            return
        margins = [model.predict(own, one, start) for model, own, one in self.split(draws, sample)]
        for *laws, current in zip(*margins, self._states(draws, sample, start), strict=False):
            yield CopulaLaw(tuple(cast(list[Law], laws)), current.copula())

    def correlations(self, draws: Draws, sample: Observations) -> Iterator[Floats]:
        """The copula's correlation, or under Lee and Long's model that of the returns.

        A constant Archimedean copula gives the correlation that has its Kendall's tau.
        """
        if self._mgarch:
            yield from super().correlations(draws, sample)
            return
        for _, current in zip(range(sample.days), self._states(draws, sample, 0), strict=False):
            yield current.copula().equivalent_correlation()

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        return self.with_lags(self._unlagged(draws, sample, start), draws, sample, start)

    def _unlagged(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        if mgarch := self._mgarch:
            return mgarch.simulator(draws, self._parts(draws, sample), start)
        current = next(self._states(draws, sample, start))
        drivers = [margin.driver(start) for margin in self._margins_of(draws, sample)]

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            values = current.simulate(draw, paths, horizon, rng)
            for i, drive in enumerate(drivers):
                values[i] = drive(draw, values[i], rng)
            return values.transpose(1, 2, 0)

        return simulate

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = super().notes(draws, sample)
        if self.dynamic or not isinstance(self._family, ArchimedeanFamily | ExchangeableFamily):
            return notes
        copula = self._family.copula(draws, len(sample.names))
        ranks = sample.returns.iloc[: sample.fitted].rank().corr(min_periods=100).to_numpy()
        first, second = np.unravel_index(np.argmin(np.nan_to_num(ranks, nan=1)), ranks.shape)
        if ranks[first, second] < _CLEARLY_NEGATIVE and copula.kendall_tau().mean() >= 0:
            notes.append(
                f"{sample.names[first]} and {sample.names[second]} move against each other (rank "
                f"correlation {ranks[first, second]:.2f}), which this {self.family} copula cannot "
                "express. Consider 'gaussian' or 't' with a correlation for each pair."
            )
        return notes


@lru_cache  # since a likelihood asks for the family under every draw
def _has_theta(margin: Model) -> bool:
    """Whether a margin declares a parameter "theta". Only a variance model chooses its names."""
    if not isinstance(margin, VarianceModel):
        return False
    return "theta" in margin.variables(Observations.empty(["returns"])).dims
