"""Worlds of a market and some firms, each with the true MES and CoVaR of the day after the sample.

They are plain loops that share no code with the models. The market is the first series.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

DAYS = 1500
BURN = 500
ALPHA = 0.05
MARKET_NU = 7
NEWS_NU = 4
JUMP_CHANCE = 0.01
JUMP_SIZES = np.array([-12.0, -6.0, 6.0])
GRID = np.linspace(-30, 30, 6001)  # the market's next return, in standard deviations


@dataclass
class Tomorrow:
    """The market is a t. Given its return, each firm is a t, to which a jump may be added.

    `location` and `scale` are by firm and point of the grid.
    """

    market_sd: float
    location: np.ndarray
    scale: np.ndarray
    nu: float
    jump_chance: float = 0.0

    def truth(self):
        """The MES, the CoVaR with the firm at its VaR, and that VaR, each by firm."""
        mass = stats.t.pdf(GRID / t_scale(MARKET_NU), MARKET_NU)
        mass /= mass.sum()
        tail = np.diff(np.minimum(np.cumsum(mass), ALPHA), prepend=0) / ALPHA
        jumps = np.append(0, JUMP_SIZES)[: 1 + len(JUMP_SIZES) * (self.jump_chance > 0)]
        chances = np.full(len(jumps), self.jump_chance / len(JUMP_SIZES))
        chances[0] = 1 - self.jump_chance
        figures = {"MES": self.location @ tail + chances @ jumps, "CoVaR": [], "VaR": []}
        for location, scale in zip(self.location, self.scale, strict=True):
            firm = stats.t(self.nu, location + jumps[:, None], scale)
            var = optimize.brentq(
                lambda x, firm=firm: chances @ firm.cdf(x) @ mass - ALPHA, -100, 0, xtol=1e-4
            )
            given = mass * (chances @ firm.pdf(var))
            below = (np.cumsum(given) - given / 2) / given.sum()
            figures["CoVaR"].append(self.market_sd * np.interp(ALPHA, below, GRID))
            figures["VaR"].append(var)
        return {name: np.array(values) for name, values in figures.items()}


def t_scale(nu):
    """The scale of the t that has a variance of 1."""
    return np.sqrt((nu - 2) / nu)


def deviations(errors, omega, alpha, gamma, beta):
    """The GJR standard deviation of each day of the errors, and of the day after."""
    variances = [np.full(errors.shape[1:], omega / (1 - alpha - gamma / 2 - beta))]
    for z in errors:
        variances.append(omega + ((alpha + gamma * (z < 0)) * z**2 + beta) * variances[-1])
    return np.sqrt(variances)


def with_betas(rng, betas):
    """Each firm is its beta of the day times the market, plus news of its own."""
    days = BURN + DAYS
    errors = t_scale(MARKET_NU) * rng.standard_t(MARKET_NU, days)
    market_sd = deviations(errors, 0.02, 0.02, 0.14, 0.89)
    news = t_scale(NEWS_NU) * rng.standard_t(NEWS_NU, (days, betas.shape[1]))
    news_sd = 1.3 * deviations(news, 0.02, 0.05, 0, 0.93)
    market = market_sd[:-1] * errors
    firms = betas[:-1] * market[:, None] + news_sd[:-1] * news
    location = np.outer(betas[-1], market_sd[-1] * GRID)
    scale = t_scale(NEWS_NU) * news_sd[-1][:, None]
    return np.column_stack([market, firms]), Tomorrow(market_sd[-1], location, scale, NEWS_NU)


def market(rng, firms):
    """Constant betas, from 1.3 to 0.7."""
    return with_betas(rng, np.tile(np.linspace(1.3, 0.7, firms), (BURN + DAYS + 1, 1)))


def drift(rng, firms):
    """Each beta swings by 0.4 around that of `market`, in a wave of two to six years."""
    periods = rng.uniform(500, 1500, firms)
    phases = rng.random(firms) + np.arange(BURN + DAYS + 1)[:, None] / periods
    return with_betas(rng, np.linspace(1.3, 0.7, firms) + 0.4 * np.sin(2 * np.pi * phases))


def dcc(rng, firms):
    """DCC-t with a = 0.03 and b = 0.95, and with the market's GJR for every margin."""
    loadings = np.append(0.9, np.linspace(0.75, 0.5, firms))
    target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    q = target
    correlation = target
    errors = np.empty((BURN + DAYS, firms + 1))
    for z in errors:
        radius = np.sqrt((MARKET_NU - 2) / rng.chisquare(MARKET_NU))
        z[:] = radius * np.linalg.cholesky(correlation) @ rng.standard_normal(firms + 1)
        q = 0.02 * target + 0.03 * np.outer(z, z) + 0.95 * q
        correlation = q / np.sqrt(np.outer(np.diag(q), np.diag(q)))
    sd = deviations(errors, 0.02, 0.02, 0.14, 0.89) * np.append(1, np.full(firms, 1.6))
    rho = correlation[1:, :1]
    firm_sd = sd[-1, 1:, None]
    scale = firm_sd * np.sqrt((1 - rho**2) * (MARKET_NU - 2 + GRID**2) / (MARKET_NU + 1))
    return sd[:-1] * errors, Tomorrow(sd[-1, 0], firm_sd * rho * GRID, scale, MARKET_NU + 1)


def jumps(rng, firms):
    """The world `dcc`, in which each firm jumps on one day in 100. A jump moves no variance."""
    returns, tomorrow = dcc(rng, firms)
    shape = len(returns), firms
    returns[:, 1:] += (rng.random(shape) < JUMP_CHANCE) * rng.choice(JUMP_SIZES, shape)
    tomorrow.jump_chance = JUMP_CHANCE
    return returns, tomorrow


WORLDS = {"market": market, "dcc": dcc, "jumps": jumps, "drift": drift}


def simulate(world, series, sample):
    """A sample's returns in percent, and the true figures of the next day."""
    rng = np.random.default_rng([list(WORLDS).index(world), series, sample])
    returns, tomorrow = WORLDS[world](rng, series - 1)
    names = ["market", *(f"firm {i}" for i in range(1, series))]
    return pd.DataFrame(returns[BURN:], columns=names), tomorrow.truth()
