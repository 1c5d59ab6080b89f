"""What a factor model knows of a sample before any parameter is estimated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter

from ...data.errors import InputError
from ...data.validation import MIN_OBSERVATIONS, check_choice, format_date
from ..arrays import Floats
from ..observations import Observations
from .common import Readings, Tally, rough_shocks
from .moving import WILD, AssetReturns, Factors, calm_of, gains_of, residual_returns
from .portfolios import Portfolios, calmed, slopes
from .scaling import VolatilityPaths

# With fewer residuals than this, beyond those that the latent factors use up, a shock to all of
# them cannot be told from their own heavy tails.
FEWEST_FOR_COMMON_SHOCK = 8
# The weights of a GARCH that stands in for the residuals' own, until those are estimated.
_ROUGH_ALPHA = 0.04
_ROUGH_BETA = 0.94
ROUGH_NU = 5.0
_HEDGE_DISCOUNT = 0.98
_HEDGE_SHRINKAGE = 0.05
_LEAST_OWN_LOADING = 0.5  # a portfolio of assets with short histories may show less
_EXACT = 1e-6  # of a series' standard deviation: with less left, it is a sum of the factors


@dataclass(frozen=True, eq=False)
class Design:
    """The factors of a sample, and rough estimates from which priors, scales and starts are set.

    All of it rests on the fitted days alone, so that a later return changes nothing before it.

    Attributes
    ----------
    sample
        The returns as the model sees them.
    latent
        The number of latent factors. On a sample of no days they have no portfolios.
    """

    sample: Observations
    portfolios: Portfolios
    latent: int

    @cached_property
    def asset_names(self) -> list[str]:
        """The series that are no observed factor."""
        return list(self.sample.returns.columns[self.portfolios.assets])

    @cached_property
    def factor_names(self) -> list[str]:
        """The observed factors, and then "factor 1", "factor 2" and so on."""
        names = list(self.sample.returns.columns[self.portfolios.observed])
        return names + [
            unused_name(f"factor {k + 1}", self.sample.names) for k in range(self.latent)
        ]

    def chosen(self, series: str | None, factor: str | None) -> tuple[list[str], list[str]]:
        """The asset and the factor that a user names, or all where none is named."""
        assets = self.asset_names if series is None else [str(series)]
        factors = self.factor_names if factor is None else [str(factor)]
        check_choice("asset", assets[0], self.asset_names)
        check_choice("factor", factors[0], self.factor_names)
        return assets, factors

    @property
    def has_common_shock(self) -> bool:
        """Whether there are enough assets to estimate a common shock."""
        return len(self.asset_names) - self.latent >= FEWEST_FOR_COMMON_SHOCK

    @property
    def has_market(self) -> bool:
        """Whether the first factor is an observed one, on which the betas may scale."""
        return len(self.portfolios.observed) > 0

    @cached_property
    def factor_returns(self) -> Floats:
        """The factors' returns by day and factor; NaN where one is not known."""
        if not self.sample.days:
            return np.empty((0, len(self.factor_names)))
        returns = self.portfolios.returns(self.sample.values)
        observed, latent = np.hsplit(returns, [len(self.portfolios.observed)])
        if not (observed.size and latent.size):
            return returns
        return np.hstack([observed, _hedged(latent, observed, self.sample.fitted)])

    @cached_property
    def _known(self) -> NDArray[np.bool_]:
        """Whether all the factors are known, by day."""
        return ~np.isnan(self.factor_returns).any(axis=1)

    @cached_property
    def mixing(self) -> Floats:
        """The lower triangular matrix that makes the factors of independent parts.

        An observed factor's part is what the observed factors before it do not explain.
        """
        matrix = np.eye(len(self.factor_names))
        count = len(self.portfolios.observed)
        if count > 1 and self.sample.fitted:
            calm = calmed(self.factor_returns[: self.sample.fitted, :count])
            root = np.linalg.cholesky(np.cov(calm[~np.isnan(calm).any(axis=1)].T))
            matrix[:count, :count] = root / np.diag(root)
        return matrix

    @cached_property
    def parts(self) -> Observations:
        """The independent part of each factor, which the model of the factors describes."""
        values = self.factor_returns.copy()
        for k in range(1, len(self.portfolios.observed)):
            values[:, k] -= values[:, :k] @ self.mixing[k, :k]
        return self._with_returns(values, self.factor_names)

    def _with_returns(self, values: Floats, names: list[str]) -> Observations:
        returns = pd.DataFrame(values, self.sample.returns.index, names)
        return replace(self.sample, returns=returns, trading=None)

    @cached_property
    def spread(self) -> Floats:
        """The mean of the factors' outer products."""
        fitted = self.factor_returns[: self.sample.fitted][self._known[: self.sample.fitted]]
        return fitted.T @ fitted / len(fitted) if len(fitted) else np.eye(len(self.factor_names))

    @cached_property
    def factors(self) -> Factors:
        """The factors as the moving regression sees them."""
        returns = np.where(self._known[:, None], self.factor_returns, 0)
        return Factors(np.ascontiguousarray(returns.T), calm_of(self.factor_returns, self.spread))

    @cached_property
    def returns(self) -> Floats:
        """The assets' returns by asset and day, as gaps on days when the factors are not known."""
        values = np.where(self._known[:, None], self.sample.values, np.nan)
        return np.ascontiguousarray(values[:, self.portfolios.assets].T)

    @cached_property
    def rough_loadings(self) -> Floats:
        """The loadings by asset and factor, from least squares that play down wild days."""
        fitted = self.sample.fitted
        if not fitted:
            return np.zeros((len(self.asset_names), len(self.factor_names)))
        returns = self.returns[:, :fitted].T
        returns = returns - np.nanmean(returns, axis=0)
        factors = self.factor_returns[:fitted]
        factors = factors - np.nanmean(factors, axis=0)
        found = slopes(returns, factors, self.factors.calm[:fitted, None] ** 2)
        residuals = returns - factors @ found.T
        variances = _rough_variances(residuals, np.nanmean(residuals**2, axis=0))
        return slopes(returns, factors, 1 / ((ROUGH_NU - 2) * variances + residuals**2))

    @cached_property
    def residuals(self) -> Observations:
        """What the rough loadings leave of each asset. It sets the scale of their models."""
        values = (self.returns - self.rough_loadings @ self.factors.returns).T
        return replace(self._with_returns(values, self.asset_names), realized=pd.DataFrame())

    @cached_property
    def rough_variances(self) -> Floats:
        """The variance of the rough residuals, by asset and day."""
        centred = self.residuals.values - self.residuals.centre
        return np.ascontiguousarray(_rough_variances(centred, self.residuals.scale**2).T)

    @cached_property
    def limits(self) -> Floats:
        """By asset, the size at which a surprise is cut before it moves the loadings."""
        return WILD * self.residuals.scale

    @cached_property
    def volatilities(self) -> VolatilityPaths:
        """The volatility of the first factor and of each asset, at set weights."""
        returns = np.vstack([self.factor_returns[:, 0], self.returns])
        return VolatilityPaths(returns, self.sample.fitted)

    @cached_property
    def swings(self) -> Floats:
        """The betas' swings by asset and day, to the day after the sample; 0 without a market."""
        if self.has_market and self.sample.fitted:
            return self.volatilities.swings
        return np.zeros((len(self.asset_names), self.sample.days + 1))

    def regressed(self, assets: int | slice) -> AssetReturns:
        """What the moving regression takes of one asset, or of several."""
        return AssetReturns(self.returns[assets], self.swings[assets], self.limits[assets])

    @cached_property
    def signal(self) -> Floats:
        """By factor, the multiplier of its standard deviation in the law of the returns.

        A latent factor's portfolio holds some of the assets' own news, which the law counts among
        the residuals. Loadings that were fitted under heavy tails ignore part of that news
        already: the portfolio's own loading on its factor is then below 1, and is divided out.
        """
        signal = self.portfolios.signal
        if self.portfolios.latent:
            latent = slice(len(self.portfolios.observed), None)
            own = np.sum(self.portfolios.weights * self.rough_loadings[:, latent], axis=0)
            signal[latent] /= np.maximum(own, _LEAST_OWN_LOADING)
        return signal

    @cached_property
    def loading_sizes(self) -> Floats:
        """The standard deviation of each loading's prior, by asset and factor.

        It lets an observed factor explain all of an asset. For a latent factor it is a few times
        the typical loading, or a series of few days would seem to load on every one.
        """
        sizes = np.outer(self.sample.scale[self.portfolios.assets], np.diag(self.spread) ** -0.5)
        if self.sample.fitted:
            typical = np.sqrt(np.mean((self.rough_loadings / sizes) ** 2, axis=0))
            latent = slice(len(self.portfolios.observed), None)
            sizes[:, latent] *= 3 * typical[latent]
        return sizes

    @cached_property
    def rough_readings(self) -> Readings:
        """The readings of the common shock, from the rough residuals and variances."""
        tally = Tally(1, self.sample.days, self.sample.fitted)
        centred = (self.residuals.values - self.residuals.centre).T
        for residuals, variances in zip(centred, self.rough_variances, strict=True):
            seen = ~np.isnan(residuals[None])
            tally.add(np.nan_to_num(residuals), variances, seen.astype(float))
        return tally.readings()

    @cached_property
    def shocks(self) -> Floats:
        """Each day's common shock, to the day after the sample. The assets are fitted given these.

        Their own error laws would otherwise take up its tails, which a forecast adds once more.
        """
        if not (self.has_common_shock and self.sample.fitted):
            return np.ones(self.sample.days + 1)
        return np.append(rough_shocks(self.rough_readings, self.sample.fitted), 1.0)

    def check(self) -> None:
        """Refuse assets of which the factors leave nothing to model."""
        least = max(MIN_OBSERVATIONS, 2 * len(self.factor_names))
        counts = np.isfinite(self.returns[:, : self.sample.fitted]).sum(axis=1)
        if short := [name for name, n in zip(self.asset_names, counts, strict=True) if n < least]:
            raise InputError(
                f"An asset needs {least} returns on days when the factors are known, and {short} "
                "have fewer. Check that the dates are aligned, or leave them out."
            )

    def notes(self) -> list[str]:
        """A remark on any days whose returns are lost for want of a factor."""
        traded = np.isfinite(self.sample.values[:, self.portfolios.assets]).any(axis=1)
        lost = self.sample.returns.index[traded & ~self._known]
        if lost.empty:
            return []
        return [
            f"On {len(lost)} days, the first {format_date(lost[0])}, a factor has no return. The "
            "assets' returns of those days count as gaps."
        ]


