"""What the report tells its reader: findings, the verdict, money and SRISK. Nothing is sampled."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.backtesting import window as windows
from posterisk.cli import main
from posterisk.reporting.report import analysis, backtests
from posterisk.reporting.report.request import Request

DATES = pd.bdate_range("2019-01-01", periods=601, name="date")
SD = {"index": 0.01, "A": 0.03, "B": 0.02}
CORRELATION = np.array([[1, 0.3, 0.8], [0.3, 1, 0.3], [0.8, 0.3, 1]])
MODEL = ["--model", "ccc-garch-normal"]
SRISK = ["--system", "index", "--crisis", "0.02", "--crisis-horizon", "2"]


def fixed(returns):
    """The model from which the returns were drawn."""
    names, margin = list(returns), pr.GARCH(1, 0, "normal", "zero")
    if len(names) == 1:
        return pr.fix(margin, returns, {"omega": SD[names[0]] ** 2, "alpha": 0})
    params = {"omega": [SD[name] ** 2 for name in names], "alpha": [0] * len(names)}
    return pr.fix(pr.CCC(margin, "normal"), returns, params | {"correlation": CORRELATION})


@pytest.fixture
def returns():
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORRELATION, 600)
    return pd.DataFrame(draws, DATES[1:], list(SD)) * pd.Series(SD)


@pytest.fixture
def run(returns, tmp_path, monkeypatch, capsys):
    """Report on the returns. It gives what was printed, on one line, and the JSON."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(analysis, "fit_sample", lambda _, sample, *__: fixed(sample.returns))

    monkeypatch.setattr(windows, "fit_sample", lambda _, sample, *__: fixed(sample.returns))

    def backtest(model, returns, window, *given, system=None, **options):
        if system is not None:
            joint = pr.CCC(pr.GARCH(1, 0, "normal", "zero"), "normal")
            result = pr.backtest(joint, returns, window, *given, system=system, **options)
            return replace(result, model=model)
        return replace(pr.backtest(pr.VarianceCovariance(), returns, window), model=model)

    monkeypatch.setattr(backtests, "backtest", backtest)

    def report(*flags, status=0):
        np.exp(returns.reindex(DATES, fill_value=0).cumsum()).to_csv("prices.csv")
        assert (
            main(["report", "prices.csv", "--cores", "1", "--json", "out.json", *flags]) == status
        )
        printed = capsys.readouterr()
        document = None if status else json.loads((tmp_path / "out.json").read_text("utf-8"))
        return " ".join((printed.out + printed.err).split()), document

    return report


def values(document, key="figures"):
    return pd.DataFrame(document[key]).set_index(["measure", "series"])["value"]


def test_the_findings_come_first_as_changes_in_value_and_in_money(run):
    printed, document = run("--position", "1,000,000")
    log_var = 0.03 * stats.norm.ppf(0.01)
    es = np.exp(0.03**2 / 2) * stats.norm.cdf(stats.norm.ppf(0.025) - 0.03) / 0.025 - 1
    opening = printed.partition("VaR and ES for")[0]
    assert "A, the riskiest of the 3 series, has a 1% chance of losing more than 6.74%" in opening
    assert f"average a loss of {-es:.2%}" in opening
    assert f"On 1 million, these are 67,400 and {round(-1e6 * es, -2):,.0f}" in opening
    assert values(document)["var", "A"] == pytest.approx(log_var)
    assert values(document)["es_amount", "A"] == pytest.approx(1e6 * es, rel=1e-5)
    assert values(document, "simple_returns")["var", "A"] == pytest.approx(np.expm1(log_var))
    assert document["verdict"]["grade"] == "not backtested"


def test_a_position_adds_rows_to_the_csv_and_changes_none(run):
    asked = [*MODEL, "--weights", "A=0.2,B=0.8,index=0", "--system", "index"]
    run(*asked, "--csv", "plain.csv")
    printed, _ = run(*asked, "--csv", "money.csv", "--position", "5e6")
    plain, money = pd.read_csv("plain.csv"), pd.read_csv("money.csv")
    pd.testing.assert_frame_equal(money.iloc[: len(plain)], plain)
    added = money.iloc[len(plain) :].set_index("measure")
    assert set(added["units"]) == {"money"}
    assert list(added.loc["component_es_amount", "series"]) == ["A", "B"]
    assert added.loc["component_es_amount", "value"].sum() == pytest.approx(
        added.loc["portfolio_es_amount", "value"]
    )
    assert "B contributes most to the portfolio's ES" in printed
    assert "B brings the most risk to index" in printed


