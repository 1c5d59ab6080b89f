"""What takes a fit gives a right answer or a clear error for a fit of pairs."""

import inspect

import numpy as np
import pytest

import posterisk as pr
from posterisk.inference.composite.ensemble_fit import PooledPosterior

# Every public function of a fit, with the other arguments that it needs.
REFUSING = {
    "error_density": (),
    "error_moments": (),
    "expected_durations": (),
    "leverage_probability": (),
    "news_impact": (),
    "regime_probabilities": (),
    "term_structure": (),
}


@pytest.fixture(scope="module")
def pairs(stocks):
    margin = {"omega": 1, "alpha": 0.2}
    params = {"SP500": margin, "JPM": margin | {"correlation": 0.5}}
    model = pr.Pairwise(pr.CCC(pr.GARCH(1, 0, mean="zero"), "normal"), system="SP500")
    return pr.fix(model, stocks[["SP500", "JPM"]].tail(100), params)


def test_every_public_function_of_a_fit_is_tried_here():
    functions = {name for name in dir(pr) if inspect.isfunction(getattr(pr, name))}
    of_a_fit = {
        name
        for name in functions
        if {"fit", "fits"} & set(inspect.signature(getattr(pr, name)).parameters)
    }
    assert of_a_fit == {*REFUSING, "compare", "history", "network_history", "replay"}


@pytest.mark.parametrize("name", REFUSING)
def test_what_needs_one_posterior_names_the_fit_that_it_got(name, pairs):
    with pytest.raises(pr.InputError, match="Pairwise"):
        getattr(pr, name)(pairs, *REFUSING[name])


def test_compare_points_to_a_pair(pairs):
    with pytest.raises(pr.InputError, match=r"fit\.pair"):
        pr.compare({"pairs": pairs})


def test_history_is_that_of_the_pair(pairs):
    ours, alone = (
        pr.history(pr.mes, fit, system="SP500", every=30).value
        for fit in (pairs, pairs.pair("JPM"))
    )
    assert ours.to_numpy() == pytest.approx(alone.to_numpy())


def test_a_replay_is_that_of_the_pair(pairs):
    ours, alone = (pr.replay(fit, start="2008-09").value for fit in (pairs, pairs.pair("JPM")))
    assert ours.to_numpy() == pytest.approx(alone.to_numpy())


def test_a_network_is_refused_for_want_of_the_firms_joint_law(pairs):
    with pytest.raises(pr.InputError, match="Pairwise"):
        pr.network_history(pairs, every=30)


def test_a_draw_keeps_its_tag_under_thinning_updating_and_saving(gjr_fit, tmp_path):
    model = pr.Ensemble({"a": pr.GJR(), "b": pr.GJR()}, [2, 1])
    parts = dict.fromkeys("ab", gjr_fit.posterior)
    mixed = pr.EnsembleFit(model, gjr_fit.sample, PooledPosterior(parts, np.array([2, 1]) / 3), 1)
    for fit in (gjr_fit, mixed):
        fit.save(tmp_path / "fit.nc")
        last = fit.returns.index[-1]
        later = pr.load(tmp_path / "fit.nc").update(fit.returns.tail(1).shift(2, "D"))
        whole = pr.value_at_risk(fit.forecast(at=last))
        by_tag = dict(zip(whole.provenance.tags, whole.draws.to_numpy().ravel(), strict=True))
        along = next(later.forecasts(len(fit.returns) - 1, 52))[1]
        for forecast in (later.forecast(at=last, draws=52), along):
            few = pr.value_at_risk(forecast)
            figures = zip(few.provenance.tags, few.draws.to_numpy().ravel(), strict=True)
            shared = [(by_tag[tag], figure) for tag, figure in figures if tag in by_tag]
            assert len(shared) >= 35  # a member with spare draws may give others when thinned
            np.testing.assert_allclose(*zip(*shared, strict=True))
