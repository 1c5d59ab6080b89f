"""The forecasts of a systemic backtest: each firm's CoVaR and MES, day by day."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.validation import check_count
from ..inference.composite.pairwise_fit import PairwiseFit
from ..inference.regressions import RegressionLaw
from ..inference.result import Fit
from ..models.arrays import Floats
from ..models.predictive.base import Condition, JointLaw, Law, mean_below
from ..models.predictive.days import daily_means, daily_quantiles, of_days
from ..models.quantile.model import QuantileRegression
from ..models.trading import Flags
from ..risk.institutions import left_out
from ..risk.quantile.system import QuantileSystem
from .panel import Panel, PanelWindow, idle_days, is_absent, not_forecast
from .refits import refit_table, report, run_windows
from .systemic_result import FIGURES, SystemicBacktest
from .window import NOT_FINITE, Outcome

# Each draw has an integral to solve for every firm and day. Two to four members share them evenly.
_DRAWS = 24
_QUANTILE_DRAWS = 400
_DAYS_AT_ONCE = 20
# The figures that are in the units of the firm's return. The others are in those of the system's.
_OF_FIRM = np.isin(FIGURES, ("var", "es", "mes", "volatility"))


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemicWindow(PanelWindow):
    """Its outcome has the "returns" to score, by day and series, and the "figures".

    Those are by day, series, alpha and `FIGURES`, and NaN for the system and any firm left out.
    """

    system: str
    alphas: tuple[float, ...]

    def forecast(self, rng: np.random.Generator, cores: int | None) -> Outcome:
        fit, reasons, refit = self.fitted(rng, cores)
        sample = fit.sample
        assert sample.trading is not None
        ahead = slice(sample.fitted, sample.days)
        # CoVaR and MES are for a day on which the prices move, so an atom's zeros are not scored.
        scored = sample.traded.mask(sample.trading.atoms).iloc[ahead]
        idle = is_absent(idle_days(sample)[ahead]) & scored.isna()
        idle[idle[self.system]] = True
        stretch = pd.DataFrame(sample.stretch[ahead], scored.index, scored.columns)

        names = self.sample.names
        figures = np.full((self.days, len(names), len(self.alphas), len(FIGURES)), np.nan)
        for part in fit.parts.values() if isinstance(fit, PairwiseFit) else [fit]:
            own = part.sample.names
            firms = [name for name in own if name != self.system]
            if not firms:
                continue
            columns = [names.index(name) for name in firms]
            try:
                figures[:, columns] = self._figures(part, ~idle[firms].to_numpy(), reasons)
            except InputError as error:
                if part is fit:
                    raise
                reasons[firms[0]] = not_forecast(str(error))
            # The return that ends a halt spans the halt, and so its law is widened.
            own_widths = stretch[firms].to_numpy()[..., None]
            widths = np.where(_OF_FIRM, own_widths, stretch[[self.system]].to_numpy()[..., None])
            figures[:, columns] *= widths[:, :, None]

        notes = [refit.get("notes", ""), *(left_out(*pair) for pair in reasons.items())]
        refit |= {"notes": " ".join(notes).strip(), "left_out": ", ".join(reasons)}
        returns = scored.reindex(columns=names).to_numpy()
        return Outcome({"returns": returns, "figures": figures}, refit)

    def _figures(
        self, fit: Fit | QuantileSystem, trading: Flags, reasons: dict[str, str]
    ) -> Floats:
        """The figures by day, firm, alpha and kind, where `trading` is true by day and firm.

        A firm whose CoVaR the law cannot give is left out, and added to the `reasons`.
        """
        sample = fit.sample
        system = sample.names.index(self.system)
        firms = np.delete(np.arange(len(sample.names)), system)
        figures = np.full((*trading.shape, len(self.alphas), len(FIGURES)), np.nan)
        laws = self._laws(fit)
        first = next(laws)
        pairs = [(firm, system) for firm in firms.tolist()]
        obstacles = first.obstacles(pairs, self.alphas[0])
        if len(obstacles) == len(pairs):
            raise InputError(obstacles[pairs[0]])
        for (firm, _), why in obstacles.items():
            reasons[sample.names[firm]] = not_forecast(why)
        trading = trading & [pair not in obstacles for pair in pairs]

        for days, law, count in _blocks(chain([first], laws)):
            wanted = trading[days].any(axis=0)
            members = firms[wanted].tolist()
            for level, alpha in enumerate(self.alphas if members else ()):
                if isinstance(law, RegressionLaw):
                    realised = sample.values[sample.fitted + days.start]
                    found = _by_regression(law, system, members, realised)
                else:
                    found = _by_joint_law(law, count, system, members, alpha)
                for name, values in found.items():
                    kept = np.broadcast_to(values, (count, len(members)))[: days.stop - days.start]
                    if name != "covar_given" and not np.isfinite(kept[trading[days, wanted]]).all():
                        raise FloatingPointError(NOT_FINITE)
                    figures[days, wanted, level, FIGURES.index(name)] = kept
        figures[~trading] = np.nan
        return figures

    def _laws(self, fit: Fit | QuantileSystem) -> Iterator[JointLaw]:
        """The law of each day to forecast, given that no price stands still."""
        rows = range(fit.sample.fitted, fit.sample.days)
        if isinstance(fit, QuantileSystem):
            return (cast(JointLaw, each.law) for _, each in fit.forecasts(rows=rows))
        return (cast(JointLaw, law).without_zeros() for _, law in fit.laws_on(rows, self.draws))


def _blocks(laws: Iterator[JointLaw]) -> Iterator[tuple[slice, JointLaw, int]]:
    """Some days, a law that stands for them, and how many days that law has.

    The last block is filled up with its last day. A day's quasi-random points go by its place and
    the block's size, and so its figures are the same wherever the returns end.
    """
    first = 0
    while block := list(islice(laws, _DAYS_AT_ONCE)):
        joined = of_days(block + block[-1:] * (_DAYS_AT_ONCE - len(block)))
        if joined is None:
            yield from ((slice(day, day + 1), law, 1) for day, law in enumerate(block, first))
        else:
            yield slice(first, first + len(block)), joined, _DAYS_AT_ONCE
        first += len(block)


def _alone(law: Law, days: int, alpha: float) -> Floats:
    """The VaR, the ES and the volatility of one series, each by day."""
    var = daily_quantiles(law, days, alpha)
    es = daily_means(mean_below(law, alpha, np.repeat(var, law.size // days)), days)
    # The median draw's, since under stochastic volatility one draw can outweigh all the others.
    deviation = np.sqrt(np.median(law.variance().reshape(days, -1), axis=1))
    return np.array([var, es, deviation])


def _by_joint_law(
    law: JointLaw, days: int, system: int, members: list[int], alpha: float
) -> dict[str, Floats]:
    """Figures by name, each by day and member, as the public measures give them."""
    var, es, deviation = np.dstack([_alone(law.marginal(i), days, alpha) for i in members])
    system_var, system_es, system_deviation = _alone(law.marginal(system), days, alpha)[..., None]
    groups = [(member,) for member in members]
    covar = law.system_quantiles(system, groups, Condition(alpha, "below", "distress"))
    return {
        "var": var,
        "system_var": system_var,
        "covar": daily_means(covar, days),
        "mes": daily_means(law.shortfalls(system, members, alpha), days),
        "es": es,
        "system_es": system_es,
        "volatility": deviation,
        "system_volatility": system_deviation,
    }


def _by_regression(
    law: RegressionLaw, system: int, members: list[int], realised: Floats
) -> dict[str, Any]:
    """One day's figures of a quantile system, which has no mean and so no MES.

    Its CoVaR is for a firm exactly at its VaR, which never happens. What can be tested is the same
    regression read at the return that the firm had, "covar_given".
    """
    alpha = law.alpha
    groups = [(member,) for member in members]
    covar = law.system_quantiles(system, groups, Condition(alpha, "at", "distress"))
    given = []
    for member in members:
        question = law.regressions.questions(system, (member,), alpha, alpha)[0]
        given.append(law.read(question, [realised[[member]]]).mean())
    return {
        "var": [law.marginal(member).predictive_quantile(alpha) for member in members],
        "system_var": law.marginal(system).predictive_quantile(alpha),
        "covar": covar.mean(axis=0),
        "covar_given": given,
    }


def systemic_backtest(
    panel: Panel,
    alphas: tuple[float, ...],
    draws: int | None,
    executor: Any,
    checkpoint: str | PathLike[str] | None,
    seed: int | None,
    progress: bool,
) -> SystemicBacktest:
    """Run the backtest that `backtest` describes for a `system`."""
    model = panel.model
    by_regression = isinstance(model, QuantileRegression)
    usual = _QUANTILE_DRAWS if by_regression else _DRAWS
    draws = usual if draws is None else check_count("draws", draws, 1)
    store, seed = panel.checkpoint(checkpoint, seed, alpha=alphas, draws=draws)
    windows = [
        panel.window_at(SystemicWindow, row, alphas=alphas, draws=draws, seed=seed)
        for row in range(panel.window, panel.sample.days, panel.refit_every)
    ]
    outcomes = run_windows(windows, executor, store, progress)
    refits = refit_table(windows, outcomes, panel.dates)
    report(refits, model)

    returns = panel.sample.returns.iloc[panel.window :].copy()
    figures = np.full((*returns.shape, len(alphas), len(FIGURES)), np.nan)
    for window, outcome in zip(windows, outcomes, strict=True):
        if not outcome.error:
            days = slice(window.row - panel.window, window.row - panel.window + window.days)
            returns.iloc[days] = outcome.arrays["returns"]
            figures[days] = outcome.arrays["figures"]
    return SystemicBacktest(
        model=model,
        alphas=alphas,
        window=panel.window,
        refit_every=panel.refit_every,
        expanding=panel.expanding,
        seed=seed,
        system=windows[0].system,
        returns=returns,
        refits=refits.fillna({"left_out": ""}),
        _figures=figures,
    )
