"""Conditioning laws that are made of others: mixtures, pools, and laws with atoms at zero."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import logsumexp

from ...data.errors import InputError
from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.joint_mixture import JointMixture
from ...models.predictive.nig import JointNig
from ...models.predictive.pooled import PooledJoint, in_order
from ...models.predictive.simulated import SimulatedJoint
from ...models.predictive.zeros import JointWithZeros
from . import copulas, simulated  # noqa: F401 (they register laws)
from .base import Conditioning, Given, condition
from .box import Box

_MOST_STRADDLING = 3  # series with an atom whose range holds zero: each doubles the work


def has_closed_form(law: JointLaw) -> bool:
    """Whether the law given values needs no simulation."""
    if isinstance(law, JointWithZeros):
        return has_closed_form(law.moving)
    if isinstance(law, JointMixture):
        return all(map(has_closed_form, law.components))
    if isinstance(law, PooledJoint):
        return all(map(has_closed_form, law.parts))
    return isinstance(law, Elliptical | JointNig)


def _mixed(
    log_prior: Floats, parts: Sequence[Conditioning], rng: np.random.Generator
) -> Conditioning:
    """Mix conditioned laws, from their log probabilities beforehand, by draw and part."""
    joint = log_prior + np.column_stack([part.log_evidence for part in parts])
    log_evidence = logsumexp(joint, axis=1)

    def given(draws: Integers, count: int) -> Given:
        weights = np.exp(joint[draws] - log_evidence[draws, None])
        laws, worth = zip(*(part.given(draws, count) for part in parts), strict=True)
        if all(map(has_closed_form, laws)) and not any(isinstance(x, JointWithZeros) for x in laws):
            return Given(JointMixture(weights, laws))
        # Each part gives its share of the paths. The first so many of them are even by themselves.
        ends = np.round(np.cumsum(weights, axis=1) * count).astype(int)
        returns = np.empty((len(draws), count, laws[0].dimension), np.float32)
        for k, law in enumerate(laws):
            ready = isinstance(law, SimulatedJoint) and law.returns.shape[1] == count
            paths = law.returns if ready else law.sample(rng, count)
            for row, own, start, end in zip(
                returns, paths, ends[:, k - 1] * (k > 0), ends[:, k], strict=True
            ):
                row[start:end] = own[: end - start]
        return Given(
            SimulatedJoint(returns), 1 / (weights.mean(0) / np.minimum(worth, count)).sum()
        )

    return Conditioning(log_evidence, given)


@condition.register
def _(law: JointMixture, box: Box, rng: np.random.Generator) -> Conditioning:
    with np.errstate(divide="ignore"):  # a zero weight
        log_prior = np.log(law.weights)
    return _mixed(log_prior, [condition(part, box, rng) for part in law.components], rng)


@condition.register
def _(law: PooledJoint, box: Box, rng: np.random.Generator) -> Conditioning:
    parts = [condition(part, box, rng) for part in law.parts]

    def given(draws: Integers, count: int) -> Given:
        kept, owner = np.unique(law.owner[draws], return_inverse=True)
        own = [law.rows[k].searchsorted(draws[law.owner[draws] == k]) for k in kept]
        each = [parts[k].given(rows, count) for k, rows in zip(kept, own, strict=True)]
        return Given(PooledJoint([x.law for x in each], owner), min(x.paths for x in each))

    return Conditioning(in_order(law.owner, (part.log_evidence for part in parts)), given)


def _with_zeros(
    law: JointWithZeros, box: Box, still: Integers, rng: np.random.Generator
) -> tuple[Floats, Conditioning]:
    """The case in which, of the series in the scenario, just those in `still` do not move."""
    shares, lower, upper = law.shares.copy(), box.lower.copy(), box.upper.copy()
    moved = np.setdiff1d(np.union1d(box.pinned, box.ranged), still)
    with np.errstate(divide="ignore"):
        log_prior = np.log(shares[:, still]).sum(axis=1) + np.log1p(-shares[:, moved]).sum(axis=1)
    shares[:, still], shares[:, moved] = 1, 0
    lower[still], upper[still] = -np.inf, np.inf  # a zero says nothing of the other series
    kept = np.setdiff1d(np.arange(law.dimension), np.intersect1d(still, box.pinned))
    moving = law.moving if len(kept) == law.dimension else law.moving.select(kept.tolist())
    inner = condition(moving, Box(lower, upper).select(kept), rng)

    def given(draws: Integers, count: int) -> Given:
        (rest, paths), own = inner.given(draws, count), shares[draws][:, box.free]
        if isinstance(rest, SimulatedJoint):
            zero = rng.random(rest.returns.shape, np.float32) < own[:, None]
            return Given(SimulatedJoint(np.where(zero, 0, rest.returns)), paths)
        return Given(JointWithZeros(rest, own) if own.any() else rest, paths)

    return log_prior, Conditioning(inner.log_evidence, given)


@condition.register
def _(law: JointWithZeros, box: Box, rng: np.random.Generator) -> Conditioning:
    holds_atom = law.shares.any(axis=0) & (box.lower <= 0) & (box.upper >= 0)
    at_zero, straddling = (series[holds_atom[series]] for series in (box.pinned, box.ranged))
    if len(straddling) > _MOST_STRADDLING:
        raise InputError(
            f"At most {_MOST_STRADDLING} series that often do not move may be given a range that "
            "holds zero."
        )
    cases = [
        _with_zeros(law, box, np.union1d(at_zero, straddling[np.array(choice, bool)]), rng)
        for choice in product((False, True), repeat=len(straddling))
    ]
    if len(cases) == 1:
        log_prior, only = cases[0]
        return Conditioning(log_prior + only.log_evidence, only.given)
    log_priors, parts = zip(*cases, strict=True)
    return _mixed(np.column_stack(log_priors), parts, rng)
