"""Other forecasts of a large covariance matrix, for `factor_portfolios.py`.

Each function takes returns by date and series, and the rows to forecast. It yields, for each of
those rows in turn, its matrices by name. They rest on the earlier rows alone.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit

WINDOW = 1250
MONTH = 21
MONTHS_A_FIT = 12
HALF_LIVES = [(21, 125), (63, 250), (125, 500)]  # of the volatilities and of the correlations
RANKS = [30, 60]
COMBINED_RANK = 30


def smoothed(news, start, decay):
    """Follow ``x[t] = news[t - 1] + decay * x[t - 1]`` from `start`, to the day after the news."""
    return lfilter([1], [1, -decay], np.vstack([start, news]), axis=0)


def garch_variances(x, level, alpha, beta):
    return smoothed((1 - alpha - beta) * level + alpha * x**2, level, beta)


def fit_garch(x):
    """Each series' GARCH(1, 1) by Gaussian likelihood, on a grid and with its variance targeted."""
    level = x.var(axis=0)
    alphas = [0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2]
    persistences = [0.6, 0.8, 0.9, 0.94, 0.96, 0.975, 0.985, 0.992, 0.997]
    grid = np.array([(alpha, whole - alpha) for alpha in alphas for whole in persistences])
    losses = []
    for alpha, beta in grid:
        variances = garch_variances(x, level, alpha, beta)[:-1]
        losses.append((np.log(variances) + x**2 / variances).sum(axis=0))
    return level, *grid[np.argmin(losses, axis=0)].T


def unit_diagonal(matrix):
    deviations = np.sqrt(np.diag(matrix))
    return matrix / deviations / deviations[:, None]


def shrunk_correlation(z):
    """The analytical nonlinear shrinkage of Ledoit and Wolf (2020), for fewer series than days."""
    days, count = z.shape
    values, vectors = np.linalg.eigh(z.T @ z / days)
    widths = values * days ** (-1 / 3)
    x = (values[:, None] - values) / widths
    root = np.sqrt(5)
    density = np.mean(0.75 / root * np.maximum(1 - x**2 / 5, 0) / widths, axis=1)
    bend = 0.75 / root * (1 - x**2 / 5) * np.log(np.abs((root - x) / (root + x)))
    hilbert = np.mean((bend - 0.3 * x) / np.pi / widths, axis=1)
    ratio = count / days
    real = 1 - ratio - np.pi * ratio * values * hilbert
    imaginary = np.pi * ratio * values * density
    return unit_diagonal(vectors * (values / (real**2 + imaginary**2)) @ vectors.T)


def fit_dcc(z):
    """The a and b that maximise the summed likelihoods of the adjacent pairs."""
    target = np.diag(shrunk_correlation(z), 1)
    squares = z**2
    products = z[:, 1:] * z[:, :-1]

    def weights(free):
        whole, share = expit(free)
        return whole * share, whole * (1 - share)

    def loss(free):
        a, b = weights(free)
        own = smoothed(1 - a - b + a * squares[:-1], np.ones(z.shape[1]), b)
        shared = smoothed((1 - a - b) * target + a * products[:-1], target, b)
        rho = shared / np.sqrt(own[:, 1:] * own[:, :-1])
        distance = (squares[:, 1:] + squares[:, :-1] - 2 * rho * products) / (1 - rho**2)
        return np.mean(np.log(1 - rho**2) + distance)

    options = {"xatol": 0.05, "fatol": 1e-6}
    return weights(minimize(loss, [3.5, -4.0], method="Nelder-Mead", options=options).x)


def standardised(x, garch):
    """The returns over their volatilities, and the next day's variances."""
    each = [garch_variances(own[:, None], *p) for own, *p in zip(x.T, *garch, strict=True)]
    variances = np.hstack(each)
    return x / np.sqrt(variances[:-1]), variances[-1]


def dcc_month(x, garch, a, b):
    """The mean of a DCC's covariance forecasts over the coming month."""
    z, variances = standardised(x, garch)
    ages = a * b ** np.arange(len(x))[::-1]
    target = shrunk_correlation(z)
    today = unit_diagonal((1 - ages.sum()) * target + z.T * ages @ z)
    level, alpha, beta = garch
    total = 0
    for ahead in range(MONTH):
        own = np.sqrt(level + (alpha + beta) ** ahead * (variances - level))
        total += (target + (a + b) ** ahead * (today - target)) * np.outer(own, own)
    return total / MONTH


def dcc_nl(returns, rows):
    """DCC-NL (Engle, Ledoit and Wolf, 2019). Its target is renewed monthly, the rest yearly.

    Fitted variances jump at every earnings report, so it is also run at set, smoother weights.
    """
    for month, row in enumerate(rows):
        x = returns.iloc[row - WINDOW : row].to_numpy()
        x = x - x.mean(axis=0)
        if month % MONTHS_A_FIT == 0:
            garch = fit_garch(x)
            weights = fit_dcc(standardised(x, garch)[0])
        smooth = np.broadcast_arrays(x.var(axis=0), 0.03, 0.96)
        yield {
            "DCC-NL": dcc_month(x, garch, *weights),
            "DCC-NL, set weights": dcc_month(x, smooth, 0.004, 0.985),
        }


def skfolio(returns, rows):
    """The estimators of skfolio that suit many series."""
    from skfolio import moments

    running = {f"EW {days}": moments.EWCovariance(days) for days in (125, 250)}
    for own, shared in [(21, 250), (63, 250), (63, 500)]:
        running[f"regime-adjusted EW {own}/{shared}"] = moments.RegimeAdjustedEWCovariance(
            own, shared
        )
    seen = rows[0] - WINDOW
    for row in rows:
        x = returns.iloc[:row].to_numpy()
        fitted = {name: each.partial_fit(x[seen:]) for name, each in running.items()}
        seen = row
        for days in (250, 500, WINDOW):
            fitted[f"Ledoit-Wolf {days}"] = moments.LedoitWolf().fit(x[-days:])
        fitted["denoised 500"] = moments.DenoiseCovariance().fit(x[-500:])
        yield {f"skfolio, {name}": each.covariance_ for name, each in fitted.items()}


def cvxcovariance(returns, rows, combine=True, window=5):
    """Iterated EWMAs in factor form, alone and combined by their likelihood on the last days."""
    from cvx.covariance.combination import from_sigmas
    from cvx.covariance.ewma import iterated_ewma
    from cvx.covariance.regularization import regularize_covariance

    used = returns.iloc[rows[0] - WINDOW : rows[-1]]
    streams = {pair: iterated_ewma(used, *pair, clip_at=4.2) for pair in HALF_LIVES}
    for row in rows:
        dates = returns.index[row - window - 1 : row]
        experts = {}
        matrices = {}
        for pair, stream in streams.items():
            name = "{}/{}".format(*pair)
            recent = {}
            while dates[-1] not in recent:
                day = next(stream)
                if day.time >= dates[0]:
                    recent[day.time] = day.covariance
            for rank in RANKS:
                last = dict(regularize_covariance({dates[-1]: recent[dates[-1]]}, rank))
                matrices[f"cvxcovariance, {name} of rank {rank}"] = last[dates[-1]].to_numpy()
            if combine:
                experts[name] = dict(regularize_covariance(recent, COMBINED_RANK))
        if combine:
            combined = next(from_sigmas(experts, returns.loc[dates]).solve(window=window))
            # Where its solver fails, which it prints, the slowest of the three stands in.
            matrix = experts[name][dates[-1]] if combined is None else combined.covariance
            matrices["cvxcovariance, combined"] = matrix.to_numpy()
        yield matrices
