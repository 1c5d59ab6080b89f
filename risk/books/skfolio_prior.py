"""The hand-off to skfolio, whose optimisers then choose a portfolio under a predictive law."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.errors import InputError
from ...data.guards import doubt
from ...data.validation import as_table, check_count
from ...inference.fitting import fit
from ...inference.forecasting.revaluation import Spread
from ...models.base import Model

# skfolio is optional, and every public name must load without it.
if TYPE_CHECKING or not find_spec("skfolio"):
    BasePrior = object
else:
    from skfolio.prior import BasePrior

_FEWEST_SCENARIOS = 100


class SkfolioPrior(BasePrior):
    """A prior estimator for skfolio: it fits a model, and hands over the forecast.

    skfolio's returns are simple ones, in decimals. The model is fitted to their logs, and its
    scenarios are turned back. Wild gains are capped as in `Forecast.revalue`.

    Parameters
    ----------
    model
        A specification for several series, such as `DCC()`.
    horizon
        The periods for which the portfolio will be held.
    scenarios
        How many to hand over, for measures such as the CVaR. They are in no order of time, so
        drawdowns mean nothing on them.
    seed
        For the fit and the scenarios.
    fit_options
        Further arguments of `fit`.

    Attributes
    ----------
    return_distribution_
        What skfolio reads: the predictive mean, the covariance and the scenarios.
    fit_, forecast_
        The fit and the forecast behind it, of log returns in decimals.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> returns = np.expm1(pr.load_dataset("us_stocks").loc["2019", ["JNJ", "JPM", "XOM"]])
    >>> optimiser = MeanRisk(prior_estimator=pr.SkfolioPrior(pr.FilteredHistoricalSimulation()))
    >>> optimiser.fit(returns).weights_.round(1).tolist()
    [0.3, 0.5, 0.2]
    """

    def __init__(
        self,
        model: Model,
        horizon: int = 1,
        scenarios: int = 10_000,
        seed: int = 0,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if BasePrior is object:
            raise ImportError("SkfolioPrior needs skfolio: pip install skfolio.")
        self.model = model
        self.horizon = horizon
        self.scenarios = scenarios
        self.seed = seed
        self.fit_options = fit_options

    def fit(self, X: pd.DataFrame | ArrayLike, y: object = None) -> Self:
        """Fit the model to simple returns by date and asset. `y` is ignored."""
        from skfolio.prior import ReturnDistribution

        count = check_count("scenarios", self.scenarios, _FEWEST_SCENARIOS)
        table = as_table(X)
        cure = "skfolio takes simple returns in decimals, as 0.01 for 1%."
        if (table <= -1).any(axis=None):
            raise InputError(f"{table.min().idxmin()!r} has a return of -100% or less. {cure}")
        if table.std().median() > 0.3:
            doubt("units", f"The returns look like percent. {cure}", refuse=True)
        options = {"seed": self.seed, "progress": False, **(self.fit_options or {})}
        self.fit_ = fit(self.model, table.apply(np.log1p), **options)
        self.forecast_ = self.fit_.forecast(self.horizon)
        self.forecast_.joint_law("SkfolioPrior")
        if lost := [
            name
            for name in table
            if name not in self.forecast_.names or name in self.forecast_.absent
        ]:
            raise InputError(f"{lost[0]!r} is not trading at the end of the returns. Leave it out.")

        logs = self.forecast_.sample(count, self.seed).to_numpy()
        # The noise in the scenarios' mean would rival the mean itself, and optimisers follow it.
        logs = logs + self.forecast_.mean().to_numpy() - logs.mean(axis=0)
        simple = np.expm1(np.minimum(logs, Spread.of(self.forecast_.law).usual_cap(1.0)))
        widening = simple.std(axis=0) / logs.std(axis=0)
        covariance = self.forecast_.covariance().to_numpy() * np.outer(widening, widening)
        self.return_distribution_ = ReturnDistribution(simple.mean(axis=0), covariance, simple)
        self.n_features_in_ = table.shape[1]
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = X.columns.to_numpy(object)
        return self
