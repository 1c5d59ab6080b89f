"""The priors and the likelihood of a factor model, piece by piece.

`FactorModel.define` puts the pieces together for all the series at once. A fit samples each on its
own, as a `Stage`: the factors, the motion of the loadings, every asset, and the common shock.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..arrays import Draws, Floats
from ..definition import Definition, Likelihood
from ..garch.base import VarianceModel
from ..garch.likelihood import Garch
from ..garch.prior import Value
from ..observations import Observations
from ..parameters import Data, Declare, given
from ..predictive.base import thinned
from ..priors import Priors
from ..variables import Variables
from .common import COMMON_NAMES, CommonShock, Readings
from .design import ROUGH_NU, Design
from .moving import AssetReturns, Factors, gains_of, residual_returns

FACTOR_PREFIX = "factor_"  # of the names of the factors' parameters
# The motion is estimated from so many assets at most. More would cost time, and would narrow its
# posterior further than is right for residuals that are not quite independent.
_MOST_FOR_MOTION = 64


class Motion(NamedTuple):
    """The parameters by which all the loadings move. At the defaults they stand still."""

    discount: Value = 1.0
    shrinkage: Value = 1.0
    scaling: Value = 0.0


MOTION_NAMES = Motion._fields
# The motion of loadings that stand still. `gains_of` takes arrays, with a value for each row.
STILL = Motion(discount=np.ones(1), shrinkage=np.ones(1), scaling=np.zeros(1))


def priors_of(model: VarianceModel) -> Priors:
    """The priors that a user gave a model, typed as such: the class has a method of that name."""
    return cast(Priors, model.priors)


def define_motion(prior: Declare, has_market: bool) -> Motion:
    """Declare the discount and the shrinkage, and with a market the scaling of its betas."""
    bounds = {"lower": 0.95, "upper": 0.999, "admissible": (0.0, 1.0), "relative": True}
    discount = prior("discount", pm.Beta, 8, 1.5, start=0.99, **bounds)
    bounds = {"lower": 0.01, "upper": 1.0, "relative": True}
    shrinkage = prior("shrinkage", pm.Beta, 2, 1, start=0.7, **bounds)
    if not has_market:
        return Motion(discount, shrinkage)
    return Motion(discount, shrinkage, prior("scaling", pm.Beta, 1, 2, lower=0, upper=1, start=0.3))


def factor_data(design: Design) -> Data:
    """What the moving regression needs to know of the factors."""
    return {"factors": design.factors.returns, "calm": design.factors.calm, "spread": design.spread}


def asset_data(design: Design, assets: int | slice) -> Data:
    """What the priors of the loadings and the regression need to know of one asset, or of all."""
    return {
        "rough_loadings": design.rough_loadings[assets],
        "loading_sizes": design.loading_sizes[assets],
        "limits": np.asarray(design.limits[assets]),
        "swings": design.swings[assets],
        "shocks": design.shocks,
    }


def gains_at(motion: Motion, data: Data) -> Value:
    """The gains of the moving regression, from the data that `factor_data` gives."""
    factors = Factors(data["factors"], data["calm"])
    return gains_of(motion.discount, motion.shrinkage, factors, data["spread"])


def _residuals(
    loadings: Value, motion: Motion, gains: Value, returns: Value, data: Data, held: bool
) -> Value:
    """What the moving loadings leave of returns by asset and day."""
    factors = Factors(data["factors"], data["calm"])
    assets = AssetReturns(returns, data["swings"], data["limits"])
    return residual_returns(
        loadings, motion.discount, motion.scaling, gains, factors, assets, int(held)
    )[0]


@dataclass(frozen=True, eq=False)
class Assets:
    """One asset or all of them, given the factors, at the values of their parameters."""

    loadings: Value
    residuals: Garch
    data: Data

    @classmethod
    def define(cls, prior: Declare, model: VarianceModel, data: Data) -> "Assets":
        """Declare the long-run loadings, and the parameters of the residuals' model."""
        sizes = data["loading_sizes"]
        options = {"start": data["rough_loadings"], "dims": {"factor": sizes.shape[-1]}}
        loadings = prior("loadings", pm.Normal, 0, sizes, unit=sizes / 30, **options)
        own = replace(prior, chosen=priors_of(model))
        return cls(loadings, model.define(own, data["residuals"]), data)

    def logp(self, returns: Value, motion: Motion, gains: Value, held: bool) -> Value:
        """The log density of each day, from returns by asset and day."""
        data = self.data
        residuals = _residuals(self.loadings, motion, gains, returns, data, held)
        mean, variance = self.residuals.filter(residuals.T)
        smoothing = data["residuals"]["smoothing"]
        variance = variance * data["shocks"]
        terms = self.residuals.errors.logp(mean.residuals, variance, mean.seen, smoothing)
        return terms.sum(axis=0)


@dataclass(frozen=True, repr=False)
class _Piece(Definition):
    """A definition whose sample is that of the factors, and whose data its `Stage` gives."""

    def data(self, sample: Observations) -> Data:
        return {}

    def labels(self, sample: Observations) -> dict[str, list[str]]:
        return super().labels(sample) | {"factor": sample.names}


