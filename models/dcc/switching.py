"""Correlations and volatilities that switch between regimes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any, cast

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_choice, check_count
from .._pymc.graphs import backend, stack
from ..arrays import Draws, Floats, Integers
from ..base import Derived, Simulator
from ..definition import SamplerDefaults
from ..garch.gjr import GARCH
from ..joint import JointModel
from ..markov import chain
from ..markov.chain import MAX_REGIMES, RegimeModel
from ..markov.hamilton import PREDICTED
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.joint_mixture import JointMixture
from ..variables import Variables
from .dynamics import Dynamics, State, define_matrix
from .laws import EllipticalErrors
from .model import CorrelationModel, Margins
from .radial import LAWS
from .switching_kernels import draw_regimes, regime_density, simulate
from .weights import Correlations

_VARIANCE_WEIGHT = 3.0  # of the Dirichlet prior: two regimes' scales are likely within a factor 2
# Of the inverse Wishart prior. A regime's long-run matrix is less well known than that of a DCC,
# and under the usual prior it would wander to where some correlations are all but 1.
_EXTRA_DEGREES = 8
_STARTS_PER_REGIME = 2
_MATCHING_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class SwitchingErrors:
    """The joint law of standardised returns, with a correlation and a scale for each regime.

    `still` is 1 for a day on which every return is exactly zero, as on a holiday that a file fills
    in. A regime could shrink onto such days and gain without limit, so on them every regime is
    given the lowest of their densities, and the day favours none.
    """

    correlations: list[Correlations]
    variances: Any
    transition: Any
    law: str
    nu: Any
    still: Any

    def in_each_regime(self, z: Any) -> Any:
        """The log density by day and regime, from z by day and series with NaN at a gap."""
        scales = _scales(self.variances, self.transition)
        xp = backend(z, scales)
        columns = []
        seen = (~xp.isnan(z)).sum(axis=1)
        for k, correlations in enumerate(self.correlations):
            own = _rescaled(z, scales[k])
            terms = regime_density(own, correlations, self.nu, LAWS.index(self.law))
            columns.append(terms - seen * xp.log(scales[k]))
        each = stack(columns)
        return xp.where(self.still[:, None] > 0, each.min(axis=1, keepdims=True), each)

    def logp(self, z: Any) -> Any:
        """The log density of each day given those before, with the regimes summed out."""
        return chain.summed_out(self.in_each_regime(z), self.transition)


def _rescaled(z: Any, scale: Any) -> Any:
    """z / scale, written so that the NaN at a gap stays out of the scale's gradient."""
    xp = backend(z, scale)
    return xp.where(xp.isnan(z), np.nan, xp.where(xp.isnan(z), 0.0, z) / scale)


@dataclass(frozen=True, repr=False)
class _FirstOptions(JointModel):
    """Puts `regimes` second among the options, ahead of those of any correlation model."""

    margins: Margins = GARCH()  # noqa: RUF009 (it is frozen)
    regimes: int = 2


