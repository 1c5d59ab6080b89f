"""Geweke's joint-distribution test of each hand-written sampler.

Drawing data given the state, and the state given the data, in turn, must leave the prior as it is.
Each quantity is turned into a score that is standard normal under the prior, so that a shift shows
in its mean and a rescaling in its square.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.samplers.sv import gibbs_sweep as sv_gibbs
from posterisk.inference.samplers.sv import rescaling as sv_hamiltonian
from posterisk.inference.samplers.sv.gibbs import GibbsChain
from posterisk.inference.samplers.sv.hamiltonian import HamiltonianChain
from posterisk.models._numba.compiled import Table
from posterisk.models.priors import Prior

DAYS, GAP, LIMIT, MOVES = 31, 7, 4.0, 25_000
LAWS = {
    "mu": stats.norm(0.1, 0.2),
    "level": stats.norm(0.5, 0.3),
    "phi": stats.beta(6, 4, -1, 2),
    "sigma": stats.gamma(6, scale=0.1),
    "nu": stats.gamma(4, 2),
    "rho": stats.beta(4, 6, -1, 2),
    "W": stats.beta(3, 9),
    "M": stats.betaprime(5, 5, scale=2),
    "mu0": stats.norm(-1, 0.5),
    "sigma_z2": stats.gamma(4, 1, 0.5),
}
PRIORS = {
    "mu": Prior("Normal", (0.1, 0.2)),
    "level": Prior("Normal", (0.5, 0.3)),
    "phi": Prior("Beta", (6, 4), -1, 2),
    "sigma": Prior("Gamma", (6, 10)),
    "nu": Prior("Gamma", (4, 1), 2),
    "rho": Prior("Beta", (4, 6), -1, 2),
    "W": Prior("Beta", (3, 9)),
    "M": Prior("BetaPrime", (5, 5), scale=2),
    "mu0": Prior("Normal", (-1, 0.5)),
    "sigma_z2": Prior("Gamma", (4, 2), 1),
}


def start(kind, names, **options):
    rng = np.random.default_rng(0)
    model = pr.SV(**options, priors={name: PRIORS[name] for name in names})
    returns = pd.Series(rng.normal(size=DAYS)).mask(np.arange(DAYS) == GAP)
    return kind(model, model.checked_sample(returns), rng, None), rng


def path_scores(draws):
    x, phi = draws["h"] - draws.get("level", 0 * draws["phi"])[:, None], draws["phi"][:, None]
    shocks = np.hstack([x[:, :1] * np.sqrt(1 - phi**2), x[:, 1:] - phi * x[:, :-1]])
    shocks /= draws["sigma"][:, None]
    days = {f"shock {t}": shocks[:, t] for t in (0, GAP, GAP + 1, DAYS - 1)}
    squares = stats.norm.ppf(stats.chi2.cdf((shocks**2).sum(axis=1), DAYS))
    return days | {"shocks": shocks.sum(axis=1) / np.sqrt(DAYS), "squared shocks": squares}


def z_scores(draws, others):
    """How many standard errors each score's mean and mean square lie from 0 and 1."""
    scores = {k: stats.norm.ppf(LAWS[k].cdf(v)) for k, v in draws.items() if k in LAWS} | others
    found = {}
    for name, score in scores.items():
        for power, values in enumerate([score, score**2 - 1], 1):
            size = arviz().ess(values[None], method="mean")
            assert size > 150, f"{name} mixes too slowly for the test to have power"
            found[f"{name}^{power}"] = values.mean() / values.std() * np.sqrt(size)
    return pd.Series(found)


@pytest.mark.parametrize(("errors", "leverage"), [("t", False), ("normal", True)])
def test_the_hamiltonian_chain_keeps_the_prior(errors, leverage):
    names = ["mu", "level", "phi", "sigma", "rho" if leverage else "nu"]
    chain, rng = start(HamiltonianChain, names, errors=errors, leverage=leverage)
    list(chain.warm_up(300))
    chain.take_care()  # it was tuned to one sample, and now meets many
    chain.thin, seen, rows = 1, np.arange(DAYS) != GAP, []
    width = 0.0 if leverage else 0.3
    for _ in range(8000):
        rows.append(now := {name: value[0] for name, value in chain.draw(1)[0].items()})
        z, x = rng.standard_normal(DAYS), now["h"] - now["level"]
        if leverage:
            eta = (x[1:] - now["phi"] * x[:-1]) / now["sigma"]
            z[:-1] = now["rho"] * eta + np.sqrt(1 - now["rho"] ** 2) * z[:-1]
        else:
            z *= np.sqrt((now["nu"] - 2) / rng.chisquare(now["nu"], DAYS))
        r = now["mu"] + np.exp(now["h"] / 2) * z
        zeros = np.flatnonzero(seen & (np.abs(r) < width))
        r[zeros] = 0
        data = (r * seen, 1.0 * seen, np.empty((DAYS, 0)), np.array([1, 0, 0]))
        chain.observe(Table(*data, 1, 4 * (not leverage), 4 * leverage, zeros, np.array([width])))
    draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    scores = z_scores(draws, path_scores(draws))
    assert scores.abs().max() < LIMIT, scores


