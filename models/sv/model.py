"""Stochastic volatility."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_choice, check_count
from .._pymc.graphs import backend
from ..arrays import Draws, Floats
from ..base import Derived, Model
from ..errors.laws import ERROR_LAWS
from ..mean.arma import ARMA, Mean, as_arma, mean_data
from ..observations import Observations
from ..parameters import Data, Declare, given
from . import mixture
from .density import Dynamics
from .filter import StateFilter
from .laws import LatentVolatilityLaw
from .simulation import PathSimulator
from .states import GivenPath, log_variances

_MIXTURE_DEFAULTS = {"kappa": 0.05, "truncation": 80, "offset": None, "theta": 2, "lambda_": 5}
_TRUNCATION_FELT = 0.001  # the weight of the last cluster, which stands for all that are cut off
_MOST_DAYS = 10_000_000


@dataclass(frozen=True, repr=False)
class SV(Model):
    """Stochastic volatility: the log variance h is an autoregression with shocks of its own.

    ``r[t] = m[t] + exp(h[t] / 2) * z[t]``, and
    ``h[t+1] = level + phi * (h[t] - level) + sigma * eta[t]``.

    Parameters
    ----------
    errors
        "normal", "t" (with unit variance), or "dpm": ``log(r² + c) = h + xi``, where h has mean
        zero and xi is a Dirichlet-process mixture of normals with a component for zero returns
        (Delatola and Griffin, 2011).
    leverage
        Whether to estimate `rho`, the correlation of ``z[t]`` and ``eta[t]``. Not for "dpm".
    mean
        "constant" (the default), "zero" or ``ARMA(p, q)``. For "dpm" it is always "zero".
    kappa
        For "dpm": the share of the variance `sigma_z2` that lies within a cluster.
    truncation
        For "dpm": the most clusters. A fit warns if it needs more.
    offset
        For "dpm": c, in squared units of the returns. By default it is vanishingly small, and
        a zero return says nothing of h. Given one, a zero is an observation of log c.
    theta, lambda_
        For "dpm": the prior of the concentration is proportional to
        ``M**(lambda_ - 1) / (M + theta)**(2 * lambda_)``. Its median is `theta`, and a larger
        `lambda_` makes it tighter.
    priors
        PyMC distributions by parameter name, in place of the defaults.

    References
    ----------
    Kim, Shephard and Chib (1998), Stochastic volatility: likelihood inference and comparison with
    ARCH models, Review of Economic Studies. Delatola and Griffin (2011), Bayesian nonparametric
    modelling of the return distribution with stochastic volatility, Bayesian Analysis.

    Examples
    --------
    >>> pr.SV("t", leverage=True).build(pr.load_dataset("markets")["SP500"]).free_RVs
    [mu, level, phi, sigma, nu, rho, h]
    """

    errors: Literal["normal", "t", "dpm"] = "normal"
    leverage: bool = False
    mean: Mean | None = None
    _: KW_ONLY
    kappa: float = 0.05
    truncation: int = 80
    offset: float | None = None
    theta: float = field(default=2, metadata={"only_if_set": True})
    lambda_: float = field(default=5, metadata={"only_if_set": True})

    hidden: ClassVar[tuple[str, ...]] = ("h", "weights", "atoms")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("errors", self.errors, ("normal", "t", "dpm"))
        check_choice("leverage", self.leverage, (False, True))
        if self.mean is None:
            object.__setattr__(self, "mean", "zero" if self.errors == "dpm" else "constant")
        mean = self._arma
        if self.errors != "dpm":
            for name in self._mixture_options():
                raise InputError(f"{name} is for errors='dpm', not {self.errors!r}. Leave it out.")
            return
        if self.leverage or mean != as_arma("zero"):
            raise InputError(
                "errors='dpm' models squared returns and takes their sign as random, so it has "
                "no leverage and no mean. Leave those out, or use errors='t'."
            )
        object.__setattr__(self, "truncation", check_count("truncation", self.truncation, 2, 1000))
        if not (isinstance(self.kappa, Real) and 0.001 <= self.kappa < 1):
            raise InputError(f"kappa must be at least 0.001 and below 1, not {self.kappa!r}.")
        if not (
            self.offset is None or (isinstance(self.offset, Real) and 0 < self.offset < np.inf)
        ):
            raise InputError(f"offset must be a positive number or None, not {self.offset!r}.")
        for name in ("theta", "lambda_"):
            value = getattr(self, name)
            if isinstance(value, bool) or not (isinstance(value, Real) and 0 < value < np.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
            if "M" in self.priors and name in self._mixture_options():
                raise InputError(f"{name} sets the prior of M, and so does priors. Give only one.")

    def _mixture_options(self) -> list[str]:
        return [name for name, usual in _MIXTURE_DEFAULTS.items() if getattr(self, name) != usual]

    def __repr__(self) -> str:
        shown = self._mixture_options() if self.errors == "dpm" else ["leverage", "mean"]
        names = ["errors", *shown] + (["priors"] if self.priors else [])
        return f"SV({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def _arma(self) -> ARMA:
        return as_arma(self.mean)  # type: ignore[arg-type]

    def own_zeros(self, names: list[str]) -> list[bool]:
        return [self.errors == "dpm"] * len(names)

    def check(self, sample: Observations) -> None:
        super().check(sample)
        if self.errors == "dpm" and sample.exog.shape[1]:
            raise InputError("errors='dpm' has no mean, so no regressors. Use errors='t'.")

    def data(self, sample: Observations) -> Data:
        data = {"days": np.asarray(float(sample.days))}
        if self.errors != "dpm":
            return data | mean_data(sample) | {"zero_width": np.asarray(sample.zero_width[0])}
        typical = np.log(mixture.typical_variance(sample)) + mixture.MEAN_LOG_SQUARE
        return data | {
            "log_square": np.asarray(typical),
            "offset": np.asarray(self.offset_for(sample)),
            "smallest_square": np.asarray(mixture.smallest_square(sample, self.offset)),
        }

    def define(self, prior: Declare, data: Data) -> Any:
        if self.errors == "dpm":
            return mixture.define(
                prior, data, self.kappa, self.truncation, self.theta, self.lambda_
            )
        mean = self._arma.define(prior, data)
        typical = 2 * backend(data["scale"]).log(data["scale"])
        within_one = {"lower": -1, "upper": 1, "relative": True}
        level = prior("level", pm.Normal, typical, 3, start=typical)
        phi = prior("phi", pm.Beta, 5, 1.5, start=0.9, **within_one)
        sigma = prior("sigma", pm.HalfNormal, 1, lower=0, start=0.3)
        errors = ERROR_LAWS[self.errors].define(prior)
        rho = prior("rho", pm.Beta, 4, 4, start=0, **within_one) if self.leverage else 0.0
        dynamics = Dynamics(level, phi, sigma, errors.values[0] if errors.values else np.inf, rho)
        h = log_variances(prior, level, phi, sigma, data)
        return GivenPath(mean, dynamics, errors, h, data)

    def from_pymc(self, draws: Draws, values: Draws, sample: Observations) -> Draws:
        states = {name: values[name] for name in self.hidden if name in values}
        if self.errors == "dpm" and not {"weights", "atoms"} <= states.keys():
            raise InputError("The posterior lacks the mixture's 'weights' and 'atoms'.")
        if "h" in states and states["h"].shape[1:] != (sample.days,):
            raise InputError(f"h must run over the {sample.days} dates of the returns alone.")
        return draws | states | ({"h_last": states["h"][:, -1]} if "h" in states else {})

    def replicate(self, values: Draws, sample: Observations, rng: np.random.Generator) -> Floats:
        return self.define(given(values), self.data(sample)).simulate(rng)

    def offset_for(self, sample: Observations, draws: Draws | None = None) -> float:
        """The c of ``log(r² + c)``. Without returns it takes its scale from the mixture."""
        if self.errors != "dpm":
            return 0.0
        variance = mixture.typical_variance(sample)
        if draws and not sample.fitted:
            variance = np.exp(mixture.comparable_level(draws).mean())
        return float(self.offset or mixture.OFFSET_SHARE * variance)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        super().sampler(sample, stages)
        return "sv"

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        own = {name: value for name, value in params.items() if name != "h_last"}
        draws: Draws = {}
        if self.errors == "dpm":
            draws = mixture.read_clusters(own)
            del own["weights"], own["atoms"]
            # Given the clusters, these two have no bearing on the returns.
            own = {"M": 1.0, "mu0": np.sum(draws["weights"] * draws["atoms"])} | own
        draws = super().read(own, sample) | draws
        edges = {"phi": 1, "rho": 1, "sigma": 0, "sigma_z2": 0, "nu": 2}
        for name in edges.keys() & draws.keys():
            if abs(draws[name][0]) == edges[name]:
                raise InputError(f"{name} must lie inside its bounds, not at {draws[name][0]:g}.")
        if "h_last" in params:
            last = params["h_last"]
            if not (isinstance(last, Real) and abs(float(last)) < 200):
                raise InputError(f"h_last must be the last day's log variance, not {last!r}.")
            draws["h_last"] = np.array([float(last)])
        return draws

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        states = StateFilter(self, draws, sample)
        terms = np.empty((states.size, sample.days))
        for draw in range(states.size):
            terms[draw] = states.pointwise(draw)
        return terms

    def predict(
        self, draws: Draws, sample: Observations, start: int
    ) -> Iterator[LatentVolatilityLaw]:
        return StateFilter(self, draws, sample).laws(start)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> PathSimulator:
        return PathSimulator(StateFilter(self, draws, sample), start)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        return StateFilter(self, draws, sample).volatility()[:, :, None]

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        if self.errors != "dpm" or "level" in draws:
            return {}
        return {"level": ((), mixture.comparable_level(draws))}

    def problems(self, draws: Draws, sample: Observations) -> list[str]:
        weight = draws["weights"][:, -1].mean() if self.errors == "dpm" else 0.0
        if weight <= _TRUNCATION_FELT:
            return []
        return [
            f"The mixture feels its truncation at {self.truncation} clusters: the last has the "
            f"weight {weight:.2g}. Set truncation={min(2 * self.truncation, 1000)}."
        ]

    def simulate_states(
        self, params: Mapping[str, Any], days: int, seed: int | None = None
    ) -> pd.DataFrame:
        """Simulate returns together with their true log variances.

        Parameters
        ----------
        params, days, seed
            As for `simulate`, which gives the same returns.

        Returns
        -------
        pandas.DataFrame
            The columns "returns" and "h". To forecast from the true state, add the last h to the
            parameters of `fix`, as "h_last".
        """
        days = check_count("days", days, 1, _MOST_DAYS)
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        sample = Observations.empty(["returns"], pd.DataFrame(index=range(days)))
        returns, h = self.simulator(self.read(params, sample), sample, 0).run(0, 1, days, rng)
        return pd.DataFrame({"returns": returns[0], "h": h[0]})