def unused_name(name: str, taken: list[str]) -> str:
    """The name, with as many underscores after it as tell it from those of the series."""
    while name in taken:
        name += "_"
    return name


def check_unexplained(sample: Observations, observed: list[int]) -> None:
    """Refuse a series that is a weighted sum of the observed factors, or of those before it."""
    values = sample.values[: sample.fitted]
    for i, name in enumerate(sample.names):
        others = observed[: observed.index(i)] if i in observed else observed
        rows = values[:, [i, *others]]
        rows = rows[~np.isnan(rows).any(axis=1)] / sample.scale[[i, *others]]
        if len(rows) < MIN_OBSERVATIONS:
            raise InputError(
                f"Column {name!r} shares {len(rows)} dates with the observed factors, where at "
                f"least {MIN_OBSERVATIONS} are needed. Check that the dates are aligned, or leave "
                "it out."
            )
        rows -= rows.mean(axis=0)
        left = rows[:, 0] - rows[:, 1:] @ np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
        if left.std() < _EXACT:
            raise InputError(
                f"Column {name!r} is a weighted sum of the observed factors, so it has no risk of "
                "its own to model. Leave it out, and hold those factors in its place."
            )


def _hedged(latent: Floats, observed: Floats, fitted: int) -> Floats:
    """Latent factors less their recent slopes on the observed ones, from the days before.

    When a whole sector's beta rises, a portfolio at fixed hedges would take that up. The model
    takes its factors as independent, and so would miss it. Now it falls to the assets' loadings.
    """
    known = ~np.isnan(observed).any(axis=1)
    past = observed[:fitted][known[:fitted]]
    spread = past.T @ past / len(past)
    factors = Factors(np.where(known, observed.T, 0), calm_of(observed, spread))
    discount = np.array([_HEDGE_DISCOUNT])
    gains = gains_of(discount, np.array([_HEDGE_SHRINKAGE]), factors, spread)
    usual = np.zeros((latent.shape[1], observed.shape[1]))
    limits = WILD * np.nanstd(latent[:fitted], axis=0)
    portfolios = AssetReturns(latent.T, np.zeros(len(latent)), limits)
    return residual_returns(usual, discount, 0.0, gains, factors, portfolios, 1)[0].T


def _rough_variances(residuals: Floats, level: Floats) -> Floats:
    """A GARCH variance at set weights, by day and asset, from centred residuals."""
    excess = np.nan_to_num(np.minimum(residuals**2 / level, WILD**2) - 1)
    return level * (1 + lfilter([0, _ROUGH_ALPHA], [1, -_ROUGH_BETA], excess, axis=0))
