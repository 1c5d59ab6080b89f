"""Several models of the same returns, mixed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import MIN_OBSERVATIONS, check_choice
from . import atom
from .arrays import Draws, Floats, Integers
from .base import Model, Simulator
from .baselines import PointModel
from .catalog import model_class
from .joint import JointModel, ModelsByName
from .joint_default import joint_default
from .observations import Inputs, Observations
from .parameters import Data, Declare
from .predictive.base import JointLaw, Law
from .predictive.pooled import Pooled, PooledJoint, in_order
from .single_default import single_default
from .trading import Reopening, Rules, Zeros

_MOST_MEMBERS = 20
_MOST_SCORED_DAYS = 1000


class _WeightsByName(dict[str, float]):
    """Weights by name, hashable like the rest of a specification."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def pooled_draws(owner: Integers, members: Sequence[Draws]) -> Draws:
    """Each draw's "member", and member k's variables as "k/name", NaN in the others' draws.

    The probability of a zero also goes by its own name, since the atom is added to the whole pool.
    """
    draws: Draws = {"member": owner.astype(float)}
    for k, own in enumerate(members):
        for name, values in own.items():
            draws[f"{k}/{name}"] = np.full((len(owner), *values.shape[1:]), np.nan)
            draws[f"{k}/{name}"][owner == k] = values
    if atom.NAME in members[0]:
        draws[atom.NAME] = in_order(owner, (own[atom.NAME] for own in members))
    return draws


