"""The mixture of normals, against its components written out by hand."""

import numpy as np
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.errors.laws import ERROR_LAWS, Errors
from posterisk.models.parameters import given

NAMES = ERROR_LAWS["dpm"].names
VALUES = dict(zip(NAMES, [0.5, -0.1, 2.0, 0.9, -0.5, 3.0], strict=True))
GJR = {"mu": 0, "omega": 0.03, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}


def by_hand(weights, means, deviations):
    centre = np.dot(weights, means)
    spread = np.sqrt(np.dot(weights, np.square(means) + np.square(deviations)) - centre**2)
    parts = zip(means, deviations, strict=True)
    laws = [stats.Normal(mu=(m - centre) / spread, sigma=s / spread) for m, s in parts]
    return stats.Mixture(laws, weights=weights)


def test_the_density_is_that_of_the_documented_components_far_into_the_tails():
    law = by_hand([0.5, 0.45, 0.05], [0, -0.2, -3.2], [1, 2, 6])
    z = np.array([-500, -20, -3, 0, 1, 20, 500.0])
    np.testing.assert_allclose(Errors("dpm", VALUES).logpdf(z), law.logpdf(z))


def test_the_quantile_inverts_the_cdf_under_any_admissible_values():
    rng = np.random.default_rng(0)
    lower = np.array([0.001, -5, 1.1] * 2)
    upper = np.array([0.999, 5, 20] * 2)
    values = lower + (upper - lower) * rng.beta(0.5, 0.5, (2000, 6))
    errors = Errors("dpm", dict(zip(NAMES, values.T, strict=True)))
    p = np.array([1e-100, 1e-9, 0.01, 0.3, 0.5, 0.8, 0.999])[:, None]
    np.testing.assert_allclose(errors.cdf(errors.quantile(p)) / p, 1, rtol=1e-8)
    assert Errors("dpm", VALUES).quantile([0, 1]).tolist() == [-np.inf, np.inf]


def test_half_moments_add_up_where_a_component_lies_far_from_zero():
    values = dict(zip(NAMES, np.array([0.5, 5, 20, 0.5, -1, 2.0]) * 0.99, strict=True))
    law = ERROR_LAWS["dpm"].define(given(values))
    assert sum(law.half_moments(2.0)) == pytest.approx(1)
    assert law.half_moments(1.0) == pytest.approx([-Errors("dpm", values).partial_mean(0.0)] * 2)


def test_each_draw_is_sampled_from_its_own_law():
    errors = Errors("dpm", VALUES | {"stick2": [0.99, 0.2], "offset3": [-3, 3]})
    uniforms = errors.cdf(errors.sample(np.random.default_rng(0), (20_000, 2)))
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3


def test_it_serves_as_a_margin_and_is_saved(sp500, tmp_path):
    returns = np.column_stack([sp500.iloc[-200:], sp500.iloc[-400:-200]])
    margin = pr.GJR(errors="dpm")
    params = GJR | VALUES | {"correlation": np.eye(2)}
    pr.fix(pr.Copula("gaussian", margin), returns, params).save(tmp_path / "fit.nc")
    alone = [pr.fix(margin, x, GJR | VALUES).log_likelihood().to_numpy() for x in returns.T]
    np.testing.assert_allclose(pr.load(tmp_path / "fit.nc").log_likelihood(), sum(alone))


def test_components_that_are_out_of_order_are_refused(sp500):
    with pytest.raises(pr.InputError, match=r"ratio3 must lie between 1\.1 and 20"):
        pr.fix(pr.GJR(errors="dpm"), sp500, GJR | VALUES | {"ratio3": 0.5})
