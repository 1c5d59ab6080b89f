"""What joint models share: a margin for each series, and a dependence between them."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, check_choice
from ._pymc.graphs import backend
from .arrays import Draws, Floats
from .base import Derived, Model, Simulator
from .definition import Definition
from .garch.base import VarianceModel
from .mean import lagged
from .mean.arma import as_arma
from .observations import Observations
from .parameters import Data, Declare, given
from .predictive.base import thinned
from .variables import is_labelled

MAX_SERIES = 60
_DRAWS_FOR_ROOTS = 200


class ModelsByName(dict[str, Model]):
    """Models by name, hashable like the rest of a specification."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclass(frozen=True, eq=False)
class MarginGroups:
    """The margins at the values of their parameters, one for each group of like series."""

    groups: list[Any]
    columns: list[Any]
    order: Any

    def with_returns(self, returns: Any) -> Iterator[tuple[Any, Any]]:
        """Each group with its own columns of the returns."""
        for group, columns in zip(self.groups, self.columns, strict=True):
            yield group, returns[:, columns] if self.groups[1:] else returns

    def measure_logp(self, returns: Any) -> Any:
        """The log density of each day's realised measures, independent given the returns."""
        groups = self.with_returns(returns)
        return sum(
            each.measure_logp(own) for each, own in groups if getattr(each, "measured", False)
        )

    def side_by_side(self, parts: Sequence[Any]) -> Any:
        """Join the groups' arrays by day and series, in the order of the returns."""
        return backend(*parts).concatenate(parts, axis=1)[:, self.order] if parts[1:] else parts[0]


@dataclass(frozen=True, repr=False)
class SecondStage(Definition):
    """The dependence of a joint model, given the innovations of its margins.

    It is `cheap` if it has so few parameters that an independence sampler suits it best, and
    `kinked` if its density has many small kinks, which a sampler must see past.
    """

    model: Any
    cheap: ClassVar[bool] = False
    kinked: ClassVar[bool] = False

    def data(self, sample: Observations) -> Data:
        return self.model.dependence_data(sample)

    def define(self, prior: Declare, data: Data) -> Any:
        return self.model.define_dependence(prior, data, **self.model.define_shared(prior, data))

    def observing(self, innovations: Floats) -> Data:
        """The data that follow from innovations by day and series, with what it observes."""
        return {"returns": self.model.observed(innovations)}

    def completed(self, draws: Draws, data: Data, rng: np.random.Generator) -> Draws:
        """Add any parameters of the dependence that are drawn directly, given those sampled."""
        return draws

    def pymc_model(self, sample: Observations, innovations: Floats) -> pm.Model:
        """Make its PyMC model, which observes these innovations of the sample."""
        variables = self.variables(sample)
        data = self.data(sample) | self.observing(innovations)
        with pm.Model(coords=variables.coords, model=None) as model:
            values = self.add_variables(data, lambda p: variables.dims[p.name])
            self.add_returns("innovations", pt.constant(data["returns"]), data, values)
        return model


