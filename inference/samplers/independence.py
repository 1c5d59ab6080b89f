"""Independence Metropolis-Hastings, for a posterior of a few parameters that is costly to evaluate.

The proposal is a mixture of t laws, fitted to importance-weighted points (Cappé, Douc, Guillin,
Marin and Robert, 2008). A draw takes one evaluation, and the mixture follows a funnel, such as that
of a DCC's weights, in which a Hamiltonian path needs many. The proposal is fixed while chains run.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import gammaln, logsumexp, softmax

from ...models.arrays import Floats, Integers
from ..draws.posterior import Posterior, Settings, dataset
from .convergence import Remedy, until_converged
from .density import Density
from .whitening import Whitening

NAME = "independence Metropolis"
MOST_PARAMETERS = 6
_NU = 6.0
_COMPONENTS = 4
_EM_STEPS = 12
_PILOTS = (40, 50, 60, 70)  # points for each parameter, in each round
# The share and the scale of one more component, which covers what the others miss.
_WIDE_SHARE = 0.1
_WIDE_SCALE = 2.5
_PRIOR_POINTS = 3.0  # that draw a component's shape towards that of the whole
_POINTS_PER_REPORT = 200
_FEWEST_EFFECTIVE = 8  # points for each parameter: weights are flattened until there are as many


@dataclass(frozen=True, eq=False)
class _Mixture:
    """t laws, each with its share, its centre and the Cholesky factor of its scale matrix."""

    shares: Floats
    centres: Floats
    roots: Floats

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        k = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.standard_normal((count, self.centres.shape[1], 1))
        z *= np.sqrt(_NU / rng.chisquare(_NU, (count, 1, 1)))
        return self.centres[k] + (self.roots[k] @ z)[..., 0]

    def terms(self, x: Floats) -> tuple[Floats, Floats]:
        """By component and point: the log of share times density, and the squared distance."""
        size = x.shape[1]
        z = (x - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        distance = (z**2).sum(axis=2)
        level = gammaln((_NU + size) / 2) - gammaln(_NU / 2) - size / 2 * np.log(_NU * np.pi)
        level += np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return level[:, None] - (_NU + size) / 2 * np.log1p(distance / _NU), distance

    def logpdf(self, x: Floats) -> Floats:
        return logsumexp(self.terms(x)[0], axis=0)


def _fitted(x: Floats, log_weights: Floats, rng: np.random.Generator) -> _Mixture:
    """Fit a mixture to weighted points, by expectation-maximisation."""
    for power in 0.8 ** np.arange(40):
        weights = softmax(power * log_weights)
        if (effective := 1 / (weights @ weights)) >= _FEWEST_EFFECTIVE * x.shape[1]:
            break
    centre = weights @ x
    whole = (x - centre).T * weights @ (x - centre) + 1e-9 * np.eye(x.shape[1])
    root = np.linalg.cholesky(whole)
    picks = rng.choice(len(x), _COMPONENTS, p=weights)
    found = _Mixture(np.full(len(picks), 1 / len(picks)), x[picks], np.array([root] * len(picks)))
    for _ in range(_EM_STEPS):
        terms, distance = found.terms(x)
        counts = softmax(terms, axis=0) * weights * effective + 1e-12
        pulls = counts * (_NU + x.shape[1]) / (_NU + distance)
        total = counts.sum(axis=1)
        centres = pulls @ x / pulls.sum(axis=1, keepdims=True)
        apart = x - centres[:, None]
        scatter = apart.swapaxes(1, 2) * pulls[:, None] @ apart + _PRIOR_POINTS * whole
        roots = np.linalg.cholesky(scatter / (total + _PRIOR_POINTS)[:, None, None])
        found = _Mixture((total + 1) / (total + 1).sum(), centres, roots)
    return _Mixture(
        np.append((1 - _WIDE_SHARE) * found.shares, _WIDE_SHARE),
        np.vstack([found.centres, centre]),
        np.concatenate([found.roots, _WIDE_SCALE * root[None]]),
    )


class _Points:
    """Every point proposed so far, in whitened coordinates, with its log posterior density."""

    def __init__(self, log_density: Callable[[Floats], Floats], size: int) -> None:
        self._log_density = log_density
        self.x = np.empty((0, size))
        self.values = np.empty(0)
        self._rounds: list[tuple[_Mixture, int]] = []

    def add(self, proposal: _Mixture, count: int, rng: np.random.Generator) -> None:
        x = proposal.sample(rng, count)
        self.x = np.vstack([self.x, x])
        self.values = np.append(self.values, self._log_density(x))
        self._rounds.append((proposal, count))

    def log_weights(self) -> Floats:
        """Against the mixture of all the proposals, which keeps an early point from dominating."""
        each = [np.log(count) + proposal.logpdf(self.x) for proposal, count in self._rounds]
        return self.values - logsumexp(each, axis=0)


def _run_chains(
    points: _Points, starts: Integers, proposal: _Mixture, length: int, rng: np.random.Generator
) -> tuple[Integers, Integers]:
    """Run a chain from each of these rows of `points`, to which the proposed points are added.

    Returns
    -------
    visited, offered
        By move and chain: the row at which the chain then is, and the row that it was offered.
    """
    before = len(points.x)
    points.add(proposal, len(starts) * length, rng)
    odds = points.values - proposal.logpdf(points.x)
    offered = np.arange(before, len(odds)).reshape(length, len(starts))
    slack = rng.exponential(size=offered.shape)  # minus the log of a uniform number
    visited = np.empty_like(offered)
    at = starts
    for move, new in enumerate(offered):
        at = np.where(odds[new] + slack[move] > odds[at], new, at)
        visited[move] = at
    return visited, offered


def sample_independent(
    density: Density,
    whitening: Whitening,
    draws: int,
    settings: Settings,
    rng: np.random.Generator,
    finish: Callable[[Floats, xr.Dataset], Posterior],
    attempts: int,
) -> Posterior:
    """Learn a proposal, and run the chains. If they fail, learn from them too and go on."""

    def log_density(x: Floats) -> Floats:
        values = np.empty(len(x))
        for k, point in enumerate(whitening.to_free(x)):
            if k % _POINTS_PER_REPORT == 0:
                settings.progress.update(k)
            values[k] = density(point)[0]
        return np.where(np.isfinite(values), values, -np.inf)

    settings.progress.stage("Warming up")
    size = density.size
    points = _Points(log_density, size)
    scales = np.array([1.2, 3.0])[:, None, None] * np.eye(size)
    proposal = _Mixture(np.array([0.7, 0.3]), np.zeros((2, size)), scales)
    for k, count in enumerate(_PILOTS):
        proposal = _fitted(points.x, points.log_weights(), rng) if k else proposal
        points.add(proposal, count * size, rng)

    rows = np.empty((0, settings.chains), int)
    offered = rows

    def run(name: str, length: int, keep: bool) -> Posterior:
        nonlocal rows, offered
        settings.progress.stage(name, length * settings.chains)
        log_weights = points.log_weights()
        proposal = _fitted(points.x, log_weights, rng)
        if keep:
            new, new_offered = _run_chains(points, rows[-1], proposal, length, rng)
            rows = np.vstack([rows, new])
            offered = np.vstack([offered, new_offered])
        else:
            starts = rng.choice(len(log_weights), settings.chains, p=softmax(log_weights))
            rows, offered = _run_chains(points, starts, proposal, length, rng)
        stats = {"lp": points.values[rows], "accepted": rows == offered}
        stats["diverging"] = np.zeros(rows.shape, bool)
        free = whitening.to_free(points.x[rows.T])
        posterior = finish(free, dataset({name: ((), x.T) for name, x in stats.items()}))
        posterior.draws.attrs["sampler"] = NAME
        return posterior

    def further(remedy: Remedy) -> Posterior:
        return run(remedy.stage, remedy.new_draws(len(rows)), remedy.keep)

    first = run("Sampling", draws, keep=False)
    return until_converged(first, further, settings, attempts, adapts=True)
