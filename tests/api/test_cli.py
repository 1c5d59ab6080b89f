import json
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.cli import main
from posterisk.inference.forecasting import simulation
from posterisk.models.catalog import ERROR_FAMILIES, model_class, words
from posterisk.models.observations import Observations
from posterisk.reporting import commands
from posterisk.reporting.report import analysis
from posterisk.reporting.report.model_words import parse_model
from posterisk.reporting.report.request import Request

MARKUP, FORMULA, PERSIAN = "<script>alert(1)</script> $\\x$", "=SUM(A1)", "بانک ملت"
NAMES = ["index", MARKUP, FORMULA, PERSIAN]
QUICK = ["--draws", "40", "--tune", "60", "--chains", "2"]
GJR = ["--model", "gjr-t"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def prices(stocks, tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / "prices.csv"
    returns = stocks.iloc[-300:, :4].set_axis(NAMES, axis=1)
    (50 * np.exp(returns.cumsum() / 100)).to_csv(path)
    return str(path)


@pytest.fixture(scope="module")
def written(prices, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    files = [part for flag in ("out", "csv", "json") for part in (f"--{flag}", str(folder / flag))]
    asked = ["--system", "index", "--shapley", "--weights", f"index=-0.5,{PERSIAN}=1"]
    assert main(["report", prices, *asked, *GJR, "--refit-every", "150", *QUICK, *files]) == 0
    return folder


def test_the_figures_are_those_of_the_library(prices, written):
    model, options = pr.DCC(pr.GJR()), {"draws": 40, "tune": 60, "chains": 2, "seed": 1}
    with pytest.warns(pr.ConvergenceWarning):
        forecast = pr.fit(model, pr.read_returns(prices), **options).forecast()
    document = json.loads((written / "json").read_text("utf-8"))
    figures = pd.DataFrame(document["figures"]).set_index("measure")
    expected = {
        "var": pr.value_at_risk(forecast),
        "es": pr.expected_shortfall(forecast),
        "delta_covar": pr.delta_covar(forecast, "index"),
        "portfolio_es": pr.expected_shortfall(forecast, weights={"index": -0.5, PERSIAN: 1}),
    }
    columns = ["value", "lower", "upper"]
    for measure, estimate in expected.items():
        np.testing.assert_allclose(figures.loc[[measure], columns], estimate.to_frame()[columns])
    assert not document["converged"]
    assert document["backtests"][0]["periods"] == 149


def test_no_name_is_a_formula_in_the_csv(written):
    names = pd.read_csv(written / "csv", encoding="utf-8-sig").query("measure == 'var'")["series"]
    assert list(names) == ["index", MARKUP, f"'{FORMULA}", PERSIAN]


def test_the_page_stands_alone_keeps_names_as_text_and_admits_failure(written):
    page = Page(written / "out")
    assert "script" not in page.tags
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert set(NAMES) <= set(page.texts)
    assert page.tags.count("svg") == 10 + 4 * len(NAMES)
    for text in (
        "Systemic risk to index",
        "Backtest of the portfolio",
        "Do not rely on these figures: the sampler has not converged",
        "The data",
    ):
        assert text in "".join(page.texts)


def test_one_series_converges_and_is_printed_in_percent(prices, capsys):
    assert main(["report", prices, "--columns", "index", "--alpha", "0.05", *GJR]) == 0
    printed = capsys.readouterr()
    fit = pr.fit(pr.GJR(), pr.read_returns(prices)["index"], seed=1)
    assert f"{np.expm1(pr.value_at_risk(fit.forecast(), 0.05).value):.2%}" in printed.out
    assert "Converged" in printed.out
    assert not printed.err


def test_a_series_that_has_ended_is_named_and_the_rest_go_on(prices, tmp_path, capsys):
    table = pd.read_csv(prices, index_col=0)[["index", PERSIAN]]
    table.iloc[-100:, 1] = np.nan
    table.to_csv(tmp_path / "ended.csv")
    assert main(["report", str(tmp_path / "ended.csv"), *GJR, *QUICK]) == 0
    printed = capsys.readouterr().out
    assert f"{PERSIAN} is left out" in printed
    assert "NOT CONVERGED" in printed


@pytest.mark.slow
def test_the_joint_default_takes_every_flag(prices, tmp_path):
    asked = ["--columns", f"index,{PERSIAN}", "--system", "index", "--shapley", "--horizon", "2"]
    asked += ["--weights", f"index=-0.5,{PERSIAN}=1", *QUICK]
    files = ["--json", str(tmp_path / "json")]
    assert main(["report", prices, *asked, *files]) == 0
    document = json.loads((tmp_path / "json").read_text("utf-8"))
    assert "FactorModel(observed=('index',)" in document["fits"][0]["model"]
    assert len({row["member"] for row in document["members"]}) == 3
    figures = pd.DataFrame(document["figures"]).set_index("measure")["value"]
    assert figures["component_es"].sum() == pytest.approx(figures["portfolio_es"])
    assert figures["shapley"] < 0


@pytest.mark.slow
def test_backtests_in_other_processes_give_the_same_report(prices, tmp_path):
    asked = ["report", prices, "--columns", f"index,{PERSIAN}", *GJR, *QUICK, "--refit-every", "75"]
    for cores in "12":
        files = ["--json", f"{tmp_path}/{cores}.json", "--out", f"{tmp_path}/{cores}.html"]
        assert main([*asked, "--cores", cores, *files]) == 0
    document = json.loads((tmp_path / "2.json").read_text("utf-8"))
    assert len(document["backtests"]) == 2
    assert any("refits" in line for line in document["warnings"])
    for kind in ("json", "html"):
        assert (tmp_path / f"1.{kind}").read_bytes() == (tmp_path / f"2.{kind}").read_bytes()


def test_the_default_for_a_series_alone_is_the_ensemble():
    assert Request().models.single == pr.Ensemble().for_sample(Observations.empty(["A"]))


@pytest.mark.parametrize("words", ["auto", "ensemble"])
def test_the_defaults_can_be_sampled_in_one_stage(stocks, words):
    model = Request(model=words, stages=1).models.joint
    assert model.sampler(model.checked_sample(stocks.iloc[:100, :2]), 1) == "nuts"


@pytest.mark.slow
@pytest.mark.parametrize("extra", [True, False])
def test_the_demo_shows_the_next_day(extra, monkeypatch, capsys):
    monkeypatch.setattr(commands, "find_spec", lambda name: extra)
    monkeypatch.setattr(commands, "_DEMO_DAYS", 150)
    monkeypatch.setattr(commands, "_DEMO_SERIES", ["SP500", "BAC"])
    if not extra:  # one run of the default is enough
        monkeypatch.setattr(commands, "Request", partial(Request, model="gjr-t"))
    assert main(["demo", *QUICK]) == 0
    printed = capsys.readouterr()
    after = printed.out.split("What happened on 2008-09-15")[1]
    assert f"{1192.70 / 1251.70 - 1:.2%}" in after  # the index's closes
    assert ("BAC" in after, "NASDAQ" in after) == (extra, not extra)
    assert ('"markets"' in printed.err) != extra


def test_no_table_is_written_into_a_folder_that_is_read(tmp_path, capsys):
    assert main(["report", str(tmp_path), "--csv", str(tmp_path / "JPM.csv")]) == 1
    assert "in a folder that is being read" in capsys.readouterr().err
    assert main(["report", str(tmp_path), "--state", str(tmp_path)]) == 1
    assert "is a folder that is being read" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--system", "indx"], 1, "'index'"),
        (["--alpha", "0.99"], 1, "did you mean 0.01"),
        (["--weights", "other=1"], 1, "'other'"),
        (["--weights", "index"], 1, "A=0.6,B=0.4"),
        (
            ["--weights", "index=5000000"],
            1,
            "index=1, and if they are money add --position 5000000",
        ),
        (["--model", "dcc-sv"], 1, "copula-sv-t"),
        (["--shapley"], 1, "--system"),
        (["--stress", "indx=-7%"], 1, "'index'"),
        (["--stress", "index"], 1, "A=-7%"),
        (["--stress", "index=.."], 1, "A=-7%"),
        (["--stress", "index=-9..-5%"], 1, "A=-7%"),
        (["--stress", "index=-7"], 1, "Did you mean -7%?"),
        (["--stress", "index=-700%"], 1, "fall by 100% or more"),
        (["--stress", "index=-99.99%"], 1, "times the range"),
        (["--position", "-5"], 1, "negative weight"),
        (["--position", "1,5"], 2, "--position"),
        (["--position", "5", "--kind", "returns"], 1, "State --compounding"),
        (["--debt", "debt.csv", "--system", "index"], 1, "both --debt and --equity"),
        (["--debt", "debt.csv", "--equity", "equity.csv"], 1, "--system"),
        (["--capital-ratio", "8"], 1, "--capital-ratio must lie between 0 and 1"),
        (["--crisis", "0.4"], 1, "needs --debt"),
        (["--stress", "index=-5%..-9%"], 1, "lower end first"),
        (["--stress", "index=-5%", "--stress", "index=-9%"], 1, "twice"),
        (["--stress", "index=-7%", "--columns", "index"], 1, "at least two series"),
        (["--end", "1999"], 1, "select no return"),
        (["--window", "290"], 1, "there are 299"),
        (["--out", "{prices}"], 1, "is being read"),
        (["--csv", "{prices}/nowhere/x.csv"], 1, "Cannot write"),
        (["--horizon", "ten"], 2, "--horizon"),
    ],
)
def test_an_error_is_one_line(prices, arguments, status, words, capsys):
    assert main(["report", prices, *(each.format(prices=prices) for each in arguments)]) == status
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert words in printed.err


def test_the_readers_advice_comes_as_a_flag(tmp_path, capsys):
    rows = "".join(f"{day:02}/01/2020,{10 + day % 3}\n" for day in range(1, 12))
    (tmp_path / "short.csv").write_text(f"date,price\n{rows}")
    assert main(["report", str(tmp_path / "short.csv")]) == 1
    assert "--date-order" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "joint"),
    [
        ("gjr", pr.DCC(pr.GJR())),
        ("normal-adcc-garch", pr.DCC(pr.GARCH(), "normal", asymmetric=True)),
        ("egarch-skewt", pr.Copula("t", pr.EGARCH(errors="skewt"), dynamic=True)),
        ("survival-gumbel-dpm", pr.Copula("survival_gumbel", pr.SV("dpm"))),
        ("factor", pr.FactorModel()),
        (
            "lagged-composite-shifting",
            pr.DCC(pr.GJR(shifting=True), lagged_means=True, composite=True),
        ),
        ("realized-normal", pr.DCC(pr.RealizedGARCH(), "normal")),
    ],
)
def test_words_name_a_model(words, joint):
    assert parse_model(words).joint == joint