@dataclass(frozen=True, repr=False)
class JointModel(Model):
    """A model of several series, each with a model of its own for a margin.

    A subclass has the field `margins`: one specification for all series, a sequence in the order
    of the columns, or a dict by name. It defines the dependence, and joins it to the margins in
    `joint_logp`. For sampling in two stages it also turns a margin's draws into `innovations`.
    One that has the field `lagged_means` passes its simulator through `with_lags`.
    """

    joint = True
    margin_type: ClassVar[type] = Model

    def __post_init__(self) -> None:
        super().__post_init__()
        margins = self._margins
        if isinstance(margins, Mapping):
            margins = ModelsByName({str(name): margin for name, margin in margins.items()})
        elif isinstance(margins, Sequence) and not isinstance(margins, str):
            margins = tuple(margins)
        object.__setattr__(self, "margins", margins)
        for margin in self.given_margins() or [margins]:
            if not isinstance(margin, self.margin_type) or getattr(margin, "joint", False):
                if isinstance(margin, type):
                    raise InputError(f"A margin is a specification. Call it: {margin.__name__}().")
                raise InputError(
                    f"{type(self).__name__} cannot have {margin!r} for a margin. Give a model of "
                    "one series such as GJR(), or a list or dict with one for each series. DCC and "
                    "CCC take the GARCH family, and Copula takes any."
                )
        check_choice("lagged_means", vars(self).get("lagged_means", False), (True, False))
        if self.models_lags:
            self._check_lagged_margins()

    def _check_lagged_margins(self) -> None:
        for margin in self.given_margins():
            if not isinstance(margin, VarianceModel):
                raise InputError(
                    f"lagged_means needs margins of the GARCH family, and {type(margin).__name__} "
                    "is not one. Use a margin such as GJR()."
                )
            if (mean := as_arma(margin.mean)).p or mean.q:
                raise InputError(
                    f"lagged_means gives each series its own lag, so a margin cannot have {mean} "
                    "too. Use mean='constant'."
                )
        if len(self._constants) > 1:
            raise InputError("Under lagged_means, give every margin a constant mean, or none.")

    @property
    def _constants(self) -> set[bool]:
        """Whether the margins, which are of the GARCH family, have a constant in their means."""
        margins = cast(list[VarianceModel], self.given_margins())
        return {as_arma(margin.mean).constant for margin in margins}

    @property
    def models_lags(self) -> bool:
        return bool(vars(self).get("lagged_means"))

    @property
    def _shifts_constants(self) -> bool:
        """Whether a margin's own constant differs from `mu`, as `mean.lagged` explains."""
        return self.models_lags and all(self._constants)

    def _lag_centre(self, sample: Observations) -> Floats:
        return sample.centre if self._shifts_constants else np.zeros(len(sample.names))

    def columns(self, sample: Observations) -> list[Observations]:
        """What each margin sees: its series, and under lagged means the previous returns of all."""
        columns = [sample.column(i) for i in range(len(sample.names))]
        if not self.models_lags:
            return columns
        lags = lagged.lags_of(sample, self._lag_centre(sample))
        return [lagged.Follower.given_lags(column, lags) for column in columns]

    def with_lags(
        self, simulator: Simulator, draws: Draws, sample: Observations, start: int
    ) -> Simulator:
        """Add any lagged means to the paths that the margins simulate from day `start`."""
        if not self.models_lags:
            return simulator
        centre = self._lag_centre(sample)
        first = lagged.lags_of(sample, centre)[start]
        return lagged.with_lags(simulator, draws[lagged.NAME], first, centre)

    def labels(self, sample: Observations) -> dict[str, list[Any]]:
        return super().labels(sample) | {lagged.DIM: sample.names}

    @property
    def _margins(self) -> Any:
        return vars(self)["margins"]  # a field of the subclass, which chooses its position

    @property
    def hidden(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the margins."""
        return tuple({name: None for margin in self.given_margins() for name in margin.hidden})

    @property
    def uses_realized(self) -> bool:
        return any(margin.uses_realized for margin in self.given_margins())

    @abstractmethod
    def dependence_data(self, sample: Observations) -> Data:
        """What the dependence needs to know of a sample."""

    @abstractmethod
    def define_dependence(self, prior: Declare, data: Data, **shared: Any) -> Any:
        """Declare the parameters of the dependence, and give its `Likelihood` of `observed`."""

    @abstractmethod
    def joint_logp(self, margins: MarginGroups, dependence: Any, returns: Any) -> Any:
        """The log density of each day's returns."""

    @abstractmethod
    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        """What the dependence sees of one series, by draw of its margin and day; NaN at a gap.

        They are averaged over draws, so choose a scale on which that is sound.
        """

    def observed(self, innovations: Any) -> Any:
        """Innovations by day and series, in the form that the dependence takes."""
        return innovations

    def define_shared(self, prior: Declare, data: Data) -> dict[str, Any]:
        """Declare those parameters of the dependence that every margin has too."""
        return {}

    def shared_with(self, series: Any, shared: dict[str, Any]) -> dict[str, Any]:
        """The shared parameters as the margins of these series have them."""
        return shared

    def adapted(self, margin: Model) -> Model:
        """A margin as it enters this model."""
        return margin

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        """Why the joint posterior cannot be sampled; empty where it can."""
        return ""

    def sorted(self, draws: Draws, sample: Observations) -> Draws:
        """The draws with any interchangeable parts, such as regimes, in their agreed order."""
        return draws

    def given_margins(self) -> list[Model]:
        """The specifications as they were given, perhaps one for all series."""
        margins = self._margins
        if isinstance(margins, Mapping):
            return list(margins.values())
        return list(margins) if isinstance(margins, tuple) else [margins]

    def _one_for_each(self, names: list[str]) -> list[Model]:
        margins = self._margins
        if isinstance(margins, Mapping):
            for name in margins:
                check_choice("series in margins", name, names)
            if lacking := [name for name in names if name not in margins]:
                raise InputError(f"margins has no model for {lacking}. Give one for each series.")
            return [margins[name] for name in names]
        if not isinstance(margins, tuple):
            return [margins] * len(names)
        if len(margins) != len(names):
            raise InputError(
                f"margins holds {len(margins)} models, for the {len(names)} series {names}. Give "
                "one for each, or a single model for all."
            )
        return list(margins)

    def margin_models(self, sample: Observations) -> list[Model]:
        """The margin of each series. It takes this model's priors where it has none of its own."""
        given_models = self._one_for_each(sample.names)
        adapted = {margin: self.adapted(margin) for margin in set(given_models)}
        models = [adapted[margin] for margin in given_models]
        for i, column in enumerate(self.columns(sample) if self.priors else ()):
            margin = models[i]
            names = margin.variables(column).dims
            priors = {name: prior for name, prior in self.priors.items() if name in names}
            models[i] = replace(margin, priors=priors | dict(margin.priors))
        return models

    def own_zeros(self, names: list[str]) -> list[bool]:
        return [margin.own_zeros(names)[0] for margin in self._one_for_each(names)]

    def check(self, sample: Observations) -> None:
        super().check(sample)
        if (count := len(sample.names)) > MAX_SERIES:
            raise InputError(
                f"{type(self).__name__} takes at most {MAX_SERIES} series, and got {count}. Choose "
                "fewer, or sum them into portfolios."
            )
        if sample.days < count + MIN_OBSERVATIONS - 2:
            raise InputError(
                f"{sample.days} periods are too few for the correlations of {count} series. Use "
                f"at least {count + MIN_OBSERVATIONS - 2}, or fewer series."
            )
        seen = sample.returns.notna()
        for name in seen.columns[~seen[seen.sum(axis=1) > 1].any()]:
            raise InputError(
                f"Column {name!r} shares no date with another series, so nothing tells how they "
                "move together. Check that their dates are aligned."
            )
        for margin, column in zip(self.margin_models(sample), self.columns(sample), strict=True):
            margin.check(column)
            margin.check_priors(column)

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        for margin in self.given_margins():
            margin.check_variance_exog(regressors)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        if stages == 1 and (obstacle := self.obstacle_to_one_stage(sample)):
            raise InputError(f"stages=1 is not possible: {obstacle} Use stages=2.")
        return "nuts" if stages == 1 else "two_stage"

    def _groups(self, sample: Observations) -> Iterator[tuple[str, Model, Any]]:
        """Each kind of margin, with the prefix of its PyMC variables and its series."""
        groups: dict[Any, list[int]] = {}
        for i, margin in enumerate(self.margin_models(sample)):
            groups.setdefault((margin, None if margin.by_series else i), []).append(i)
        for k, ((margin, alone), series) in enumerate(groups.items()):
            prefix = f"margin{k}::" if len(groups) > 1 else ""
            yield prefix, margin, np.array(series if alone is None else alone)

    def data(self, sample: Observations) -> Data:
        groups: dict[str, Data] = {}
        columns = self.columns(sample)
        for prefix, margin, series in self._groups(sample):
            each = [margin.data(columns[i]) for i in series.flat]
            stacked = {key: np.array([own[key] for own in each]) for key in margin.by_series}
            groups[prefix] = each[0] | stacked | {"model": margin, "series": series}
        order = np.argsort(np.hstack([group["series"] for group in groups.values()]))
        data = self.dependence_data(sample) | {"groups": groups, "order": order}
        return data | {"lag_centre": sample.centre} if self._shifts_constants else data

    def define(self, prior: Declare, data: Data) -> Any:
        shared = self.define_shared(prior, data)
        groups = []
        columns = []
        for prefix, own in data["groups"].items():
            margin = own["model"]
            series = own["series"].astype("int64")
            batch = {"series": series.shape[0]} if series.ndim else {}
            scope = {"prefix": prefix, "series": series, "batch": batch}
            scope["fixed"] = self.shared_with(series, shared)
            groups.append(margin.define(replace(prior, chosen=margin.priors, **scope), own))
            columns.append(series if series.ndim else series[None])
        margins = MarginGroups(groups, columns, data["order"].astype("int64"))
        if self._shifts_constants:
            margins = _with_own_constants(margins, data["lag_centre"])
        dependence = self.define_dependence(prior, data, **shared)
        logp = partial(self.joint_logp, margins, dependence)
        return SimpleNamespace(logp=logp, measure_logp=margins.measure_logp)

    def second_stage(self) -> SecondStage:
        """The definition of the dependence alone."""
        return SecondStage(self, priors=self.priors)

    def sampled_stage(self) -> SecondStage:
        """What the second of two stages samples, which is usually the dependence itself."""
        return self.second_stage()

    def build_dependence(self, innovations: Any) -> pm.Model:
        """Make the PyMC model of the second of two stages. Each margin's own is the first.

        `innovations` runs over dates and series: standardised residuals for `DCC` and `CCC`, and
        the normal scores of the probability transforms for `Copula`.
        """
        sample = Observations.of(innovations)
        return self.sampled_stage().pymc_model(sample, sample.values)

    def split(
        self, draws: Draws, sample: Observations
    ) -> Iterator[tuple[Model, Draws, Observations]]:
        """Each margin, with its draws as it would have them alone, and its series."""
        if self._shifts_constants:
            added = lagged.added_to_constants(draws["mu"], draws[lagged.NAME], sample.centre)
            draws = draws | {"mu": draws["mu"] + added}
        variables = self.variables(sample)
        columns = self.columns(sample)
        data = self.dependence_data(sample)
        values = variables.to_pymc(draws)
        shared = self.define_shared(given(draws), data)
        others = {
            name: x
            for name, x in draws.items()
            if name not in variables.dims and x.shape[1:2] == (len(sample.names),)
        }
        for i, margin in enumerate(self.margin_models(sample)):
            own = {name: x for name in others if (x := _unpadded(others[name][:, i])) is not None}
            for p in variables.parameters:
                for k in np.flatnonzero(np.ravel(p.series) == i):
                    own[p.name] = values[p.variable][:, k] if p.series.ndim else values[p.variable]
            yield margin, own | self.shared_with(i, shared), columns[i]

    def join(self, margins: list[Draws], dependence: Draws, sample: Observations) -> Draws:
        """Undo `split`. What is no parameter is stacked by series, and padded with NaN."""
        variables = self.variables(sample)
        values = dict(dependence)
        for p in [p for p in variables.parameters if p.series is not None]:
            each = np.stack([margins[i][p.name] for i in p.series.flat], axis=1)
            values[p.variable] = each if p.series.ndim else each[:, 0]
        draws = variables.from_pymc(values)
        for name in dict.fromkeys(name for own in margins for name in own if name not in draws):
            parts = {i: own[name] for i, own in enumerate(margins) if name in own}
            draws[name] = _padded(parts, len(margins))
        if self._shifts_constants:
            draws["mu"] = lagged.from_constants(draws["mu"], draws[lagged.NAME], sample.centre)
        return draws

    def from_pymc(self, draws: Draws, values: Draws, sample: Observations) -> Draws:
        prefixes = {i: prefix for prefix, _, series in self._groups(sample) for i in series.flat}
        margins = []
        for i, (margin, own, column) in enumerate(self.split(draws, sample)):
            names = [name for name in values if name.startswith(prefixes[i])]
            states = {name.removeprefix(prefixes[i]): values[name] for name in names}
            margins.append(margin.from_pymc(own, states, column))
        return self.join(margins, draws, sample)

    def pymc_values(self, draws: Draws, sample: Observations) -> Draws:
        values = self.variables(sample).to_pymc(draws)
        parts = list(self.split(draws, sample))
        for prefix, margin, series in self._groups(sample):
            own = parts[series.flat[0]][1]
            values |= {prefix + name: own[name] for name in margin.hidden if name in own}
        return {name: x for name, x in values.items() if name not in draws}

    def replicate(self, values: Draws, sample: Observations, rng: np.random.Generator) -> Floats:
        """Latent paths are drawn afresh, since the copula acts on each day's predictive law."""
        draw = {name: x[None] for name, x in self.variables(sample).from_pymc(values).items()}
        draw = self.from_pymc(draw, {name: x[None] for name, x in values.items()}, sample)
        return self.simulator(draw, sample, 0)(0, 1, sample.days, rng)[0]

    def check_values(self, draws: Draws, sample: Observations) -> None:
        self.second_stage().check_values(draws, sample)
        for margin, own, column in self.split(draws, sample):
            margin.check_values(own, column)
        if self.models_lags and (root := lagged.largest_root(draws[lagged.NAME]).max()) >= 1:
            raise InputError(
                f"lagged must have every eigenvalue below 1 in size, and has one of {root:.3g}."
            )

    def read(self, params: Mapping[str, Any], sample: Observations) -> Draws:
        draws = super().read(params, sample)
        margins = [
            margin.read({name: values[0] for name, values in own.items()}, column)
            for margin, own, column in self.split(draws, sample)
        ]
        return self.join(margins, draws, sample)

    def series_in(self, params: Mapping[str, Any]) -> list[str]:
        names = list(self._margins) if isinstance(self._margins, Mapping) else []
        for value in params.values():
            labelled = isinstance(value, pd.Series | pd.DataFrame) and is_labelled(value.index)
            if labelled or isinstance(value, Mapping):
                labels = value.index if labelled else value
                names = max(names, [str(label) for label in labels], key=len)
        if not names:
            matrices = [x for name, x in params.items() if name.startswith("correlation")]
            values = matrices or params.values()
            lengths = [len(value) for value in values if np.ndim(value)]
            count = len(self._margins) if isinstance(self._margins, tuple) else 0
            names = [str(i) for i in range(count or max(lengths, default=0))]
        if not 2 <= len(names) <= MAX_SERIES:
            raise InputError(
                f"params must describe from 2 to {MAX_SERIES} series. Give a correlation matrix, "
                "or a parameter of the margins with a value for each series."
            )
        return names

    def pointwise_measures(self, draws: Draws, sample: Observations) -> Floats | float:
        if not self.uses_realized:
            return 0.0
        parts = self.split(draws, sample)
        return sum(margin.pointwise_measures(own, one) for margin, own, one in parts)

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        parts = [margin.volatility(own, one) for margin, own, one in self.split(draws, sample)]
        return np.concatenate(parts, axis=2)

    def derived(self, draws: Draws, sample: Observations) -> Derived:
        """Those that all the margins have in one shape."""
        each = [margin.derived(own, one) for margin, own, one in self.split(draws, sample)]
        return {
            name: (("series", *dims), np.stack([part[name][1] for part in each], axis=1))
            for name, (dims, values) in each[0].items()
            if name not in draws
            and all(name in part and part[name][1].shape == values.shape for part in each)
        }

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        parts = self.split(draws, sample)
        return [of_series(one, line) for model, own, one in parts for line in model.notes(own, one)]

    def problems(self, draws: Draws, sample: Observations) -> list[str]:
        parts = self.split(draws, sample)
        lines = [of_series(one, line) for m, own, one in parts for line in m.problems(own, one)]
        if self.models_lags:
            effects = draws[lagged.NAME]
            if lagged.largest_root(effects[thinned(len(effects), _DRAWS_FOR_ROOTS)]).max() >= 1:
                lines.append(
                    "Some draws of the lagged means are explosive. Check that the series are "
                    "returns, and not levels."
                )
        return lines


def _with_own_constants(margins: MarginGroups, centre: Floats) -> MarginGroups:
    """The margins with the constants that `split` gives them under lagged means."""
    mu = margins.side_by_side([group.mean.mu[None] for group in margins.groups])[0]
    groups = []
    for group in margins.groups:
        effects = group.mean.coef[:, -centre.shape[0] :]
        constants = group.mean.mu + lagged.added_to_constants(mu, effects, centre)
        groups.append(replace(group, mean=group.mean._replace(mu=constants)))
    return replace(margins, groups=groups)


def of_series(column: Observations, line: str) -> str:
    """Say which series a remark is about."""
    label = f"{column.names[0]}: "
    return label + line.removeprefix(label)


def _padded(parts: dict[int, Floats], count: int) -> Floats:
    draws, *shape = np.max([values.shape for values in parts.values()], axis=0)
    stacked = np.full((draws, count, *shape), np.nan)
    for series, values in parts.items():
        stacked[:, series][tuple(map(slice, values.shape))] = values
    return stacked


def _unpadded(values: Floats) -> Floats | None:
    filled = np.argwhere(~np.isnan(values).all(axis=0, keepdims=True))
    if not len(filled):
        return None
    return np.ascontiguousarray(values[:, *map(slice, filled.max(axis=0)[1:] + 1)])