@dataclass(frozen=True, repr=False)
class Ensemble(Model):
    """A mixture of models, each fitted on its own. Its intervals span their disagreement.

    Parameters
    ----------
    models
        A list of specifications, or a dict by name: all of one series, or all joint. By default
        ``NGARCH(errors="dpm")`` and ``GJR(errors="skewged", shifting=True)`` for one series. For
        several the default is two DCCs with NIG errors and a `FactorModel`, and beyond 60 series it
        is that `FactorModel` alone, whose fit is no ensemble's.
    weights
        "equal"; a number for each model, as a list or a dict by name; "score", for the mixture that
        best predicts the last third of the fitted returns (1000 at most) from fits to those before,
        which fits each model twice; or "waic", for the mixture that best predicts all the fitted
        returns, after a penalty for having been fitted to them. "auto" is "waic" for the default
        models of several series, and otherwise "equal".

    References
    ----------
    Geweke and Amisano (2011), Optimal prediction pools, Journal of Econometrics.

    Examples
    --------
    >>> model = pr.Ensemble([pr.GJR(errors="skewt"), pr.SV()], weights=[3, 1])
    >>> dict(zip(model.members, model.stated_weights().tolist()))
    {'GJR-skewt': 0.75, 'SV-normal': 0.25}
    """

    models: Sequence[Model] | Mapping[str, Model] | None = None
    weights: str | Sequence[float] | Mapping[str, float] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.priors:
            raise InputError("An ensemble has no priors of its own. Give them to its models.")
        if self.models is not None:
            object.__setattr__(self, "models", _checked_models(self.models))
        if isinstance(self.weights, str):
            check_choice("weights", self.weights, ("auto", "equal", "score", "waic"))
            if self.weights == "auto" and self.models is not None:
                object.__setattr__(self, "weights", "equal")
        elif self.models is None:
            raise InputError("To give the weights as numbers, name the models too.")
        else:
            weights = _checked_weights(self.weights, list(self.members))
            # Dicts are equal in any order, so the weights of named models must keep their names.
            named = _WeightsByName(zip(self.members, weights, strict=True))
            object.__setattr__(self, "weights", named if isinstance(self.models, dict) else weights)

    def __repr__(self) -> str:
        return (
            f"Ensemble({'' if self.models is None else f'{self.models}, '}weights={self.weights!r})"
        )

    @property
    def members(self) -> dict[str, Model]:
        """The models by name. The default set is not known until the returns are."""
        if isinstance(self.models, Mapping):
            return dict(self.models)
        models = self.models or ()
        labels = [_label(model) for model in models]
        members = {}
        for k, (label, model) in enumerate(zip(labels, models, strict=True)):
            if labels.count(label) > 1:
                label = f"{label} #{labels[: k + 1].count(label)}"
            members[label] = model
        return members

    @property
    def joint(self) -> bool:  # type: ignore[override]
        """Whether its models are of several series."""
        return any(model.joint for model in self.members.values())

    @property
    def hidden(self) -> tuple[str, ...]:  # type: ignore[override]
        """Those of its models."""
        return tuple({name: None for model in self.members.values() for name in model.hidden})

    @property
    def uses_realized(self) -> bool:
        """Whether a member reads a realised measure. The default set does, where there is one."""
        return self.models is None or any(model.uses_realized for model in self.members.values())

    @property
    def models_lags(self) -> bool:
        return self.models is not None and all(m.models_lags for m in self.members.values())

    def for_sample(self, sample: Observations) -> Model:
        """The default for this sample, if the ensemble names no models."""
        return default_model(sample, cast(str, self.weights)) if self.models is None else self

    def _members_for(self, sample: Observations) -> dict[str, Model]:
        settled = self.for_sample(sample)
        return settled.members if isinstance(settled, Ensemble) else {_label(settled): settled}

    def stated_weights(self) -> Floats:
        """The weights that were given, or else equal ones, summing to 1."""
        given = [1.0] * len(self.members) if isinstance(self.weights, str) else self.weights
        weights = np.array(_checked_weights(given, list(self.members)))
        return weights / weights.sum()

    def scoring_start(self, sample: Observations) -> int:
        """The first of the fitted days whose scores give the weights."""
        return sample.fitted - min(sample.fitted // 3, _MOST_SCORED_DAYS)

    def own_zeros(self, names: list[str]) -> list[bool]:
        # The members share one sample, so all get the atom if any needs it.
        members = self._members_for(Observations.empty(names))
        each = [model.own_zeros(names) for model in members.values()]
        return [all(flags) for flags in zip(*each, strict=True)]

    def check(self, sample: Observations) -> None:
        for model in self._members_for(sample).values():
            model.check(sample)
        start = self.scoring_start(sample)
        counts = sample.returns.iloc[:start].count()
        if self.weights == "score" and counts.min() < MIN_OBSERVATIONS:
            raise InputError(
                f"weights='score' first fits the first {start} periods, in which "
                f"{counts.idxmin()!r} has {counts.min()} returns of the {MIN_OBSERVATIONS} needed. "
                "Use weights='equal', or a later start."
            )

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        for model in self.members.values():
            model.check_variance_exog(regressors)

    def check_priors(self, sample: Observations) -> None:
        for model in self._members_for(sample).values():
            model.check_priors(sample)

    def sampler(self, sample: Observations, stages: int | None) -> str:
        return ", ".join(dict.fromkeys(m.sampler(sample, stages) for m in self.members.values()))

    def describe_priors(
        self,
        returns: Any,
        *,
        exog: Any = None,
        variance_exog: Any = None,
        realized: Any = None,
        zeros: Zeros = "auto",
        reopening: Reopening = "auto",
    ) -> pd.Series:
        """List the priors of each of its models, by name."""
        inputs = Inputs(returns, exog, variance_exog, realized, Rules(zeros, reopening))
        sample = self.checked_sample(inputs)
        members = self._members_for(sample)
        return pd.concat({name: model.listed_priors(sample) for name, model in members.items()})

    def data(self, sample: Observations) -> Data:
        _refuse_one_model()

    def define(self, prior: Declare, data: Data) -> Any:
        _refuse_one_model()

    def split(self, draws: Draws) -> tuple[Integers, list[tuple[Model, Draws]]]:
        """Undo `pooled_draws`: each draw's owner, among the members that have any, and those."""
        present, owner = np.unique(draws["member"].astype(int), return_inverse=True)
        models = list(self.members.values())
        parts = []
        for place, k in enumerate(present):
            names = [name for name in draws if name.startswith(f"{k}/")]
            parts.append(
                (models[k], {n.partition("/")[2]: draws[n][owner == place] for n in names})
            )
        return owner, parts

    def _gather(self, draws: Draws, figures: Callable[[Model, Draws], Floats]) -> Floats:
        owner, parts = self.split(draws)
        return in_order(owner, (figures(*part) for part in parts))

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law | JointLaw]:
        owner, parts = self.split(draws)
        kind = PooledJoint if self.joint else Pooled
        days: Any = zip(*(model.predict(own, sample, start) for model, own in parts), strict=True)
        return (kind(laws, owner) for laws in days)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Simulator:
        owner, parts = self.split(draws)
        simulators = [model.simulator(own, sample, start) for model, own in parts]
        places = in_order(owner, (np.arange(float(count)) for count in np.bincount(owner)))

        def simulate(
            draw: int,
            paths: int,
            horizon: int,
            rng: np.random.Generator,
            uniforms: Floats | None = None,
        ) -> Floats:
            return simulators[owner[draw]](int(places[draw]), paths, horizon, rng, uniforms)

        return simulate

    def pointwise(self, draws: Draws, sample: Observations) -> Floats:
        return self._gather(draws, lambda model, own: model.pointwise(own, sample))

    def volatility(self, draws: Draws, sample: Observations) -> Floats:
        return self._gather(draws, lambda model, own: model.volatility(own, sample))

    def correlations(self, draws: Draws, sample: Observations) -> Iterator[Floats]:
        owner, parts = self.split(draws)
        days = zip(*(model.correlations(own, sample) for model, own in parts), strict=True)
        return (in_order(owner, matrices) for matrices in days)