def test_the_movement_is_that_of_the_forecasts_on_the_earlier_dates(run, returns, monkeypatch):
    model, params = pr.GARCH(1, 0, "normal", "zero"), {"omega": 1e-4, "alpha": 0.5}
    monkeypatch.setattr(analysis, "fit_sample", lambda _, s, *__: pr.fix(model, s.returns, params))
    days = ["2021-04-20", "2021-04-13", "2021-03-19", "2020-04-20"]
    returns.loc[days, "A"] = last = np.array([0.08, 0.01, 0.02, 0.04])
    loss = -np.expm1(stats.norm.ppf(0.01) * np.sqrt(1e-4 + 0.5 * last**2))
    words = (
        "Its risk is higher than a month ago: the VaR is {:.2%}, against {:.2%} a week before, "
        "{:.2%} a month before and {:.2%} a year before."
    )
    assert words.format(*loss) in run("--columns", "A")[0]


def test_a_right_model_passes_and_an_untested_row_has_no_pvalue(run, returns):
    # The window and the days tested each get the normal's own quantiles, so neither is unlucky.
    for part in (returns["index"].iloc[:350], returns["index"].iloc[350:]):
        returns.loc[part.index, "index"] = 0.01 * stats.norm.ppf((part.rank() - 0.5) / len(part))
    printed, document = run("--columns", "index", "--backtest")
    assert document["verdict"]["grade"] == "passed"
    assert "ES (McNeil-Frey) not tested" in printed
    tests = document["backtests"][0]["tests"]
    assert (tests["mcneil_frey"]["tested"], tests["kupiec"]["tested"]) == (False, True)
    assert tests["mcneil_frey"]["pvalue"] == 1


def test_the_model_that_is_backtested_is_the_one_behind_the_figures(run):
    printed, document = run("--system", "index", "--backtest")
    assert {each["model"] for each in document["backtests"]} == {repr(pr.GJR(errors="skewt"))}
    assert "one of this series alone (GJR-skewt)" in printed
    assert run("--backtest")[1]["backtests"][0]["model"].startswith("Ensemble")


def test_the_systemic_figures_are_backtested_and_counted(run, returns, tmp_path):
    printed, document = run("--system", "index", "--backtest", *MODEL)
    found = document["systemic_backtest"]
    assert (found["grade"], found["periods"], found["refit_every"]) == ("passed", 300, 250)
    assert [firm["series"] for firm in found["firms"]] == ["A", "B"]
    falls = returns["index"].tail(300) < stats.norm.ppf(0.05, scale=0.01)
    assert found["tests"]["mes"]["days"] == falls.sum()
    assert "Backtest of CoVaR and MES: passed" in printed

    # A has the same returns in another order, so that it now falls whenever the index does.
    later = returns.tail(300)
    returns.loc[later["index"].sort_values().index, "A"] = np.sort(later["A"])
    printed, document = run("--system", "index", "--backtest", "--out", "page.html", *MODEL)
    assert "rejected" not in {each["grade"] for each in document["backtests"]}
    assert document["systemic_backtest"]["grade"] == document["verdict"]["grade"] == "rejected"
    assert "Do not rely on the systemic figures" in printed
    assert "losses go deeper than the MES" in document["verdict"]["reasons"][3]
    assert "Breaches of the 5% CoVaR of index" in (tmp_path / "page.html").read_text("utf-8")
    assert "systemic_backtest" not in run("--system", "index", *MODEL)[1]


def test_a_short_backtest_is_no_pass(run):
    assert (
        "too short" in run("--columns", "index", "--backtest-days", "50")[1]["verdict"]["headline"]
    )


def test_a_failed_backtest_heads_the_page_though_the_sampler_converged(run, returns, tmp_path):
    returns.iloc[-250::15, 2] = -0.12
    _, document = run("--columns", "index,B", "--backtest", "--out", "page.html")
    assert document["converged"]
    page = (tmp_path / "page.html").read_text("utf-8")
    words = "Do not rely on the figures for B: the backtest rejects the model."
    assert f'class="verdict rejected">{words}' in page.partition("<table>")[0]
    assert "B (too many breaches" in document["verdict"]["reasons"][1]


def test_failed_checks_raise_doubt(run, returns):
    returns["index"] = returns["index"].ewm(alpha=0.5).mean()
    verdict = run("--columns", "index")[1]["verdict"]
    assert verdict["grade"] == "doubtful"
    assert "earlier returns predict later ones" in verdict["reasons"][2]


