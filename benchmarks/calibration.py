"""How often the 90% interval holds the truth, when the truth is drawn from the prior.

python benchmarks/calibration.py FOLDER [--samples N] [--draws N] [--cases gjr sv ...]

Without flags, each case has the size that docs/evidence.md reports. Each sample's result is kept
in FOLDER, so a run can be stopped and taken up again.
"""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.signal import lfilter

import posterisk as pr
from posterisk.models.observations import Observations

DAYS, SERIES = 500, ["system", "A", "B", "C"]


# For daily returns in percent.
MU, NU = pm.Normal.dist(0.03, 0.03), 3 + pm.Gamma.dist(4, 1)
GJR = {
    "mu": MU,
    "omega": pm.LogNormal.dist(np.log(0.05), 0.4),
    "alpha": pm.Beta.dist(3, 72),
    "gamma": pm.Beta.dist(6, 50),
    "beta": pm.Beta.dist(172, 28),
}
COMPONENT = {
    "mu": MU,
    "nu": NU,
    "omega": pm.LogNormal.dist(np.log(0.01), 0.4),
    "rho": pm.Beta.dist(396, 4),
    "phi": pm.Beta.dist(6, 194),
    "alpha": pm.Beta.dist(3, 72),
    "gamma": pm.Beta.dist(6, 50),
    "beta": pm.Beta.dist(78, 22),
}
REALIZED = {
    "mu": MU,
    "nu": NU,
    "xi": pm.Normal.dist(-0.5, 0.2),
    "delta1": pm.Normal.dist(-0.07, 0.03),
    "delta2": pm.Normal.dist(0.4, 0.1),
    "tau1": pm.Normal.dist(-0.08, 0.03),
    "tau2": pm.Gamma.dist(16, 80),
    "gamma": pm.Gamma.dist(16, 50),
    "share": pm.Beta.dist(7, 13),
    "beta": pm.Beta.dist(10, 10),
    "rho": pm.Beta.dist(196, 4),
    "omega": pm.Normal.dist(0, 0.005),
    "measure_sd": pm.LogNormal.dist(np.log(0.5), 0.15),
}
STATE = {"phi": pm.Beta.dist(76, 4), "sigma": pm.Gamma.dist(16, 64)}
MIXTURE = {
    "W": pm.Beta.dist(2, 38),
    "M": pm.Gamma.dist(16, 4),
    "mu0": pm.Normal.dist(-1.3, 0.5),
    "sigma_z2": 4.5 + pm.Gamma.dist(4, 4),
}
REGIMES = {
    "mu": pm.Normal.dist([0.06, -0.05], 0.05),
    "sigma": pm.LogNormal.dist(np.log([0.7, 2]), 0.15),
    "transition": pm.Dirichlet.dist([[78, 2], [2, 38]]),
}
DYNAMICS = {
    "nu": NU,
    "a": pm.Beta.dist(6, 194),
    "b": pm.Beta.dist(83, 7),
    "correlation": pm.Normal.dist(0.5, 0.12),
}
DCC = pr.DCC(pr.GJR(priors=GJR), priors=DYNAMICS)
SKEWED = {"shape": pm.LogNormal.dist(np.log(2), 0.4), "skew": pm.Normal.dist(-0.1, 0.1)}
SKEWED_DCC = pr.DCC(
    pr.GJR(priors=GJR), "nig", priors={k: x for k, x in DYNAMICS.items() if k != "nu"} | SKEWED
)
PREMIUM, REGRESSOR = {"lambda": pm.Normal.dist(0.1, 0.1)}, {"variance_coef": pm.Gamma.dist(4, 80)}
RESIDUALS = {name: GJR[name] for name in ("mu", "omega", "beta")}
RESIDUALS |= {"alpha": pm.Beta.dist(7, 93), "nu": NU}
FACTOR_MODEL = pr.FactorModel(
    observed=["system"],
    latent=0,
    factors=pr.GJR(priors=GJR | {"nu": NU}),
    residuals=pr.GARCH(priors=RESIDUALS),
    priors={
        "loadings": pm.Normal.dist(1, 0.3),
        "discount": pm.Beta.dist(196, 4),
        "shrinkage": pm.Beta.dist(12, 8),
        "scaling": pm.Beta.dist(4, 6),
    },
)
CASES = {
    "gjr": (pr.GJR(priors=GJR | {"nu": NU}), {}),
    "gjr-x": (pr.GJR(priors=GJR | REGRESSOR | {"nu": NU}), {}),
    "gjr-in-mean": (pr.GJR(in_mean=True, priors=GJR | PREMIUM | {"nu": NU}), {}),
    "gjr-nig": (pr.GJR(errors="nig", priors=GJR | SKEWED), {}),
    "component": (pr.ComponentGARCH(priors=COMPONENT), {}),
    "realized": (pr.RealizedGARCH(priors=REALIZED), {}),
    "sv": (pr.SV(priors=STATE | {"mu": MU, "level": pm.Normal.dist(0, 0.5)}), {}),
    "markov": (pr.MarkovSwitching(priors=REGIMES), {}),
    "dcc-joint": (DCC, {"stages": 1}),
    "dcc-two-stage": (DCC, {"stages": 2}),
    "dcc-nig": (SKEWED_DCC, {"stages": 2}),
    "factor": (FACTOR_MODEL, {}),
    "sv-dpm": (pr.SV("dpm", priors=STATE | MIXTURE), {}),
}
# The samples, and the draws of each chain, where they are not 200 and 250. None is the default.
SAMPLES = {"sv": 100, "sv-dpm": 100, "markov": 100}
SAMPLES |= {"dcc-joint": 60, "dcc-two-stage": 400, "factor": 60}
DRAWS = {"sv": None, "markov": None}


