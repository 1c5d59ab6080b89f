"""Filtered historical simulation: past shocks, scaled to today's volatility."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.errors import InputError
from .arrays import Draws, Floats
from .base import Simulator
from .baselines import PointModel
from .garch.gjr import GJR
from .observations import Observations
from .predictive.base import JointLaw, Law
from .predictive.historical import Historical

_FILTER = GJR(errors="normal", stationary=False)
# Each parameter's name in the package arch, and the power of the returns' units that it has.
_PARAMETERS = {
    "mu": ("mu", 1),
    "omega": ("omega", 2),
    "alpha": ("alpha[1]", 0),
    "gamma": ("gamma[1]", 0),
    "beta": ("beta[1]", 0),
}
# Where the search starts, if it fails from its own guess: mu, omega, alpha, gamma and beta.
_OTHER_STARTS = ([0, 0.05, 0.03, 0.08, 0.88], [0, 0.5, 0.1, 0.1, 0.3])


@dataclass(frozen=True, repr=False)
class FilteredHistoricalSimulation(PointModel):
    """The baseline to beat, for one series, a portfolio or a system.

    Each series has a GJR(1, 1) volatility, estimated by the normal quasi-likelihood. Tomorrow's
    returns are that volatility times the standardised residuals of one of the fitted days, each as
    likely. The series take the same day, which keeps their dependence. There is no posterior, so
    intervals have no width.

    References
    ----------
    Barone-Adesi, Giannopoulos and Vosper (1999). VaR without correlations for portfolios of
        derivative securities. Journal of Futures Markets.

    Examples
    --------
    >>> returns = pr.load_dataset("us_stocks").loc["2015":"2019", ["SP500", "JPM"]]
    >>> forecast = pr.fit(pr.FilteredHistoricalSimulation(), returns).forecast()
    >>> pr.mes(forecast, system="SP500").value.round(2).to_dict()
    {'JPM': -0.02}
    """

    # Whether it is of several series, which `for_sample` fills in.
    joint: bool = field(default=False, kw_only=True, compare=False)  # type: ignore[misc]

    def __repr__(self) -> str:
        return "FilteredHistoricalSimulation()"

    def for_sample(self, sample: Observations) -> "FilteredHistoricalSimulation":
        return replace(self, joint=len(sample.names) > 1)

    def estimate(self, sample: Observations) -> Draws:
        fitted = sample.returns.iloc[: sample.fitted]
        each = [_quasi_likelihood(name, fitted[name].dropna().to_numpy()) for name in sample.names]
        return {name: np.array([own[name] for own in each]) for name in _PARAMETERS}

    def _filtered(self, draws: Draws, sample: Observations) -> tuple[Floats, Floats, Floats]:
        """The means, the volatilities and the fitted days' shocks, each by day and series."""
        moments = [
            _FILTER.moments(_of_series(draws, i), sample.column(i))
            for i in range(len(sample.names))
        ]
        location, scale = np.transpose(np.array(moments)[:, :, 0], (1, 2, 0))
        fitted = slice(sample.fitted)
        return location, scale, (sample.values[fitted] - location[fitted]) / scale[fitted]

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law | JointLaw]:
        location, scale, shocks = self._filtered(draws, sample)
        for day in range(start, sample.days + 1):
            law = Historical(location[day] + scale[day] * shocks, sample.names)
            yield law if self.joint else law.marginal(0)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        _, scale, shocks = self._filtered(draws, sample)
        return (scale[:-1] * np.nanstd(shocks, axis=0))[None]

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        shocks = Historical(self._filtered(draws, sample)[2], sample.names)
        drivers = [
            _FILTER.driver(_of_series(draws, i), sample.column(i), start)
            for i in range(len(sample.names))
        ]

        def simulate(
            draw: int, paths: int, horizon: int, rng: np.random.Generator, uniforms: object = None
        ) -> Floats:
            z = shocks.sample(rng, paths * horizon).reshape(paths, horizon, -1)
            returns = [drive(0, z[..., i].copy()) for i, drive in enumerate(drivers)]
            return np.stack(returns, axis=-1)

        return simulate


def _of_series(draws: Draws, series: int) -> Draws:
    """One series' parameters, as a draw of the filter."""
    return {name: draws[name].reshape(1, -1)[:, series] for name in _PARAMETERS}


def _quasi_likelihood(name: str, returns: Floats) -> dict[str, float]:
    """Estimate one series' parameters. It is done at unit variance, so that units do not matter."""
    from arch import arch_model

    scale = returns.std()
    model = arch_model(np.round(returns / scale, 8), p=1, o=1, q=1, rescale=False)
    for start in (None, *map(np.array, _OTHER_STARTS)):
        with warnings.catch_warnings():  # arch changes the filters, and the flag says the same
            found = model.fit(disp="off", starting_values=start, show_warning=False)
        if found.convergence_flag == 0:
            return {
                ours: found.params[theirs] * scale**power
                for ours, (theirs, power) in _PARAMETERS.items()
            }
    raise InputError(f"The volatility of {name!r} could not be estimated. Look for wild returns.")
