"""A series' mean given that the system has fallen, as an integral over that series' rank."""

import numpy as np
from scipy.special import expit, logit

from ...data.errors import InputError
from ..arrays import Floats
from .base import MILDER, Law

RAREST = 1e-12
# Gauss-Legendre panels over the log odds of the rank. They are narrow at the system's cutoff and
# at its mirror image, where strong dependence makes a step.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_OUTWARD = np.array([0.7, 3, 9, 24])
_ACROSS = np.array([-1, -0.9, -0.5, 0, 0.5, 0.9, 1])


def fall_chance(system: Law, cutoff: Floats) -> Floats:
    """P(system ≤ cutoff) by draw. A cutoff that is all but never reached is refused."""
    chance = system.cdf(cutoff)
    if chance.min() < RAREST:
        raise InputError(
            f"Under this forecast the system all but never falls to {np.mean(cutoff):.4g}: the "
            f"probability is below {RAREST:g}. Check its units, or {MILDER}."
        )
    return np.minimum(chance, 1 - RAREST)


def rank_rule(chance: Floats) -> tuple[Floats, Floats]:
    """Quadrature nodes and weights, by node and draw, for a fall that has this probability."""
    edge = np.maximum(np.abs(logit(chance)), 0.1)
    outer = edge + _OUTWARD[:, None]
    breaks = np.concatenate([-outer[::-1], _ACROSS[:, None] * edge, outer])
    half = np.diff(breaks, axis=0)[:, None] / 2
    log_odds = np.concatenate(breaks[:-1, None] + half * (1 + _NODES[:, None]))
    widths = np.concatenate(half * _WEIGHTS[:, None])
    return expit(np.minimum(log_odds, 34)), widths * expit(log_odds) * expit(-log_odds)
