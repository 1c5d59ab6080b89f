import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import posterisk as pr
from posterisk.models._numba import normal
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.normal_mixture import NormalMixture

NAMES = ["SYS", "A", "B", "C"]
SD = np.array([1.2, 2.0, 1.5, 3.0])
CORRELATION = np.array(
    [[1.0, 0.7, 0.5, 0.3], [0.7, 1.0, 0.45, 0.2], [0.5, 0.45, 1.0, 0.35], [0.3, 0.2, 0.35, 1.0]]
)
COVARIANCE = pd.DataFrame(CORRELATION * np.outer(SD, SD), NAMES, NAMES)
GROUPS = ["A", "B", "C", "AB", "AC", "BC", "ABC"]
# By rejection sampling from 2e8 draws, good to about 0.5%. Keyed by degrees of freedom.
BRUTE_FORCE = {
    None: {
        "distress": [-3.244886, -2.989888, -2.63978, -3.628124, -3.610333, -3.267465, -3.847268],
        "normal": [-1.595251, -1.791025, -1.910149, -1.523975, -1.559699, -1.76632, -1.505424],
        "shapley": [-1.20116, -0.701029, -0.439655],
        "mes": [-2.886853, -1.546622, -1.85729],
    },
    5: {
        "distress": [-4.254924, -3.940943, -3.525596, -5.307225, -5.533243, -4.894839, -6.246322],
        "normal": [-1.417376, -1.572895, -1.667859, -1.300241, -1.321993, -1.468482, -1.239014],
        "shapley": [-2.138241, -1.511045, -1.358022],
        "mes": [-3.134455, -1.679044, -2.013307],
    },
}


def elliptical(correlation, law, nu=None, draws=1):
    n = len(correlation)
    joint = NormalMixture.elliptical(
        np.zeros((draws, n)), np.tile(correlation, (draws, 1, 1)), law, nu
    )
    return pr.Forecast(joint, [str(i) for i in range(n)])


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def one_factor_covar(loadings, law, nu, alpha, state):
    """Given the factor and the mixing variable the series are independent: a double integral."""
    root = np.exp(np.arange(-7, 7, 0.04))[:, None] if law != "normal" else np.ones((1, 1))
    factor = np.arange(-9, 9, 0.02)
    if law == "t":
        mass = stats.invgamma(nu / 2, scale=nu / 2 - 1).pdf(root**2) * root**2
        var = stats.t(nu).ppf(alpha) * np.sqrt(1 - 2 / nu)
    elif law == "laplace":
        mass, var = np.exp(-(root**2)) * root**2, np.log(2 * alpha) / np.sqrt(2)
    else:
        mass, var = 1, special.ndtri(alpha)

    def below(x, loading):
        return special.ndtr((x / root - loading * factor) / np.sqrt(1 - loading**2))

    mass = mass * np.exp(-(factor**2) / 2)
    for b in loadings[1:]:
        mass = mass * (below(var, b) if state == "distress" else below(1, b) - below(-1, b))
    mass = mass / mass.sum()
    return optimize.brentq(
        lambda x: (mass * below(x, loadings[0])).sum() - alpha, -200, 1, xtol=1e-5
    )


def test_the_vectorised_normal_functions_match_scipy():
    x = np.linspace(-37, 5, 300)
    assert [normal.cdf(each) for each in x] == pytest.approx(special.ndtr(x), rel=1e-8, abs=0)
    assert [normal.quantile(p) for p in special.ndtr(x)] == pytest.approx(x, abs=3e-5)


@pytest.mark.parametrize("df", [None, 5])
def test_measures_match_rejection_sampling(df):
    forecast, expected = pr.Forecast.elliptical(COVARIANCE, df=df), BRUTE_FORCE[df]
    for state in ("distress", "normal"):
        found = [pr.multi_covar(forecast, "SYS", list(g), state=state).value for g in GROUPS]
        assert found == pytest.approx(expected[state], rel=0.01)
    alone = np.array(expected["distress"][:3])
    assert list(pr.covar(forecast, "SYS", distress="below").value) == pytest.approx(alone, rel=0.01)
    delta = pr.delta_covar(forecast, "SYS", distress="below").value
    assert list(delta) == pytest.approx(alone - expected["normal"][:3], rel=0.01)
    assert list(pr.shapley(forecast, "SYS").value) == pytest.approx(expected["shapley"], rel=0.02)
    assert list(pr.mes(forecast, "SYS").value) == pytest.approx(expected["mes"], rel=0.01)


def test_normal_covar_has_its_closed_form():
    forecast = pr.Forecast.elliptical(COVARIANCE, mean=[0.3, -1, 0, 2])
    z, rho = special.ndtri(0.01), CORRELATION[0, 1:]
    expected = 0.3 + SD[0] * z * (rho + np.sqrt(1 - rho**2))
    assert list(pr.covar(forecast, "SYS", 0.01).value) == pytest.approx(expected)
    assert list(pr.delta_covar(forecast, "SYS", 0.01).value) == pytest.approx(SD[0] * z * rho)


