"""Sampling: against rugarch, the truth and quadrature; and the conventions that it keeps."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from numba.core import event

import posterisk as pr
from posterisk.inference.draws.posterior import Settings
from posterisk.inference.fitting import fit_sample
from posterisk.inference.running.progress import Progress
from posterisk.models.observations import Observations

# rugarch 1.5-4 on `sp500`: its estimates under our names, log-likelihood and 1% VaR.
RUGARCH = {
    "garch_normal": (
        pr.GARCH(errors="normal"),
        {"mu": 0.0670726, "omega": 0.0404789, "alpha": 0.17807, "beta": 0.7765814},
        (-2350.8685248, -4.2218562),
    ),
    "gjr_t": (
        pr.GJR(),
        {"mu": 0.0479622, "omega": 0.0283115, "alpha": 1.1e-7, "beta": 0.80869}
        | {"gamma": 0.3350055, "nu": 5.6113568},
        (-2238.0361122, -4.2902263),
    ),
    "egarch_t": (
        pr.EGARCH(),
        {"mu": 0.041621, "omega": -0.0308364, "gamma": -0.2351624, "beta": 0.9538328}
        | {"alpha": 0.1797332, "nu": 5.8739153},
        (-2230.0413365, -3.8724204),
    ),
    "aparch_skewt": (
        pr.APARCH(errors="skewt"),
        {"mu": 0.0142581, "omega": 0.0383, "alpha": 0.1342036, "beta": 0.8675504, "gamma": 1}
        | {"delta": 0.8747016, "skew": 0.8449906, "nu": 6.6529821},
        (-2209.4349548, -4.8074113),
    ),
    "arma11_gjr_skewged": (
        pr.GJR(errors="skewged", mean=pr.ARMA(1, 1)),
        {"mu": 0.0221609, "ar": 0.0572111, "ma": -0.1172374, "omega": 0.0306097, "alpha": 2.3e-8}
        | {"beta": 0.8130859, "gamma": 0.3125806, "skew": 0.870627, "shape": 1.3341482},
        (-2225.3311565, -4.7649619),
    ),
}


@pytest.mark.parametrize(("model", "params", "figures"), RUGARCH.values(), ids=RUGARCH)
def test_agrees_with_rugarch(model, params, figures, sp500):
    log_likelihood, var = figures
    fixed = pr.fix(model, sp500, params)
    assert pr.value_at_risk(fixed.forecast()).value == pytest.approx(var, rel=1e-5)
    # It starts at the mean squared residual, and we a step earlier.
    assert float(fixed.log_likelihood().sum()) == pytest.approx(log_likelihood, abs=0.1)
    fit = pr.fit(model, sp500, seed=1)
    assert fit.diagnostics.ok
    assert pr.value_at_risk(fit.forecast()).value == pytest.approx(var, rel=0.05)


TRUTHS = [
    (
        pr.GJR(errors="gat", mean=pr.ARMA(1, 1)),
        {"mu": 0.05, "ar": 0.6, "ma": -0.3, "coef": [0.3], "omega": 0.05, "alpha": 0.05}
        | {"gamma": 0.1, "beta": 0.85, "shape": 1.8, "nu": 3, "skew": 0.85},
    ),
    (
        pr.GARCH(errors="skewged"),
        {"mu": 0, "omega": 0.1, "alpha": 0.12, "beta": 0.8, "shape": 0.75, "skew": 1.15},
    ),
    (
        pr.APARCH(errors="normal", mean="zero"),
        {"omega": 0.05, "alpha": 0.1, "gamma": 0.4, "beta": 0.85, "delta": 1.3},
    ),
    (pr.EGARCH(mean="zero"), {"omega": -0.4, "alpha": 0.2, "gamma": -0.1, "beta": 0.95, "nu": 7}),
    (
        pr.FIEGARCH(errors="normal", mean="zero"),
        {"level": 0.5, "alpha": 0.25, "gamma": -0.15, "beta": 0.4, "psi": 0.1, "d": 0.4},
    ),
]


@pytest.mark.parametrize(("model", "truth"), TRUTHS, ids=lambda x: type(x).__name__)
@pytest.mark.slow
def test_recovers_its_own_parameters(model, truth):
    days = 1000 if isinstance(model, pr.FIEGARCH) else 2500
    exog = np.random.default_rng(0).normal(size=(days, 1)) if "coef" in truth else None
    returns = pr.simulate(model, truth, days, seed=1, exog=exog)
    draws = pr.fit(model, returns, exog=exog, seed=1, chains=2).draws()
    for name, value in truth.items():
        assert abs(draws[name].mean() - np.mean(value)) < 3.5 * draws[name].std(), name


def test_posterior_matches_quadrature(sp500):
    """ARCH(1) has two parameters, so its posterior can be summed on a grid."""
    from scipy import stats

    r = sp500.to_numpy()[-60:]
    alpha, omega = np.meshgrid(np.linspace(0.001, 0.999, 500), np.linspace(0.01, 8, 500))
    variance = omega[..., None] + alpha[..., None] * np.append(np.mean(r**2), r[:-1] ** 2)
    weight = np.exp(-0.5 * (r**2 / variance + np.log(variance)).sum(axis=-1))
    weight *= stats.beta(1, 3).pdf(alpha) * stats.lognorm(1.5, scale=0.05 * r.var()).pdf(omega)
    draws = pr.fit(pr.GARCH(1, 0, errors="normal", mean="zero"), r, draws=5000, seed=1).draws()
    for name, grid in (("alpha", alpha), ("omega", omega)):
        mean = np.average(grid, weights=weight)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
        assert draws[name].mean() == pytest.approx(mean, abs=0.04 * sd)
        assert draws[name].std() == pytest.approx(sd, rel=0.04)


@pytest.mark.parametrize(
    "model", [pr.GJR(), pr.EGARCH(), pytest.param(pr.APARCH(), marks=pytest.mark.slow)], ids=repr
)
def test_units_do_not_matter(model, sp500):
    percent, decimal = (
        pr.value_at_risk(pr.fit(model, sp500.iloc[-300:] / k, seed=1).forecast()) for k in (1, 100)
    )
    assert percent.value == pytest.approx(100 * decimal.value, rel=1e-8)
    np.testing.assert_allclose(percent.draws, 100 * decimal.draws, rtol=1e-8)


def test_same_seed_same_draws_on_any_cores_and_nothing_compiles_again(gjr_fit, sp500):
    with event.install_recorder("numba:compile") as compiles:
        again = pr.fit(pr.GJR(), sp500, seed=1, cores=1)
        other = pr.fit(pr.GJR(), sp500.iloc[:300], seed=2)
    assert not compiles.buffer
    assert again.posterior.draws.equals(gjr_fit.posterior.draws)
    assert (other.seed, other.diagnostics.sampler) == (2, "NUTS (nutpie)")


def test_too_few_draws_warn_and_mark_every_figure(sp500):
    with pytest.warns(pr.ConvergenceWarning, match="Raise draws"):
        fit = pr.fit(pr.GARCH(), sp500.iloc[-300:], draws=20, tune=50, seed=1)
    assert not fit.diagnostics.ok
    for estimate in (pr.value_at_risk(fit.forecast()), fit.volatility()):
        assert "NOT CONVERGED" in repr(estimate)
        assert "NOT CONVERGED" in estimate._repr_html_()
        assert not estimate.to_frame()["converged"].any()


@pytest.mark.slow
def test_mass_at_the_stationarity_bound_is_a_note_and_can_be_lifted():
    truth = {"omega": 0.02, "alpha": 0.3, "beta": 0.73}
    free = pr.GARCH(errors="normal", mean="zero", stationary=False)
    returns = pr.simulate(free, truth, 3000, seed=1)
    bound = pr.fit(pr.GARCH(errors="normal", mean="zero"), returns, seed=1)
    assert bound.diagnostics.ok
    assert any("stationary=False" in note for note in bound.diagnostics.notes)
    assert pr.fit(free, returns, seed=1).draws()["persistence"].mean() > 1


def test_leverage_probability(gjr_fit, sp500):
    assert pr.leverage_probability(gjr_fit) == np.mean(gjr_fit.draws()["gamma"] > 0) > 0.99
    assert pr.leverage_probability(pr.fit(pr.EGARCH(), -sp500.iloc[-500:], seed=1, chains=2)) < 0.01


def test_ctrl_c_stops_the_chains(gjr_fit, sp500):
    class Interrupting(Progress):
        done = 0

        def update(self, done):
            if done and not self.done:
                self.done = done
                _thread.interrupt_main()

    bar, before = Interrupting(), threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        fit_sample(
            pr.GJR(), Observations.of(sp500), Settings(1, draws=10**6, tune=50, progress=bar)
        )
    assert 0 < bar.done < 10**6
    assert threading.active_count() == before


def test_importing_waits_for_nothing_heavy():
    code = (
        "import sys, posterisk as pr; pr.read_returns, pr.evaluate;"
        "assert not {'numba', 'pymc', 'arviz'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_skew_ged_samples_through_its_cusp_on_a_tehran_bank(shared):
    table = pd.read_csv(shared / "data/tse_banks_logret.csv", index_col=0, parse_dates=True)
    fit = pr.fit(
        pr.GJR(errors="skewged"), table["Saderat"], seed=1, zeros="keep", reopening="single"
    )
    assert fit.diagnostics.ok
    assert fit.draws()["shape"].max() < 1
