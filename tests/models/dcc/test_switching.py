"""SwitchingDCC against DCC, a sum over all paths of regimes, and plain loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import posterisk as pr
from posterisk.models.dcc import switching_kernels
from posterisk.models.dcc.dynamics import Dynamics
from posterisk.models.dcc.switching import SwitchingErrors
from posterisk.models.dcc.weights import Correlations
from posterisk.models.markov import chain

NAMES = ["index", "bank", "miner"]
CALM = np.array([[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]])
CRISIS = np.array([[1, 0.85, 0.7], [0.85, 1, 0.65], [0.7, 0.65, 1]])
TRANSITION = np.array([[0.98, 0.02], [0.05, 0.95]])
MARGINS = {"mu": 0.03, "omega": 0.05, "alpha": 0.06, "beta": 0.88}
PARAMS = MARGINS | {"nu": 7, "a": 0.04, "b": 0.8, "transition": TRANSITION}
PARAMS |= {"correlation_0": pd.DataFrame(CALM, NAMES, NAMES), "correlation_1": CRISIS}
PARAMS |= {"relative_variance": [1, 3]}
SCALES = np.sqrt(np.array([1, 3]) / (5 / 7 + 3 * 2 / 7))
MODEL = pr.SwitchingDCC()


@pytest.fixture(scope="module")
def returns():
    frame = pr.simulate(MODEL, PARAMS, 120, seed=1)
    frame.iloc[[3, 40], 1] = frame.iloc[70] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(returns):
    return pr.fix(MODEL, returns, PARAMS)


def plain_correlations(z, long_run, a, b):
    q, matrices = long_run, []
    for row in z:
        matrices.append(q / np.sqrt(np.outer(np.diag(q), np.diag(q))))
        q = (1 - a - b) * long_run + a * np.outer(row, row) + b * q
    return matrices


def errors_at(matrices, a, b, variances, transition, nu, still):
    correlations = [Correlations(a, np.empty(0), b, matrix) for matrix in matrices]
    return SwitchingErrors(correlations, variances, transition, "t", nu, still)


@pytest.mark.parametrize(("regimes", "a", "b"), [(2, 0.1, 0.7), (2, 0, 0), (3, 0.1, 0.7)])
def test_the_filter_equals_a_sum_over_all_paths_on_eight_days(regimes, a, b):
    rng, nu = np.random.default_rng(0), 6.0
    z, matrices = rng.normal(size=(8, 3)), [CALM, CRISIS, np.eye(3)][:regimes]
    transition, variances = rng.dirichlet([2] * regimes, regimes), rng.uniform(1, 4, regimes)
    shares = np.linalg.matrix_power(transition, 500)[0]
    densities = np.array(
        [
            [
                stats.multivariate_t(shape=r * scale**2 * (nu - 2) / nu, df=nu).logpdf(row)
                for row, r in zip(z, plain_correlations(z / scale, matrix, a, b), strict=True)
            ]
            for matrix, scale in zip(
                matrices, np.sqrt(variances / (shares @ variances)), strict=True
            )
        ]
    )
    paths = np.array(list(itertools.product(range(regimes), repeat=8)))
    each = np.log(shares[paths[:, 0]]) + np.log(transition[paths[:, :-1], paths[:, 1:]]).sum(1)
    each += densities[paths, np.arange(8)].sum(axis=1)

    weights = [np.full(int(x > 0), x) for x in (a, b)]
    errors = errors_at(matrices, *weights, variances, transition, [nu], np.zeros(8))
    assert errors.logp(z).sum() == pytest.approx(logsumexp(each), abs=1e-10)
    smoothed = chain.summed_out.compiled(errors.in_each_regime(z), transition, 1)[1]
    expected = np.exp(each - logsumexp(each)) @ (paths == 1)
    np.testing.assert_allclose(smoothed[:, 1], expected, atol=1e-10)


def test_the_gradient_matches_finite_differences():
    import pytensor
    import pytensor.tensor as pt

    from posterisk.models._pymc.graphs import interpreted

    z = np.random.default_rng(1).normal(size=(19, 3))
    z[4, 1] = z[9] = np.nan
    still = np.eye(19)[12]
    values = [z, CALM, CRISIS, [0.1], [0.7], [0.3, 0.7], TRANSITION, [6.0]]
    values = [z, *(np.array(x, float) for x in values[1:])]
    inputs = [pt.tensor(shape=x.shape) for x in values]
    total = errors_at(inputs[1:3], *inputs[3:], still).logp(inputs[0]).sum()
    gradients = interpreted(inputs, pytensor.grad(total, inputs))(*values)
    for array, gradient in zip(values, gradients, strict=True):
        point, sums = array.reshape(-1), np.empty((array.size, 2))
        for k, side in np.ndindex(sums.shape):
            centre = point[k]
            point[k] += (2 * side - 1) * 1e-6
            sums[k, side], point[k] = (
                errors_at(values[1:3], *values[3:], still).logp(z).sum(),
                centre,
            )
        np.testing.assert_allclose(gradient.ravel(), np.diff(sums)[:, 0] / 2e-6, 1e-5, 1e-6)


@pytest.mark.parametrize("regimes", [1, 2])
def test_one_regime_or_two_alike_equal_dcc(returns, regimes):
    shared = MARGINS | {"nu": 7, "a": 0.04, "b": 0.8}
    own = {f"correlation_{k}": CRISIS for k in range(regimes)}
    own |= {"transition": TRANSITION, "relative_variance": [1, 1]} if regimes > 1 else {}
    switching = pr.fix(pr.SwitchingDCC(regimes=regimes), returns, shared | own)
    plain = pr.fix(pr.DCC(), returns, shared | {"correlation": CRISIS})
    np.testing.assert_allclose(switching.log_likelihood(), plain.log_likelihood(), atol=1e-10)
    one, other = switching.forecast(), plain.forecast()
    np.testing.assert_allclose(one.covariance(), other.covariance())
    for measure in (pr.value_at_risk, pr.expected_shortfall):
        assert measure(one, weights=[1, 2, -1]).value == pytest.approx(
            measure(other, weights=[1, 2, -1]).value
        )
    assert pr.regime_probabilities(switching).value.shape == (120, regimes)


def test_each_days_forecast_has_the_density_of_the_likelihood(fit, returns):
    draws, sample = fit.draws(), fit.sample
    laws = list(MODEL.predict(draws, sample, 30))
    scores = [law.logpdf(row)[0] for law, row in zip(laws, sample.values[30:], strict=False)]
    np.testing.assert_allclose(scores, MODEL.pointwise(draws, sample)[0, 30:], atol=1e-10)
    variances = [law.variance()[0] for law in laws[:-1]]
    np.testing.assert_allclose(fit.volatility().value[30:], np.sqrt(variances))
    filtered = pr.regime_probabilities(fit).value
    np.testing.assert_allclose(laws[-1].weights[0], filtered.iloc[-1] @ TRANSITION)
    np.testing.assert_allclose(filtered.iloc[70], filtered.iloc[69] @ TRANSITION)  # nothing seen
    np.testing.assert_allclose(pr.expected_durations(fit).value, [50, 20])
    np.testing.assert_allclose(draws["scale"][0], SCALES)


def test_no_regime_gains_by_shrinking_onto_days_on_which_nothing_moves(returns):
    holidays = returns.copy()
    holidays.iloc[10::20] = 0.0
    totals = []
    for variance in (1e-4, 1e-12):
        params = PARAMS | {"mu": 0, "relative_variance": [variance, 1]}
        fit = pr.fix(MODEL, holidays, params, zeros="keep")
        totals.append(float(fit.log_likelihood().sum()))
    assert totals[1] <= totals[0] + 0.01  # unguarded, each holiday would add 28
    filtered = pr.regime_probabilities(fit).value
    np.testing.assert_allclose(filtered.iloc[30], filtered.iloc[29] @ TRANSITION)


def test_simulated_paths_follow_the_plain_recursions():
    rng, matrices = np.random.default_rng(2), [CALM, CRISIS]
    draws = {"a": np.full(2, 0.1), "b": np.full(2, 0.7), "correlation": np.array(matrices)}
    state, shocks = Dynamics().start(draws), rng.normal(size=(3, 11, 6))
    inside = switching_kernels.draw_regimes(
        np.full(2, 0.5), np.full((2, 2), 0.5), rng.random((11, 6))
    )
    z = shocks.copy()
    switching_kernels.simulate(state.weights, state.q, SCALES, inside, z)
    for path, day in np.ndindex(11, 6):
        k = inside[:, path, day].argmax()
        r = plain_correlations(z[:, path].T / SCALES[k], matrices[k], 0.1, 0.7)[day]
        expected = SCALES[k] * np.linalg.cholesky(r) @ shocks[:, path, day]
        np.testing.assert_allclose(z[:, path, day], expected, atol=1e-10)


def test_simulated_regimes_follow_the_chain():
    first, paths = np.array([0.2, 0.5, 0.3]), 20_000
    transition = np.random.default_rng(3).dirichlet([1, 1, 1], 3)
    uniforms = np.random.default_rng(4).random((paths, 3))
    shares = switching_kernels.draw_regimes(first, transition, uniforms).mean(axis=1).T
    expected = [first @ np.linalg.matrix_power(transition, day) for day in range(3)]
    np.testing.assert_allclose(shares, expected, atol=4 * np.sqrt(0.25 / paths))


def test_the_first_simulated_day_follows_the_forecast(fit):
    simulate, weights = MODEL.simulator(fit.draws(), fit.sample, 120), np.array([1.0, 1, -1])
    paths = simulate(0, 20_000, 2, np.random.default_rng(5))[:, 0] @ weights
    law = fit.forecast().portfolio(weights).law
    assert stats.kstest(paths, lambda x: law.cdf(x[:, None])[:, 0]).pvalue > 0.001


def test_sorting_numbers_the_regimes_from_the_calmest_and_keeps_the_likelihood(returns, fit):
    swapped = {"correlation_0": CRISIS, "correlation_1": CALM, "relative_variance": [3, 1]}
    other = pr.fix(MODEL, returns, PARAMS | swapped | {"transition": TRANSITION[::-1, ::-1]})
    np.testing.assert_allclose(other.log_likelihood(), fit.log_likelihood(), atol=1e-10)
    ordered = MODEL.sorted(other.draws(), other.sample)
    for name in (*swapped, "transition"):
        np.testing.assert_allclose(ordered[name], fit.draws()[name])


def test_it_saves_and_loads(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    np.testing.assert_array_equal(loaded.forecast().covariance(), fit.forecast().covariance())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: pr.SwitchingDCC(regimes=5), "regimes"),
        (lambda _: pr.SwitchingDCC(errors="nig"), "errors"),
        (lambda _: pr.SwitchingDCC(pr.SV()), "margin"),
        (lambda r: pr.fix(MODEL, r, PARAMS | {"relative_variance": [0, 1]}), "above 0"),
        (lambda r: pr.fix(MODEL, r, PARAMS | {"transition": np.eye(2)}), "never reach"),
    ],
)
def test_bad_input_is_named(returns, make, message):
    with pytest.raises(pr.InputError, match=message):
        make(returns)


def test_the_options_come_in_the_documented_order():
    assert pr.SwitchingDCC(pr.GJR(), 3, "normal", False) == pr.SwitchingDCC(
        margins=pr.GJR(), regimes=3, errors="normal", dynamic=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("stages", [1, 2])
def test_parameters_are_recovered_and_chains_agree_on_the_labels(stages):
    returns = pr.simulate(MODEL, PARAMS, 2500, seed=6)
    fit = pr.fit(MODEL, returns, seed=1, stages=stages)
    assert fit.diagnostics.ok
    by_chain = fit.idata.posterior["mean_correlation"].mean("draw").to_numpy()
    assert (by_chain[:, 1] - by_chain[:, 0] > 0.3).all()
    # The first of two stages knows nothing of the regimes, and takes their scales for GARCH.
    names = ["correlation_0", "correlation_1", "transition"] if stages == 2 else PARAMS
    draws, truth = fit.draws(), pr.fix(MODEL, returns, PARAMS).draws()
    for name in names:
        error = np.abs(draws[name].mean(axis=0) - truth[name][0])
        assert np.all(error <= 4 * draws[name].std(axis=0) + 1e-12), name
