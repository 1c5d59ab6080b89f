"""The factor model: its options, its one PyMC model, and what a fit asks of it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from types import SimpleNamespace
from typing import Any, Literal, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import check_choice, check_count
from .. import atom
from ..arrays import Draws, Floats, Integers
from ..base import Derived, Model, Simulator
from ..definition import Likelihood
from ..garch.base import VarianceModel
from ..garch.gjr import GARCH, GJR
from ..garch.prior import Value
from ..observations import Observations
from ..parallel import one_blas_thread
from ..parameters import Data, Declare, Parameter
from ..predictive.base import JointLaw
from ..variables import is_labelled
from .common import COMMON_NAMES, CommonShock, Readings
from .design import FEWEST_FOR_COMMON_SHOCK, Design, check_unexplained, unused_name
from .filtering import Filter
from .portfolios import Portfolios, find_portfolios, most_central
from .stages import (
    FACTOR_PREFIX,
    MOTION_NAMES,
    STILL,
    Assets,
    Stage,
    asset_data,
    asset_stages,
    common_stage,
    define_motion,
    factor_data,
    gains_at,
    motion_stage,
    persistence,
    priors_of,
)

MAX_SERIES = 2000
MAX_FACTORS = 30
_MOST_NOTES = 3
_OWN_NAMES = ("loadings", *MOTION_NAMES, *COMMON_NAMES)
# By sample, and then by the factors that were asked for. A design takes a second at 500 series.
_DESIGNS: WeakKeyDictionary[Observations, dict[object, Design]] = WeakKeyDictionary()


@dataclass(frozen=True, repr=False)
class FactorModel(Model):
    """Up to 2000 series, joined by a few factors: ``r[i, t] = b[i, t] @ f[t] + e[i, t]``.

    Each factor f and each residual e follows a GARCH-family model of its own. Given the factors,
    the series are independent but for a common shock to their residual variances. So `fit`
    samples each on its own, and takes an `executor` and a `checkpoint`.

    Parameters
    ----------
    observed
        The columns that are factors, such as an index. "auto" takes the one that explains most of
        the others. Every other column is an asset.
    latent
        How many further factors there are. Each is a portfolio of the assets, chosen from the
        fitted days. "auto" takes as many as stand out from the noise, up to 15.
    moving
        Whether the loadings b follow a regression on the recent days, which forgets by `discount`
        a day, and gives the long-run `loadings` the weight `shrinkage`. The share `scaling` of a
        loading on the first observed factor also follows the asset's volatility over the factor's.
    factors, residuals
        The model of every factor, and that of every asset's residual.
    priors
        PyMC distributions by parameter name, in place of those of `describe_priors`. The names of
        the factors' parameters begin with "factor_".

    References
    ----------
    Engle, Ng and Rothschild (1990), Asset pricing with a factor-ARCH covariance structure, Journal
    of Econometrics. De Nard, Ledoit and Wolf (2021), Factor models for portfolio selection in
    large dimensions, Journal of Financial Econometrics.

    Examples
    --------
    >>> returns = pr.load_dataset("us_stocks")[["SP500", "JPM"]]
    >>> pr.FactorModel(observed=["SP500"], latent=0).build(returns).free_RVs[-9:]
    [discount, shrinkage, scaling, loadings, mu, nu, alpha, beta, omega]
    """

    observed: Sequence[str] | Literal["auto"] = ()
    latent: int | Literal["auto"] = "auto"
    moving: bool = True
    factors: VarianceModel = GJR(errors="skewt")  # noqa: RUF009 (it is frozen)
    residuals: VarianceModel = GARCH()  # noqa: RUF009

    joint = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "observed", _checked_names(self.observed))
        if not (isinstance(self.latent, str) and self.latent == "auto"):
            count = check_count('latent, unless it is "auto",', self.latent, 0, MAX_FACTORS)
            object.__setattr__(self, "latent", count)
        if not self.observed and not self.latent:
            raise InputError("There is no factor. Name a column as observed, or raise latent.")
        check_choice("moving", self.moving, (True, False))
        object.__setattr__(self, "moving", bool(self.moving))
        for option, model in (("factors", self.factors), ("residuals", self.residuals)):
            if not isinstance(model, VarianceModel):
                hint = f" Call it: {model.__name__}()." if isinstance(model, type) else ""
                raise InputError(
                    f"{option} must be a model of the GARCH family, such as GJR(), not "
                    f"{model!r}.{hint}"
                )
        if self.residuals.uses_realized:
            raise InputError(
                "A residual has no realised measure. Give that model as factors, and another as "
                "residuals."
            )

    @property
    def uses_realized(self) -> bool:
        return self.factors.uses_realized

    @property
    def factor_model(self) -> VarianceModel:
        """`factors`, which takes this model's priors where it has none of its own."""
        priors = {
            name.removeprefix(FACTOR_PREFIX): prior
            for name, prior in self.priors.items()
            if name.startswith(FACTOR_PREFIX)
        }
        return _with_priors(self.factors, priors)

    @property
    def residual_model(self) -> VarianceModel:
        """`residuals`, which takes this model's priors where it has none of its own."""
        priors = {
            name: prior
            for name, prior in self.priors.items()
            if name not in _OWN_NAMES and not name.startswith(FACTOR_PREFIX)
        }
        return _with_priors(self.residuals, priors)

    def design(self, sample: Observations) -> Design:
        """The factors of a sample, and all else that the model takes from its fitted days."""
        known = _DESIGNS.setdefault(sample, {})
        key = self.observed, self.latent
        if key not in known:
            found = self._portfolios(sample)
            latent = found.latent if self.latent == "auto" else self.latent
            # With a copy of the sample, or the entry would keep its own key alive.
            known[key] = Design(replace(sample, trading=None), found, latent)
        return known[key]

    def _portfolios(self, sample: Observations) -> Portfolios:
        fitted = sample.values[: sample.fitted]
        if (saved := vars(self).get("_saved")) and np.array_equal(saved[0], fitted, equal_nan=True):
            return cast(Portfolios, saved[1])
        latent = None if self.latent == "auto" else self.latent
        with one_blas_thread():
            return find_portfolios(fitted, self._columns(sample), latent)

    def restore(self, sample: Observations, portfolios: Portfolios) -> None:
        """Take the portfolios of a saved fit, for any sample that has the same fitted days.

        Another machine might choose others, to which the saved loadings would not belong.
        """
        vars(self)["_saved"] = sample.values[: sample.fitted], portfolios

    def _columns(self, sample: Observations) -> Integers:
        """The columns of the observed factors."""
        if self.observed == "auto":
            return np.array([most_central(sample.values[: sample.fitted])])
        for name in self.observed:
            check_choice("observed factor", name, sample.names)
        return sample.returns.columns.get_indexer(list(self.observed)).astype(np.int64)

    def filter(self, draws: Draws, sample: Observations) -> Filter:
        """The model under these draws, on this sample."""
        return Filter(self.factor_model, self.residual_model, self.design(sample), draws)

    def check(self, sample: Observations) -> None:
        super().check(sample)
        if (count := len(sample.names)) > MAX_SERIES:
            raise InputError(
                f"FactorModel takes at most {MAX_SERIES} series, and got {count}. Choose fewer, or "
                "sum them into portfolios."
            )
        observed = self._columns(sample)
        assets = count - len(observed)
        if not assets:
            raise InputError("Every column is an observed factor. Add an asset, or use DCC.")
        if self.latent != "auto":
            if 2 * self.latent > assets:
                raise InputError(
                    f"latent={self.latent} needs at least {2 * self.latent} series that are no "
                    f"observed factor, and there are {assets}. Lower it."
                )
            if len(observed) + self.latent > MAX_FACTORS:
                raise InputError(f"There may be {MAX_FACTORS} factors at most. Lower latent.")
        if len(observed) > MAX_FACTORS:
            raise InputError(f"There may be {MAX_FACTORS} factors at most. Observe fewer.")
        named = set(sample.returns.columns[observed])
        if self.uses_realized and sample.measured and named.isdisjoint(sample.measured):
            raise InputError(
                "Only an observed factor uses its realised measure, and none has one. Name such a "
                "column as observed, or choose another model for the factors."
            )
        check_unexplained(sample, observed.tolist())
        design = self.design(sample)
        design.check()
        for k in range(len(design.factor_names)):
            self.factor_model.check(design.parts.column(k))
        self.residual_model.check(design.residuals.column(0))

    def check_priors(self, sample: Observations) -> None:
        design = self.design(sample)
        column = design.residuals.column(0)
        for name in self.residuals.variables(column).dims:
            if name in _OWN_NAMES or name.startswith(FACTOR_PREFIX):
                raise InputError(
                    f"{type(self.residuals).__name__} declares {name!r}, a name that FactorModel "
                    "keeps for itself. Choose another."
                )
        super().check_priors(sample)
        # Each factor and each asset is sampled alone, so one prior must serve them all.
        self.factor_model.check_priors(design.parts.column(0))
        self.residual_model.check_priors(column)
        if "loadings" in self.priors and len(self.priors["loadings"].shape) > 1:
            raise InputError("The prior of loadings may differ by factor, but not by asset.")

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        self.factors.check_variance_exog(regressors)
        self.residuals.check_variance_exog(regressors)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        if stages == 1:
            raise InputError(
                "stages=1 is not possible: FactorModel is sampled in parts. To sample it whole, "
                "pass model.build(returns) to PyMC, and its draws to from_posterior."
            )
        return "parts"

    def labels(self, sample: Observations) -> dict[str, list[Any]]:
        design = self.design(sample)
        return super().labels(sample) | {"asset": design.asset_names, "factor": design.factor_names}

    def data(self, sample: Observations) -> Data:
        design = self.design(sample)
        data = factor_data(design) | asset_data(design, slice(None))
        data["parts"] = design.parts.values
        data["has_market"] = design.has_market
        data["assets"] = design.portfolios.assets
        data["unknown"] = design.factor_returns.sum(axis=1) * 0  # NaN where they are, and else 0
        data["of_factors"] = _stacked_data(self.factors, design.parts)
        data["residuals"] = _stacked_data(self.residuals, design.residuals)
        if design.has_common_shock:
            data["readings"] = design.rough_readings._asdict() if sample.days else {}
        return data

    def define(self, prior: Declare, data: Data) -> Likelihood:
        def of_factor(parameter: Parameter) -> Value:
            return prior.value(replace(parameter, name=FACTOR_PREFIX + parameter.name))

        count = data["rough_loadings"].shape[0]
        size = data["rough_loadings"].shape[1]
        model = self.factor_model
        renamed = replace(prior, value=of_factor, chosen=priors_of(model), batch={"factor": size})
        factors = model.define(renamed, data["of_factors"])
        common = CommonShock.define(prior) if "readings" in data else None
        motion = define_motion(prior, data["has_market"]) if self.moving else STILL
        assets = Assets.define(replace(prior, batch={"asset": count}), self.residual_model, data)

        def logp(returns: Value) -> Value:
            own = returns.T[data["assets"].astype("int64")] + data["unknown"]
            gains = gains_at(motion, data)
            terms = factors.logp(data["parts"]) + assets.logp(own, motion, gains, held=False)
            return terms + common.logp(Readings(**data["readings"])) if common else terms

        def measure_logp(_: Value) -> Value:
            return factors.measure_logp(data["parts"])

        return SimpleNamespace(logp=logp, measure_logp=measure_logp)

    def motion_name(self, sample: Observations) -> str:
        """The name of the stage that samples the motion of the loadings."""
        return unused_name("motion", sample.names)

    def first_stages(self, sample: Observations) -> dict[str, Stage]:
        """The stages that rest on no other, by name: each factor, and the motion."""
        design = self.design(sample)
        stages = {
            name: Stage(self.factor_model, design.parts.column(k), {})
            for k, name in enumerate(design.factor_names)
        }
        if self.moving:
            stages[self.motion_name(sample)] = motion_stage(design, self.priors)
        return stages

    def asset_stages(self, sample: Observations, motion: Draws) -> dict[str, Stage]:
        """The stage of each asset by name, given the draws of the motion."""
        design = self.design(sample)
        stages = asset_stages(design, self.residual_model, self.priors, motion)
        return dict(zip(design.asset_names, stages, strict=True))

    def last_stages(self, sample: Observations, draws: Draws) -> dict[str, Stage]:
        """The stage of the common shock, if there is one, given the draws of all the others."""
        design = self.design(sample)
        if not design.has_common_shock:
            return {}
        mean = {name: x.mean(axis=0, keepdims=True) for name, x in draws.items()}
        stage = common_stage(design, self.filter(mean, sample).readings(), self.priors)
        return {unused_name("common shock", sample.names): stage}

    def listed_priors(self, sample: Observations) -> pd.Series:
        variables = self.variables(sample)
        rows = {}
        for p in variables.parameters:
            labels = variables.coords[next(iter(p.dims))] if p.dims else [None]
            for k, label in enumerate(labels):
                rows[f"{p.name}[{label}]" if p.dims else p.name] = p.describe(k if p.dims else None)
        if sample.trading and sample.trading.thin_names:
            rows[atom.NAME] = "Beta(1, 1)"
        return pd.Series(rows, name="prior")

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        """Without values for the common shock there is none, and likewise for the scaling."""
        if self.moving and self.observed:
            params = {"scaling": 0.0} | dict(params)
        if self.design(sample).has_common_shock:
            params = dict.fromkeys(COMMON_NAMES, 0.0) | dict(params)
        elif any(name in params for name in COMMON_NAMES):
            raise InputError(
                f"A common shock needs {FEWEST_FOR_COMMON_SHOCK} more assets than latent factors. "
                f"Leave out {', '.join(COMMON_NAMES)}."
            )
        return super().read(params, sample)

    def check_values(self, draws: Draws, sample: Observations) -> None:
        for parameter in self.variables(sample).parameters:
            if parameter.name in _OWN_NAMES:
                parameter.check_value(draws[parameter.name])
        found = self.filter(draws, sample)
        parts = [("factor", self.factors, own, column) for own, column in found.factors]
        for i, (own, _) in enumerate(found.assets):
            parts.append(("residual of", self.residuals, own, found.design.residuals.column(i)))
        for kind, model, own, column in parts:
            try:
                model.check_values(own, column)
            except InputError as error:
                raise InputError(f"For the {kind} {column.names[0]!r}, {error}") from None

    def series_in(self, params: Mapping[str, Any]) -> list[str]:
        """The observed factors, and then the assets that `loadings` lists."""
        if "auto" in (self.observed, self.latent):
            raise InputError(
                '"auto" chooses the factors from returns, and a simulation has none. Say which '
                'they are, as FactorModel(observed=["market"], latent=0).'
            )
        loadings = params.get("loadings")
        if isinstance(loadings, pd.Series | pd.DataFrame) and is_labelled(loadings.index):
            loadings = dict.fromkeys(loadings.index)
        if not isinstance(loadings, Mapping | Sequence | np.ndarray | pd.Series | pd.DataFrame):
            raise InputError("params must have 'loadings', with an entry for each asset.")
        labels = loadings if isinstance(loadings, Mapping) else range(len(loadings))
        names = [*self.observed, *map(str, labels)]
        if len(set(names)) < len(names) or not 2 <= len(names) <= MAX_SERIES or not labels:
            raise InputError(
                f"loadings must list the assets, without the observed factors: up to {MAX_SERIES} "
                "series in all, and at least two."
            )
        return names

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[JointLaw]:
        return self.filter(draws, sample).laws(start)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        return self.filter(draws, sample).simulator(start)

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        """The density of the forecast, in which the latent factors are integrated out."""
        return self.filter(draws, sample).pointwise()

    def pointwise_measures(self, draws: Draws, sample: Observations) -> Floats:
        factors = self.filter(draws, sample).factors
        return np.sum([self.factors.pointwise_measures(own, one) for own, one in factors], axis=0)

    def pair_correlations(
        self, draws: Draws, sample: Observations, rows: Integers, columns: Integers
    ) -> Iterator[Floats]:
        for day in islice(self.filter(draws, sample).moments(0), sample.days):
            exposures = day.loadings * day.factor_scale[:, None]
            exposures /= np.sqrt(np.sum(exposures**2, axis=2) + day.residual_scale**2)[..., None]
            yield np.einsum("dpk,dpk->dp", exposures[:, rows], exposures[:, columns])

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        found = self.filter(draws, sample)
        factors = [persistence(self.factors, own, self.factors.data(x)) for own, x in found.factors]
        assets = [persistence(self.residuals, own, data) for own, data in found.assets]
        return {
            FACTOR_PREFIX + "persistence": (("factor",), np.column_stack(factors)),
            "persistence": (("asset",), np.column_stack(assets)),
        }

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        """The remarks on the data and on the factors' models, and a few of those on the assets."""
        found = self.filter(draws, sample)
        notes = found.design.notes()
        for k, (own, column) in enumerate(found.factors):
            own = own | {"persistence": draws[FACTOR_PREFIX + "persistence"][:, k]}
            notes += self.factors.notes(own, column)
        of_assets = []
        for i, (own, _) in enumerate(found.assets):
            own = own | {"persistence": draws["persistence"][:, i]}
            of_assets += self.residuals.notes(own, found.design.residuals.column(i))
        of_assets = list(dict.fromkeys(of_assets))
        if (more := len(of_assets) - _MOST_NOTES) > 0:
            of_assets[_MOST_NOTES:] = [f"There are {more} more such remarks on the residuals."]
        return list(dict.fromkeys(notes + of_assets))


def _checked_names(observed: object) -> tuple[str, ...] | str:
    """The observed factors as a tuple of names, or "auto"."""
    if isinstance(observed, str):
        return observed if observed == "auto" else (observed,)
    names = list(observed) if isinstance(observed, Sequence | pd.Index | np.ndarray) else [observed]
    if not all(isinstance(name, str | Integral) for name in names):
        raise InputError(f'observed must list names of columns, or be "auto", not {observed!r}.')
    if len(set(names)) < len(names):
        raise InputError(f"observed names a column twice: {names}.")
    return tuple(map(str, names))


def _with_priors(model: VarianceModel, priors: Mapping[str, object]) -> VarianceModel:
    return replace(model, priors={**priors, **priors_of(model)}) if priors else model


def _stacked_data(model: VarianceModel, sample: Observations) -> Data:
    """The data with which one `define` of the model serves every column of the sample."""
    each = [model.data(sample.column(i)) for i in range(len(sample.names))]
    return each[0] | {key: np.array([own[key] for own in each]) for key in model.by_series}
