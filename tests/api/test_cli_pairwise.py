"""The report turns to a pairwise fit when the series are too many for a joint one."""

import json

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.cli import main
from posterisk.reporting import page, selection

QUICK = ["--model", "gjr-t", "--draws", "40", "--tune", "60", "--chains", "2", "--cores", "1"]


@pytest.fixture
def prices(stocks, tmp_path, monkeypatch):
    for module in (page, selection):
        monkeypatch.setattr(module, "MAX_SERIES", 2)
    returns = stocks.iloc[-300:, :3].assign(TWIN=stocks["SP500"])
    (50 * np.exp(returns.cumsum() / 100)).to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


@pytest.mark.slow
def test_the_figures_are_those_of_the_library(prices, tmp_path):
    files = ["--json", str(tmp_path / "json"), "--out", str(tmp_path / "page.html")]
    assert main(["report", prices, "--system", "SP500", *QUICK, *files]) == 0
    model, returns = pr.Pairwise(pr.DCC(pr.GJR()), "SP500"), pr.read_returns(prices).iloc[:, :3]
    with pytest.warns(pr.ConvergenceWarning):
        day = pr.fit(model, returns, draws=40, tune=60, chains=2, seed=1, executor=1).forecast()
    document = json.loads((tmp_path / "json").read_text("utf-8"))
    figures = pd.DataFrame(document["figures"]).set_index(["measure", "series"])
    for name, estimate in {"var": pr.value_at_risk(day), "mes": pr.mes(day, "SP500")}.items():
        assert figures.loc[name, "value"].to_dict() == pytest.approx(estimate.value.to_dict())
    assert set(figures["model"]) == {"DCC-GJR-t for each series with SP500"}
    assert "identical" in document["left_out"]["TWIN"]
    assert "the 2 riskiest" in (tmp_path / "page.html").read_text("utf-8")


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
