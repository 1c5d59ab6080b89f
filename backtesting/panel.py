"""Windows of many series, some of which list, halt and fail on the way.

Each refit takes the series that have enough returns among its own fitted days, so nothing that
comes later decides which are modelled.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from os import PathLike
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.guards import CLAIMS, trust
from ..data.measures import as_measures
from ..data.validation import MIN_OBSERVATIONS, as_table, check_choice, check_count, format_date
from ..inference.composite.pairwise_fit import PairwiseFit
from ..inference.composite.pairwise_fitting import fit_pairs
from ..inference.composite.parts import Execution
from ..inference.draws.posterior import Settings
from ..inference.fitting import as_seed, check_model, fit_sample
from ..inference.regressions import Regressions
from ..inference.result import Fit
from ..inference.saving.checkpoint import digest
from ..inference.saving.encoding import encode
from ..models.arrays import Integers
from ..models.base import Model, check_realized
from ..models.ensemble import Ensemble
from ..models.joint import JointModel
from ..models.observations import Inputs, Observations
from ..models.pairwise import Pairwise, of_columns
from ..models.quantile.model import QuantileRegression
from ..models.trading import FEWEST_MOVES, SHORTEST_HALT, Rules, Trading, warn_of_halts
from ..risk.quantile.system import QuantileSystem
from .checkpoint import Checkpoint
from .window import Window, checked_fit_options, checked_window, diagnostics

Refit: TypeAlias = Fit | PairwiseFit | QuantileSystem
_Window = TypeVar("_Window", bound="PanelWindow")

ALPHA = 0.05  # the usual tail probability of a systemic measure
_TOO_FEW = "has too few returns in the window"
# A firm is modelled once it has returns for a fifth of the window or for a year, and until it has
# had none for a year.
_YEAR = 250


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelWindow(Window):
    """A window whose `sample` holds every series as it was given.

    Attributes
    ----------
    system
        The series without which there is nothing to compute, if there is one.
    fewest
        How many returns a series needs among the fitted days.
    """

    model: Model | Pairwise
    system: str | None
    rules: Rules
    fewest: int

    def fitted(
        self, rng: np.random.Generator, cores: int | None
    ) -> tuple[Refit, dict[str, str], dict[str, Any]]:
        """The refit, why each series that it lacks is left out, and its diagnostics."""
        sample, left_out = self._treated()
        settings = self.settings(rng, cores)
        model = self.model
        if _is_quantile_system(model, self.sample):
            assert isinstance(model, QuantileRegression)
            return self._quantile_system(model, sample, settings), left_out, {"converged": True}
        fit: Fit | PairwiseFit
        if isinstance(model, Pairwise):
            fit = _pairs(model, sample, settings, self.rules)
            left_out |= {
                name: f"could not be fitted ({why.rstrip('.')})"
                for name, why in fit.failures.items()
            }
        else:
            fit = self.refit(_of_series(model, self.sample.names, sample.names), sample, settings)
        return fit, left_out, diagnostics(fit)

    def _treated(self) -> tuple[Observations, dict[str, str]]:
        """The series to model, with their halts and zeros treated, and why each other is not."""
        given = self.sample
        sample = given.under(_trading(self.model, given, self.rules))
        past = sample.traded.iloc[: sample.fitted]
        left_out = {}
        for name in sample.names:
            returns = past[name]
            if returns.count() < self.fewest or (returns.abs() > 0).sum() < FEWEST_MOVES:
                left_out[name] = _TOO_FEW
            elif not returns.tail(_YEAR).count():
                left_out[name] = ended(returns.last_valid_index())
        if self.system in left_out:
            raise InputError(f"The system {self.system!r} {left_out[self.system]}.")
        names = [name for name in sample.names if name not in left_out]
        if len(names) < min(2, len(given.names)):
            name, reason = next(iter(left_out.items()))
            raise InputError(f"Too few series can be modelled: {name!r} {reason}.")
        return of_columns(sample, names), left_out

    def _quantile_system(
        self, model: QuantileRegression, sample: Observations, settings: Settings
    ) -> QuantileSystem:
        past = sample.returns.iloc[: sample.fitted]
        state = sample.exog.iloc[: sample.fitted + 1]
        draws = max(self.draws, 2)
        regressions = Regressions(past, state, None, model.asymmetric, draws, settings, False)
        return QuantileSystem(model.alpha, sample, regressions, {})


def ended(date: object) -> str:
    """The reason for leaving out a series whose last return was on this date."""
    return f"has no return after {format_date(date)}"


def not_forecast(why: str) -> str:
    """The reason for leaving a firm out, from the error that its forecast gave."""
    return f"could not be forecast ({why.rstrip('.')})"


def idle_days(sample: Observations) -> Integers:
    """By day and series: how many days have just gone by without a return."""
    rows = np.arange(1, sample.days + 1)[:, None]
    last = np.maximum.accumulate(np.where(sample.traded.notna(), rows, 0))
    return np.pad(rows - last, ((1, 0), (0, 0)))[:-1]


def is_absent(idle: Integers) -> Any:
    """Whether so many idle days are a halt or a failure, and no holiday."""
    return idle > SHORTEST_HALT


def _is_quantile_system(model: Model | Pairwise, sample: Observations) -> bool:
    return isinstance(model, QuantileRegression) and len(sample.names) > 1


def _trading(model: Model | Pairwise, sample: Observations, rules: Rules) -> Trading:
    owner = model.model if isinstance(model, Pairwise) else model
    return Trading.of(sample.given, sample.fitted, rules, owner.own_zeros(sample.names))


def _pairs(model: Pairwise, sample: Observations, settings: Settings, rules: Rules) -> PairwiseFit:
    """Fit each firm beside the system on the fitted days, and let the fit see the later ones."""
    pair = _of_series(model.model, sample.names, sample.names)
    model = replace(model, model=cast(JointModel, pair))
    past = sample.head(sample.fitted)
    with trust(*CLAIMS):  # the whole sample has been judged, which is better evidence
        usable, firms, refused = model.checked_firms(replace(past.inputs, rules=rules))
    checked = of_columns(past, usable.names), firms, refused
    fit = fit_pairs(model, checked, settings, fit_sample, Execution(settings.cores))
    return replace(fit, sample=of_columns(sample, fit.sample.names))


def _of_series(model: Model, names: list[str], kept: list[str]) -> Model:
    """The model of the series kept, where it has a margin for each of all the series."""
    changes: dict[str, Any] = {}
    if isinstance(model, Ensemble) and kept != names:
        changes["models"] = {k: _of_series(each, names, kept) for k, each in model.members.items()}
    elif isinstance(model, JointModel):
        margins = vars(model)["margins"]
        if isinstance(margins, Mapping):
            changes["margins"] = {name: margins[name] for name in kept}
        elif isinstance(margins, tuple):
            changes["margins"] = [margins[names.index(name)] for name in kept]
    return replace(model, **changes) if changes else model


@dataclass(frozen=True, eq=False)
class Panel:
    """The checked returns of many series, and how they are cut into windows.

    `sample` holds every series that was given, with those that are too short for any window.
    """

    model: Model | Pairwise
    sample: Observations
    system: str | None
    window: int
    refit_every: int
    expanding: bool
    fit_options: dict[str, Any]
    rules: Rules

    @classmethod
    def of(
        cls,
        model: Model | Pairwise | QuantileSystem,
        inputs: Inputs,
        *,
        system: Any,
        window: int,
        refit_every: int,
        expanding: bool,
        fit_options: Mapping[str, Any] | None,
    ) -> "Panel":
        """Check the arguments that a systemic backtest and `rolling` share."""
        table = as_table(inputs.returns)
        exog = inputs.exog
        rules = inputs.rules
        if isinstance(model, QuantileSystem):
            model, table, exog = _specification_of(model, table, exog)
        if isinstance(model, Pairwise):
            if system is not None and str(system) != model.system:
                raise InputError(f"The model's system is {model.system!r}, and not {system!r}.")
            system = model.system
        else:
            check_model(model)
        if system is not None:
            system = str(system)
            check_choice("system", system, list(table))
        check_choice("expanding", expanding, (False, True))
        options = checked_fit_options(fit_options)

        usable = (table.count() >= MIN_OBSERVATIONS) & (table.nunique() > 1)
        usable |= (table.columns == system) | (not usable.any())  # so that these are refused
        realized = None if inputs.realized is None else as_measures(inputs.realized, table)
        usable_inputs = replace(inputs, returns=table.loc[:, usable], exog=exog, realized=realized)
        checked = Observations.of(usable_inputs)
        sample = replace(checked, returns=table.loc[checked.returns.index])
        check_realized(model, sample)
        if isinstance(model, Model):
            model = model.for_sample(sample)
        window = checked_window(window, sample.days)
        if _is_quantile_system(model, sample):
            assert isinstance(model, QuantileRegression)
            _check_quantile_system(model, sample)
            rules = replace(rules, reopening="single")
        elif isinstance(model, Pairwise):
            model.check_variance_exog(sample.variance_exog)
            if options.get("stages") == 1:
                raise InputError("stages=1 is not possible: Pairwise samples the system first.")
        else:
            of_usable = _of_series(model, sample.names, checked.names)
            of_usable.check(checked)
            checked = replace(checked, lags_modelled=model.models_lags)
            of_usable.sampler(checked, options.get("stages"))
        checked.warn_of_prices_and_clocks()
        warn_of_halts(_trading(model, sample, rules).halts(), stacklevel=5)
        refit_every = check_count("refit_every", refit_every, 1)
        return cls(model, sample, system, window, refit_every, bool(expanding), options, rules)

    @property
    def dates(self) -> pd.Index:
        """The dates of the returns."""
        return self.sample.returns.index

    def checkpoint(
        self, path: str | PathLike[str] | None, seed: int | None, **computed: Any
    ) -> tuple[Checkpoint | None, int]:
        """Open the checkpoint, if there is one, and settle the seed.

        `computed` says what is computed from each refit, as JSON values.
        """
        used = as_seed(seed)
        if path is None:
            return None, used
        run = {
            "model": encode(self.model),
            "returns": digest(self.sample.returns),
            **{what: digest(rows) for what, rows in self.sample.tables.items()},
            "system": self.system,
            "window": self.window,
            "refit_every": self.refit_every,
            "expanding": self.expanding,
            "fit_options": {k: encode(v) for k, v in self.fit_options.items() if k != "cores"},
            **asdict(self.rules),
            **computed,
        }
        store = Checkpoint(path, run, used, seed_given=seed is not None)
        return store, store.seed

    def window_at(self, kind: type[_Window], row: int, **fields: Any) -> _Window:
        """The window whose refit is made before this row. `fields` are those of its kind."""
        start = 0 if self.expanding else row - self.window
        return kind(
            row=row,
            start=start,
            sample=self.sample.between(start, row + self.refit_every, row - start),
            fit_options=self.fit_options,
            model=self.model,
            system=self.system,
            rules=self.rules,
            fewest=self._fewest(),
            **fields,
        )

    def _fewest(self) -> int:
        fewest = max(MIN_OBSERVATIONS, min(self.window // 5, _YEAR))
        if isinstance(self.model, QuantileRegression):
            terms = 3 + self.sample.exog.shape[1]
            return max(fewest, Regressions.fewest_returns(self.model.alpha, terms))
        return fewest


def _specification_of(
    system: QuantileSystem, table: pd.DataFrame, exog: Any
) -> tuple[Model, pd.DataFrame, pd.DataFrame | None]:
    """A quantile system as a specification, the returns that its state covers, and that state."""
    if exog is not None:
        raise InputError("A quantile system has its own state. Leave exog out.")
    if system.regressions.weights is not None:
        raise InputError(
            "A quantile system with weights has another system for each firm, which cannot be "
            "refitted here. Leave weights out, and give the returns of an index as the system."
        )
    model = QuantileRegression(system.alpha, system.regressions.asymmetric)
    state = system.state
    if not state.shape[1]:
        return model, table, None
    return model, table.loc[state.index[0] :], state


def _check_quantile_system(model: QuantileRegression, sample: Observations) -> None:
    model.check_variance_exog(sample.variance_exog)
    if model.priors or not isinstance(model.asymmetric, bool):
        raise InputError(
            "For several series, QuantileRegression stands for a quantile system. That takes no "
            "priors, and asymmetric is True or False: whether a firm's losses have their own slope."
        )