def test_a_scenario_in_percent_is_a_change_in_value(run):
    printed, document = run(*MODEL, "--stress", "index=-5%")
    assert document["stress"]["scenario"][0]["lower"] == pytest.approx(np.log(0.95))
    mean = np.expm1(1.6 * np.log(0.95) + 0.02**2 * (1 - 0.8**2) / 2)
    # Only the difference of the two scales is simulated, whose standard error is 1e-5.
    assert values(document, "simple_returns")["stress_mean", "B"] == pytest.approx(mean, abs=4e-5)
    assert "With index at -5.00%, B is hit hardest." in printed


def sheets(debt, equity):
    for name, text in (("debt.csv", debt), ("equity.csv", equity)):
        Path(name).write_text(text.replace(" ", "\n"), "utf-8")
    return [*MODEL, *SRISK, "--debt", "debt.csv", "--equity", "equity.csv"]


def test_srisk_is_the_librarys_from_the_last_figures_known(run, returns):
    debt = "date,A,B,C 2020-12-31,1,500,1 2021-03-31,2000,,1 2021-06-30,9,9,9"
    printed, document = run(*sheets(debt, "firm,value A,100 B,80"), "--capital-ratio", "0.1")
    asked = fixed(returns).forecast(2), "index", {"A": 2000, "B": 500}, {"A": 100, "B": 80}
    found = values(document)
    np.testing.assert_allclose(found["srisk"], pr.srisk(*asked, 0.1, -0.02).value, rtol=1e-5)
    total = pr.srisk(*asked, 0.1, -0.02, total=True).value
    assert found["total_srisk", ""] == pytest.approx(total, rel=1e-5)
    assert "1 of 2 institutions would lack capital" in printed
    assert "The debt is as of 2020-12-31 to 2021-03-31." in printed


@pytest.mark.parametrize(
    ("debt", "equity", "status", "words"),
    [
        ("date,X 2021-03-31,900", "A,90 B,90", 1, "names none of the institutions. It has X"),
        ("date,A,B 2022-03-31,900,900", "A,90 B,90", 1, "up to 2021-04-20, where the returns end"),
        ("X,900 Y,900", "A,90 B,90", 1, "Cannot read --debt 'debt.csv'"),
        ("", "A,90 B,90", 1, "Cannot read --debt 'debt.csv'"),
        ("A,900 B,1,200", "A,90 B,90", 1, "'B,1,200' is not a name and one plain number"),
        ("A,900 A,800", "A,90 B,90", 1, "names 'A' twice"),
        ("A,900 B,900", "A,90 B,-5", 1, "its market value, not its book value"),
        ("A,900 B,900", "A,900 B,900", 1, "hold the same amounts"),
        ("A,900", "B,90", 1, "No institution has both"),
        ("A,9e8 B,9e8", "A,90 B,90", 1, "use --trust units"),
        ("A,90 B,90", "A,900 B,900", 0, "Are --debt and --equity swapped"),
        ("A,900 b,900", "A,90 B,90", 0, "has no figure for it. Is it 'b' there?"),
        ("A,900 B,900", "A,90 B,0", 0, "'B' gets no SRISK"),
        ("A,900 B,900", "date,A,B 2020-06-30,90,90", 0, "old figures for A, B"),
    ],
)
def test_a_faulty_balance_sheet_is_named(run, debt, equity, status, words):
    assert words in run(*sheets(debt, equity), status=status)[0]


def test_a_balance_sheet_is_never_overwritten(run):
    assert "is being read" in run(*sheets("A,900", "A,90"), "--csv", "debt.csv", status=1)[0]


def test_a_crisis_that_is_never_simulated_is_an_error_in_flags(run):
    printed, _ = run(*sheets("A,900 B,900", "A,90 B,90"), "--crisis", "0.5", status=1)
    assert "Choose a smaller --crisis" in printed


@pytest.fixture
def rates(returns, run, tmp_path, capsys):
    """Report on yields whose changes are the returns."""

    def report(*flags):
        (4 + returns.reindex(DATES, fill_value=0).cumsum()).to_csv("yields.csv")
        asked = ["yields.csv", "--kind", "rates", "--cores", "1", "--json", "out.json", *flags]
        status = main(["report", *asked])
        printed = capsys.readouterr()
        document = None if status else json.loads((tmp_path / "out.json").read_text("utf-8"))
        return " ".join((printed.out + printed.err).split()), document

    return report


def test_the_risk_of_a_rate_is_its_rise(rates):
    text, document = rates("--model", "garch-normal", "--columns", "A")
    rise = SD["A"] * stats.norm.ppf(0.99)
    var = document["figures"][0]
    assert (var["measure"], var["units"], document["tail"]) == ("var", "change", "upper")
    assert var["value"] == pytest.approx(rise)
    assert f"A has a 1% chance of rising by more than {rise:.3f}" in text
    assert "Its risk is much the same as a month ago" in text
    assert "losing" not in text


