"""The report turns to a pairwise fit when the series are too many for a joint one."""

import json

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.cli import main
from posterisk.reporting.output import page_plots
from posterisk.reporting.report import selection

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
        (["--shapley"], "--shapley"),
        (["--weights", "equal"], "--weights"),
        (["--stress", "SP500=-7%"], "--stress"),
        (["--stages", "1"], "--stages 1"),
        (["--model", "ensemble"], "an ensemble"),
    ],
)
def test_a_flag_that_needs_the_joint_law_is_refused(prices, capsys, flags, named):
    assert main(["report", prices, "--system", "SP500", *flags]) == 1
    assert f"That rules out {named}" in " ".join(capsys.readouterr().err.split())
