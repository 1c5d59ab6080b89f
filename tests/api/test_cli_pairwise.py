"""The report turns to the factor model, or to pairs, when the series are too many for a DCC."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.cli import main
from posterisk.reporting.output import page_plots
from posterisk.reporting.report import analysis, selection

QUICK = ["--model", "gjr-t", "--draws", "40", "--tune", "60", "--chains", "2", "--cores", "1"]


@pytest.fixture
def prices(stocks, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "MAX_SERIES", 2)
    monkeypatch.setattr(page_plots, "_RISKIEST_DRAWN", 1)
    returns = stocks.iloc[-300:, :3].assign(TWIN=stocks["SP500"])
    (50 * np.exp(returns.cumsum() / 100)).to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


@pytest.mark.slow
def test_the_figures_are_those_of_the_library(prices, tmp_path):
    files = ["--json", str(tmp_path / "json"), "--out", str(tmp_path / "page.html")]
    firms = pd.read_csv(prices, index_col=0).columns[1:]
    for flag, amount in (("debt", 900), ("equity", 100)):
        pd.Series(amount, firms).to_csv(tmp_path / flag, header=False)
        files += [f"--{flag}", str(tmp_path / flag)]
    files += ["--crisis", "0.02", "--crisis-horizon", "2"]
    assert main(["report", prices, "--system", "SP500", *QUICK, *files]) == 0
    model, returns = pr.Pairwise(pr.DCC(pr.GJR()), "SP500"), pr.read_returns(prices).iloc[:, :3]
    with pytest.warns(pr.ConvergenceWarning):
        day = pr.fit(model, returns, draws=40, tune=60, chains=2, seed=1, executor=1).forecast()
    document = json.loads((tmp_path / "json").read_text("utf-8"))
    figures = pd.DataFrame(document["figures"]).set_index(["measure", "series"])
    for name, estimate in {"var": pr.value_at_risk(day), "mes": pr.mes(day, "SP500")}.items():
        assert figures.loc[name, "value"].to_dict() == pytest.approx(estimate.value.to_dict())
    assert list(figures.loc["srisk"].index) == list(firms[:2])
    assert set(figures["model"]) == {"DCC-GJR-t for each series with SP500"}
    assert "identical" in document["left_out"]["TWIN"]
    assert "the 1 riskiest" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--model", "dcc", "--weights", "equal"], "--model dcc"),
        (["--model", "clayton", "--stress", "SP500=-7%"], "--model clayton"),
        (["--stages", "1"], "--stages 1"),
        (["--model", "gjr,egarch"], "--model gjr,egarch"),
    ],
)
def test_what_rules_the_factor_model_out_is_refused(prices, capsys, flags, named):
    assert main(["report", prices, "--system", "SP500", *flags]) == 1
    assert f"That rules out {named}" in " ".join(capsys.readouterr().err.split())


def test_a_portfolio_and_a_scenario_of_many_series_take_the_factor_model(
    prices, tmp_path, monkeypatch
):
    margin = pr.GARCH(1, 0, "normal", "zero")
    market = pr.FactorModel(["SP500"], latent=0, moving=False, factors=margin, residuals=margin)
    params = {"factor_omega": 1e-4, "factor_alpha": 0, "omega": 4e-4, "alpha": 0}
    params["loadings"] = {"BAC": [1.5], "GE": [0.5]}
    asked = []

    def fit_sample(model, sample, *_):
        asked.append(model)
        return pr.fix(market, sample.returns, params)

    monkeypatch.setattr(analysis, "fit_sample", fit_sample)
    monkeypatch.setattr(analysis, "MAX_SERIES", 2)
    monkeypatch.setattr(analysis, "_MOST_CHECKED", 1)
    flags = ["--columns", "SP500,BAC,GE", "--system", "SP500", "--weights", "equal"]
    flags += ["--stress", "SP500=-0.03", "--model", "gjr-t", "--json", str(tmp_path / "json")]
    assert main(["report", prices, *flags]) == 0
    assert asked == [pr.FactorModel(["SP500"], factors=pr.GJR(), residuals=pr.GJR())]
    document = json.loads((tmp_path / "json").read_text("utf-8"))
    figures = pd.DataFrame(document["figures"]).set_index(["measure", "series"])["value"]
    sd = np.sqrt(1e-4 + 2 * 0.5**2 * 4e-4)
    assert figures["portfolio_var", ""] == pytest.approx(stats.norm.ppf(0.01) * sd, rel=1e-3)
    assert figures["stress_portfolio_mean", ""] == pytest.approx(-0.03, rel=1e-3)
    assert {check["series"] for check in document["checks"]} == {"SP500", "BAC"}