@pytest.fixture
def reported(prices, monkeypatch, capsys):
    """Report under a model's words, at typical parameter values, and give the model used."""
    models = []

    def fit_sample(model, sample, settings, stages):
        models.append(model)
        variables = model.variables(sample)
        starts = {
            p.variable: p.start[..., 0] if p.one_lag else p.start for p in variables.parameters
        }
        return pr.fix(model, sample.returns, variables.from_pymc(starts))

    def run(word, columns="index"):
        assert main(["report", prices, "--columns", columns, "--model", word]) == 0
        assert re.search(r"index +-\d+\.\d\d%", capsys.readouterr().out)
        assert main(["report", "--help"]) == 0
        assert set(word.split("-")) <= set(re.findall(r"\w+", capsys.readouterr().out))
        return models.pop()

    monkeypatch.setattr(analysis, "fit_sample", fit_sample)
    return run


@pytest.mark.slow
def test_a_scenario_adds_the_librarys_figures_and_changes_no_others(
    reported, prices, tmp_path, capsys
):
    asked = ["report", prices, *GJR, "--system", "index", "--weights", f"index=-0.5,{PERSIAN}=1"]
    scenario = ["--stress", f"{FORMULA}=-3%", "--stress", f"{MARKUP}=..-0.02"]
    files = [
        part for flag in ("out", "csv", "json") for part in (f"--{flag}", f"{tmp_path}/{flag}")
    ]
    assert main([*asked, "--csv", str(tmp_path / "plain")]) == 0
    assert main([*asked, *scenario, *files]) == 0
    words = f"{FORMULA} at -3.00% and {MARKUP} at or below -1.98%"
    assert f"Stress scenario: {words}" in capsys.readouterr().out
    page = Page(tmp_path / "out")
    assert f"Stress scenario: {words}" in page.texts
    assert "script" not in page.tags

    plain, table = (pd.read_csv(tmp_path / name) for name in ("plain", "csv"))
    pd.testing.assert_frame_equal(table.iloc[: len(plain), :-1], plain)
    assert table["scenario"].iloc[-1].startswith(f"'{FORMULA} at -0.030459")

    document = json.loads((tmp_path / "json").read_text("utf-8"))
    assert document["format_version"] == 1
    assert document["stress"]["scenario"][1] == {"series": MARKUP, "lower": None, "upper": -0.02}
    model = pr.DCC(pr.GJR())
    fit = analysis.fit_sample(model, model.checked_sample(pr.read_returns(prices)), None, None)
    given = fit.forecast().given({FORMULA: np.log(0.97), MARKUP: (None, -0.02)}, seed=1)
    figures = pd.DataFrame(document["figures"]).set_index("measure")["value"]
    np.testing.assert_allclose(figures["stress_var"], pr.value_at_risk(given).value)
    assert figures["stress_probability"] == pytest.approx(given.scenario.probability.value)
    assert figures["stress_component_es"].sum() == pytest.approx(figures["stress_portfolio_es"])