@pytest.mark.parametrize(("law", "nu"), [("t", 3.5), ("laplace", None)])
def test_covar_at_the_var_cuts_the_joint_density_at_alpha(law, nu):
    rho = 0.6
    forecast = elliptical(np.array([[1, rho], [rho, 1]]), law, nu)
    var = pr.value_at_risk(forecast, 0.05).value["1"]
    level = pr.covar(forecast, "0").value["1"]
    for given, quantile in [(var, level), (0, level - pr.delta_covar(forecast, "0").value["1"])]:

        def density(x, given=given):
            distance = (x * x - 2 * rho * x * given + given**2) / (1 - rho**2)
            if law == "t":
                return (1 + distance / (nu - 2)) ** (-nu / 2 - 1)
            return special.k0(np.sqrt(2 * distance))

        half = integrate.quad(density, -np.inf, rho * given)[0]
        share = integrate.quad(density, -np.inf, quantile)[0] / (2 * half)
        assert share == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize(("law", "nu"), [("normal", None), ("t", 4), ("laplace", None)])
@pytest.mark.parametrize("state", ["distress", "normal"])
def test_a_group_of_ten_at_one_percent_matches_quadrature(law, nu, state):
    loadings = np.array([0.9, *np.linspace(0.3, 0.85, 10)])
    exact = one_factor_covar(loadings, law, nu, 0.01, state)
    forecast = elliptical(one_factor(loadings), law, nu, draws=128)  # so the fewest points
    estimate = pr.multi_covar(forecast, "0", forecast.names[1:], 0.01, state)
    assert estimate.value == pytest.approx(exact, rel=0.003)
    assert estimate.draws.to_numpy() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("loadings", [[0.995, 0.995], [0.99, 0.98, 0.99, 0.97], [0.7, 0.8, -0.8]])
@pytest.mark.parametrize("state", ["distress", "normal"])
def test_nearly_collinear_or_opposed_series_match_quadrature(loadings, state):
    loadings = np.array(loadings)
    forecast = elliptical(one_factor(loadings), "t", 4, draws=128)
    estimate = pr.multi_covar(forecast, "0", forecast.names[1:], 0.01, state)
    assert estimate.value == pytest.approx(
        one_factor_covar(loadings, "t", 4, 0.01, state), rel=0.01
    )


def test_each_draw_gets_its_own_law():
    matrices = np.array([COVARIANCE, 4 * one_factor(np.array([0.9, 0.2, 0.5, 0.8]))])
    means, nu = np.array([[0, 0, 0, 0], [1, -1, 2, 0.0]]), [4, 20]
    forecast = pr.Forecast(NormalMixture.elliptical(means, matrices, "t", np.array(nu)), NAMES)
    for distress in ("at", "below"):
        estimate = pr.covar(forecast, "B", distress=distress, institutions=["C", "SYS"])
        for d in range(2):
            alone = pr.Forecast.elliptical(pd.DataFrame(matrices[d], NAMES, NAMES), means[d], nu[d])
            expected = pr.covar(alone, "B", distress=distress).value[["C", "SYS"]]
            assert estimate.draws[0, d].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-3)
        assert list(estimate.value) == pytest.approx(estimate.draws.mean(["chain", "draw"]).data)


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    forecast = elliptical(one_factor(np.linspace(0.5, 0.8, 7)), "t", 5, draws=100)
    several = pr.shapley(forecast, "0", of="level")
    monkeypatch.setattr("posterisk.models.parallel.available_cores", lambda: 1)
    assert pr.shapley(forecast, "0", of="level").draws.equals(several.draws)


def simulated(draws, paths):
    exact = pr.Forecast.elliptical(COVARIANCE, df=5)
    returns = exact.law.sample(np.random.default_rng(1), draws * paths).reshape(draws, paths, 4)
    return exact, pr.Forecast(SimulatedJoint(returns.astype(np.float32)), NAMES)


def test_simulation_noise_is_noted_only_where_it_widens_the_interval():
    _, noise_alone = simulated(12, 20_000)
    assert "more paths" in pr.covar(noise_alone, "SYS", distress="below").notes[0]
    spread = noise_alone.law.returns * np.linspace(1, 4, 12)[:, None, None]
    assert not pr.covar(pr.Forecast(SimulatedJoint(spread), NAMES), "SYS", distress="below").notes


def test_too_few_paths_are_refused_with_a_number_that_suffices():
    with pytest.raises(pr.InputError, match=r"Too few simulated paths.*paths=(\d+)") as refusal:
        pr.multi_covar(simulated(2, 2000)[1], "SYS", ["A", "B", "C"])
    advised = int(str(refusal.value).split("paths=")[1].split()[0])
    assert pr.multi_covar(simulated(2, advised)[1], "SYS", ["A", "B", "C"]).value < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: pr.covar(f, "SIS"), "Did you mean 'SYS'"),
        (lambda f: pr.covar(f, "SYS", 0.95), "did you mean 0.05"),
        (lambda f: pr.covar(f, "SYS", distress="under"), "Unknown distress"),
        (lambda f: pr.covar(f.series("A"), "A"), "needs a joint forecast"),
        (lambda f: pr.covar(COVARIANCE, "SYS"), "takes a Forecast"),
        (lambda f: pr.covar(f, "SYS", draws=0), "draws must be"),
        (lambda f: pr.multi_covar(f, "SYS", ["A", "SYS"]), "is the system"),
        (lambda f: pr.multi_covar(f, "SYS", ["A", "A"]), "only once"),
        (lambda f: pr.multi_covar(f, "SYS", []), "at least one"),
        (lambda f: pr.multi_covar(f, "SYS", "A", state="calm"), "Unknown state"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pr.InputError, match=message):
        call(pr.Forecast.elliptical(COVARIANCE))