def draw_parameter(p, rng):
    """A draw from a parameter's prior, before the model's bounds cut it."""
    shape = p.shape[: len(p.shape) - p.one_lag]
    size = shape[:-1] if p.region == "simplex" else shape
    x = pm.draw(p.chosen.dist(size), random_seed=rng, mode="FAST_COMPILE")
    if p.region == "correlation":
        return np.tril(x, -1) + np.tril(x, -1).T + np.eye(len(x))
    return x


def draw_regressor(model, rng):
    """For a model with a prior on one: a positive, persistent regressor, with a day to forecast."""
    if "variance_coef" not in model.priors:
        return {}, {}
    x = np.exp(lfilter([0.25], [1, -0.95], rng.normal(size=DAYS + 1)))
    return {"variance_exog": x[:-1]}, {"variance_exog": x[-1]}


def draw_admissible(model, rng, past):
    """The joint prior is the product of the priors within the bounds, so reject what is outside."""
    sample = Observations.empty(SERIES if model.joint else ["returns"], **past)
    parameters = model.variables(sample).parameters
    while True:
        truth = {p.name: draw_parameter(p, rng)[()] for p in parameters}
        with suppress(pr.InputError):
            model.check_values({name: np.array([x]) for name, x in truth.items()}, sample)
            return truth


def draw_truth(model, rng, past):
    truth = draw_admissible(model, rng, past)
    if isinstance(model, pr.FactorModel):
        truth["loadings"] = dict(zip(SERIES[1:], truth["loadings"], strict=True))
    elif model.joint:
        truth["mu"] = pd.Series(truth["mu"], SERIES)
    if "M" in truth:
        sticks = np.append(rng.beta(1, truth["M"], model.truncation - 1), 1)
        truth["weights"] = sticks * np.append(1, np.cumprod(1 - sticks[:-1]))
        spread = np.sqrt((1 - model.kappa) * truth["sigma_z2"])
        truth["atoms"] = rng.normal(truth["mu0"], spread, model.truncation)
    return truth


