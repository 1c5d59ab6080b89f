"""Which portfolios are the factors. They are chosen from the fitted days alone.

An observed factor is a column. The other series are the assets. Latent factors come from a factor
analysis of what the observed ones leave of the assets' returns. Each is the portfolio that tracks
its factor with the least noise (Bartlett's scores).
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
from scipy.signal import lfilter

from ..arrays import Floats, Integers

MOST_CHOSEN = 15  # latent factors, where their number is left to the data
_FEWEST_FOR_LEVEL = 20  # assets
_LEAST_NEW = 1e-3  # of a factor's variance, or a loading's square, that others do not explain
_LEVEL_STRENGTH = 20.0  # the variance of the level factor, over that of its noise
_VARIMAX_STEPS = 100
_MOOD_DECAY = 0.94
_WILD = 6.0  # standard deviations, at which a return is cut before correlations are estimated
_LEAST_UNIQUENESS = 0.01  # of an asset's variance, so that a factor never is exactly one asset
_LEAST_OVERLAP = 0.2  # of the days; a correlation from fewer is shrunk towards zero
_FULL_HISTORY = 0.9  # of the longest one, which a column needs to be taken for the market
_EM_STEPS = 300
_EM_WORK = 1e9  # multiplications, within which a large panel takes fewer steps
_FEWEST_EM_STEPS = 30


@dataclass(frozen=True, eq=False)
class Portfolios:
    """How the factors' returns follow from those of the series.

    Attributes
    ----------
    observed, assets
        The columns that are factors, and the others.
    hedges
        By asset and observed factor: the slopes taken off before latent factors are formed.
    exposures, uniqueness
        The factor analysis: by asset and latent factor the loadings on factors of unit variance,
        and by asset the variance that they leave.
    """

    observed: Integers
    assets: Integers
    hedges: Floats
    exposures: Floats
    uniqueness: Floats

    def facts(self) -> dict[str, list[object]]:
        """The arrays as JSON values."""
        return {each.name: getattr(self, each.name).tolist() for each in fields(self)}

    @classmethod
    def from_facts(cls, facts: Mapping[str, list[object]]) -> "Portfolios":
        """Undo `facts`."""
        return cls(
            observed=np.array(facts["observed"], np.int64),
            assets=np.array(facts["assets"], np.int64),
            hedges=np.array(facts["hedges"], float),
            exposures=np.array(facts["exposures"], float),
            uniqueness=np.array(facts["uniqueness"], float),
        )

    @property
    def latent(self) -> int:
        """The number of latent factors."""
        return self.exposures.shape[1]

    @property
    def _noise(self) -> Floats:
        """The covariance of the noise in the portfolios that track factors of unit variance."""
        return np.linalg.inv(self.exposures.T @ (self.exposures / self.uniqueness[:, None]))

    @property
    def _scores(self) -> Floats:
        """By asset and latent factor, the portfolios that track factors of unit variance."""
        return self.exposures / self.uniqueness[:, None] @ self._noise

    @property
    def weights(self) -> Floats:
        """By asset and latent factor, the portfolio whose return is that factor.

        It is scaled so that the assets' loadings have a mean square of 1, like betas on a market.
        """
        return self._scores * np.sqrt(np.mean(self.exposures**2, axis=0))

    @property
    def signal(self) -> Floats:
        """By factor, the share of its portfolio's standard deviation that is not residual noise."""
        return np.append(np.ones(len(self.observed)), 1 / np.sqrt(1 + np.diag(self._noise)))

    @property
    def inflation(self) -> Floats:
        """By asset, its residual's standard deviation over that which the portfolios leave.

        A portfolio holds some of each asset's own news, and so seems to explain it. The share that
        is lost is the asset's leverage, whose mean is the number of factors over that of assets.
        """
        return 1 / np.sqrt(1 - np.sum(self._scores * self.exposures, axis=1))

    def returns(self, values: Floats) -> Floats:
        """The factors by day, from the series of that day alone. NaN where they are not known."""
        observed = values[:, self.observed]
        if not self.latent:
            return observed
        hedged = values[:, self.assets] - observed @ self.hedges.T
        seen = ~np.isnan(hedged)
        known = np.where(seen, hedged, 0)
        weighted = self.exposures / self.uniqueness[:, None]
        # An asset without a return counts at what the others lead one to expect of it.
        gaps = np.flatnonzero(~seen.all(axis=1))
        precisions = _sums_of_products(seen[gaps].T / self.uniqueness[:, None], self.exposures)
        evidence = (known[gaps] @ weighted)[..., None]
        expected = np.linalg.solve(precisions + np.eye(self.latent), evidence)[..., 0]
        known[gaps] = np.where(seen[gaps], known[gaps], expected @ self.exposures.T)
        latent = known @ self.weights
        latent[seen.sum(axis=1) <= self.latent] = np.nan
        return np.hstack([observed, latent])


