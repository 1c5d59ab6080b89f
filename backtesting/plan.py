"""Check what a backtest is asked to do, and cut it into windows."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ..data.errors import InputError
from ..data.guards import check_same_units
from ..data.validation import MIN_OBSERVATIONS, as_table, check_alpha, check_choice, check_count
from ..inference.fitting import check_model, checked_settings
from ..inference.forecast import by_name
from ..inference.saving.checkpoint import digest
from ..inference.saving.encoding import encode
from ..inference.simulation import MAX_HORIZON, MOST_NUMBERS
from ..models.arrays import Floats
from ..models.base import Model
from ..models.copula.model import Copula
from ..models.ensemble import Ensemble
from ..models.observations import Observations
from ..models.quantile.model import QuantileRegression
from ..models.trading import FEWEST_MOVES, SHORTEST_HALT, Rules, Trading, zero_runs
from .baselines import Baseline
from .capital import VAR_ALPHA
from .tails import Tail, tail_sign
from .weights import (
    check_days,
    filled,
    is_dated,
    portfolio_returns,
    warn_of_hindsight,
    weights_table,
)
from .window import Window

_FIT_OPTIONS = ("draws", "tune", "chains", "stages", "cores", "target_accept")
_CHAINS = 2
# Posterior draws behind each forecast. A copula's portfolio is simulated under each, and a latent
# state is only known by its spread over them.
_DRAWS, _COPULA_DRAWS, _LATENT_COPULA_DRAWS = 400, 32, 128
# A longer horizon is simulated anew for every day, under fewer draws and with so many paths in all.
_HORIZON_DRAWS, _PATHS, _FEWEST_PATHS_A_DRAW = 50, 100_000, 100


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked backtest. `sample` is what the model sees, and `realised` each day's return.

    `weights` is a vector under a joint model, a table if they go by date, and otherwise None.
    `assets` has the returns that such a table weighs.
    """

    model: Model | Baseline
    sample: Observations
    realised: pd.Series
    weights: Floats | pd.DataFrame | None
    assets: pd.DataFrame | None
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

    @classmethod
    def of(
        cls,
        model: Any,
        returns: Any,
        *,
        window: Any,
        refit_every: Any,
        alpha: Any,
        weights: Any,
        expanding: Any,
        exog: Any,
        variance_exog: Any,
        draws: Any,
        fit_options: Any,
        rules: Rules,
        tail: Any,
        horizon: Any,
        paths: Any,
    ) -> "Plan":
        """Check the arguments of `backtest`."""
        if not isinstance(model, Baseline):
            check_model(model)
            model = model.for_series(as_table(returns).shape[1])
        elif exog is not None or variance_exog is not None:
            what = "variance_exog" if exog is None else "exog"
            raise InputError(f"{model} takes no regressors. Leave {what} out.")
        check_choice("expanding", expanding, (False, True))
        horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
        _check_offered(model, tail, horizon, exog is not None or variance_exog is not None)
        table, assets = as_table(returns), None
        dated = weights_table(weights, table) if is_dated(weights) else None
        sample, realised, weights = _data(
            model, table, weights if dated is None else filled(dated), exog, variance_exog
        )
        window = check_count("window", window, MIN_OBSERVATIONS)
        if window >= sample.days:
            raise InputError(
                f"window={window} leaves nothing to forecast among {sample.days} returns. Use a "
                "shorter window, or more returns."
            )
        if dated is not None:
            assets, dated = table.loc[realised.index], dated.loc[realised.index[window:]]
            check_days(dated)
            warn_of_hindsight(dated, assets.iloc[window:])
        if realised.iloc[window:].isna().all():
            raise InputError(
                "After the first window there is no day on which every series held has a return. "
                "Leave those that have ended out of the weights."
            )
        if not realised.iloc[window:].rolling(horizon).count().eq(horizon).any():
            raise InputError(
                f"After the first window there are no {horizon} days in a row with a return. Use "
                "a shorter horizon or window, or drop the dates on which the market was closed."
            )
        draws = _default_draws(model, horizon) if draws is None else check_count("draws", draws, 1)
        options = _fit_options(fit_options)
        if isinstance(model, Model):
            model.sampler(sample, options.get("stages"))
        return cls(
            model,
            sample,
            realised,
            weights,
            assets,
            window,
            check_count("refit_every", refit_every, 1),
            _alphas(alpha, model),
            bool(expanding),
            draws,
            options,
            replace(rules, reopening="single") if isinstance(model, Baseline) else rules,
            tail,
            horizon,
            _paths(paths, model, draws, horizon),
        )

    def identity(self) -> dict[str, Any]:
        """All but the seed on which the result depends."""
        variance, weights = self.sample.variance_exog, self.weights
        if isinstance(weights, pd.DataFrame):
            weights = digest(weights)
        elif weights is not None:
            weights = weights.tolist()
        return {
            "model": encode(self.model),
            "returns": digest(self.sample.returns if self.assets is None else self.assets),
            "exog": digest(self.sample.exog) if self.sample.exog.shape[1] else None,
            "weights": weights,
            "window": self.window,
            "refit_every": self.refit_every,
            "alpha": self.alphas,
            "expanding": self.expanding,
            "draws": self.draws,
            "fit_options": {k: encode(v) for k, v in self.fit_options.items() if k != "cores"},
            **asdict(self.rules),
            # Only where there are any, so that the checkpoints of earlier releases still resume.
            **({"variance_exog": digest(variance)} if variance.shape[1] else {}),
            **({"tail": self.tail} if self.tail != "lower" else {}),
            **({"horizon": self.horizon, "paths": self.paths} if self.horizon > 1 else {}),
        }

    def start(self, row: int) -> int:
        """The first row of the window that ends before this one.

        Where a series has been halted or has stood still, the window reaches further back, until
        it has returns for a fifth of its length.
        """
        if self.expanding:
            return 0
        start, fewest = row - self.window, max(MIN_OBSERVATIONS, self.window // 5)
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
        return None if isinstance(self.model, Model) and self.model.joint else self.assets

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
        if self._reweighed is not None:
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
        """For each day to forecast: its return, and the sum over the horizon at its weights.

        They are NaN where something held has a gap or a stale zero, or the sample ends too soon.
        """
        seen = self.sample.returns if self._reweighed is None else self._reweighed
        gaps = np.concatenate([each.traded.isna().iloc[each.fitted :] for each in samples])
        traded = np.where(gaps, np.nan, seen.iloc[self.window :])
        weights = self._daily_weights[self.window :]
        unseen = (np.isnan(traded) & (weights != 0)).any(axis=1)
        daily = np.where(unseen, np.nan, self.realised.iloc[self.window :])
        if self.horizon == 1:
            return daily, daily
        padded = np.pad(traded, ((0, self.horizon - 1), (0, 0)), constant_values=np.nan)
        sums = sliding_window_view(padded, self.horizon, axis=0).sum(axis=-1)
        return daily, portfolio_returns(pd.DataFrame(sums), weights).to_numpy()

    def windows(self, seed: int) -> list[Window]:
        """Each refit, with the days until the next."""
        realised, sign = self.realised.to_numpy(), tail_sign(self.tail)
        # From all the days before, so that models with different windows score a zero alike.
        sizes = np.append(np.inf, np.where(np.abs(realised) > 0, np.abs(realised), np.inf))
        zero_widths, windows = np.minimum.accumulate(sizes)[:-1] / 2, []
        rows = range(self.window, self.sample.days, self.refit_every)
        samples, assets = [self._treated(self._seen(row), row) for row in rows], self._reweighed
        # Whether a day is stale goes by what was held on it.
        held = samples if assets is None else [self._treated(self.sample, row) for row in rows]
        daily, summed = self._scored(held)
        for row, sample in zip(rows, samples, strict=True):
            start, stop = row - sample.fitted, row + self.refit_every
            days = slice(row - self.window, stop - self.window)
            windows.append(
                Window(
                    self.model,
                    row,
                    sample,
                    sign * daily[days],
                    sign * summed[days],
                    zero_widths[row:stop],
                    self.alphas,
                    self._daily_weights[row:stop]
                    * sign
                    * (self._sample_sign if assets is None else 1),
                    None if assets is None else assets.iloc[start:stop],
                    None if self.expanding else self.window,
                    self.draws,
                    self.fit_options,
                    seed,
                    self.horizon,
                    self.paths,
                )
            )
        return windows


def _check_offered(model: Model | Baseline, tail: Any, horizon: int, regressors: bool) -> None:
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


def _data(
    model: Model | Baseline, table: pd.DataFrame, weights: Any, exog: Any, variance_exog: Any
) -> tuple[Observations, pd.Series, Floats | pd.DataFrame | None]:
    """The sample to model, the returns to score, and the weights if they are still needed."""
    names, joint = list(table.columns), isinstance(model, Model) and model.joint
    if isinstance(weights, pd.DataFrame):
        held = weights.to_numpy().any(axis=0)
        realised = portfolio_returns(table, weights.to_numpy())
    elif weights is not None:
        weights = by_name(weights, names, "weights")
        if not (held := weights != 0).any():
            raise InputError("The weights are all zero: there is no portfolio.")
        realised = (table.loc[:, held] @ weights[held]).rename("portfolio")
    elif len(names) > 1:
        raise InputError(
            f"A backtest scores one series or one portfolio, and returns has {len(names)} columns. "
            f"Give weights, such as weights={{{names[0]!r}: 0.5, {names[1]!r}: 0.5}}, or just "
            f"{{{names[0]!r}: 1}}."
        )
    else:
        realised = table.iloc[:, 0]
    if weights is not None and not joint:  # whose columns are checked below
        check_same_units(table.loc[:, held])
    sample = Observations.of(table if joint else realised, exog, variance_exog)
    if isinstance(model, Model):
        model.check(sample)
        model.check_priors(sample)
    dates = sample.returns.index
    if isinstance(weights, pd.DataFrame):
        return sample, realised.loc[dates], weights.loc[dates]
    return sample, realised.loc[dates], weights if joint else None


def _alphas(alpha: Any, model: Model | Baseline) -> tuple[float, ...]:
    own = model.alpha if isinstance(model, QuantileRegression) else None
    if alpha is None:
        return (own or VAR_ALPHA,)
    several = isinstance(alpha, Iterable) and not isinstance(alpha, str)
    alphas = sorted({check_alpha(each) for each in (alpha if several else [alpha])})
    if not alphas:
        raise InputError("alpha is empty. Give one tail probability, such as 0.01, or several.")
    if own and alphas != [own]:
        raise InputError(f"{model} forecasts the {own:g} quantile alone. Leave alpha out.")
    return tuple(alphas)


def _fit_options(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"fit_options must be a dict such as {{'chains': 4}}, not {given!r}.")
    options = {"chains": _CHAINS} | {k: v for k, v in (given or {}).items() if v is not None}
    options.pop("progress", None)  # a refit never shows a bar of its own
    for name in options:
        if name in ("seed", "exog", "variance_exog"):
            raise InputError(f"Give {name} to backtest itself, not in fit_options.")
        check_choice("fit option", name, _FIT_OPTIONS)
    check_choice("stages", options.get("stages"), (None, 1, 2))
    sampling: dict[str, Any] = {name: value for name, value in options.items() if name != "stages"}
    checked_settings(0, **sampling)
    return options


def _default_draws(model: Model | Baseline, horizon: int) -> int:
    if isinstance(model, Ensemble):
        return len(model.members) * min(_default_draws(m, horizon) for m in model.members.values())
    draws = _DRAWS
    if isinstance(model, Copula):
        draws = _LATENT_COPULA_DRAWS if model.latent else _COPULA_DRAWS
    # A latent state needs its draws over any horizon.
    latent = isinstance(model, Model) and model.latent
    return draws if horizon == 1 or latent else min(draws, _HORIZON_DRAWS)


def _paths(paths: Any, model: Model | Baseline, draws: int, horizon: int) -> int:
    """The paths of one day, over all the draws."""
    if paths is None:
        return max(_PATHS, _FEWEST_PATHS_A_DRAW * draws)
    if horizon == 1 or isinstance(model, Baseline):
        raise InputError("paths is for a model over a horizon above 1. Leave it out.")
    return draws * check_count("paths", paths, _FEWEST_PATHS_A_DRAW, MOST_NUMBERS // draws)