def default_model(
    sample: Observations,
    weights: str = "auto",
    *,
    system: str | None = None,
    stationary: bool = True,
    own_tails: bool = True,
) -> Model:
    """What `Ensemble()` stands for on a sample, which need have no days.

    It is an ensemble, unless only one kind of model can take so many series. `joint_default`
    describes the options.
    """
    if len(sample.names) == 1:
        return Ensemble(single_default(sample, stationary=stationary), weights)
    members = joint_default(sample, system=system, stationary=stationary, own_tails=own_tails)
    if len(members) == 1:
        return members[0]
    return Ensemble(members, "waic" if weights == "auto" else weights)


def _refuse_one_model() -> NoReturn:
    raise InputError(
        "An ensemble has no parameters or PyMC model of its own, and cannot be a margin. Fit it, "
        "and use fit.pymc_models or fit.members. For several series, make an ensemble of joint "
        "models."
    )


def _label(model: Model) -> str:
    """A short name, as "GJR-skewt", "DCC-GJR-t" or "t-copula-GJR-skewt"."""
    words = [type(model).__name__, getattr(model, "errors", "")]
    words += [option for option in ("shifting", "composite") if getattr(model, option, False)]
    if isinstance(model, JointModel):
        first, *others = model.given_margins()
        alike = all(margin == first for margin in others)
        if family := getattr(model, "family", ""):
            words = [family, "copula", _label(first) if alike else ""]
        elif alike:
            words.insert(1, type(first).__name__)
    return "-".join(filter(None, words))


def _checked_models(models: Any) -> tuple[Model, ...] | ModelsByName:
    if not isinstance(models, Mapping | Sequence) or isinstance(models, str):
        raise InputError(f"models must be a list or a dict of specifications, not {models!r}.")
    each = list(models.values() if isinstance(models, Mapping) else models)
    if not 1 <= len(each) <= _MOST_MEMBERS:
        raise InputError(f"An ensemble takes 1 to {_MOST_MEMBERS} models, not {len(each)}.")
    for model in each:
        if isinstance(model, type):
            raise InputError(f"A member is a specification. Call it: {model.__name__}().")
        if not isinstance(model, Model) or isinstance(
            model, (Ensemble, PointModel, model_class("QuantileRegression"))
        ):
            raise InputError(
                f"An ensemble cannot have {model!r} for a member. Give single models, with a "
                "posterior, of the whole law of the returns, such as GJR() or DCC()."
            )
    if len({model.joint for model in each}) > 1:
        raise InputError("The models of an ensemble must be all of one series, or all joint.")
    if isinstance(models, Mapping):
        return ModelsByName({str(name): model for name, model in models.items()})
    return tuple(each)


def _checked_weights(weights: Any, names: list[str]) -> tuple[float, ...]:
    each = weights
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): weight for name, weight in weights.items()}
        for name in given:
            check_choice("model in weights", name, names)
        each = [given.get(name) for name in names]
    if not (
        isinstance(each, Sequence | np.ndarray)
        and len(each) == len(names)
        and all(isinstance(weight, Real) and 0 <= float(weight) < np.inf for weight in each)
        and any(each)
    ):
        raise InputError(
            f"weights must be 'equal', 'score', 'waic', or a number of at least 0 for each of "
            f"{names}, not all 0. They are {weights!r}."
        )
    return tuple(map(float, each))
