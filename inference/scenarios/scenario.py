"""A scenario: how likely it was, which draws speak for it, and the law under it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw, Law, thinned
from ...models.predictive.pinned import Pinned
from ...models.predictive.simulated import SimulatedJoint
from ..estimate import Estimate, Provenance
from ..simulation import MOST_NUMBERS
from .base import condition, effective, resample
from .box import Box, Limits, in_words, or_beyond
from .composite import has_closed_form
from .regimes import in_regime

_FEWEST_DRAWS, _FEWEST_SHARE = 30, 0.2  # effective draws: a refusal needs fewer than both
FEWEST_PATHS = 200
_WEIGHED = 500  # where the law is simulated, the scenario chooses among so many draws
_FEWEST_KEPT = 1000  # of a closed form: repeating few draws gives them their weights finely
_PATHS, _PATHS_OF_ONE_DRAW, _MANY_SERIES = 2**15, 2**19, 12


class TooFewPaths(InputError):
    """Too few of a simulated forecast's paths meet the scenario."""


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
    """

    limits: Limits
    regime: int | None
    probability: Estimate
    draws: float
    paths: float

    @property
    def pinned(self) -> list[str]:
        """The series that are given a value."""
        return [name for name, (low, high) in self.limits.items() if low == high]

    def joined(self, limits: Limits, regime: int | None) -> tuple[Limits, int | None]:
        """The limits and the regime of this scenario and a further one together."""
        twice = [repr(name) for name in limits if name in self.limits]
        if twice := twice + ["the regime"] * (regime is not None and self.regime is not None):
            raise InputError(f"The forecast's scenario has given {twice[0]} already.")
        return self.limits | limits, self.regime if regime is None else regime

    def __repr__(self) -> str:
        lower, upper = self.probability.interval()
        return (
            f"The probability of {in_words(or_beyond(self.limits), self.regime)} was "
            f"{self.probability.value:.3g} (90% credible interval {lower:.3g} to {upper:.3g})."
        )


def _checked_draws(log_weights: Floats) -> float:
    worth, total = effective(log_weights), len(log_weights)
    if not worth:
        raise InputError("The scenario is impossible under this forecast. Check its units.")
    if worth < min(_FEWEST_DRAWS, _FEWEST_SHARE * total):
        raise InputError(
            f"Too few posterior draws speak for this scenario: weighted by its density, {total:,} "
            f"are worth {worth:.0f}. Check its units, choose a milder one, or use errors with "
            "heavier tails."
        )
    return worth


def _check_paths(law: JointLaw, found: float) -> None:
    if found >= FEWEST_PATHS:
        return
    if not isinstance(law, SimulatedJoint):
        raise InputError(
            f"Too few simulated paths speak for this scenario: a typical draw's are worth "
            f"{found:.0f}, and {FEWEST_PATHS} are needed. Raise paths, name fewer series, or "
            "choose a milder scenario."
        )
    paths = law.returns.shape[1]
    enough = float(f"{2 * paths * FEWEST_PATHS / max(found, 1):.1g}")
    raise TooFewPaths(
        f"Too few simulated paths: under a typical draw, {found:.0f} of {paths:,} meet the "
        f"scenario, and {FEWEST_PATHS} are needed. Forecast with paths={enough:.0f} or more (and "
        "fewer draws, to save memory), or choose a milder scenario. A forecast of one period has "
        "no such limit."
    )


def _sizes(law: Law | JointLaw, exact: bool, paths: int | None) -> tuple[int, int]:
    """How many draws to keep, and how many paths to simulate under each."""
    if law.size == 1:
        draws, default = 1, _PATHS_OF_ONE_DRAW
    elif exact or isinstance(law, Law):
        return max(law.size, _FEWEST_KEPT), 0
    else:
        draws, default = (100, _PATHS // 2) if law.dimension > _MANY_SERIES else (200, _PATHS)
    if draws * (paths or default) * getattr(law, "dimension", 1) > MOST_NUMBERS:
        raise InputError(f"draws × paths × series may be {MOST_NUMBERS:,} at most. Lower paths.")
    return draws, paths or default


def _marked(provenance: Provenance, words: str, kept: Integers, total: int) -> GivenProvenance:
    """The provenance under the scenario, which changes the weights of an ensemble's members."""
    ends = np.round(np.cumsum(provenance.shares) * total)
    shares = np.diff(kept.searchsorted(ends), prepend=0) / len(kept)
    return GivenProvenance.of(replace(provenance, shares=tuple(shares.tolist())), words)


def impose(
    law: Any,
    names: list[str],
    provenance: Provenance,
    limits: Limits,
    regime: int | None,
    paths: int | None,
    seed: int,
) -> tuple[Law | JointLaw, Provenance, Scenario]:
    """Condition a law on checked limits and a regime. Both reweight the draws."""
    rng, box, chance = np.random.default_rng(seed), Box.of(limits, names), np.ones(law.size)
    if regime is not None:
        law, chance = in_regime(law, regime)
    exact = not limits or (not len(box.ranged) and has_closed_form(law))
    if not exact and law.size > _WEIGHED:
        weighed = thinned(law.size, _WEIGHED)
        law, chance = law.take(weighed), chance[weighed]
    with np.errstate(divide="ignore"):
        log_weights = np.log(chance)

    if limits:
        conditioning = beyond = condition(law, box, rng)
        if len(box.pinned):
            beyond = condition(law, Box.of(or_beyond(limits), names), rng)
        log_weights += conditioning.log_evidence
        chance = np.minimum(chance * np.exp(beyond.log_evidence), 1)
    count, paths = _sizes(law, exact, paths)
    if isinstance(law, SimulatedJoint):  # first, as too few paths make the draws look few too
        met = (
            effective(log_weights) and conditioning.given(resample(log_weights, law.size), 0).paths
        )
        _check_paths(law, met)
        # A few draws with very many paths must not be repeated until they fill the memory.
        count = max(law.size, min(count, int(count * _PATHS / met)))
    worth, kept = _checked_draws(log_weights), resample(log_weights, count)

    given, found = conditioning.given(kept, paths) if limits else (law.take(kept), np.inf)
    _check_paths(law, found)
    if len(box.pinned):
        given = Pinned(given, box.point)
    name = f"Probability of {in_words(or_beyond(limits), regime)}"
    probability = Estimate.from_draws(name, chance, provenance, rises_with_risk=True)
    marked = _marked(provenance, in_words(limits, regime), kept, law.size)
    return given, marked, Scenario(limits, regime, probability, worth, found)
