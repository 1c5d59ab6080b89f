import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.reporting.plots.quantile import plot_coefficients
from posterisk.risk.systemic.network_history import network_history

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


def test_a_system_is_read_at_a_chosen_state(system, normal, data):
    assert_near(
        pr.covar(system.forecast(state={"level": -2}), "S"), pr.covar(normal, "S").value - 2
    )
    middle = data[1].iloc[:-1].sort_values().index[749]  # the median of 1499
    date = data[1].index[data[1].index.get_loc(middle) + 1]
    dated = pr.covar(system.forecast(at=date), "S").draws
    for state in ("median", {}, system.state.loc[date]):
        np.testing.assert_array_equal(pr.covar(system.forecast(state=state), "S").draws, dated)
    with pytest.warns(pr.DataWarning, match="extrapolated"):
        system.forecast(state={"level": 30})


def test_coefficients_on_both_sides_of_the_median():
    """Where x scales the errors, its slope at the quantile q is 1 plus the errors' quantile."""
    rng, levels = np.random.default_rng(0), np.array([0.05, 0.5, 0.55, 0.95])
    x, errors = rng.uniform(-1, 1, 2000), stats.gumbel_r(scale=0.5)
    returns = pd.DataFrame({"x": x, "y": x + (2 + x) * errors.rvs(2000, rng)})
    system = pr.quantile_system(returns, seed=1)
    found, truth = system.coefficients_by_quantile("y", "x", levels), errors.ppf(levels)
    assert_near(found, np.column_stack([2 * truth, 1 + truth]))
    np.testing.assert_array_equal(found.draws[:, :, 0], system.coefficients("y", "x").draws)
    # The errors at the quantiles p < q have the correlation sqrt(p (1 - q) / (q (1 - p))).
    odds = np.log(levels / (1 - levels))
    expected = np.exp(-abs(odds - odds[:, None]) / 2)
    np.testing.assert_allclose(np.corrcoef(found.draws[0, :, :, 1].T), expected, atol=4 / 500**0.5)
    (ax,) = plot_coefficients(found, "x")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), found.value["x"].reset_index())
    plt.close(ax.figure)
    with pytest.raises(pr.InputError, match="Unknown term"):
        plot_coefficients(found, "z")


def test_the_network_along_the_sample_follows_the_volatility():
    rng, dates = np.random.default_rng(0), pd.date_range("1990", periods=1500, freq="W-FRI")
    scale = pd.Series(rng.uniform(1, 3, 1500), dates, name="scale")
    returns = pd.DataFrame(rng.multivariate_normal(np.zeros(3), COVARIANCE, 1500), dates, NAMES)
    returns = returns.mul(scale.shift(fill_value=2), axis=0)
    returns.loc[dates[1300] :, "A"] = np.nan
    system = pr.quantile_system(returns, state=scale, seed=1)
    path = network_history(system, every=200)
    truth = np.outer(scale.shift()[path.value.index], Z * COVARIANCE[0, 2] / SCALES[0])
    edge = path.draws.sel(edge="S → =B")[0]
    assert (abs(edge.mean("draw") - truth[:, 0]) < 3 * edge.std("draw")).all()
    assert np.corrcoef(edge.mean("draw"), truth[:, 0])[0, 1] > 0.99
    for date, count in zip(path.value.index[[2, -1]], (6, 2), strict=True):
        network = pr.covar_network(system.forecast(at=date, draws=200))
        assert len(path.at(date).edges()) == count
        np.testing.assert_allclose(path.at(date).draws, network.draws)
        np.testing.assert_allclose(path.sent().draws.sel(date=date), network.sent().draws)
        np.testing.assert_allclose(path.received().draws.sel(date=date), network.received().draws)
        assert path.mean_edge().value[date] == pytest.approx(network.edges()["value"].mean())
    assert "A is left out" in path.notes[0]
    assert pr.delta_covar(system.forecast(state="median"), "S").value.notna().all()
    with pytest.raises(pr.InputError, match="not one of the 8 dates"):
        path.at(dates[5])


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
        (lambda: system.forecast(state="mean"), "values by name"),
        (lambda: system.forecast(state={"VIX": 1}), "Unknown state variable"),
        (lambda: system.forecast(state={"level": np.nan}), "finite number"),
        (lambda: system.forecast(at=returns.index[9], state="median"), "Choose either"),
        (lambda: system.coefficients_by_quantile("S", "A", [5, 95]), "between 0 and 1"),
        (lambda: system.coefficients_by_quantile("S", "A", 0.9999), "At the 0.9999 quantile"),
        (lambda: network_history(forecast), "system or a fit"),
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