def simulate_realized(truth, seed):
    """Returns and their measure, by a plain loop. One measure in ten is missing."""
    p = argparse.Namespace(**truth)
    rng = np.random.default_rng(seed)
    errors = stats.t(p.nu, scale=np.sqrt(1 - 2 / p.nu))
    mean_size = errors.expect(abs)
    log_variance = trend = p.omega / (1 - p.rho)
    returns, logs = np.empty((2, DAYS))
    for t, z in enumerate(errors.rvs(DAYS, rng)):
        returns[t] = p.mu + np.exp(log_variance / 2) * z
        z = np.clip(z, -4, 4)
        size = (abs(z) if abs(z) > 0.2 else z**2 / 0.4 + 0.1) - mean_size
        u = p.measure_sd * rng.normal() if rng.random() > 0.1 else np.nan
        logs[t] = p.xi + log_variance + p.delta1 * z + p.delta2 * size + u
        news = p.tau1 * z + p.tau2 * size + p.gamma * np.clip(np.nan_to_num(u), -2.5, 2.5)
        move = p.beta * (log_variance - trend) + (1 - p.share) * news
        trend = p.omega + p.rho * trend + p.share * news
        log_variance = trend + move
    return returns, np.exp(logs)


def measures(fit, coming):
    forecast = fit.forecast(draws=400, **coming)
    if not fit.model.joint:
        return {"VaR": pr.value_at_risk(forecast), "ES": pr.expected_shortfall(forecast)}
    named = {"ΔCoVaR": pr.delta_covar, "MES": pr.mes, "Shapley": pr.shapley}
    return {name: measure(forecast, "system") for name, measure in named.items()}


def one_sample(case, seed, draws=None):
    """Where each true figure lies among the posterior draws; of a joint model, institution A's."""
    model, options = CASES[case]
    past, coming = draw_regressor(model, np.random.default_rng([seed, 2]))
    truth, options = draw_truth(model, np.random.default_rng([seed, 1]), past), options | past
    if draws:
        options = options | {"draws": draws, "tune": 200}
    if isinstance(model, pr.SV):
        path = model.simulate_states(truth, DAYS, seed)
        returns, truth["h_last"] = path["returns"], float(path["h"].iloc[-1])
    elif model.uses_realized:
        returns, realized = simulate_realized(truth, seed)
        past["realized"] = options["realized"] = realized
    else:
        returns = pr.simulate(model, truth, DAYS, seed, **past)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # counted below, and kept in
        fit = pr.fit(model, returns, chains=2, cores=1, seed=seed, progress=False, **options)
    row = {"seed": seed, "converged": fit.diagnostics.ok}
    true, found = measures(pr.fix(model, returns, truth, **past), coming), measures(fit, coming)
    for name in true:
        below = found[name].draws < true[name].draws.to_numpy()[0, 0]
        row[name] = below.mean(("chain", "draw")).to_numpy().flat[0]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int)
    parser.add_argument("--draws", type=int, help="of each chain")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    args.folder.mkdir(exist_ok=True)
    for case in args.cases:
        file = args.folder / f"{case}.csv"
        samples = args.samples or SAMPLES.get(case, 200)
        draws = args.draws or DRAWS.get(case, 250)
        for seed in range(len(pd.read_csv(file)) if file.exists() else 0, samples):
            row = pd.DataFrame([one_sample(case, seed, draws)])
            row.to_csv(file, mode="a", header=not seed, index=False)
        table = pd.read_csv(file, index_col="seed")
        converged, error = table.pop("converged").sum(), np.sqrt(0.9 * 0.1 / len(table))
        print(f"{case}: {len(table)} samples, {converged} converged, binomial error {error:.1%}")
        for name, place in table.items():
            low, high = (place < 0.05).mean(), (place > 0.95).mean()
            print(f"  {name}: covered {1 - low - high:.1%}, below {low:.1%}, above {high:.1%}")


if __name__ == "__main__":
    main()
