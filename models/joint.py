"""What joint models share: a margin for each series, and a dependence between them."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, check_choice
from .arrays import Floats
from .base import Derived, Model, SamplerDefaults
from .layout import Layout
from .observations import Observations
from .parameters import Draws, Likelihood, Parameter, override

MAX_SERIES = 60
_MOST_SERIES_JOINTLY = 6  # by default; more are sampled in two stages


class _ByName(dict[str, Model]):
    """Margins by series, hashable like the rest of a specification."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclass(frozen=True, repr=False)
class JointModel(Model):
    """A model of several series, each with a model of its own for a margin.

    A subclass has the field `margins`: one specification for all series, a sequence in the order
    of the columns, or a dict by name. It declares the `dependence_parameters`. For sampling in two
    stages it also turns a margin's draws into `innovations`, and gives the
    `dependence_likelihood` of those.
    """

    joint = True
    margin_type: ClassVar[type] = Model

    def __post_init__(self) -> None:
        super().__post_init__()
        margins = self._margins
        if isinstance(margins, Mapping):
            margins = _ByName({str(name): margin for name, margin in margins.items()})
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

    @property
    def _margins(self) -> Any:
        return vars(self)["margins"]  # a field of the subclass, which chooses its position

    @property
    def latent(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of the margins."""
        return tuple({name: None for margin in self.given_margins() for name in margin.latent})

    @abstractmethod
    def dependence_parameters(self, sample: Observations) -> list[Parameter]:
        """The parameters that belong to no one margin, the `shared` ones first."""

    @abstractmethod
    def innovations(self, margin: Model, draws: Draws, column: Observations) -> Floats:
        """What the dependence sees of one series, by draw of its margin and day; NaN at a gap.

        They are averaged over draws, so choose a scale on which that is sound.
        """

    @abstractmethod
    def dependence_likelihood(self, innovations: Floats, sample: Observations) -> Likelihood:
        """The likelihood of innovations by day and series, over the dependence parameters alone."""

    def dependence_effort(self, sample: Observations) -> SamplerDefaults:
        """How hard to sample the second stage."""
        return SamplerDefaults()

    def shared(self) -> tuple[str, ...]:
        """The parameters that every margin has, and of which the joint model keeps just one."""
        return ()

    def adapted(self, margin: Model) -> Model:
        """A margin as it enters this model."""
        return margin

    def obstacle_to_one_stage(self, sample: Observations) -> str:
        """Why the joint posterior cannot be sampled; empty where it can."""
        return ""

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
        models = [self.adapted(margin) for margin in self._one_for_each(sample.names)]
        for i, margin in enumerate(models if self.priors else ()):
            names = {p.name for p in margin.parameters(sample.column(i))}
            priors = {name: prior for name, prior in self.priors.items() if name in names}
            models[i] = replace(margin, priors=priors | dict(margin.priors))
        return models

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
        for i, margin in enumerate(self.margin_models(sample)):
            margin.check(sample.column(i))

    def sampler(self, sample: Observations, stages: int | None) -> str:
        obstacle = self.obstacle_to_one_stage(sample)
        if stages == 1 and obstacle:
            raise InputError(f"stages=1 is not possible: {obstacle} Use stages=2.")
        if stages is None:
            stages = 2 if obstacle or len(sample.names) > _MOST_SERIES_JOINTLY else 1
        return "nuts" if stages == 1 else "two_stage"

    def parameters(self, sample: Observations) -> list[Parameter]:
        shared, dependence = self.shared(), self.dependence_parameters(sample)
        own = [
            replace(p, series=i)
            for i, margin in enumerate(self.margin_models(sample))
            for p in margin.layout(sample.column(i)).parameters
            if p.name not in shared
        ]
        return dependence[: len(shared)] + own + dependence[len(shared) :]

    def layout(self, sample: Observations) -> Layout:
        given = self.parameters(sample)  # in which the margins have their priors already
        pairs = zip(given, override(given, self.priors), strict=True)
        return Layout([new if old.series is None else old for old, new in pairs], sample)

    def dependence_layout(self, sample: Observations) -> Layout:
        """The dependence parameters alone. Its `pack` takes the draws of the whole model."""
        return Layout([p for p in self.layout(sample).parameters if p.series is None], sample)

    def split(
        self, draws: Draws, sample: Observations
    ) -> Iterator[tuple[Model, Draws, Observations]]:
        """Each margin, with its draws as it would have them alone, and its series."""
        layout = self.layout(sample)
        others = {
            name: values
            for name, values in draws.items()
            if name not in layout.variables and values.shape[1:2] == (len(sample.names),)
        }
        theta = layout.pack(draws)
        for i, margin in enumerate(self.margin_models(sample)):
            column = sample.column(i)
            own = margin.layout(column)
            mine = own.unpack(theta[:, layout.slots(own.variables, i)])
            rest = {name: _unpadded(values[:, i]) for name, values in others.items()}
            yield margin, {k: v for k, v in rest.items() if v is not None} | mine, column

    def join(self, margins: list[Draws], dependence: Draws, sample: Observations) -> Draws:
        """Undo `split`. What is no parameter is stacked by series, and padded with NaN."""
        layout, own = self.layout(sample), self.dependence_layout(sample)
        theta = np.empty((len(next(iter(dependence.values()))), layout.size))
        others: dict[str, dict[int, Floats]] = {}
        for i, margin in enumerate(self.margin_models(sample)):
            part = margin.layout(sample.column(i))
            theta[:, layout.slots(part.variables, i)] = part.pack(margins[i])
            for name in [name for name in margins[i] if name not in part.variables]:
                others.setdefault(name, {})[i] = margins[i][name]
        theta[:, layout.slots(own.variables)] = own.pack(dependence)
        stacked = {name: _padded(parts, len(margins)) for name, parts in others.items()}
        draws = layout.unpack(theta)
        return draws | {name: values for name, values in stacked.items() if name not in draws}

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
            labelled = isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind == "O"
            if labelled or isinstance(value, Mapping):
                labels = value.index if labelled else value
                names = max(names, [str(label) for label in labels], key=len)
        if not names:
            values = [params["correlation"]] if "correlation" in params else params.values()
            lengths = [len(value) for value in values if np.ndim(value)]
            count = len(self._margins) if isinstance(self._margins, tuple) else 0
            names = [str(i) for i in range(count or max(lengths, default=0))]
        if not 2 <= len(names) <= MAX_SERIES:
            raise InputError(
                f"params must describe from 2 to {MAX_SERIES} series. Give a correlation matrix, "
                "or a parameter of the margins with a value for each series."
            )
        return names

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

    def _completed(
        self, draws: Draws, sample: Observations
    ) -> Iterator[tuple[Model, Draws, Observations]]:
        for margin, own, column in self.split(draws, sample):
            derived = {name: values for name, (_, values) in margin.derived(own, column).items()}
            yield margin, own | derived, column

    def notes(self, draws: Draws, sample: Observations) -> list[str]:
        parts = self._completed(draws, sample)
        return [of_series(one, line) for model, own, one in parts for line in model.notes(own, one)]

    def problems(self, draws: Draws, sample: Observations) -> list[str]:
        parts = self._completed(draws, sample)
        return [of_series(one, line) for m, own, one in parts for line in m.problems(own, one)]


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
