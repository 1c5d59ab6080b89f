"""A scenario: how likely it was, which draws speak for it, and the law under it."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.predictive.base import Given, JointLaw, Law, thinned
from ...models.predictive.paths import effective, require_paths, resample
from ...models.predictive.pinned import Pinned
from ..figures.estimate import Estimate, Provenance
from .limits import Limits, box_of, in_words, or_beyond
from .simulation import MOST_NUMBERS

# A scenario is refused if its effective draws are below both this number and this share.
_FEWEST_DRAWS = 30
_FEWEST_SHARE = 0.2
FEWEST_PATHS = 200
_WEIGHED = 500  # where the law is simulated, the scenario chooses among so many draws
_FEWEST_KEPT = 1000  # of a closed form: repeating few draws gives them their weights finely
_PATHS = 2**15
_PATHS_OF_ONE_DRAW = 2**19
_MANY_SERIES = 12
_MOST_OF_ONE_DRAW = 50_000_000  # paths × series, which are simulated at once


@dataclass(frozen=True)
class GivenProvenance(Provenance):
    """That of a figure under a scenario, whose title must say so."""

    given: str = ""

    @classmethod
    def of(cls, provenance: Provenance, given: str) -> "GivenProvenance":
        """Add the scenario's words to a provenance."""
        return replace(cls(**vars(provenance)), given=given)

    def caption(self) -> str:
        return f", given {self.given}{super().caption()}"


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """What a forecast is conditioned on.

    Attributes
    ----------
    limits
        The lowest and the highest return of each series named. They are equal for a value.
    regime
        The regime, or None.
    probability
        How likely the scenario was. A value counts as a fall, or a rise, at least as large.
    draws
        How many equally weighted posterior draws those reweighted by the scenario are worth.
    paths
        Likewise for the paths of a typical draw. It is infinite for a closed form.
    efficiency
        Those effective paths as a share of the paths that are kept, some of which are repeats.
    """

    limits: Limits
    regime: int | None
    probability: Estimate
    draws: float
    paths: float
    efficiency: float = 1.0

    @property
    def pinned(self) -> list[str]:
        """The series that are given a value."""
        return [name for name, (low, high) in self.limits.items() if low == high]

    def joined(self, limits: Limits, regime: int | None) -> tuple[Limits, int | None]:
        """The limits and the regime of this scenario and a further one together."""
        twice = [repr(name) for name in limits if name in self.limits]
        if regime is not None and self.regime is not None:
            twice.append("the regime")
        if twice:
            raise InputError(f"The forecast's scenario has given {twice[0]} already.")
        return self.limits | limits, self.regime if regime is None else regime

    def __repr__(self) -> str:
        lower, upper = self.probability.interval()
        return (
            f"The probability of {in_words(or_beyond(self.limits), self.regime)} was "
            f"{self.probability.value:.3g} (90% credible interval {lower:.3g} to {upper:.3g})."
        )


def _checked_draws(log_weights: Floats) -> float:
    worth = effective(log_weights)
    total = len(log_weights)
    if not worth:
        raise InputError("The scenario is impossible under this forecast. Check its units.")
    if worth < min(_FEWEST_DRAWS, _FEWEST_SHARE * total):
        raise InputError(
            f"Too few posterior draws speak for this scenario: weighted by its density, {total:,} "
            f"are worth {worth:.0f}. Check its units, choose a milder one, or use errors with "
            "heavier tails."
        )
    return worth


def _sizes(law: JointLaw, paths: int | None) -> tuple[int, int]:
    """How many draws to keep, and how many paths to simulate under each."""
    draws = 100 if law.dimension > _MANY_SERIES else 200
    default = _PATHS * draws // 200
    if law.size == 1:
        draws = 1
        default = _PATHS_OF_ONE_DRAW
    most = max(min(_MOST_OF_ONE_DRAW, MOST_NUMBERS // draws) // law.dimension, default)
    if paths is not None and paths > most:
        raise InputError(
            f"paths may be {most:,} at most for {law.dimension} series under {draws} draw(s), "
            f"not {paths:,}: more would not fit in memory."
        )
    return draws, paths or default


def _marked(provenance: Provenance, words: str, kept: Integers, total: int) -> GivenProvenance:
    """The provenance under the scenario, which changes the weights of an ensemble's members."""
    ends = np.round(np.cumsum(provenance.shares) * total)
    shares = np.diff(kept.searchsorted(ends), prepend=0) / len(kept)
    resampled = replace(provenance, shares=tuple(shares.tolist()), tags=None)
    return GivenProvenance.of(resampled, words)


def impose(
    law: Law | JointLaw,
    names: list[str],
    provenance: Provenance,
    limits: Limits,
    regime: int | None,
    paths: int | None,
    seed: int,
) -> tuple[Law | JointLaw, Provenance, Scenario]:
    """Condition a law on checked limits and a regime. Both reweight the draws."""
    rng = np.random.default_rng(seed)
    box = box_of(limits, names)
    within, chance = (law, np.ones(law.size)) if regime is None else law.in_regime(regime)
    law = cast(JointLaw, within)  # of one series there are no limits, and only `take` is used
    count = 1 if law.size == 1 else max(law.size, _FEWEST_KEPT)
    if len(box.ranged) or (limits and not law.closed_form):
        count, paths = _sizes(law, paths)
        chance = chance[thinned(law.size, _WEIGHED)]
        law = law.thin(_WEIGHED)
    with np.errstate(divide="ignore"):
        log_weights = np.log(chance)

    if limits:
        conditioning = beyond = law.given(box, rng)
        if len(box.pinned):
            beyond = law.given(box_of(or_beyond(limits), names), rng)
        log_weights += conditioning.log_evidence
        chance = np.minimum(chance * np.exp(beyond.log_evidence), 1)
    if limits and law.own_paths:  # first, as too few paths make the draws look few too
        met = 0.0
        if effective(log_weights):
            met = conditioning.under(resample(log_weights, law.size), FEWEST_PATHS).paths
        cure = "choose a milder scenario. A forecast of one period has no such limit"
        require_paths(met, FEWEST_PATHS, law.own_paths, "meet the scenario", cure)
        # A few draws with very many paths must not be repeated until they fill the memory.
        count = max(law.size, min(count, int(count * _PATHS / met)))
    worth = _checked_draws(log_weights)
    kept = resample(log_weights, count)

    given, found = conditioning.under(kept, paths or 0) if limits else Given(law.take(kept))
    if found < FEWEST_PATHS and not law.own_paths:
        raise InputError(
            f"Too few simulated paths speak for this scenario: a typical draw's are worth "
            f"{found:.0f}, and {FEWEST_PATHS} are needed. Raise paths, name fewer series, or "
            "choose a milder scenario."
        )
    efficiency = found / given.own_paths if np.isfinite(found) else 1.0
    if len(box.pinned):
        given = Pinned(given, box.point)
    name = f"Probability of {in_words(or_beyond(limits), regime)}"
    probability = Estimate.from_draws(name, chance, provenance, rises_with_risk=True)
    marked = _marked(provenance, in_words(limits, regime), kept, law.size)
    return given, marked, Scenario(limits, regime, probability, worth, found, efficiency)
