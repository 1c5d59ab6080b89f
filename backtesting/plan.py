"""Check what a backtest is asked to do, and cut it into windows."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.guards import check_same_units
from ..data.validation import MIN_OBSERVATIONS, as_table, check_alpha, check_choice, check_count
from ..inference.encoding import encode
from ..inference.fitting import check_model, checked_settings
from ..inference.forecast import by_name
from ..models.arrays import Floats
from ..models.base import Model
from ..models.copula.model import Copula
from ..models.ensemble import Ensemble
from ..models.observations import Observations
from ..models.quantile.model import QuantileRegression
from ..models.trading import FEWEST_MOVES, SHORTEST_HALT, Rules, Trading, zero_runs
from .baselines import Baseline
from .capital import VAR_ALPHA
from .checkpoint import digest
from .window import Window

_FIT_OPTIONS = ("draws", "tune", "chains", "stages", "cores", "target_accept")
_CHAINS = 2
# Posterior draws behind each forecast. A copula's portfolio is simulated under each, and a latent
# state is only known by its spread over them.
_DRAWS, _COPULA_DRAWS, _LATENT_COPULA_DRAWS = 400, 32, 128


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked backtest. `sample` is what the model sees, and `realised` what is scored."""

    model: Model | Baseline
    sample: Observations
    realised: pd.Series
    weights: Floats | None
    window: int
    refit_every: int
    alphas: tuple[float, ...]
    expanding: bool
    draws: int
    fit_options: dict[str, Any]
    rules: Rules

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
    ) -> "Plan":
        """Check the arguments of `backtest`."""
        if not isinstance(model, Baseline):
            check_model(model)
            model = model.for_series(as_table(returns).shape[1])
        elif exog is not None or variance_exog is not None:
            what = "variance_exog" if exog is None else "exog"
            raise InputError(f"{model} takes no regressors. Leave {what} out.")
        check_choice("expanding", expanding, (False, True))
        sample, realised, vector = _data(model, returns, weights, exog, variance_exog)
        window = check_count("window", window, MIN_OBSERVATIONS)
        if window >= sample.days:
            raise InputError(
                f"window={window} leaves nothing to forecast among {sample.days} returns. Use a "
                "shorter window, or more returns."
            )
        if realised.iloc[window:].isna().all():
            raise InputError(
                "After the first window there is no day on which every series held has a return. "
                "Leave those that have ended out of the weights."
            )
        options = _fit_options(fit_options)
        if isinstance(model, Model):
            model.sampler(sample, options.get("stages"))
        return cls(
            model,
            sample,
            realised,
            vector,
            window,
            check_count("refit_every", refit_every, 1),
            _alphas(alpha, model),
            bool(expanding),
            _default_draws(model) if draws is None else check_count("draws", draws, 1),
            options,
            replace(rules, reopening="single") if isinstance(model, Baseline) else rules,
        )

    def identity(self) -> dict[str, Any]:
        """All but the seed on which the result depends."""
        variance = self.sample.variance_exog
        return {
            "model": encode(self.model),
            "returns": digest(self.sample.returns),
            "exog": digest(self.sample.exog) if self.sample.exog.shape[1] else None,
            "weights": None if self.weights is None else self.weights.tolist(),
            "window": self.window,
            "refit_every": self.refit_every,
            "alpha": self.alphas,
            "expanding": self.expanding,
            "draws": self.draws,
            "fit_options": {k: encode(v) for k, v in self.fit_options.items() if k != "cores"},
            **asdict(self.rules),
            # Only where there are any, so that the checkpoints of earlier releases still resume.
            **({"variance_exog": digest(variance)} if variance.shape[1] else {}),
        }

    def start(self, row: int) -> int:
        """The first row of the window that ends before this one.

        Where a series has been halted or has stood still, the window reaches further back, until
        it has returns for a fifth of its length.
        """
        if self.expanding:
            return 0
        start, fewest = row - self.window, max(MIN_OBSERVATIONS, self.window // 5)
        for column in self.sample.values[:row].T:
            traded = ~np.isnan(column)
            for run in zero_runs(column) if self.rules.zeros == "auto" else ():
                traded[run] = len(run) < SHORTEST_HALT
            for usable, count in ((traded, fewest), (np.abs(column) > 0, FEWEST_MOVES)):
                start = min([start, *np.flatnonzero(usable)[-count:][:1].tolist()])
        return start

    def windows(self, seed: int) -> list[Window]:
        """Each refit, with the days until the next."""
        realised = self.realised.to_numpy()
        # From all the days before, so that models with different windows score a zero alike.
        sizes = np.append(np.inf, np.where(np.abs(realised) > 0, np.abs(realised), np.inf))
        zero_widths, windows = np.minimum.accumulate(sizes)[:-1] / 2, []
        held = np.ones(1, bool) if self.weights is None else self.weights != 0
        own_zeros = [True]  # a baseline stays the textbook's
        if isinstance(self.model, Model):
            own_zeros = self.model.own_zeros(self.sample.names)
        for row in range(self.window, self.sample.days, self.refit_every):
            start = 0 if isinstance(self.model, Baseline) else self.start(row)
            stop = min(row + self.refit_every, self.sample.days)
            sample = self.sample.between(start, stop, row - start)
            trading = Trading.of(sample.returns, sample.fitted, self.rules, own_zeros)
            stale = trading.stale[sample.fitted :, held].any(axis=1)
            windows.append(
                Window(
                    self.model,
                    row,
                    sample.under(trading),
                    np.where(stale, np.nan, realised[row:stop]),
                    zero_widths[row:stop],
                    self.alphas,
                    self.weights,
                    None if self.expanding else self.window,
                    self.draws,
                    self.fit_options,
                    seed,
                )
            )
        return windows


def _data(
    model: Model | Baseline, returns: Any, weights: Any, exog: Any, variance_exog: Any
) -> tuple[Observations, pd.Series, Floats | None]:
    """The sample to model, the returns to score, and the weights if they are not one series."""
    table, joint = as_table(returns), isinstance(model, Model) and model.joint
    names, vector = list(table.columns), None
    if weights is not None:
        vector = by_name(weights, names, "weights")
        if not vector.any():
            raise InputError("The weights are all zero: there is no portfolio.")
        if not joint:  # whose columns are checked below
            check_same_units(table.loc[:, vector != 0])
        realised = (table.loc[:, vector != 0] @ vector[vector != 0]).rename("portfolio")
    elif len(names) > 1:
        raise InputError(
            f"A backtest scores one series or one portfolio, and returns has {len(names)} columns. "
            f"Give weights, such as weights={{{names[0]!r}: 0.5, {names[1]!r}: 0.5}}, or just "
            f"{{{names[0]!r}: 1}}."
        )
    else:
        realised = table.iloc[:, 0]
    sample = Observations.of(table if joint else realised, exog, variance_exog)
    if isinstance(model, Model):
        model.check(sample)
        model.check_priors(sample)
    return sample, realised.loc[sample.returns.index], vector if joint else None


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


def _default_draws(model: Model | Baseline) -> int:
    if isinstance(model, Ensemble):
        return len(model.members) * min(map(_default_draws, model.members.values()))
    if isinstance(model, Copula):
        return _LATENT_COPULA_DRAWS if model.latent else _COPULA_DRAWS
    return _DRAWS