@pytest.mark.slow
def test_a_horizon_is_simulated_again_for_a_rare_scenario(reported, prices, monkeypatch, capsys):
    monkeypatch.setattr(simulation, "_MOST_PATHS", 1000)
    asked = ["report", prices, "--columns", f"index,{PERSIAN}", *GJR, "--horizon", "2"]
    assert main([*asked, "--stress", "index=..-4%"]) == 0
    assert "Stress scenario: index at or below -4.00%" in capsys.readouterr().out
    assert main([*asked, "--stress", "index=-35%"]) == 1
    assert "Too few of 200,000 simulated paths" in capsys.readouterr().err


def test_a_scenario_is_read_in_the_units_of_the_returns(reported, stocks, tmp_path, capsys):
    stocks.iloc[-300:, :2].to_csv(path := tmp_path / "percent.csv")
    asked = ["report", str(path), "--kind", "returns", *GJR, "--json", str(tmp_path / "json")]
    for flags in (["--units", "percent", "--stress", "SP500=-3%"], ["--stress", "SP500=-3"]):
        assert main([*asked, *flags]) == 0
        scenario = json.loads((tmp_path / "json").read_text("utf-8"))["stress"]["scenario"]
        assert scenario == [{"series": "SP500", "lower": -3, "upper": -3}]
    assert main([*asked, "--stress", "SP500=-3%"]) == 1
    assert "--units" in capsys.readouterr().err


