import numpy as np
import pytest
from matplotlib.figure import Figure

import posterisk as pr

PARAMS = {"mu": 0.5, "omega": 0.1, "alpha": 0.1, "beta": 0.7}
# Four standard errors of a standard deviation, from 100,000 paths with a kurtosis under 4.
PATHS, TOLERANCE = 100_000, 4 * np.sqrt(3 / 400_000)


def variances(first, days):
    return 0.5 + (first - 0.5) * 0.8 ** np.arange(days)


def test_garch_reverts_as_its_closed_form_says(sp500):
    fit = pr.fix(pr.GARCH(errors="normal"), sp500, PARAMS)
    expected = variances(fit.forecast().covariance().iloc[0, 0], 10)
    daily = pr.term_structure(fit, 10, paths=PATHS)
    assert list(daily.value.index) == list(range(1, 11))
    np.testing.assert_allclose(daily.value, np.sqrt(expected), rtol=TOLERANCE)
    average = pr.term_structure(fit, 10, "average", paths=PATHS).value
    np.testing.assert_allclose(average**2, expected.cumsum() / average.index, rtol=2 * TOLERANCE)
    assert len(daily.plot(Figure().subplots()).lines[0].get_xdata()) == 10


def test_a_joint_model_has_a_curve_for_each_series_from_any_date(stocks):
    params, date = PARAMS | {"correlation": [[1, 0.5], [0.5, 1]]}, stocks.index[-20]
    fit = pr.fix(pr.CCC(errors="normal"), stocks.iloc[-100:, :2], params)
    curves = pr.term_structure(fit, 4, at=date, paths=PATHS)
    assert curves.provenance.in_sample
    for name, first in fit.volatility().value.loc[date].items():
        np.testing.assert_allclose(curves.value[name], variances(first**2, 4) ** 0.5, TOLERANCE)


def test_stochastic_volatility_follows_its_lognormal_law(sp500):
    params = {"level": 0, "phi": 0.8, "sigma": 0.2, "h_last": 1.0}
    fit, ahead = pr.fix(pr.SV(mean="zero"), sp500.iloc[-50:], params), np.arange(1, 6)
    expected = np.exp(0.8**ahead + 0.02 * (1 - 0.64**ahead) / 0.36)
    np.testing.assert_allclose(
        pr.term_structure(fit, 5, paths=PATHS).value, expected**0.5, TOLERANCE
    )


def test_the_band_spans_the_draws_and_noise_in_it_is_noted(gjr_fit):
    curve = pr.term_structure(gjr_fit, 3, draws=40)
    lower, upper = curve.interval()
    assert ((lower < curve.value) & (curve.value < upper)).all()
    assert not curve.notes
    assert "Raise paths" in pr.term_structure(gjr_fit, 3, draws=40, paths=100).notes[0]
    for bad in ({"horizon": 0}, {"kind": "weekly"}, {"exog": [1.0]}):
        with pytest.raises(pr.InputError, match=next(iter(bad))):
            pr.term_structure(gjr_fit, **bad)
