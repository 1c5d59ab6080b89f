"""Each hand-written sampler against its PyMC model, and under Geweke's joint-distribution test.

Drawing data given the state, and the state given the data, in turn, must leave the prior as it is.
Each quantity is turned into a score that is standard normal under the prior, so that a shift shows
in its mean and a rescaling in its square.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import signal, stats

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.samplers.sv import gibbs, gibbs_sweep
from posterisk.inference.samplers.sv.gibbs import GibbsChain
from posterisk.inference.samplers.sv.hamiltonian import PathChain
from posterisk.inference.samplers.sv.lattice_move import move_on_lattice
from posterisk.inference.samplers.sv.mixture_density import log_likelihood
from posterisk.inference.samplers.sv.mixture_leap import steer_mixture
from posterisk.inference.samplers.sv.mixture_move import reshape_mixture
from posterisk.inference.samplers.sv.path_move import move_path, steer_path
from posterisk.inference.samplers.sv.zero_move import trade_zeros
from posterisk.models.observations import Inputs
from posterisk.models.trading import Rules

DAYS, GAP, LIMIT, MOVES = 31, 7, 4.0, 25_000
LAWS = {
    "mu": stats.norm(0.1, 0.2),
    "level": stats.logistic(0.5, 0.17),
    "phi": stats.beta(6, 4, -1, 2),
    "sigma": stats.weibull_min(3, scale=0.65),
    "nu": stats.gamma(4, 2),
    "rho": stats.beta(4, 6, -1, 2),
    "W": stats.beta(3, 9),
    "M": stats.betaprime(5, 5, scale=2),
    "mu0": stats.norm(-1, 0.5),
    "sigma_z2": stats.gamma(4, 1, 0.5),
}
PRIORS = {  # M keeps its default
    "mu": pm.Normal.dist(0.1, 0.2),
    "level": pm.Logistic.dist(0.5, 0.17),
    "phi": 2 * pm.Beta.dist(6, 4) - 1,
    "sigma": pm.Weibull.dist(3, 0.65),
    "nu": 2 + pm.Gamma.dist(4, 1),
    "rho": 2 * pm.Beta.dist(4, 6) - 1,
    "W": pm.Beta.dist(3, 9),
    "mu0": pm.Normal.dist(-1, 0.5),
    "sigma_z2": 1 + pm.Gamma.dist(4, 2),
}
BOUNDED = pr.SV(
    mean="zero",
    priors={"level": 1 + 0.5 * pm.Beta.dist(2, 3), "phi": pm.Uniform.dist(0, 0.5)},
)
SIZE, KAPPA = 4, 0.3
MIXTURE = ["phi", "sigma", "W", "M", "mu0", "sigma_z2"]


def specify(names, **options):
    return pr.SV(**options, priors={name: PRIORS[name] for name in names if name in PRIORS})


def mixture_model(offset):
    return specify(MIXTURE, errors="dpm", kappa=KAPPA, truncation=SIZE, offset=offset)


def start(kind, model):
    rng = np.random.default_rng(0)
    returns = pd.Series(rng.normal(size=DAYS)).mask(np.arange(DAYS) == GAP)
    return kind(model, model.checked_sample(Inputs(returns, rules=Rules("keep"))), rng), rng


def ticks(rng):
    """Returns with gaps and exact zeros."""
    return pd.Series(np.round(2 * rng.normal(size=40)) / 2).mask(np.arange(40) % 9 == 4)


def differences(function, x, step=1e-5):
    return np.array([function(x + d) - function(x - d) for d in step * np.eye(len(x))]) / (2 * step)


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


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "leverage"), [("t", False), ("normal", True)])
def test_the_hamiltonian_chain_keeps_the_prior(errors, leverage):
    names = ["mu", "level", "phi", "sigma", "rho" if leverage else "nu"]
    chain, rng = start(PathChain, specify(names, errors=errors, leverage=leverage))
    list(chain.warm_up(300))
    chain.shorten_steps()  # it was tuned to one sample, and now meets many
    chain.thin, seen, rows = 1, np.arange(DAYS) != GAP, []
    width, data = 0.0 if leverage else 0.3, chain.density.data
    for _ in range(8000):
        rows.append(now := {name: value[0] for name, value in chain.draw(1)[0].items()})
        z, x = rng.standard_normal(DAYS), now["h"] - now["level"]
        if leverage:
            eta = (x[1:] - now["phi"] * x[:-1]) / now["sigma"]
            z[:-1] = now["rho"] * eta + np.sqrt(1 - now["rho"] ** 2) * z[:-1]
        else:
            z *= np.sqrt((now["nu"] - 2) / rng.chisquare(now["nu"], DAYS))
        r = now["mu"] + np.exp(now["h"] / 2) * z
        data["returns"][seen, 0] = np.where(np.abs(r) < width, 0, r)[seen]
        data["zero_width"][...] = width
    draws = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    scores = z_scores(draws, path_scores(draws))
    assert scores.abs().max() < LIMIT, scores


@pytest.mark.parametrize(
    ("model", "regressors"),
    [
        (pr.SV("t", True, pr.ARMA(1, 1)), 1),
        (specify(["mu", "level", "phi", "sigma", "nu"], errors="t"), 0),
        (BOUNDED, 0),
    ],
    ids=["default priors", "own priors", "bounded level"],
)
@pytest.mark.slow
def test_the_hamiltonian_chain_moves_on_the_pymc_models_density(model, regressors):
    """The two densities differ by the log Jacobian of the change of variables, and nothing else."""
    rng = np.random.default_rng(0)
    returns, exog = ticks(rng), pd.DataFrame({"x": rng.normal(size=40)}) if regressors else None
    chain = PathChain(model, model.checked_sample(Inputs(returns, exog, rules=Rules("keep"))), rng)
    list(chain.warm_up(50))
    built = remove_value_transforms(model.build(returns, exog=exog, zeros="keep"))
    logp, names = built.compile_logp(mode="FAST_COMPILE"), [rv.name for rv in built.free_RVs]

    def point(free):
        draws, paths = chain.paths(free[None])
        return {name: (draws | {"h": paths[0]})[name][0] for name in names}

    for _ in range(3):
        chain.draw(1)
        free = chain.moves.free
        value, gradient = chain.density(free)
        jacobian = differences(lambda x: np.hstack(list(point(x).values())), free)
        assert value == pytest.approx(logp(point(free)) + np.linalg.slogdet(jacobian)[1], abs=1e-6)
        expected = differences(lambda x: chain.density(x)[0], free)
        np.testing.assert_allclose(gradient, expected, atol=1e-4)


def test_a_bounded_prior_binds():
    """The returns have a level near 0, well below the bounds."""
    chain, _ = start(PathChain, BOUNDED)
    list(chain.warm_up(150))
    draws = chain.draw(300)[0]
    assert 1 < draws["level"].min() < draws["level"].max() < 1.5
    assert 0 < draws["phi"].min() < draws["phi"].max() < 0.5


def stein_scores(draws, slopes):
    """How many standard errors from zero the mean of ``div g + g · grad log p`` lies, for each g.

    For draws from p that mean is zero, if the field g vanishes at the bounds (Stein's identity).
    """
    phi, share, weights, terms = draws["phi"], draws["W"], draws["weights"], {}
    fields = dict.fromkeys(("mu0", "atoms", "h"), (1.0, 0.0))
    fields |= {name: (draws[name], 1.0) for name in ("sigma", "M")}
    fields |= {"sigma_z2": (draws["sigma_z2"] - 1, 1.0), "phi": (1 - phi**2, -2 * phi)}
    fields["W"] = share * (1 - share), 1 - 2 * share
    for name, (g, divergence) in fields.items():
        shift, centred = divergence + g * slopes[name], draws[name] - draws[name].mean(axis=0)
        terms[f"{name}, location"], terms[f"{name}, scale"] = shift, centred * shift + g
    for j in range(SIZE - 1):  # moving weight between neighbours stays on the simplex
        (a, b), pull = weights.T[j : j + 2], slopes["weights"][:, j] - slopes["weights"][:, j + 1]
        terms[f"weight {j}"] = b - a + a * b * pull
    sums = {name: x.reshape(len(phi), -1).sum(axis=1) for name, x in terms.items()}
    return pd.Series({name: x.mean() / arviz().mcse(x[None]).item() for name, x in sums.items()})


@pytest.mark.parametrize("offset", [None, 0.05])
@pytest.mark.slow
def test_the_gibbs_sweep_draws_from_the_pymc_models_density(offset, monkeypatch):
    rng, model = np.random.default_rng(0), mixture_model(offset)
    built = remove_value_transforms(model.build(returns := ticks(rng), zeros="keep"))
    names = [rv.name for rv in built.free_RVs]
    gradient = built.compile_fn(pytensor.grad(built.logp(), built.value_vars), mode="FAST_COMPILE")

    def scores(draws):
        rows = [gradient({name: draws[name][k] for name in names}) for k in range(len(draws["h"]))]
        return stein_scores(
            draws, dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        )

    chain = GibbsChain(model, model.checked_sample(Inputs(returns, rules=Rules("keep"))), rng)
    list(chain.warm_up(200))
    monkeypatch.setattr(gibbs, "reshape_mixture", lambda *_: (0.0, 0.0))  # the sweep alone
    monkeypatch.setattr(gibbs, "move_path", lambda *_: 0.0)
    chain.sweeps, chain.thin = 8, 2
    monkeypatch.setattr(chain, "cross_modes", lambda: None)
    draws = chain.draw(500)[0]
    draws["h"] = draws["h"].astype(float)
    found = scores(draws)
    assert found.abs().max() < LIMIT, found
    wrong = {name: x[:100] for name, x in draws.items()}
    assert scores(wrong | {"sigma": 1.2 * wrong["sigma"]}).abs().max() > LIMIT


def gibbs_scores(offset, moves, crossing=False):
    chain, rng = start(GibbsChain, mixture_model(offset))
    if not crossing:
        chain.cross_modes = lambda: None
    chain.sweeps, chain.step, chain.typical[0], rows = 1, 1.5, 1.0, []
    for _ in range(moves):
        chain.move()
        rows.append(np.concatenate([chain.values, *chain.mixture, chain.h]))
        share, spread, (weights, atoms) = chain.values[2], chain.values[5], chain.mixture
        labels = np.searchsorted(weights.cumsum()[:-1], rng.random(DAYS))
        noise, zeros = rng.standard_normal(DAYS), rng.random(DAYS) < share
        zeros[GAP], still = False, np.log(offset) + noise if offset else np.nan
        chain.y = chain.h + np.where(zeros, still, atoms[labels] + np.sqrt(KAPPA * spread) * noise)
        chain.y[GAP], chain.zeros = np.nan, 0 if offset else int(zeros.sum())
    values, weights, atoms, h = np.split(np.array(rows)[100:], [6, 6 + SIZE, 6 + 2 * SIZE], axis=1)
    draws = dict(zip(MIXTURE, values.T, strict=True)) | {"h": h}
    others, rest = path_scores(draws), weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    for j in (0, SIZE - 2):
        others[f"stick {j}"] = stats.norm.ppf((rest[:, j + 1] / rest[:, j]) ** draws["M"])
        others[f"atom {j}"] = (atoms[:, j] - draws["mu0"]) / np.sqrt(
            (1 - KAPPA) * draws["sigma_z2"]
        )
    return z_scores(draws, others)


@pytest.mark.parametrize(
    ("offset", "crossing"),
    [(None, False), (0.05, False), (0.05, True)],
)
@pytest.mark.slow
def test_the_gibbs_chain_keeps_the_prior(offset, crossing):
    scores = gibbs_scores(offset, MOVES, crossing)
    assert scores.abs().max() < LIMIT, scores


def joint_draw(rng, log_offset):
    """A state from the prior, and log squares given it."""
    sticks = rng.random(SIZE - 1)
    phi, sigma, share = 2 * rng.beta(6, 4) - 1, 0.65 * rng.weibull(3), rng.beta(3, 9)
    concentration, mu0, spread = 2 / rng.beta(5, 5) - 2, rng.normal(-1, 0.5), 1 + rng.gamma(4, 0.5)
    weights = -np.diff([1, *np.cumprod(sticks ** (1 / concentration)), 0])
    atoms = rng.normal(mu0, np.sqrt((1 - KAPPA) * spread), SIZE)
    shocks = sigma * rng.standard_normal(DAYS)
    shocks[0] /= np.sqrt(1 - phi**2)
    h, noise = signal.lfilter([1], [1, -phi], shocks), rng.standard_normal(DAYS)
    errors = rng.choice(atoms, DAYS, p=weights) + np.sqrt(KAPPA * spread) * noise
    y = h + np.where(rng.random(DAYS) < share, log_offset + noise, errors)
    y[GAP] = np.nan
    return (
        np.array([phi, sigma, share, concentration, mu0, spread]),
        np.array([weights, atoms]),
        h,
        y,
    )


def changes_of_one_move(move, log_offset, count=6000):
    """In standard errors: the mean change of each statistic, when exact joint draws are moved.

    This needs no mixing, so it tests a move alone, even one that leaves some parameters fixed.
    """
    chain, rng = start(GibbsChain, mixture_model(0.05))

    guess = chain.path_tuning.guess

    def statistics(values, mixture, h, y):
        (phi, sigma, share, concentration, mu0, spread), (weights, atoms) = values, mixture
        shocks, errors = (h[1:] - phi * h[:-1]) / sigma, np.delete(y - h, GAP)
        low = np.exp(-((errors - np.log(0.05)) ** 2)).mean()
        found = [phi, np.log(sigma), np.log(share), mu0, h.mean(), h[0], h[GAP], h[-1], share * low]
        found += [shocks.std(), errors.std(), *np.log(weights), *(atoms - mu0), weights @ atoms]
        found += [np.log(concentration), spread, weights @ weights, weights @ atoms**2]
        return np.append(found, np.square(found))

    changes = []
    for _ in range(count):
        values, mixture, h, y = state = joint_draw(rng, np.log(0.05))
        before, shared = statistics(*state), (log_offset, KAPPA, chain.priors, values, mixture, h)
        for _ in range(3):
            errors = np.delete(y - h, GAP)
            if move == "lattice":  # so few points that some paths do not fit
                move_on_lattice(y, *shared, 6, rng)
            elif move == "trade":
                trade_zeros(errors, *shared, rng)
            elif move == "path":
                fit = log_likelihood(errors, log_offset, KAPPA, values, mixture)
                move_path(int(steer_path), y, fit, *shared, guess, 0.3, rng)
            else:  # the leaps are too short to matter in "split"
                sizes = 1e-6 if move == "split" else 1.0, np.array([1.0, 2.0])
                reshape_mixture(int(steer_mixture), errors, 0, *shared[:-1], *sizes, rng)
        changes.append(statistics(*state) - before)
    changes = np.array(changes)
    assert np.mean(np.abs(changes).max(axis=1) > 1e-3) > 0.5, "the move is seldom made"
    changes = changes[:, np.abs(changes).max(axis=0) > 1e-3]
    return changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(count)


@pytest.mark.slow
@pytest.mark.parametrize("move", ["lattice", "trade", "path", "mixture", "split"])
def test_each_move_keeps_the_joint_law(move):
    assert np.abs(changes_of_one_move(move, np.log(0.05))).max() < LIMIT
    assert np.abs(changes_of_one_move(move, np.log(0.05) + 0.5, 2000)).max() > LIMIT


@pytest.mark.parametrize("days", [30, 5000], ids=["directly", "by series"])
def test_the_mixtures_likelihood_is_the_sum_over_its_clusters(days):
    rng = np.random.default_rng(0)
    values, mixture, _, _ = joint_draw(rng, -3.0)
    errors, share, deviation = rng.normal(-1, 1.5, days), values[2], np.sqrt(KAPPA * values[5])
    density = (1 - share) * stats.norm.pdf(errors[:, None], mixture[1], deviation) @ mixture[0]
    expected = np.log(np.sqrt(2 * np.pi) * (density + share * stats.norm.pdf(errors, -3.0))).sum()
    assert log_likelihood(errors, -3.0, KAPPA, values, mixture) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("shift", "scale"), [(0.03, 1.0), (0.0, 0.97)])
@pytest.mark.slow
def test_the_test_fails_when_the_paths_conditional_is_broken(shift, scale, monkeypatch):
    sound = gibbs_sweep.draw_path

    def broken(values, centred, noise, h, rng):
        sound(values, centred + shift, noise, h, rng)
        h *= scale

    chain, _ = start(GibbsChain, mixture_model(None))
    chain.move()  # compiled before it is patched, so that the fault cannot reach the cache
    monkeypatch.setattr(gibbs_sweep, "draw_path", broken)
    monkeypatch.setattr(gibbs, "sweep", gibbs_sweep.sweep.py_func)
    # The shift is at the edge of what MOVES can show, so it gets twice the resolution.
    assert gibbs_scores(0.05, MOVES * (4 if shift else 1)).abs().max() > LIMIT
