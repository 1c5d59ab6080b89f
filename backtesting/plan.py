"""Check what a backtest is asked to do, and cut it into windows."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.guards import check_same_units
from ..data.measures import as_measures
from ..data.validation import MIN_OBSERVATIONS, as_table, check_alpha, check_choice, check_count
from ..inference.fitting import check_model
from ..inference.forecasting.forecast import PROFIT, by_name
from ..inference.forecasting.simulation import MAX_HORIZON, MOST_NUMBERS
from ..inference.saving.checkpoint import digest
from ..inference.saving.encoding import encode
from ..models.arrays import Floats
from ..models.base import Model, check_realized
from ..models.baselines import Baseline
from ..models.copula.model import Copula
from ..models.ensemble import Ensemble
from ..models.observations import Inputs, Observations
from ..models.quantile.model import QuantileRegression
from ..models.trading import FEWEST_MOVES, SHORTEST_HALT, Rules, Trading, zero_runs
from .capital import VAR_ALPHA
from .closures import Closures
from .holdings import Holdings
from .tails import Tail, tail_sign
from .var_window import VarWindow
from .weights import (
    check_days,
    filled,
    is_dated,
    portfolio_returns,
    warn_of_hindsight,
    weights_table,
)
from .window import checked_fit_options, checked_window

# Posterior draws behind each forecast. A copula's portfolio is simulated under each, and a latent
# state is only known by its spread over them.
_DRAWS = 400
_COPULA_DRAWS = 32
_LATENT_COPULA_DRAWS = 128
# A longer horizon is simulated anew for every day, under fewer draws and with so many paths in all.
_HORIZON_DRAWS = 50  # as a book is over any horizon
_PATHS = 100_000
_FEWEST_PATHS_A_DRAW = 100


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked backtest.

    Attributes
    ----------
    sample
        What the model sees. Returns are carried over closures, and divided by `daily_widths`.
    realised
        Each day's return, with any that are carried into it.
    weights
        A vector under a joint model, a table if they go by date, and otherwise None.
    assets
        The returns that a table of weights applies to, prepared as the sample's are.
    given
        The returns of the sample or the assets before that, by which a checkpoint knows its run.
    holdings
        A book by day. The weights then only mark the series that it needs.
    daily_widths, widths
        How many times wider than usual closures make each day's return, and that over the horizon.
    """

    model: Model | Baseline
    sample: Observations
    realised: pd.Series
    weights: Floats | pd.DataFrame | None
    assets: pd.DataFrame | None
    given: pd.DataFrame
    closures: Closures
    daily_widths: Floats
    widths: Floats
    window: int
    refit_every: int
    alphas: tuple[float, ...]
    expanding: bool
    draws: int
    fit_options: dict[str, Any]
    rules: Rules
    tail: Tail
    horizon: int
    paths: int
    holdings: Holdings | None = None

    @classmethod
    def of(
        cls,
        model: Any,
        inputs: Inputs,
        *,
        window: Any,
        refit_every: Any,
        alpha: Any,
        weights: Any,
        expanding: Any,
        draws: Any,
        fit_options: Any,
        tail: Any,
        horizon: Any,
        paths: Any,
        holdings: Holdings | None = None,
    ) -> "Plan":
        """Check the arguments of `backtest`."""
        if not isinstance(model, Baseline):
            check_model(model)
        elif inputs.regressors_given:
            raise InputError(
                f"{model} takes no regressors. Leave {inputs.regressors_given[0]} out."
            )
        elif inputs.realized is not None:
            raise InputError(f"{model} takes no realised measure. Leave realized out.")
        check_choice("expanding", expanding, (False, True))
        horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
        check_offered(model, tail, horizon, bool(inputs.regressors_given))
        table = as_table(inputs.returns)
        if holdings and not _revalues_one_series(model, table):
            weights = holdings.held(table)
        weights = weights_table(weights, table) if is_dated(weights) else _vector(weights, table)
        by_day = filled(weights) if is_dated(weights) else weights
        daily_weights = np.broadcast_to(1.0 if weights is None else by_day, table.shape)
        model, sample = _checked(model, replace(inputs, returns=table), by_day)
        dates = sample.returns.index
        rows = table.index.get_indexer(dates)
        daily_weights = daily_weights[rows]
        table = table.loc[dates]
        window = checked_window(window, sample.days)
        if is_dated(weights):
            check_days(weights.loc[dates[window:]])
            warn_of_hindsight(weights.loc[dates[window:]], table.iloc[window:])

        closures = Closures.of(table, daily_weights)
        name = table.columns[0] if weights is None else "portfolio"
        realised = pd.Series(closures.portfolio_returns(table, daily_weights), dates, name=name)
        if holdings:
            holdings = holdings[rows]
            holdings.check_begun(dates[window:])
            realised = pd.Series(holdings.profits(closures.carry(table)), dates, name=PROFIT)
        open_days = realised.iloc[window:][~closures.closed[window:]]
        if open_days.isna().all():
            raise InputError(
                "After the first window there is no day on which every series held has a return. "
                "Leave those that have ended out of the weights."
            )
        if not open_days.rolling(horizon).count().eq(horizon).any():
            raise InputError(
                f"After the first window there are no {horizon} days in a row with a return. Use "
                "a shorter horizon or window, or drop the dates on which the market was closed."
            )
        rules = inputs.rules
        if isinstance(model, Baseline):
            rules = replace(rules, reopening="single")
        halts_widen = rules.reopening != "single"
        daily_widths, widths = closures.widths(realised.to_numpy(), window, horizon, halts_widen)
        assets = closures.carry(table).div(daily_widths, axis=0)
        given = table if is_dated(weights) else sample.returns
        if closures.closed.any() or (holdings and is_dated(weights)):
            seen = assets if _is_joint(model) else (realised / daily_widths).to_frame()
            sample = replace(sample, returns=seen)
        if is_dated(weights):
            weights = by_day.loc[dates]
        elif not _is_joint(model):
            weights = None

        usual = _default_draws(model, simulated=horizon > 1 or holdings is not None)
        draws = usual if draws is None else check_count("draws", draws, 1)
        options = checked_fit_options(fit_options)
        if isinstance(model, Model):
            model.sampler(sample, options.get("stages"))
        return cls(
            model,
            sample,
            realised,
            weights,
            assets if is_dated(weights) else None,
            given,
            closures,
            daily_widths,
            widths,
            window,
            check_count("refit_every", refit_every, 1),
            checked_alphas(alpha, model, VAR_ALPHA),
            bool(expanding),
            draws,
            options,
            rules,
            tail,
            horizon,
            _paths(paths, model, draws, horizon),
            holdings,
        )

    def identity(self) -> dict[str, Any]:
        """Everything that the result depends on, except the seed."""
        weights = self.weights
        if isinstance(weights, pd.DataFrame):
            weights = digest(weights)
        elif weights is not None:
            weights = weights.tolist()
        return {
            "model": encode(self.model),
            "returns": digest(self.given),
            "exog": None,  # unless it is among the tables below
            "weights": weights,
            "window": self.window,
            "refit_every": self.refit_every,
            "alpha": self.alphas,
            "expanding": self.expanding,
            "draws": self.draws,
            "fit_options": {k: encode(v) for k, v in self.fit_options.items() if k != "cores"},
            **asdict(self.rules),
            # Only where there are any, so that the checkpoints of earlier releases still resume.
            **{what: digest(table) for what, table in self.sample.tables.items()},
            **({"tail": self.tail} if self.tail != "lower" else {}),
            **({"horizon": self.horizon, "paths": self.paths} if self.horizon > 1 else {}),
            **(self.holdings.identity() if self.holdings else {}),
        }

    def start(self, row: int) -> int:
        """The first row of the window that ends before this one.

        Where a series has been halted or has stood still, the window reaches further back, until
        it has returns for a fifth of its length.
        """
        if self.expanding:
            return 0
        start = row - self.window
        fewest = max(MIN_OBSERVATIONS, self.window // 5)
        for column in self._seen(row).values[:row].T:
            traded = ~np.isnan(column)
            for run in zero_runs(column) if self.rules.zeros == "auto" else ():
                traded[run] = len(run) < SHORTEST_HALT
            for usable, count in ((traded, fewest), (np.abs(column) > 0, FEWEST_MOVES)):
                start = min([start, *np.flatnonzero(usable)[-count:][:1].tolist()])
        return start

    @property
    def _reweighed(self) -> pd.DataFrame | None:
        """The assets, if a model of one series is to see them under each day's weights."""
        return None if _is_joint(self.model) else self.assets

    @property
    def _sample_sign(self) -> int:
        """A baseline or a quantile regression takes the upper tail from the returns negated."""
        return tail_sign(self.tail) if isinstance(self.model, Baseline | QuantileRegression) else 1

    @cached_property
    def _daily_weights(self) -> Floats:
        weights = np.ones(1) if self.weights is None else np.asarray(self.weights)
        return np.broadcast_to(weights, (self.sample.days, weights.shape[-1]))

    def _seen(self, row: int) -> Observations:
        """The whole sample, as the refit for this row sees it."""
        returns = self.sample.returns
        if self._reweighed is not None and self.holdings:
            returns = self.holdings.past(row, self._reweighed).to_frame()
        elif self._reweighed is not None:
            returns = portfolio_returns(self._reweighed, self._daily_weights[row]).to_frame()
        elif self._sample_sign > 0:
            return self.sample
        return replace(self.sample, returns=self._sample_sign * returns)

    def _treated(self, sample: Observations, row: int) -> Observations:
        """The days of one window, with their halts and zeros as its fitted days judge them."""
        own_zeros = [True]  # a baseline stays the textbook's
        if isinstance(self.model, Model):
            own_zeros = self.model.own_zeros(sample.names)
        start = 0 if isinstance(self.model, Baseline) else self.start(row)
        sample = sample.between(start, row + self.refit_every, row - start)
        return sample.under(Trading.of(sample.returns, sample.fitted, self.rules, own_zeros))

    def _scored(self, samples: list[Observations]) -> tuple[Floats, Floats]:
        """For each day: its return, and the sum over the horizon at its weights.

        They are NaN where something held has a gap or a stale zero, or the sample ends too soon.
        """
        seen = self.sample.returns if self._reweighed is None else self._reweighed
        gaps = np.concatenate([each.traded.isna().iloc[each.fitted :] for each in samples])
        gaps = np.pad(gaps, ((self.window, 0), (0, 0)))
        traded = np.where(gaps, np.nan, seen) * self.daily_widths[:, None]
        weights = self._daily_weights
        unseen = (np.isnan(traded) & (weights != 0)).any(axis=1)
        daily = np.where(unseen, np.nan, self.realised)
        if self.horizon == 1:
            return daily, daily
        sums = self.closures.sums(traded, self.horizon)
        if self.holdings:
            return daily, self.holdings.profits(pd.DataFrame(sums, columns=seen.columns))
        return daily, portfolio_returns(pd.DataFrame(sums), weights).to_numpy()

    def windows(self, seed: int) -> list[VarWindow]:
        """Each refit, with the days until the next."""
        sign = tail_sign(self.tail)
        # From all the days before, so that models with different windows score a zero alike.
        sizes = np.abs(self.realised.to_numpy())
        sizes = np.append(np.inf, np.where(sizes > 0, sizes, np.inf))
        zero_widths = np.minimum.accumulate(sizes)[:-1] / 2
        rows = range(self.window, self.sample.days, self.refit_every)
        samples = [self._treated(self._seen(row), row) for row in rows]
        assets = self._reweighed
        weights = sign * self._daily_weights
        if assets is None:
            weights = self._sample_sign * weights
        # Whether a day is stale goes by what was held on it.
        held = samples if assets is None else [self._treated(self.sample, row) for row in rows]
        daily, summed = self._scored(held)
        windows = []
        for row, sample in zip(rows, samples, strict=True):
            days = slice(row, row + self.refit_every)
            window = VarWindow(
                model=self.model,
                row=row,
                start=self.start(row),
                sample=sample,
                daily=sign * daily[days],
                realised=sign * summed[days],
                zero_widths=zero_widths[days],
                daily_widths=self.daily_widths[days],
                widths=self.widths[days],
                carried=bool(self.closures.closed[: days.stop].any()),
                alphas=self.alphas,
                weights=weights[days],
                holdings=self.holdings[days] if self.holdings else None,
                assets=None if assets is None else assets.iloc[row - sample.fitted : days.stop],
                length=None if self.expanding else self.window,
                draws=self.draws,
                fit_options=self.fit_options,
                seed=seed,
                horizon=self.horizon,
                paths=self.paths,
            )
            windows.append(window)
        return windows


def check_offered(model: object, tail: Tail, horizon: int, regressors: bool) -> None:
    """Refuse a tail or a horizon that cannot be forecast."""
    upper = tail_sign(tail) < 0
    if isinstance(model, QuantileRegression) and horizon > 1:
        raise InputError(f"{model} forecasts one day alone. Leave horizon out.")
    if isinstance(model, QuantileRegression) and upper and model.priors:
        raise InputError(
            'Under tail="upper" a quantile regression is fitted to the returns negated, which '
            "its priors do not describe. Backtest -returns, with priors for those."
        )
    if regressors and horizon > 1:
        raise InputError(
            f"horizon={horizon} would need the regressors of days that lie ahead of each forecast. "
            "Leave exog and variance_exog out, or use horizon=1."
        )


def _is_joint(model: Model | Baseline) -> bool:
    return isinstance(model, Model) and model.joint


def _revalues_one_series(model: Model | Baseline, table: pd.DataFrame) -> bool:
    """Whether the model forecasts the only series, in place of the profit of a book on it."""
    return table.shape[1] == 1 and not isinstance(model, Baseline | QuantileRegression)


def _vector(weights: Any, table: pd.DataFrame) -> Floats | None:
    """Line constant weights up with the returns. One series needs none."""
    names = list(table.columns)
    if weights is None:
        if len(names) > 1:
            raise InputError(
                f"A backtest scores one series or one portfolio, and returns has {len(names)} "
                f"columns. Give weights, such as weights={{{names[0]!r}: 0.5, {names[1]!r}: 0.5}}, "
                f"or just {{{names[0]!r}: 1}}. To test CoVaR and MES, name the system=."
            )
        return None
    vector = by_name(weights, names, "weights")
    if not vector.any():
        raise InputError("The weights are all zero: there is no portfolio.")
    return vector


def _checked(
    model: Model | Baseline, inputs: Inputs, weights: Any
) -> tuple[Model | Baseline, Observations]:
    """Check the inputs once for all the windows. Give the model in full, and what it is to see."""
    table = inputs.returns
    used = table
    columns = Observations.empty(list(table))
    joint = isinstance(model, Model) and model.for_sample(columns).joint
    if weights is not None and not joint:
        held = np.atleast_2d(weights).any(axis=0)
        used = table.loc[:, held]
        check_same_units(used)
        if is_dated(weights):
            modelled = portfolio_returns(table, weights.to_numpy())
        else:  # A checkpoint holds a digest of this product, so its rounding must not change.
            modelled = (used @ weights[held]).rename("portfolio")
        inputs = replace(inputs, returns=modelled, realized=_own_measure(inputs, used, weights))
    sample = Observations.of(inputs)
    lags_modelled = isinstance(model, Model) and model.models_lags
    judged = replace(sample, returns=used.loc[sample.returns.index], lags_modelled=lags_modelled)
    judged.warn_of_prices_and_clocks()
    if isinstance(model, Model):
        settled = model.for_sample(sample)
        settled.check(sample)
        settled.check_priors(sample)
        check_realized(model, sample)
        model = settled
    return model, sample


def _own_measure(inputs: Inputs, held: pd.DataFrame, weights: Any) -> Any:
    """The realised measure of a portfolio that is modelled as one series."""
    if inputs.realized is None:
        return None
    if not is_dated(weights):
        if held.shape[1] == 1:  # the units of a measure do not matter, and so neither does a weight
            return as_measures(inputs.realized, inputs.returns).get(held.columns[0])
        names = set(as_table(inputs.realized, "realized"))
        if "portfolio" in names or names.isdisjoint(inputs.returns):
            return inputs.realized
    raise InputError(
        "The realised measures of the holdings do not give that of the portfolio. Use a joint "
        "model, such as DCC(RealizedGARCH()), or under constant weights its own measure."
    )


def checked_alphas(alpha: Any, model: object, usual: float) -> tuple[float, ...]:
    """The tail probabilities in rising order: those given, a regression's own, or the usual."""
    own = model.alpha if isinstance(model, QuantileRegression) else None
    if alpha is None:
        return (own or usual,)
    several = isinstance(alpha, Iterable) and not isinstance(alpha, str)
    alphas = sorted({check_alpha(each) for each in (alpha if several else [alpha])})
    if not alphas:
        raise InputError("alpha is empty. Give one tail probability, such as 0.01, or several.")
    if own and alphas != [own]:
        raise InputError(f"{model} forecasts the {own:g} quantile alone. Leave alpha out.")
    return tuple(alphas)


def _default_draws(model: Model | Baseline, simulated: bool) -> int:
    if isinstance(model, Ensemble):
        members = model.members.values()
        return len(members) * min(_default_draws(member, simulated) for member in members)
    draws = _DRAWS
    if isinstance(model, Copula):
        draws = _LATENT_COPULA_DRAWS if model.hidden else _COPULA_DRAWS
    # A latent state needs its draws over any horizon.
    latent = isinstance(model, Model) and model.hidden
    return draws if not simulated or latent else min(draws, _HORIZON_DRAWS)


def _paths(paths: Any, model: Model | Baseline, draws: int, horizon: int) -> int:
    """Count the paths to simulate for one day, over all the draws."""
    if paths is None:
        return max(_PATHS, _FEWEST_PATHS_A_DRAW * draws)
    if horizon == 1 or isinstance(model, Baseline):
        raise InputError("paths is for a model over a horizon above 1. Leave it out.")
    return draws * check_count("paths", paths, _FEWEST_PATHS_A_DRAW, MOST_NUMBERS // draws)