def _sums_of_products(weights: Floats, x: Floats) -> Floats:
    """For each column of the weights, the weighted sum of the outer products of the rows of x."""
    size = x.shape[1]
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), size * size)
    return (weights.T @ products).reshape(weights.shape[1], size, size)


def slopes(returns: Floats, factors: Floats, weights: Floats | float = 1.0) -> Floats:
    """Regress each column of the returns on the factors, over the days on which both are known.

    A ridge as heavy as a tenth of a day keeps a series of few days from wild slopes.
    """
    seen = ~np.isnan(returns) & ~np.isnan(factors).any(axis=1, keepdims=True)
    weights = np.where(seen, weights, 0)
    x = np.nan_to_num(factors)
    squares = _sums_of_products(weights, x)
    ridge = 0.1 * squares * np.eye(x.shape[1]) / np.maximum(seen.sum(axis=0), 1)[:, None, None]
    products = (weights * np.nan_to_num(returns)).T @ x
    return (np.linalg.pinv(squares + ridge, hermitian=True) @ products[..., None])[..., 0]


def _sizes(values: Floats) -> Floats:
    """The root mean square of each column, over its known days."""
    counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    return np.sqrt(np.nansum(values**2, axis=0) / counts)


def calmed(values: Floats) -> Floats:
    """Centre the returns, and divide by the panel's volatility, so that no crisis dominates."""
    centred = values - np.nanmean(values, axis=0)
    size = _sizes(centred)
    squares = _sizes(np.clip(centred / size, -_WILD, _WILD).T) ** 2
    squares[np.isnan(values).all(axis=1)] = 1
    mood = lfilter([1 - _MOOD_DECAY], [1, -_MOOD_DECAY], squares - 1) + 1
    return np.clip(centred / np.sqrt(mood)[:, None], -_WILD * size, _WILD * size)


def _correlation(values: Floats) -> Floats:
    """The correlation of each pair of centred series, over the days that they share."""
    seen = (~np.isnan(values)).astype(float)
    z = np.nan_to_num(values / _sizes(values))
    matrix = z.T @ z / np.maximum(seen.T @ seen, _LEAST_OVERLAP * len(z))
    np.fill_diagonal(matrix, 1)
    return matrix


def most_central(values: Floats) -> int:
    """The column that explains most of the others, among those with a nearly full history."""
    squares = np.minimum(_correlation(calmed(values)) ** 2, 1 - _LEAST_UNIQUENESS)
    counts = (~np.isnan(values)).sum(axis=0)
    explained = -np.log1p(-squares).sum(axis=1)
    # The two of a pair explain each other equally, and rounding must not choose between them.
    return int(np.argmax(np.where(counts >= _FULL_HISTORY * counts.max(), explained.round(9), 0)))