@dataclass(frozen=True, repr=False)
class OneAsset(_Piece):
    """An asset given the factors, at a motion of its loadings that is held."""

    residuals: VarianceModel

    def define(self, prior: Declare, data: Data) -> Likelihood:
        asset = Assets.define(prior, self.residuals, data)
        motion = Motion(data["discount"], scaling=data["scaling"])  # the gains hold the shrinkage
        return SimpleNamespace(
            logp=lambda returns: asset.logp(returns.T, motion, data["gains"], held=True)
        )


@dataclass(frozen=True, repr=False)
class MovingLoadings(_Piece):
    """The motion of the loadings, given rough loadings, variances and tails of the assets."""

    has_market: bool

    def define(self, prior: Declare, data: Data) -> Likelihood:
        motion = define_motion(prior, self.has_market)

        def logp(returns: Value) -> Value:
            gains = gains_at(motion, data)
            residuals = _residuals(data["loadings"], motion, gains, returns.T, data, held=False)
            residuals -= data["centre"][:, None]
            squares = pt.switch(pt.isnan(returns.T), 0, residuals) ** 2 / data["variances"]
            terms = -(ROUGH_NU + 1) / 2 * pt.log1p(squares / (ROUGH_NU - 2)).sum(axis=0)
            # The long-run loadings are integrated out, by Laplace's approximation. Held at their
            # estimates, they would take up the slow part of the motion, and hide it.
            days = returns.shape[0]
            remembered = pt.exp(pt.arange(days) * pt.log(motion.discount))
            share = motion.shrinkage + (1 - motion.shrinkage) * remembered
            return terms - data["loadings"].size / 2 * pt.log(pt.mean(share**2)) / days

        return SimpleNamespace(logp=logp)


@dataclass(frozen=True, repr=False)
class Common(_Piece):
    """The common shock, given its readings."""

    def define(self, prior: Declare, data: Data) -> Likelihood:
        process = CommonShock.define(prior)
        return SimpleNamespace(logp=lambda values: process.logp(Readings(values.T, data["noise"])))


@dataclass(frozen=True, eq=False)
class Stage:
    """One of the PyMC models that a fit samples: its definition, sample and further data."""

    definition: Definition
    sample: Observations
    data: Data

    def pymc_model(self) -> pm.Model:
        """Make the model. Its observed variable is "returns"."""
        data = self.definition.data(self.sample) | {"returns": self.sample.values} | self.data
        labels = self.definition.labels(self.sample)
        variables = Variables(self.definition.declared(data), labels)
        with pm.Model(coords=variables.coords, model=None) as model:
            values = self.definition.add_variables(data, lambda p: variables.dims[p.name])
            self.definition.add_returns("returns", pt.constant(data["returns"]), data, values)
        return model

    def derived(self, draws: Draws) -> Draws:
        """The persistence of a factor's variance or of a residual's, which is judged too."""
        if isinstance(self.definition, OneAsset):
            model = self.definition.residuals
            data = self.data["residuals"]
        elif isinstance(self.definition, VarianceModel):
            model = self.definition
            data = model.data(self.sample)
        else:
            return {}
        return {"persistence": persistence(model, draws, data)}


def persistence(model: VarianceModel, draws: Draws, data: Data) -> Floats:
    """The persistence of one series' variance, by draw."""
    garch = model.define(given(draws), data)
    return garch.recursion.long_run(garch.inputs, float(data["scale"]) ** 2)[0]


def _chosen(priors: Mapping[str, object], names: tuple[str, ...]) -> dict[str, object]:
    return {name: priors[name] for name in names if name in priors}


def motion_stage(design: Design, priors: Mapping[str, object]) -> Stage:
    """The stage that samples the motion of the loadings."""
    count = len(design.asset_names)
    # Evenly by their first loading, so that the order of the columns does not matter.
    assets = np.argsort(design.rough_loadings[:, 0])[thinned(count, _MOST_FOR_MOTION)]
    data = factor_data(design) | {
        "returns": np.ascontiguousarray(design.returns[assets].T),
        "loadings": design.rough_loadings[assets],
        "limits": design.limits[assets],
        "swings": design.swings[assets],
        "centre": design.residuals.centre[assets],
        "variances": design.rough_variances[assets] * design.shocks[:-1],
    }
    definition = MovingLoadings(design.has_market, priors=_chosen(priors, MOTION_NAMES))
    return Stage(definition, design.parts, data)


def asset_stages(
    design: Design, residuals: VarianceModel, priors: Mapping[str, object], motion: Draws
) -> list[Stage]:
    """The stage of each asset. They hold the motion at the mean of its draws, if it has any."""
    values = Motion()._asdict() | dict(motion)
    held = Motion(*(np.asarray(np.mean(values[name])) for name in MOTION_NAMES))
    shared = factor_data(design)
    shared |= {"discount": held.discount, "scaling": held.scaling, "gains": gains_at(held, shared)}
    definition = OneAsset(residuals, priors=_chosen(priors, ("loadings",)))
    stages = []
    for i, returns in enumerate(design.returns):
        own = {"returns": returns[:, None], "residuals": residuals.data(design.residuals.column(i))}
        stages.append(Stage(definition, design.parts, shared | asset_data(design, i) | own))
    return stages


def common_stage(design: Design, readings: Readings, priors: Mapping[str, object]) -> Stage:
    """The stage of the common shock, from one row of readings."""
    data = {"returns": readings.values.T, "noise": readings.noise}
    return Stage(Common(priors=_chosen(priors, COMMON_NAMES)), design.parts, data)
