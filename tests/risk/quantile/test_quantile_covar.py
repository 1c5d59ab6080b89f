import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr

Z = stats.norm.ppf(0.05)
NAMES = ["S", "A", "=B"]
SCALES = np.array([1, 2, 3])
COVARIANCE = np.array([[1, 0.7, 0.4], [0.7, 1, 0.3], [0.4, 0.3, 1]]) * np.outer(SCALES, SCALES)


@pytest.fixture(scope="module")
def data():
    """Normal returns, whose mean is the state of the period before."""
    rng, dates = np.random.default_rng(0), pd.date_range("1990", periods=1500, freq="W-FRI")
    state = pd.Series(rng.normal(size=1500), dates, name="level")
    returns = pd.DataFrame(rng.multivariate_normal(np.zeros(3), COVARIANCE, 1500), dates, NAMES)
    return returns.add(state.shift(fill_value=0), axis=0), state


@pytest.fixture(scope="module")
def system(data):
    return pr.quantile_system(data[0], state=data[1], seed=1)


@pytest.fixture(scope="module")
def normal():
    return pr.Forecast.elliptical(pd.DataFrame(COVARIANCE, NAMES, NAMES))


def assert_near(estimate, truth):
    """Within three posterior standard deviations, which are themselves small."""
    deviation = estimate.draws.std(["chain", "draw"], skipna=False).to_numpy()
    assert np.nanmax(abs(np.asarray(estimate.value) - np.asarray(truth)) / deviation) < 3
    assert np.nanmax(deviation) < 0.15 * np.nanmax(np.abs(truth))


def test_all_three_directions_match_the_normal_law(system, normal, data):
    forecast, slopes = system.forecast(), COVARIANCE / np.diag(COVARIANCE)[:, None]
    truth = np.where(np.eye(3), np.nan, slopes * Z * SCALES[:, None])
    np.testing.assert_allclose(pr.covar_network(normal).value, truth)
    np.testing.assert_allclose(pr.exposure_covar(normal, "S").value, truth[0, 1:])
    network = pr.covar_network(forecast)
    deviation = network.draws.std(["chain", "draw"], skipna=False).to_numpy()
    assert np.nanmax(abs(network.value - truth) / deviation) < 3
    # The asymptotic error of the slope, of which 75 breaches give only a rough estimate.
    residual = np.sqrt(SCALES**2 - slopes * COVARIANCE + np.eye(3))
    error = -Z * np.sqrt(0.05 * 0.95 / 1500) / stats.norm.pdf(Z) * residual
    assert np.nanmax(abs(np.log2(deviation / error))) < 1
    assert_near(pr.exposure_covar(forecast, "S"), truth[0, 1:])
    assert_near(pr.delta_covar(forecast, "S"), truth[1:, 0])
    assert_near(pr.covar(forecast, "S"), pr.covar(normal, "S").value + data[1].iloc[-1])
    assert_near(pr.value_at_risk(forecast, 0.05), Z * SCALES + data[1].iloc[-1])
    assert_near(system.historical_mes("S"), -2.0627 * (COVARIANCE[0, 1:] + 1) / np.sqrt(2))


def test_groups_and_shapley(system):
    forecast, slopes = system.forecast(), np.linalg.solve(COVARIANCE[1:, 1:], COVARIANCE[0, 1:])
    both, alone = Z * slopes @ SCALES[1:], Z * COVARIANCE[0, 1:] / SCALES[1:]
    assert_near(pr.shapley(forecast, "S"), (both + alone - alone[::-1]) / 2)
    parts, whole = pr.shapley(forecast, "S", of="level"), pr.multi_covar(forecast, "S", NAMES[1:])
    np.testing.assert_allclose(parts.draws.sum("series"), whole.draws)


def test_regressions_match_a_fit_and_err_together(system, data):
    returns, state = data
    x = pd.concat([returns["A"], state.shift()], axis=1)[1:]
    fit = pr.fit(pr.QuantileRegression(), returns["S"][1:], exog=x, seed=1).summary()
    one = system.coefficients("S", "A").draws[0]
    np.testing.assert_allclose(one.mean("draw"), fit["mean"], atol=0.01)
    np.testing.assert_allclose(one.std("draw"), fit["sd"], rtol=0.2)
    # The errors of two plain quantiles are as correlated as their breaches are.
    var = pr.value_at_risk(pr.quantile_system(returns, seed=1).forecast(), 0.05)
    np.testing.assert_allclose(np.corrcoef(var.draws[0].T), (returns < var.value).corr(), atol=0.1)