def find_portfolios(values: Floats, observed: Integers, latent: int | None) -> Portfolios:
    """Choose the factors from returns by day and series. `latent` is their number, if given."""
    assets = np.setdiff1d(np.arange(values.shape[1]), observed)
    hedges = np.zeros((len(assets), len(observed)))
    if latent == 0 or not len(values):
        return Portfolios(observed, assets, hedges, hedges[:, :0], np.ones(len(assets)))
    calm = calmed(values)
    if len(observed):
        hedges = slopes(calm[:, assets], calm[:, observed])
    hedged = calm[:, assets] - calm[:, observed] @ hedges.T
    size = _sizes(hedged)
    heights, directions = np.linalg.eigh(_correlation(hedged))
    # Correlations from different days need not fit together, so negative eigenvalues are dropped.
    components = (directions * np.sqrt(np.maximum(heights, 0)))[:, ::-1]
    components /= np.linalg.norm(components, axis=1, keepdims=True)
    matrix = components @ components.T

    count = len(assets)
    chosen = latent is None
    if latent is None:
        # Beyond the edge of Marchenko and Pastur, where unrelated series would have no eigenvalue.
        days = float(np.median((~np.isnan(hedged)).sum(axis=0)))
        edge = (1 + np.sqrt(count / max(days, 1))) ** 2
        most = min(count // 3, MOST_CHOSEN - 1)
        latent = min(int(np.sum(heights > edge)), most)
        if 0 < latent < most:
            # Strong factors hide weak ones, so look again, against the variances that they leave.
            left = np.sqrt(_factor_analysis(matrix, components[:, :latent])[1])
            latent = min(
                int(np.sum(np.linalg.eigvalsh(matrix / left / left[:, None]) > edge)), most
            )
        latent = latent if len(observed) else max(latent, 1)
    exposures, uniqueness = _factor_analysis(matrix, components[:, :latent])
    market = 0 if len(observed) else 1
    exposures[:, market:] = _simplest(exposures[:, market:], uniqueness)
    if chosen and latent and count >= _FEWEST_FOR_LEVEL:
        exposures = np.hstack([exposures, _level(exposures, uniqueness, 1 / size)])
    return Portfolios(observed, assets, hedges, exposures * size[:, None], uniqueness * size**2)


def _simplest(exposures: Floats, uniqueness: Floats) -> Floats:
    """Turn factors by Kaiser's varimax, so that each moves few assets, such as those of a sector.

    A crisis in one sector then raises the variance of its own factor, and not a little of each.
    """
    if exposures.shape[1] < 2:
        return exposures
    scaled = exposures / np.sqrt(uniqueness)[:, None]
    rotation = np.eye(exposures.shape[1])
    for _ in range(_VARIMAX_STEPS):
        turned = scaled @ rotation
        left, _, right = np.linalg.svd(scaled.T @ (turned**3 - turned * np.mean(turned**2, axis=0)))
        rotation = left @ right
    strongest = np.argsort(-np.sum((scaled @ rotation) ** 2, axis=0))
    return _upright(exposures @ rotation[:, strongest])


def _upright(exposures: Floats) -> Floats:
    """Give each factor the sign with which its largest loadings are positive."""
    return exposures * np.where(np.sum(exposures**3, axis=0) < 0, -1, 1)


def _level(exposures: Floats, uniqueness: Floats, ones: Floats) -> Floats:
    """The loadings of one more factor, which moves all the assets alike; none if it adds nothing.

    Its portfolio is close to that of the least variance. An optimiser seeks out whatever risk the
    other factors miss, and this one's own variance model then follows that risk. It is taken to be
    strong, so that hardly any of its variance is put down to noise: on the fitted days its
    portfolio was optimised too, and looks safer than it will be.
    """
    weighted = exposures / uniqueness[:, None]
    left = ones - exposures @ np.linalg.solve(exposures.T @ weighted, ones @ weighted)
    weights = left / uniqueness
    noise = weights @ left
    if noise < _LEAST_NEW * np.sum(ones**2 / uniqueness):
        return exposures[:, :0]
    return left[:, None] * np.sqrt(_LEVEL_STRENGTH / noise)


def _factor_analysis(matrix: Floats, exposures: Floats) -> tuple[Floats, Floats]:
    """Improve loadings by expectation-maximisation, and give them with the variances left.

    The number of steps is fixed, so that the result moves smoothly with the returns.
    """
    identity = np.eye(exposures.shape[1])
    uniqueness = np.maximum(1 - np.sum(exposures**2, axis=1), 0.1)
    if not len(identity):
        return exposures, uniqueness
    steps = np.clip(_EM_WORK / (matrix.size * len(identity)), _FEWEST_EM_STEPS, _EM_STEPS)
    for _ in range(int(steps)):
        weighted = exposures / uniqueness[:, None]
        doubt = np.linalg.inv(identity + exposures.T @ weighted)
        readings = weighted @ doubt
        products = matrix @ readings
        exposures = products @ np.linalg.inv(doubt + readings.T @ products)
        uniqueness = np.maximum(1 - np.sum(exposures * products, axis=1), _LEAST_UNIQUENESS)
    # Turned so that the portfolios' noises are uncorrelated, with the strongest factor first.
    rotation = np.linalg.eigh(exposures.T @ (exposures / uniqueness[:, None]))[1]
    return _upright(exposures @ rotation[:, ::-1]), uniqueness