def test_the_weights_of_rates_are_sensitivities_in_money(rates):
    text, document = rates(*MODEL, "--weights", "A=-80000,B=50000")
    exposure = np.array([0, -80_000, 50_000]) * list(SD.values())
    expected = np.sqrt(exposure @ CORRELATION @ exposure) * stats.norm.ppf(0.01)
    var = next(row for row in document["figures"] if row["measure"] == "portfolio_var")
    assert (var["value"], var["units"]) == (pytest.approx(expected), "money")
    assert f"a 1% chance of losing more than {round(-expected, -1):,.0f}" in text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--position", "1000"], "sensitivity in --weights"),
        (["--system", "index"], "need prices or returns"),
        (["--stress", "A=1%"], "without %"),
    ],
)
def test_rates_refuse_the_figures_of_prices(rates, flags, cause):
    text, document = rates(*flags)
    assert document is None
    assert cause in text


def test_a_bad_tick_is_named_and_can_be_repaired(run, returns):
    returns.iloc[-5:-3, 2] += [-0.6, 0.6]
    date = f"{returns.index[-5]:%Y-%m-%d}"
    text, document = run("--model", "garch-normal")
    (warning,) = document["warnings"]
    assert date in warning
    assert "--repair" in warning
    assert "the data leave doubts" in document["verdict"]["headline"]
    assert date in document["verdict"]["reasons"][-1]

    for flags in (["--repair"], ["--trust", "prices"]):
        text, document = run("--model", "garch-normal", *flags)
        assert "the data leave doubts" not in text


def test_a_market_that_follows_the_day_before_is_named(run, returns):
    returns["A"] = 0.8 * returns["A"] + 1.8 * returns["index"].shift(fill_value=0)
    _, document = run(*MODEL, "--weights", "equal")
    (warning,) = document["warnings"]
    assert "'A' follows 'index'" in warning
    assert "--trust clocks" in warning
    assert document["verdict"]["grade"] == "doubtful"


@pytest.fixture
def asked(run, monkeypatch):
    """The model and the sample of each fit that a report asks for."""
    found = []

    def fit_sample(model, sample, *_):
        found.append((model, sample))
        return replace(fixed(sample.returns), sample=sample)

    monkeypatch.setattr(analysis, "fit_sample", fit_sample)
    return found


def test_the_default_gives_such_markets_lagged_means(run, returns, asked):
    run("--weights", "equal")
    returns["A"] = 0.8 * returns["A"] + 1.8 * returns["index"].shift(fill_value=0)
    run("--weights", "equal")
    assert [model.models_lags for model, _ in asked] == [False, True]
    assert "with lagged means" in Request().models.name(asked[1][0])


def test_the_range_is_used_where_a_file_has_it(returns, asked, capsys):
    close = np.exp(returns["A"].cumsum())
    width = (0.01 + returns["A"].abs()).to_numpy()
    bars = pd.DataFrame({"High": close * np.exp(width / 2), "Low": close * np.exp(-width / 2)})
    bars.assign(Close=close).to_csv("A.csv")
    for flags in ([], ["--no-range"], ["--model", "gjr"]):
        assert main(["report", "A.csv", *flags]) == 0
        said = "uses the range from high to low of A" in " ".join(capsys.readouterr().out.split())
        assert said == asked[-1][0].uses_realized == (not flags)
    np.testing.assert_allclose(asked[0][1].realized["A"], width[1:] ** 2 / (4 * np.log(2)))
    assert main(["report", "A.csv", "--model", "realized", "--no-range"]) == 1
    assert "a high and a low" in capsys.readouterr().err


def test_a_figure_has_the_sign_of_its_amount(run):
    # The log returns cancel but for a small gain, and the short position loses more than that.
    scenario = ["--stress", "A=0.051,B=0.1", "--weights", "A=1,B=-0.5", "--position", "100"]
    found = values(run(*MODEL, *scenario)[1])
    change = np.expm1(0.051) - 0.5 * np.expm1(0.1)
    assert found["stress_portfolio_mean_amount", ""] == pytest.approx(100 * change)
    assert found["stress_portfolio_mean", ""] == pytest.approx(np.log1p(change))
    for (measure, name), amount in found.filter(like="_amount").items():
        assert np.sign(found[measure.removesuffix("_amount"), name]) == np.sign(amount)
