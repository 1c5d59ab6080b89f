"""A DCC's weights and tails from pairs of series, by a composite likelihood.

Any two series of a DCC follow a DCC with the same a, b and nu. The sum of the pairs' log
likelihoods therefore estimates them (Pakel, Shephard, Sheppard and Engle, 2021), and does not drive
`a` towards zero as series are added.

Pairs share series and days, so that sum counts the same evidence many times. It is weighted by the
information that the pairs would hold if they were independent, over the variance of their summed
daily scores: the magnitude adjustment of Ribatet, Cooley and Davison (2012). The tails are counted
more often than the weights are, so `nu` has a curvature adjustment besides.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._pymc.graphs import backend, stack
from ..arrays import Draws, Floats
from ..definition import Likelihood
from ..garch.prior import Value
from ..joint import SecondStage
from ..observations import Observations
from ..parameters import Data, Declare
from .pair_density import A_SLOPE, NU_SLOPE, TERM, pair_terms, pairs_density
from .targeting import draw_correlations, target_correlation

_OFFSETS = 4  # each series is in twice as many pairs; further pairs add little
# For the search: log a, the log of 1 less b's share of its room, and log(nu - 2).
_START = np.log([0.02, 0.04, 6.0])
_BOUNDS = np.log([(0.002, 0.5), (0.001, 0.9), (0.1, 100.0)])
_CLEAR_GAIN = 6.9  # in log likelihood: half the 99.9% point of chi-squared with two degrees
_MATERIAL_RATIO = 1.5


class Peak(NamedTuple):
    """The parameters at which the composite likelihood is highest."""

    a: float
    b: float
    nu: float


def chosen_pairs(target: Floats) -> Floats:
    """Rows of two series and their target: every pair of up to nine series, and some of more.

    The series stand in a ring by their mean correlation, so the order of the columns does not
    matter. Each is joined to near ones and to far ones.
    """
    count = len(target)
    ring = np.argsort(target.sum(axis=0), kind="stable")
    offsets = np.linspace(1, count // 2, _OFFSETS).round().astype(int)
    ends = np.vstack([np.column_stack([ring, np.roll(ring, offset)]) for offset in offsets])
    first, second = np.unique(np.sort(ends), axis=0).T
    return np.column_stack([first, second, target[first, second]])


@dataclass(frozen=True, eq=False)
class Pairs:
    """The composite likelihood of standardised returns, by day and series with NaN at a gap."""

    z: Floats
    normal: bool

    @cached_property
    def target(self) -> Floats:
        """The long-run correlation matrix, at which every pair is held."""
        return target_correlation(self.z)

    @cached_property
    def pairs(self) -> Floats:
        """The pairs, as `pairs_density` takes them."""
        return chosen_pairs(self.target)

    def terms(self, at: Peak) -> Floats:
        """The log density and its slopes, by pair, by the rows of `pair_terms` and by day."""
        series = np.ascontiguousarray(self.z.T)
        return np.array(
            [pair_terms(series[int(i)], series[int(j)], rho, *at) for i, j, rho in self.pairs]
        )

    def _at(self, point: Floats) -> Peak:
        a, forgotten, excess = np.exp(point)
        return Peak(a, (1 - a) * (1 - forgotten), math.inf if self.normal else 2 + excess)

    @cached_property
    def peak(self) -> Peak:
        """The maximum, kept off the edges, where a slope would vanish."""

        def loss(point: Floats) -> tuple[float, Floats]:
            a, forgotten, excess = np.exp(point)
            value, by_a, by_b, by_nu = self.terms(self._at(point)).mean(axis=0).sum(axis=1)
            slopes = [a * (by_a - (1 - forgotten) * by_b), (a - 1) * forgotten * by_b]
            return -value, -np.array([*slopes, excess * by_nu])

        return self._at(minimize(loss, _START, jac=True, method="L-BFGS-B", bounds=_BOUNDS).x)

    @cached_property
    def worth(self) -> tuple[float, float]:
        """What a pair's evidence is worth, on a and b and on nu. For a single pair both are 1."""
        scores = self.terms(self.peak)
        weights = _worth(scores[:, A_SLOPE:NU_SLOPE])
        return weights, weights if self.normal else _worth(scores[:, NU_SLOPE:])

    def contradict(self, a: float, b: float) -> bool:
        """Whether they clearly prefer other weights to these, with a much larger or smaller a."""
        if 1 / _MATERIAL_RATIO < self.peak.a / a < _MATERIAL_RATIO:
            return False
        gains = self.terms(self.peak) - self.terms(self.peak._replace(a=a, b=b))
        return bool(self.worth[0] * gains[:, TERM].sum() > _CLEAR_GAIN)


def _worth(scores: Floats) -> float:
    """The weight of a composite likelihood, from its scores by pair, parameter and day."""
    information = np.einsum("pit,pjt->ij", scores, scores)
    summed = scores.sum(axis=0)
    inverse = np.linalg.pinv(information, hermitian=True)
    return float(np.trace(inverse @ information) / np.trace(inverse @ summed @ summed.T))


def _log_width(a: Value, b: Value, days: Value) -> Value:
    """The log of the width of a pair's likelihood in its long-run correlation, up to a constant.

    Adding it integrates that correlation out, by Laplace's method. Held at its estimate, it would
    bias a + b downwards in every pair alike. It weighs on Q through the intercept and the start.
    """
    share = (1 - a - b) / (1 - b)
    return -backend(a, b).log(share**2 + 1 / (days * (1 - b))) / 2


@dataclass(frozen=True, repr=False)
class PairStage(SecondStage):
    """The second stage of a composite DCC. Its PyMC model has a, b and nu, and no matrix."""

    cheap = True

    def data(self, sample: Observations) -> Data:
        return {"rough_correlation": super().data(sample)["rough_correlation"]}

    def observing(self, innovations: Floats) -> Data:
        pairs = Pairs(innovations, self.model.errors == "normal")
        weights, tails = pairs.worth
        return {
            "returns": innovations,
            "target": pairs.target,
            "pairs": pairs.pairs,
            "weight": np.asarray(weights),
            "nu_peak": np.asarray(pairs.peak.nu),
            "nu_curvature": np.asarray(math.sqrt(tails / weights)),
        }

    def define(self, prior: Declare, data: Data) -> Likelihood:
        law = self.model.define_law(prior, data)
        a, _, b = self.model.dynamics.define_weights(prior, {})

        def adjusted(nu: Value) -> Value:
            excess = data["nu_peak"] - 2
            return 2 + excess * ((nu - 2) / excess) ** data["nu_curvature"]

        def logp(z: Value) -> Value:
            nu = stack([adjusted(value) for value in law.values()])
            terms = pairs_density(a, b, nu, z, data["pairs"])
            days = z.shape[0]
            integrated = data["pairs"].shape[0] * _log_width(a, b, days) / days
            return data["weight"] * (terms + integrated)

        return SimpleNamespace(logp=logp)

    def completed(self, draws: Draws, data: Data, rng: np.random.Generator) -> Draws:
        matrices = draw_correlations(data["target"], data["returns"], draws["a"], draws["b"], rng)
        return draws | {"correlation": matrices}
