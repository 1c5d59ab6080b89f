import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.backtesting import window
from posterisk.models import ensemble
from posterisk.models.observations import Observations

SAVED = Path(__file__).parents[1] / "saving" / "saved"
RETURNS = pd.DataFrame(np.random.default_rng(0).standard_normal((120, 2)).round(2), columns=[*"ab"])
EARLIER = [pr.GJR(errors="skewged"), pr.EGARCH(errors="skewt"), pr.ComponentGARCH(errors="skewt")]


class Fitting(BaseException):
    """Ends a run at its first fit, whose model it holds."""


@pytest.fixture
def other_default(monkeypatch):
    def fit_sample(model, *_):
        raise Fitting(model)

    monkeypatch.setattr(window, "fit_sample", fit_sample)
    monkeypatch.setattr(ensemble, "single_default", lambda *_, **__: [pr.GARCH()])


@pytest.mark.usefixtures("other_default")
@pytest.mark.parametrize("kind", ["one", "joint"])
def test_a_checkpoint_of_the_earlier_default_resumes_with_its_members(kind, tmp_path):
    """The headers were written at commit 1e9bd28."""
    folder = shutil.copytree(SAVED / f"checkpoint-default-{kind}", tmp_path / "run")
    returns = RETURNS["a"]
    members = EARLIER
    options = {"executor": 1, "checkpoint": folder, "progress": False}
    if kind == "joint":
        returns = RETURNS
        members = [pr.DCC(margin, "nig", own_tails=True) for margin in EARLIER]
        options["weights"] = [1, 1]
    with pytest.raises(Fitting) as begun:
        pr.backtest(pr.Ensemble(), returns, 100, 20, **options)
    assert begun.value.args == (pr.Ensemble(members),)
    for other in (pr.Ensemble(weights="score"), pr.Ensemble(members[:2])):
        with pytest.raises(pr.InputError, match="differs in model"):
            pr.backtest(other, returns, 100, 20, **options)


def test_the_default_for_several_series_mixes_two_kinds_of_dependence():
    margins = [pr.GJR(errors="skewt"), pr.EGARCH(errors="skewt")]
    members = [pr.DCC(margin, "nig", own_tails=True) for margin in margins]
    members.append(pr.FactorModel("auto", factors=margins[0]))
    many = Observations.empty([f"s{i}" for i in range(61)])
    sixty = Observations.empty(many.names[:60])
    pair = Observations.empty(many.names[:2])
    assert pr.Ensemble().for_sample(sixty) == pr.Ensemble(members, "waic")
    assert pr.Ensemble(weights="equal").for_sample(pair) == pr.Ensemble(members)
    assert pr.Ensemble().for_sample(many) == pr.FactorModel(factors=margins[0])
    assert ensemble.default_model(many, system="s7").observed == ("s7",)


def market_model(unit):
    """Returns of a market model, and the default's members near their best values for them."""
    rng = np.random.default_rng(1)
    market = rng.standard_t(7, 400)
    firms = {"a": 1.3 * market + rng.standard_t(4, 400), "b": 0.7 * market + rng.standard_t(4, 400)}
    returns = unit * pd.DataFrame(firms | {"market": market})
    returns.iloc[50:53, 2] = np.nan
    returns.iloc[:40, 0] = np.nan
    returns.iloc[100, 1] = 0.0
    flat = {"mu": 0, "alpha": 0, "gamma": 0, "beta": 0, "nu": 7, "skew": 1}
    dcc = flat | {"a": 0, "b": 0, "correlation": returns.corr(), "joint_shape": 2, "joint_skew": 0}
    factor = {f"factor_{name}": x for name, x in (flat | {"omega": 1.4 * unit**2}).items()}
    factor |= {"mu": 0, "omega": 2 * unit**2, "alpha": 0, "beta": 0, "nu": 4}
    factor |= {"loadings": {"a": [1.3], "b": [0.7]}, "discount": 0.99, "shrinkage": 1}
    params = {
        "DCC-GJR-nig": dcc | {"omega": returns.var()},
        "DCC-EGARCH-nig": dcc | {"omega": np.log(returns.var())},
        "FactorModel": factor,
    }
    return pr.fix(pr.Ensemble(), returns, params)


def test_the_default_finds_the_market_and_weighs_its_model_most_in_any_units(tmp_path):
    fit = market_model(1)
    assert fit.weights["FactorModel"] > 0.6
    np.testing.assert_allclose(market_model(0.01).weights, fit.weights, atol=1e-4)

    each = fit.by_member(pr.mes, system="market")
    tail = -stats.t.expect(abs, (7,), ub=stats.t.ppf(0.05, 7), conditional=True)
    np.testing.assert_allclose(each["value"]["FactorModel"], [1.3 * tail, 0.7 * tail], rtol=1e-3)
    mixed = (each["weight"] * each["value"]).groupby(level=1).sum()
    fit.save(tmp_path / "fit.nc")
    opened = pr.load(tmp_path / "fit.nc")
    assert opened.model == fit.model
    np.testing.assert_allclose(pr.mes(opened.forecast(), "market").value, mixed, rtol=1e-3)
