"""The hidden chain of regimes, for any model that has one: its prior, filter and smoother."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from ...data.errors import InputError
from .._numba.compiled import kernel
from .._pymc.ops import LogDensity, Operation
from ..arrays import Draws, Floats, Matrix, Stack, Vector
from ..base import Derived, Model
from ..observations import Observations
from ..parameters import Declare
from .hamilton import (
    DENSITY,
    FILTERED,
    PLANES,
    PREDICTED,
    filter_back,
    filter_forward,
    fundamental,
    pull_transition,
    start_chain,
)

MAX_REGIMES = 4
# Dirichlet weights. With less than 2 on leaving, a duration's posterior may have no mean.
_STAYING = 8.0
_LEAVING = 2.0


@dataclass(frozen=True, repr=False)
class RegimeModel(Model):
    """A model whose regimes follow a Markov chain. They are numbered from 0, the calmest."""

    @abstractmethod
    def filtered(self, draws: Draws, sample: Observations, plane: int) -> Floats:
        """The probabilities in the plane PREDICTED or FILTERED, by draw, day and regime."""

    @abstractmethod
    def sorted(self, draws: Draws, sample: Observations) -> Draws:
        """Number the regimes of each draw from the calmest."""

    def unordered(self) -> "RegimeModel":
        """The same model, with its regimes in any order."""
        return self

    def probabilities(self, draws: Draws, sample: Observations, kind: str) -> Floats:
        """The "filtered", "smoothed" or "predicted" probabilities by draw, day and regime."""
        shares = self.filtered(draws, sample, PREDICTED if kind == "predicted" else FILTERED)
        if kind == "smoothed":  # Kim's recursion, backwards and in place
            transition = transitions(draws)
            for day in range(sample.days - 2, -1, -1):
                predicted = np.maximum(np.einsum("di,dij->dj", shares[:, day], transition), 1e-300)
                ratios = shares[:, day + 1] / predicted
                shares[:, day] *= np.einsum("dij,dj->di", transition, ratios)
        return np.clip(shares, 0, 1, out=shares)


def define_transition(prior: Declare, count: int) -> Any:
    """Declare the probabilities of going from each regime to each. One regime has none to learn."""
    if count == 1:
        return np.ones((1, 1))
    return prior(
        "transition",
        pm.Dirichlet,
        np.where(np.eye(count), _STAYING, max(1, _LEAVING / (count - 1))),
        dims={"regime": count, "next_regime": count},
        region="simplex",
        start=0.95 * np.eye(count) + 0.05 / count,
    )


def transitions(draws: Draws) -> Floats:
    """The transition matrices by draw, of a model with one regime too."""
    return draws.get("transition", np.ones((len(next(iter(draws.values()))), 1, 1)))


def checked_transition(transition: Floats) -> Floats:
    """A user's transition matrix, as one draw, with rows that sum to 1 exactly."""
    transition, count = transition / transition.sum(axis=2, keepdims=True), transition.shape[1]
    if np.linalg.matrix_rank(np.eye(count) - transition[0] + 1) < count:
        raise InputError(
            "transition has regimes that never reach one another, so the first day's regime "
            "has no long-run law. Give the moves between them a small probability."
        )
    return transition


def reordered(transition: Floats, order: Any) -> Floats:
    """The transition matrices with each draw's regimes in a new order."""
    rows = np.take_along_axis(transition, order[:, :, None], 1)
    return np.take_along_axis(rows, order[:, None], 2)


def long_run_shares(transition: Floats) -> Floats:
    """The share of time spent in each regime, by draw."""
    return np.maximum(np.linalg.inv(np.eye(transition.shape[1]) - transition + 1).sum(axis=1), 0)


def durations(transition: Floats) -> Floats:
    """The expected length of a stay in each regime, by draw."""
    with np.errstate(divide="ignore"):
        return 1 / (1 - np.einsum("dkk->dk", transition))


def chain_summaries(transition: Floats) -> Derived:
    """Each regime's share of the time and, if every regime ends, its expected duration."""
    derived: Derived = {"share": (("regime",), long_run_shares(transition))}
    if np.isfinite(days := durations(transition)).all():
        derived["duration"] = (("regime",), days)
    return derived


@Operation
@kernel
def run(log_densities: Matrix, transition: Matrix) -> tuple[Vector, Stack]:
    """Filter, from log densities by day and regime. Give each day's term and Hamilton's `work`."""
    days, regimes = log_densities.shape
    work = np.zeros((2 * PLANES, regimes, days + 1))
    terms = np.empty(days)
    top = np.empty(days)
    for t in range(days):
        top[t] = log_densities[t, 0]
        for k in range(regimes):
            top[t] = max(top[t], log_densities[t, k])
        for k in range(regimes):
            work[DENSITY, k, t] = math.exp(log_densities[t, k] - top[t])
    start_chain(transition, work)
    filter_forward(transition.reshape(regimes * regimes), regimes, 0, days, work, terms)
    for t in range(days):
        terms[t] = math.log(terms[t]) + top[t] if terms[t] > 0 else -math.inf
    return terms, work


_run = run.compiled  # as other kernels call it


@LogDensity
@kernel
def summed_out(
    log_densities: Matrix, transition: Matrix, with_gradient: int
) -> tuple[Vector, Matrix, Matrix]:
    """The log density of each day given those before, from its log density in each regime."""
    (terms, work) = _run(log_densities, transition)
    (days, regimes) = log_densities.shape
    smoothed = np.zeros((days, regimes))
    transition_bar = np.zeros((regimes, regimes))
    if with_gradient:
        bar = work[PLANES:]
        filter_back(transition.reshape(regimes * regimes), regimes, 0, days, work, bar)
        pull_transition(transition, work, bar, transition_bar)
        for t in range(days):
            for k in range(regimes):
                smoothed[t, k] = bar[DENSITY, k, t]
    return terms, smoothed, transition_bar


@Operation
@kernel
def long_run_mean(values: Vector, transition: Matrix) -> float:
    """The mean over time of a value by regime."""
    inverse = fundamental(transition)
    mean = 0.0
    for i, j in np.ndindex(inverse.shape):
        mean += float(inverse[i, j] * values[j])
    return mean


@long_run_mean.gradient
@kernel
def _pull_long_run_mean(
    values: Vector, transition: Matrix, mean: float, bar: float
) -> tuple[Vector, Matrix]:
    inverse = fundamental(transition)
    count = len(values)
    shares = np.zeros(count)
    solved = np.zeros(count)
    transition_bar = np.empty((count, count))
    for i, j in np.ndindex(inverse.shape):
        shares[j] += bar * inverse[i, j]
        solved[i] += inverse[i, j] * values[j]
    for i, j in np.ndindex(inverse.shape):
        transition_bar[i, j] = shares[i] * solved[j]
    return shares, transition_bar