def test_the_hamiltonian_gradient_matches_differences():
    rng, model = np.random.default_rng(0), pr.SV("t", True, pr.ARMA(1, 1))
    returns = pd.Series(np.round(rng.normal(size=40))).mask(np.arange(40) % 9 == 4)
    sample = model.checked_sample(returns, pd.DataFrame({"x": rng.normal(size=40)}))
    chain = HamiltonianChain(model, sample, rng, None)
    list(chain.warm_up(50))
    tables = chain.density.routine.address, chain.density.table.cells, chain.table.cells
    gradient, spare = np.empty((2, len(chain.x)))

    def density(x, out=spare):
        return sv_hamiltonian._evaluate(*tables, chain.frame, x, out)

    density(chain.x, gradient)
    steps = 1e-5 * np.eye(len(chain.x))
    differences = [(density(chain.x + d) - density(chain.x - d)) / 2e-5 for d in steps]
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


def gibbs_scores(offset, moves):
    names, size, kappa = ["phi", "sigma", "W", "M", "mu0", "sigma_z2"], 4, 0.3
    chain, rng = start(GibbsChain, names, errors="dpm", kappa=kappa, truncation=size, offset=offset)
    chain.sweeps, chain.step, chain.deviation, rows = 1, 1.5, 1.0, []
    for _ in range(moves):
        chain.move()
        rows.append(np.concatenate([chain.values, *chain.mixture, chain.h]))
        share, spread, (weights, atoms) = chain.values[2], chain.values[5], chain.mixture
        labels = np.searchsorted(weights.cumsum()[:-1], rng.random(DAYS))
        noise, zeros = rng.standard_normal(DAYS), rng.random(DAYS) < share
        zeros[GAP], still = False, np.log(offset) + noise if offset else np.nan
        chain.y = chain.h + np.where(zeros, still, atoms[labels] + np.sqrt(kappa * spread) * noise)
        chain.y[GAP], chain.zeros = np.nan, 0 if offset else int(zeros.sum())
    values, weights, atoms, h = np.split(np.array(rows)[100:], [6, 6 + size, 6 + 2 * size], axis=1)
    draws = dict(zip(names, values.T, strict=True)) | {"h": h}
    others, rest = path_scores(draws), weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    for j in (0, size - 2):
        others[f"stick {j}"] = stats.norm.ppf((rest[:, j + 1] / rest[:, j]) ** draws["M"])
        others[f"atom {j}"] = (atoms[:, j] - draws["mu0"]) / np.sqrt(
            (1 - kappa) * draws["sigma_z2"]
        )
    return z_scores(draws, others)


@pytest.mark.parametrize("offset", [None, 0.05])
def test_the_gibbs_chain_keeps_the_prior(offset):
    scores = gibbs_scores(offset, MOVES)
    assert scores.abs().max() < LIMIT, scores


@pytest.mark.parametrize(("shift", "scale"), [(0.03, 1.0), (0.0, 1.03)])
def test_the_test_fails_when_the_paths_conditional_is_broken(shift, scale, monkeypatch):
    sound = sv_gibbs.draw_path

    def broken(values, centred, noise, h, rng):
        sound(values, centred + shift, noise, h, rng)
        h *= scale

    chain, _ = start(GibbsChain, [], errors="dpm")
    chain.move()  # compiled before it is patched, so that the fault cannot reach the cache
    monkeypatch.setattr(sv_gibbs, "draw_path", broken)
    monkeypatch.setattr(sv_gibbs, "sweep", sv_gibbs.sweep.py_func)
    assert gibbs_scores(0.05, MOVES).abs().max() > LIMIT
