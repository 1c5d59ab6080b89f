"""Markov switching: a hidden chain of regimes, each with its own mean and variance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from ...data.errors import InputError
from ...data.validation import check_choice, check_count
from .._pymc.graphs import backend, stack
from .._pymc.python_op import PythonOp
from ..arrays import Draws, Floats
from ..base import Derived, Simulator
from ..definition import SamplerDefaults
from ..errors.laws import ERROR_LAWS, Errors
from ..errors.scores import MAX_SCORE
from ..mean.arma import MAX_ORDER, mean_data, regression_coefficients
from ..observations import Observations
from ..parameters import Data, Declare
from ..predictive.location_scale import LocationScale
from ..predictive.mixture import Mixture
from ..variables import Variables
from . import chain, hamilton, simulation
from .chain import MAX_REGIMES, RegimeModel, long_run_shares
from .hamilton import LOCATION, PREDICTED, VARIANCE, Given, Regimes
from .variances import define_variances, volatility_floor

_STARTS_PER_REGIME = 8
_BLOCK_NUMBERS = 30_000_000  # that `predict` holds at a time
_NEAR_BOUND = 0.995
_NEAR_FLOOR = 1.1
_SHARE_NEAR = 0.25


@dataclass(frozen=True, eq=False)
class Switching:
    """The model at the values of its parameters."""

    regimes: Regimes
    given: Given

    def logp(self, returns: Any) -> Any:
        """The log density of each day given those before, with the regimes summed out."""
        return hamilton.log_density(self.regimes, returns[:, 0], self.given)

    def scores(self, returns: Any) -> Any:
        """The normal score of each return under its predicted mixture, for a copula."""
        parts = [pt.atleast_1d(x) for x in self.regimes]

        def scores(flat: Floats, values: Floats, shapes: Floats) -> Floats:
            regimes = int(shapes[0])
            ends = np.cumsum(shapes[:-1]).astype(int)
            mu, ar, *middle, transition = np.split(flat, ends)
            c = Regimes(mu, ar.reshape(regimes, -1), *middle, transition.reshape(regimes, -1))  # type: ignore[call-arg]
            work = hamilton.run(c, values[:, 0], self.given)[1]
            shares, m, h = work[[PREDICTED, LOCATION, VARIANCE], :, :-1]
            z = (values.T - m) / np.sqrt(h)
            side = np.where(values.T > 0, -1, 1)
            tail = shares * Errors("t" if len(c.nu) else "normal", {"nu": c.nu}).cdf(side * z)
            return np.clip(side * ndtri(tail.sum(axis=0)), -MAX_SCORE, MAX_SCORE).T

        flat = pt.concatenate([x.ravel() for x in parts])
        sizes = [x.size for x in parts]
        op = PythonOp(scores, steps=lambda x: 1e-6 * np.abs(x) + 1e-11)
        return op(flat, returns, sizes, returns)


@dataclass(frozen=True, repr=False)
class MarkovSwitching(RegimeModel):
    """In regime k, ``r[t] = mu[k] + sum(ar[k, i] * r[t-i]) + x[t] @ coef + s[k] * z``.

    The regimes follow a Markov chain, with ``transition[i, j]`` the probability of going from i
    to j. They are numbered from 0, the calmest.

    Parameters
    ----------
    regimes
        How many, from 2 to 4.
    ar
        The autoregressive order, from 0 to 5.
    errors
        "normal" or "t". All regimes share `nu`.
    variance
        "constant" gives each regime a standard deviation `sigma`. "garch" gives each a
        GARCH(1, 1) in its own residuals, and runs them side by side.
    stationary
        Under "garch", whether to keep ``alpha + beta`` below 1 in every regime.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`.

    References
    ----------
    Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the
    business cycle, Econometrica. Haas, Mittnik and Paolella (2004), A new approach to
    Markov-switching GARCH models, Journal of Financial Econometrics.

    Examples
    --------
    >>> pr.MarkovSwitching().build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, sigma, transition]
    """

    regimes: int = 2
    ar: int = 0
    errors: str = "normal"
    variance: str = "constant"
    stationary: bool = True

    ordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "regimes", check_count("regimes", self.regimes, 2, MAX_REGIMES))
        object.__setattr__(self, "ar", check_count("ar", self.ar, 0, MAX_ORDER))
        check_choice("errors", self.errors, ("normal", "t"))
        check_choice("variance", self.variance, ("constant", "garch"))
        check_choice("stationary", self.stationary, (True, False))
        if not (self.stationary or self._garch):
            raise InputError("stationary=False concerns variance='garch' only. Leave it out.")

    @property
    def _garch(self) -> bool:
        return self.variance == "garch"

    def data(self, sample: Observations) -> Data:
        returns = np.append(np.full(self.ar, np.nan), sample.values[:, 0])
        fitted = sample.fitted
        now, *lags = (returns[self.ar - i :][:fitted] for i in range(self.ar + 1))
        rows = np.column_stack([now, np.ones(fitted), *lags, sample.regressors[:fitted]])
        rows = np.nan_to_num(rows[~np.isnan(now)], nan=sample.centre[0])
        gram = np.einsum("ti,tj->ij", rows, rows) / max(len(rows), 1)
        return mean_data(sample) | {"gram": gram, "floor": np.asarray(volatility_floor(sample))}

    def define(self, prior: Declare, data: Data) -> Switching:
        count = self.regimes
        scale = data["scale"]
        centre = data["centre"]
        spread = backend(scale).sqrt(scale**2 / 4 + centre**2)
        each = {"regime": count}
        mu = prior("mu", pm.Normal, 0, spread, dims=each, start=centre, unit=scale / 10)
        lags = each | {"lag": self.ar}
        ar = prior("ar", pm.Normal, 0, 0.5, dims=lags, region="stationary", start=0)
        coef = regression_coefficients(prior, data)
        nu = stack(ERROR_LAWS[self.errors].define(prior).values)
        variances = define_variances(
            prior, data, count, garch=self._garch, stationary=self.stationary, ordered=self.ordered
        )
        transition = chain.define_transition(prior, count)
        given = Given(data["regressors"], centre, data["gram"])
        return Switching(Regimes(mu, ar, coef, nu, *variances, transition), given)

    def starts(self, variables: Variables, rng: np.random.Generator) -> list[Mapping[str, Any]]:
        """Regimes that differ at random in mean and variance, and last for days or for months."""
        count = self.regimes
        typical = {p.name: p.start for p in variables.parameters}
        unit = variables.parameters[0].unit
        starts = super().starts(variables, rng)
        for _ in range(_STARTS_PER_REGIME * count):
            leaving = np.exp(rng.uniform(np.log(0.005), np.log(0.7), (count, 1)))
            spread = np.exp(np.sort(rng.normal(0, 0.4, count)))
            values = {
                "mu": typical["mu"] + unit * rng.choice([1, 6]) * rng.normal(size=count),
                "transition": (1 - leaving) * np.eye(count) + leaving / count,
            }
            if self._garch:
                beta = rng.uniform(0.5, 0.97, count)
                alpha = (1 - beta) * np.sort(rng.uniform(0.2, 0.95, count))
                values |= {"alpha": alpha, "beta": beta}
                values["omega"] = typical["omega"] * spread * (1 - beta) / 0.15
            else:
                values["sigma"] = typical["sigma"] * spread
            starts.append(values)
        return starts

    def sampler(self, sample: Observations, stages: int | None) -> str:
        usual = super().sampler(sample, stages)
        alike = not any(prior.shape for prior in self.priors.values())  # for all the regimes
        return "markov" if alike else usual

    def unordered(self) -> "MarkovSwitching":
        return _Unordered(**vars(self))

    def sorted(self, draws: Draws, sample: Observations) -> Draws:
        order = np.argsort(self.regime_volatility(draws, sample), axis=1)
        rows = np.arange(len(order))[:, None]
        shared = ("coef", "nu", "transition")
        draws = {name: x if name in shared else x[rows, order] for name, x in draws.items()}
        return draws | {"transition": chain.reordered(draws["transition"], order)}

    def sampler_defaults(self) -> SamplerDefaults:
        return SamplerDefaults(target_accept=0.9)

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        draws = super().read(params, sample)
        name = "omega" if self._garch else "sigma"
        if not (draws[name] > 0).all():
            raise InputError(f"{name} must be above 0 in every regime, not {draws[name][0]}.")
        if self._garch and (draws["beta"] == 1).any():
            raise InputError(f"beta must be below 1 in every regime, not {draws['beta'][0]}.")
        if np.any(draws.get("nu", 3) <= 2):
            raise InputError("nu must be above 2, so that the errors have a variance.")
        return draws | {"transition": chain.checked_transition(draws["transition"])}

    def _filtered(self, draws: Draws, sample: Observations) -> Iterator[tuple[Floats, Floats]]:
        for model in self.at_each_draw(draws, sample):
            yield hamilton.run(model.regimes, sample.values[:, 0], model.given)[1:]

    def _planes(self, draws: Draws, sample: Observations, planes: list[int], days: range) -> Floats:
        """Some of the filter's results, by plane, regime, day and draw."""
        out = np.empty((len(draws["mu"]), len(planes), self.regimes, len(days)))
        for row, (work, _) in zip(out, self._filtered(draws, sample), strict=True):
            row[:] = work[planes, :, days.start : days.stop]
        return np.moveaxis(out, 0, -1)

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Mixture]:
        errors = Errors(self.errors, draws)
        days = range(start, sample.last_forecast_day + 1)
        block = max(1, _BLOCK_NUMBERS // (3 * draws["mu"].size))
        for first in range(0, len(days), block):
            part = days[first : first + block]
            planes = self._planes(draws, sample, [PREDICTED, LOCATION, VARIANCE], part)
            for day in range(len(part)):
                shares, location, variance = planes[:, :, day].copy()
                moments = zip(location, np.sqrt(variance), strict=True)
                yield Mixture(shares.T, [LocationScale(m, s, errors) for m, s in moments])

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        out = np.empty((len(draws["mu"]), sample.days))
        for row, (work, _) in zip(out, self._filtered(draws, sample), strict=True):
            shares, m, h = work[[PREDICTED, LOCATION, VARIANCE], :, :-1]
            row[:] = (shares * (h + (m - (shares * m).sum(axis=0)) ** 2)).sum(axis=0)
        return np.sqrt(out, out=out)[:, :, None]

    def filtered(self, draws: Draws, sample: Observations, plane: int) -> Floats:
        return self._planes(draws, sample, [plane], range(sample.days))[0].T

    def _states(self, draws: Draws, sample: Observations, start: int) -> list[tuple[Floats, ...]]:
        """By draw, what `simulation.simulate` needs to know of day `start`."""
        if sample.days:
            return [
                (work[[PREDICTED, VARIANCE], :, start], filled[start:][: self.ar][::-1].copy())
                for work, filled in self._filtered(draws, sample)
            ]
        shares = long_run_shares(draws["transition"])
        ar = draws["ar"].reshape(*shares.shape, -1).sum(axis=2) if self.ar else 0
        mean = (shares * draws["mu"]).sum(axis=1) / (shares * (1 - ar)).sum(axis=1)
        states = np.stack([shares, self.regime_volatility(draws, sample) ** 2], axis=1)
        return [(state, np.full(self.ar, m)) for state, m in zip(states, mean, strict=True)]

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        models = list(self.at_each_draw(draws, sample))
        states = self._states(draws, sample, start)
        errors = Errors(self.errors, draws)

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            law = errors.take(draw)
            model = models[draw]
            shape = (paths, horizon)
            none = np.empty((0, 0))
            if uniforms is None:
                z = law.sample(rng, shape)
                uniforms = rng.random(shape)
                tails = none
            else:
                z = none
                tails = _tails(law)
            known = model.regimes, model.given.exog, start, *states[draw]
            return simulation.simulate(*known, uniforms, tails, z)[:, :, None]

        return simulate

    def regime_volatility(self, draws: Draws, sample: Observations) -> Floats:
        """The standard deviation by draw and regime, by which the regimes are ordered.

        Under GARCH it is that of the regime's mean variance, when shocks have the sample's.
        """
        if not self._garch:
            return draws["sigma"]
        floor, gain = (draws[name] / (1 - draws["beta"]) for name in ("omega", "alpha"))
        variance = sample.scale[0] ** 2
        if not sample.fitted:  # then the variance that reproduces itself, if there is one
            shares = long_run_shares(draws["transition"])
            decay = 1 - (shares * gain).sum(axis=1, keepdims=True)
            decay[decay <= 1e-9] = 1
            variance = (shares * floor).sum(axis=1, keepdims=True) / decay
        return np.sqrt(floor + gain * variance)

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        values = {}
        if self._garch:
            values["sigma"] = self.regime_volatility(draws, sample)
            values["persistence"] = persistence = draws["alpha"] + draws["beta"]
            if np.all(persistence < 1):
                with np.errstate(divide="ignore"):
                    values["half_life"] = np.log(0.5) / np.log(persistence)
                values["long_run_volatility"] = np.sqrt(draws["omega"] / (1 - persistence))
        own: Derived = {name: (("regime",), value) for name, value in values.items()}
        return chain.chain_summaries(draws["transition"]) | own

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        notes = []
        name = sample.names[0]
        floor = volatility_floor(sample)
        least = np.sqrt(draws["omega"] / (1 - draws["beta"])) if self._garch else draws["sigma"]
        if np.mean(least.min(axis=1) < _NEAR_FLOOR * floor) > _SHARE_NEAR:
            notes.append(
                f"{name}: a regime's volatility rests on its floor of {floor:.3g}, which keeps it "
                f"from collapsing onto repeated returns ({np.sum(sample.values == 0)} are exactly "
                "zero). If those are days without trading, make them NaN."
            )
        if self._garch and self.stationary:
            near = np.mean(draws["alpha"] + draws["beta"] > _NEAR_BOUND, axis=0)
            if near.max() >= _SHARE_NEAR:
                notes.append(
                    f"{name}: in regime {near.argmax()}, {near.max():.0%} of the draws have a "
                    f"persistence above {_NEAR_BOUND}, against the stationarity bound. Consider "
                    "stationary=False."
                )
        return notes


class _Unordered(MarkovSwitching):
    ordered = False


def _tails(law: Errors) -> Floats:
    """Tabulate an error law for `simulation`."""
    z = np.expm1(simulation.GRID)
    log_tail = np.log(np.maximum(law.cdf(-z), 1e-300))
    return np.array([log_tail, -np.exp(law.logpdf(z) - log_tail) * (1 + z)])
