"""The law in one regime."""

from dataclasses import replace
from typing import Any

from ...data.errors import InputError
from ...data.validation import check_count
from ...models.arrays import Floats
from ...models.predictive.base import Scaled
from ...models.predictive.joint_mixture import JointMixture
from ...models.predictive.mixture import Mixture
from ...models.predictive.pooled import Pool
from ...models.predictive.simulated import Simulated, SimulatedJoint
from ...models.predictive.zeros import JointWithZeros, WithZeros


def in_regime(law: Any, regime: Any) -> tuple[Any, Floats]:
    """The law in a regime, and that regime's probability by draw."""
    if isinstance(law, Mixture | JointMixture):
        regime = check_count("regime", regime, 0, len(law.components) - 1)
        return law.components[regime], law.weights[:, regime]
    if isinstance(law, WithZeros | JointWithZeros):
        inner, chance = in_regime(law.moving, regime)
        return replace(law, moving=inner), chance
    if isinstance(law, Scaled):
        inner, chance = in_regime(law.law, regime)
        return inner.times(law.factor), chance
    if isinstance(law, Simulated | SimulatedJoint):
        raise InputError(
            "regime= needs a forecast of one period. This one is simulated, and its paths may pass "
            "through several regimes. Use fit.forecast() without a horizon."
        )
    if isinstance(law, Pool):
        raise InputError(
            "An ensemble's members have no regimes in common. Use the forecast of one member, "
            "from fit.members."
        )
    raise InputError("This forecast has no regimes. Fit a MarkovSwitching or a SwitchingDCC.")