def test_history_follows_the_lagged_state(system, data):
    path = pr.history(pr.covar, system, system="S", every=100).value["A"]
    assert path.corr(data[1].shift()) == pytest.approx(1)
    at = pr.covar(system.forecast(at=path.index[3], draws=200), "S")
    assert at.value["A"] == pytest.approx(path.iloc[3])
    assert at.provenance.in_sample


def test_losses_and_gains_get_their_own_slopes(data):
    firm, rng = data[0]["A"], np.random.default_rng(1)
    returns = pd.DataFrame({"A": firm, "S": firm.clip(upper=0) + rng.normal(size=1500)})
    system = pr.quantile_system(returns, asymmetric=True, seed=1)
    assert_near(system.coefficients("S", "A"), [Z, 0, 1])
    assert_near(pr.covar(system.forecast(), "S"), [Z + Z * np.sqrt(5)])


def test_each_firm_faces_the_others(data):
    returns = data[0][:400]
    weights = pd.DataFrame(np.random.default_rng(1).uniform(1, 9, (400, 3)), returns.index, NAMES)
    forecast = pr.quantile_system(returns, weights=weights, seed=1).forecast()
    pair = returns[["A"]].assign(others=pr.system_of_others(returns, weights)["A"])
    explicit = pr.quantile_system(pair, seed=1).forecast()
    for measure in (pr.delta_covar, pr.exposure_covar):
        value = measure(forecast, "others", institutions="A").value["A"]
        assert value == pytest.approx(measure(explicit, "others").value["A"], rel=0.02)
    with pytest.raises(pr.InputError, match="leaves nobody"):
        pr.shapley(forecast, "others")


def test_same_seed_same_result_in_any_order_on_any_cores(system, data):
    other = pr.quantile_system(100 * data[0], state=data[1], seed=1, cores=1)
    edge = pr.covar_network(system.forecast()).value.loc["=B", "A"]
    alone = pr.delta_covar(other.forecast(), "A", institutions="=B").value["=B"]
    assert alone == pytest.approx(100 * edge, rel=1e-6)


def test_firms_that_fail_list_or_barely_trade_are_named(data):
    returns, rows = data[0][:300].copy(), np.arange(300)
    returns["new"] = data[0]["A"].to_numpy()[-300:]
    returns["new"] = returns["new"].where(rows >= 290)
    returns["A"], returns["=B"] = returns["A"].where(rows < 160), returns["=B"].where(rows >= 150)
    system = pr.quantile_system(returns, seed=1)
    last = pr.delta_covar(system.forecast(), "S")
    assert last.value.isna().to_dict() == {"A": True, "=B": False, "new": True}
    assert "A is left out: it has no return after" in last.notes[0]
    assert "new is left out: it has only 10 returns" in last.notes[1]
    network = pr.covar_network(system.forecast(at=returns.index[155]))
    assert len(network.edges()) == 4
    assert any("regression of A on =B cannot be made" in note for note in network.notes)


def test_the_edge_list(system, tmp_path):
    network = pr.covar_network(system.forecast())
    network.to_csv(tmp_path / "edges.csv")
    edges = pd.read_csv(tmp_path / "edges.csv").set_index(["source", "target"])
    assert len(edges) == 6
    assert edges.loc[("'=B", "S"), "value"] == pytest.approx(network.value.loc["=B", "S"])
    assert (edges.lower < edges.value).all()
    assert edges.loc[("'=B", "A"), "probability"] == np.mean(network.draws[0, :, 2, 1] < 0)
    np.testing.assert_allclose(network.sent().value, network.value.sum(axis=1))
    np.testing.assert_allclose(network.received().value, network.value.sum(axis=0))


def test_refusals(system, data):
    forecast, (returns, state) = system.forecast(), data
    for call, words in [
        (lambda: pr.covar(forecast, "S", 0.01), "Pass alpha=0.05"),
        (lambda: pr.covar(forecast, "S", distress="below"), 'distress="at"'),
        (lambda: pr.mes(forecast, "S"), "MES"),
        (lambda: pr.expected_shortfall(forecast, 0.05), "no expected shortfall"),
        (lambda: pr.value_at_risk(forecast, 0.05, {"A": 1}), "portfolio"),
        (lambda: pr.covar_network(forecast, institutions=["A", "A"]), "each once"),
        (lambda: system.forecast(5), "longer horizon"),
        (lambda: pr.quantile_system(returns, state=state[:900]), "nothing between"),
        (lambda: pr.quantile_system(returns, state=state.rename("A")), "Rename"),
        (lambda: pr.quantile_system(returns, state=0 * state), "constant or collinear"),
        (lambda: pr.quantile_system(returns.abs()), "looks like prices"),
        (lambda: pr.quantile_system(returns[:20]), "longer sample"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            call()
    with pytest.warns(pr.DataWarning, match="first 101 periods"):
        pr.quantile_system(returns[:200], state=state[100:])