def test_stale_prices_are_named_and_can_be_kept(reported, tmp_path, monkeypatch, capsys):
    steps = np.random.default_rng(1).normal(0, 0.01, 300)
    steps[260:] = 0
    dates = pd.bdate_range("2020-01-01", periods=300, name="Date")
    pd.DataFrame({"A": 100 * np.exp(steps.cumsum())}, dates).to_csv(path := tmp_path / "a.csv")
    samples, fixed = [], analysis.fit_sample

    def fit_sample(model, sample, *others):
        samples.append(sample)
        return replace(
            fixed(model, replace(sample, returns=sample.returns[:259]), *others), sample=sample
        )

    monkeypatch.setattr(analysis, "fit_sample", fit_sample)
    assert main(["report", str(path), *GJR]) == 0
    said = " ".join(capsys.readouterr().err.split())
    assert f"zero from {dates[260].date()} to {dates[-1].date()}" in said
    assert "--zeros keep" in said
    assert main(["report", str(path), *GJR, "--zeros", "keep", "--reopening", "single"]) == 0
    assert "exactly zero" not in capsys.readouterr().err
    assert [sample.fitted for sample in samples] == [259, 299]


@pytest.mark.parametrize(("word", "name"), words("garch", "one series", "joint").items())
def test_every_model_of_the_catalog_has_a_report(word, name, reported):
    kind = model_class(name)
    assert type(reported(word, f"index,{PERSIAN}" if kind.joint else "index")) is kind


@pytest.mark.parametrize("law", ERROR_FAMILIES)
def test_every_error_law_of_the_catalog_has_a_report_for_one_series(law, reported):
    assert reported("gjr-dpm" if law == "dpm" else law) == pr.GJR(errors=law)


def test_one_series_is_fitted_with_laplace_errors(prices, capsys):
    assert main(["report", prices, "--columns", "index", "--model", "laplace", *QUICK]) == 0
    options = {"draws": 40, "tune": 60, "chains": 2, "seed": 1}
    with pytest.warns(pr.ConvergenceWarning):
        fit = pr.fit(pr.GJR(errors="laplace"), pr.read_returns(prices)["index"], **options)
    printed = capsys.readouterr().out
    assert "GJR-laplace" in printed
    assert f"{np.expm1(pr.value_at_risk(fit.forecast()).value):.2%}" in printed


def test_help_waits_for_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "posterisk", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "report" in run.stdout
    assert "argparse" in run.stderr
    assert "numpy" not in run.stderr