@dataclass(frozen=True, repr=False)
class SwitchingDCC(CorrelationModel, _FirstOptions, RegimeModel):
    """In regime k, ``r[t] = m[t] + scale[k] * s[t] * z``, where z has the correlation of `Q[k]`.

    m and s are the margins' means and volatilities. Each regime runs the recursion of `DCC` around
    its own long-run matrix, `correlation_0`, `correlation_1` and so on, with the same a and b. The
    regimes follow a Markov chain, with ``transition[i, j]`` the probability of going from i to j.
    They are numbered from 0, the calmest for a portfolio of equal risks.

    Parameters
    ----------
    margins, own_tails, lagged_means, priors
        As for `DCC`.
    regimes
        How many, from 1 to 4. One regime is `DCC`.
    errors
        The joint law, "t" or "normal". All regimes share `nu`.
    dynamic
        Whether the correlations move within a regime. Constant ones are Pelletier's model.
    scaled
        Whether the regimes differ in their volatilities too. The squared scales are proportional
        to the parameter `relative_variance`, and their mean over time is 1.

    References
    ----------
    Pelletier (2006), Regime switching for dynamic correlations, Journal of Econometrics. Haas,
    Mittnik and Paolella (2004), A new approach to Markov-switching GARCH models, Journal of
    Financial Econometrics.

    Examples
    --------
    >>> model = pr.SwitchingDCC(pr.GARCH(mean="zero"), errors="normal", dynamic=False)
    >>> model.build(pr.load_dataset("us_stocks")[["SP500", "JPM"]]).free_RVs
    [alpha, beta, omega, correlation_0, correlation_1, relative_variance, transition]
    """

    dynamic: bool = True
    scaled: bool = field(default=True, kw_only=True, metadata={"only_if_set": True})

    def __post_init__(self) -> None:
        check_choice("errors", self.errors, ("t", "normal"))
        super().__post_init__()
        object.__setattr__(self, "regimes", check_count("regimes", self.regimes, 1, MAX_REGIMES))
        check_choice("dynamic", self.dynamic, (True, False))
        check_choice("scaled", self.scaled, (True, False))

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(bool(self.dynamic))

    @property
    def matrix_names(self) -> list[str]:
        return [f"correlation_{k}" for k in range(self.regimes)]

    def dependence_data(self, sample: Observations) -> Data:
        still = (np.nan_to_num(sample.values) == 0).all(axis=1)
        return super().dependence_data(sample) | {"still": still.astype(float)}

    def define_dependence(self, prior: Declare, data: Data, **shared: Any) -> SwitchingErrors:
        count = self.regimes
        rough = data["rough_correlation"]
        law = self._joint_errors(self.define_law(prior, data) if self.own_tails else shared)
        weights = self.dynamics.define_weights(prior, {})
        extra = _EXTRA_DEGREES * (count > 1)
        correlations = [
            Correlations(*weights, define_matrix(prior, name, rough + k / 10 * (1 - rough), extra))
            for k, name in enumerate(self.matrix_names)
        ]
        variances = np.ones(count)
        if self.scaled and count > 1:
            rising = 1.5 ** np.arange(count)
            options = {
                "dims": {"regime": count},
                "region": "simplex",
                "start": rising / sum(rising),
            }
            alike = np.full(count, _VARIANCE_WEIGHT)
            variances = prior("relative_variance", pm.Dirichlet, alike, **options)
        transition = chain.define_transition(prior, count)
        nu = stack(list(law.values.values()))
        return SwitchingErrors(correlations, variances, transition, self.errors, nu, data["still"])

    def starts(self, variables: Variables, rng: np.random.Generator) -> list[Mapping[str, Any]]:
        """Regimes that differ much or little in variance, and last for days or for months."""
        count = self.regimes
        starts = super().starts(variables, rng)
        for leaving in np.geomspace(0.004, 0.5, _STARTS_PER_REGIME * count * (count > 1)):
            variances = np.exp(np.sort(rng.normal(0, 0.5, count)))
            transition = (1 - leaving) * np.eye(count) + leaving / count
            starts.append(
                {"transition": transition, "relative_variance": variances / sum(variances)}
            )
        return starts

    @property
    def _alike(self) -> bool:
        """Whether the priors treat the regimes alike, so that they may be renumbered."""
        own = self.priors.keys() & {"relative_variance", "transition", *self.matrix_names}
        return self.regimes > 1 and not own

    def sampler(self, sample: Observations, stages: int | None) -> str:
        usual = super().sampler(sample, stages or (2 if self.own_tails else 1))
        return "markov" if usual == "nuts" and self._alike else usual

    def sampler_defaults(self) -> SamplerDefaults:
        return SamplerDefaults(split=SamplerDefaults(tune=200, target_accept=0.92))

    def sorted(self, draws: Draws, sample: Observations) -> Draws:
        if not self._alike:
            return draws
        matrices = np.stack([draws[name] for name in self.matrix_names], axis=1)
        variances = draws.get("relative_variance", np.ones(matrices.shape[:2]))
        order = _calmest_first(matrices, variances)
        rows = np.arange(len(order))[:, None]
        draws = draws | dict(zip(self.matrix_names, matrices[rows.T, order.T], strict=True))
        if self.scaled:
            draws["relative_variance"] = draws["relative_variance"][rows, order]
        return draws | {"transition": chain.reordered(draws["transition"], order)}

    def from_pymc(self, draws: Draws, values: Draws, sample: Observations) -> Draws:
        return self.sorted(super().from_pymc(draws, values, sample), sample)

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        variables = self.variables(sample)
        name = "relative_variance"
        if name in params and name in variables.dims:  # only their ratios matter
            variances = variables.read_value(name, params[name])
            if not np.all((variances > 0) & np.isfinite(variances)):
                raise InputError(f"{name} must be above 0 in every regime, not {variances}.")
            params = {**params, name: variances / variances.sum()}
        draws = JointModel.read(self, params, sample)
        if self.regimes > 1:
            draws["transition"] = chain.checked_transition(draws["transition"])
        return draws

    def _scales(self, draws: Draws) -> Floats:
        transition = chain.transitions(draws)
        variances = draws.get("relative_variance", np.ones(transition.shape[:2]))
        return np.array(list(map(_scales, variances, transition)))

    def _planes(self, draws: Draws, sample: Observations, plane: int, days: range) -> Floats:
        """Hamilton's probabilities by draw, day and regime."""
        second = self.second_stage()
        transition = chain.transitions(draws)
        if not sample.days:
            return chain.long_run_shares(transition)[:, None]
        data = second.data(sample)
        names = list(second.variables(sample).dims)
        out = np.empty((len(transition), len(days), self.regimes))
        for first, batch in self._innovations(self._parts(draws, sample), sample.days):
            for d, z in enumerate(batch, first):
                errors = second.define(given({name: draws[name][d] for name in names}), data)
                work = chain.run(errors.in_each_regime(z), transition[d])[1]
                out[d] = work[plane, :, days.start : days.stop].T
        return out

    def filtered(self, draws: Draws, sample: Observations, plane: int) -> Floats:
        return self._planes(draws, sample, plane, range(sample.days))

    def _states(self, draws: Draws, sample: Observations, start: int) -> list[State]:
        """Each regime's recursion on day `start`."""
        states = [self.dynamics.start(draws | {"correlation": draws[k]}) for k in self.matrix_names]
        scales = self._scales(draws).T[:, :, None, None]
        for first, z in self._innovations(self._parts(draws, sample), start):
            for state, scale in zip(states, scales, strict=True):
                state.advance(z / scale[first : first + len(z)], first)
        return states

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[JointMixture]:
        errors = self._joint_errors(draws)
        scales = self._scales(draws).T[:, :, None]
        shares = self._planes(draws, sample, PREDICTED, range(start, sample.days + 1))
        regimes = list(zip(self._states(draws, sample, start), scales, strict=True))
        for day, location, scale in self._moments(self._parts(draws, sample), sample, start):
            laws = [errors.forecast(location, scale * own, q.correlation()) for q, own in regimes]
            yield JointMixture(shares[:, day - start].copy(), laws)
            for state, own in regimes if day < sample.days else ():
                state.advance(((sample.values[day] - location) / scale / own)[:, None])

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        variances = self.filtered(draws, sample, PREDICTED) @ self._scales(draws)[:, :, None] ** 2
        return super().volatility(draws, sample) * np.sqrt(variances)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        states = self._states(draws, sample, start)
        scales = self._scales(draws)
        weights, q = (np.stack([getattr(s, name) for s in states], 1) for name in ("weights", "q"))
        shares = self._planes(draws, sample, PREDICTED, range(start, start + 1))[:, 0]
        errors = cast(EllipticalErrors, self._joint_errors(draws))
        transition = np.ascontiguousarray(chain.transitions(draws))

        def standardised(draw: int, normal: Floats, rng: np.random.Generator) -> Floats:
            shocks = errors.spherical(draw, normal, rng)
            inside = draw_regimes(shares[draw], transition[draw], rng.random(shocks.shape[1:]))
            simulate(weights[draw], q[draw], scales[draw], inside, shocks)
            return shocks

        unlagged = self._driven(self._parts(draws, sample), start, standardised)
        return self.with_lags(unlagged, draws, sample, start)

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        derived = super().derived(draws, sample)
        if self.regimes == 1:
            return derived
        n = len(sample.names)
        means = [(draws[name].sum(axis=(1, 2)) - n) / (n * n - n) for name in self.matrix_names]
        derived["mean_correlation"] = (("regime",), np.column_stack(means))
        if self.scaled:
            derived["scale"] = (("regime",), self._scales(draws))
        return derived | chain.chain_summaries(draws["transition"])


def _calmest_first(matrices: Floats, variances: Floats) -> Integers:
    """The order of each draw's regimes, from their correlations and variances by draw and regime.

    A regime with larger scales may have lower correlations, and so about the same portfolio
    variance as another. Sorting each draw by that variance would then mix the two up. So the draws
    are first matched to one another, and only their means are sorted.
    """
    features = np.dstack([matrices.reshape(*variances.shape, -1), np.log(variances)])
    orders = np.array(list(permutations(range(variances.shape[1]))))
    rows = np.arange(len(features))[:, None]
    centres = features[0]
    for _ in range(_MATCHING_ROUNDS):
        likeness = features @ centres.T
        order = orders[likeness[:, orders, orders[0]].sum(axis=2).argmax(axis=1)]
        centres = features[rows, order].mean(axis=0)
    risk = (variances * matrices.sum(axis=(2, 3)))[rows, order].mean(axis=0)
    return order[:, np.argsort(risk)]


def _scales(variances: Any, transition: Any) -> Any:
    """The scales whose squares are proportional to the variances, with a mean of 1 over time."""
    return backend(variances).sqrt(variances / chain.long_run_mean(variances, transition))
