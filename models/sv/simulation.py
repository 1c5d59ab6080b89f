"""Simulate returns and log variances under stochastic volatility."""

from functools import cache

import numpy as np

from ..arrays import Floats
from ..errors.laws import Errors
from ..mean.kernels import add_mean
from .density import autoregress
from .filter import StateFilter

_LARGEST_ERROR = 20.0  # where z is exponentiated: under t errors E[exp(c * z)] is infinite
_SMALLEST_POOL = 50_000


class PathSimulator:
    """A `Simulator` from day `start` on, which can also tell the log variances."""

    def __init__(self, states: StateFilter, start: int) -> None:
        self.states = states
        self.start = start
        self._opening = cache(self._find_opening)

    def _find_opening(self, draw: int) -> tuple[Floats, Floats, float]:
        """The law of the first day's h: a mixture of normals, by their weights, means and sd."""
        states = self.states
        start = self.start
        if not start:
            return np.ones(1), states.level[[draw]], states.stationary_sd[draw]
        if not states.sampled:
            result = states.predicted(draw, start)
            return result.predicted[0].copy(), result.grid, 0.0
        return np.ones(1), states.outlook(draw, start, start + 1)[1], states.deviation(start)[draw]

    def _errors(self, draw: int, count: int, rng: np.random.Generator) -> Floats:
        if mixture := self.states.mixture:
            sizes = np.exp(mixture.take(np.array([draw])).sample(rng, count)[:, 0] / 2)
            return rng.choice(np.array([-1.0, 1.0]), count) * sizes
        return Errors(self.states.model.errors, {"nu": self.states.nu[draw]}).sample(rng, (count,))

    def _shocks(
        self,
        draw: int,
        law: tuple[Floats, Floats, float],
        shape: tuple[int, int],
        rng: np.random.Generator,
        uniforms: Floats | None,
    ) -> tuple[Floats, Floats]:
        """What is new in h, drawn from this law, and z.

        A uniform sets the quantile of the return, which both of them move. So it picks its pair
        from a pool that is sorted by the return.
        """
        (weights, means, deviation) = law
        count = shape[0] * shape[1]
        if uniforms is not None and count:
            count = max(count, _SMALLEST_POOL)
        news = deviation * rng.standard_normal(count)
        z = self._errors(draw, count, rng)
        news += rng.choice(means, count, p=weights) if len(means) > 1 else means
        if uniforms is None:
            return news.reshape(shape), z.reshape(shape)
        ranks = np.minimum((uniforms * count).astype(int), count - 1)
        picks = np.argsort(np.exp(news / 2) * z)[ranks]
        return news[picks], z[picks]

    def run(
        self,
        draw: int,
        paths: int,
        horizon: int,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Give returns and log variances, each by path and day."""
        states = self.states
        model = self.states.model
        first, rest = (None, None) if uniforms is None else (uniforms[:, :1], uniforms[:, 1:])
        step = np.ones(1), np.zeros(1), states.step_sd(seen=True)[draw]
        opening = self._shocks(draw, self._opening(draw), (paths, 1), rng, first)
        later = self._shocks(draw, step, (paths, horizon - 1), rng, rest)
        h = np.hstack([opening[0] - states.level[draw], later[0]])
        z = np.hstack([opening[1], later[1]])
        if model.leverage:
            lever = states.rho[draw] * states.sigma[draw]
            h[:, 1:] += lever * np.clip(z[:, :-1], -_LARGEST_ERROR, _LARGEST_ERROR)
        h = states.level[draw] + autoregress(h, states.phi[draw])
        returns = np.exp(h / 2) * z
        if states.mixture:
            return np.sign(z) * np.sqrt(np.maximum(returns**2 - states.offset, 0)) + 0.0, h
        past = states.filtered_mean(draw)
        exog = states.sample.regressors
        return add_mean(states.mean(draw), exog, past, self.start, returns), h

    def __call__(
        self,
        draw: int,
        paths: int,
        horizon: int,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> Floats:
        return self.run(draw, paths, horizon, rng, uniforms)[0][:, :, None]
