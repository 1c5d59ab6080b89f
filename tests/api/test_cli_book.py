"""The report on a book, and the run of each morning. Nothing is sampled."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.cli import main
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.reporting.report import analysis
from posterisk.reporting.report.book import Revaluer
from posterisk.reporting.report.limits import read_limits
from posterisk.reporting.report.positions import TiedBook
from posterisk.reporting.report.record import Entry, record_zone
from posterisk.reporting.report.request import Request
from posterisk.reporting.report.source import Source

DATES = pd.bdate_range("2021-01-01", periods=131, name="date")
DAYS = [f"{date:%Y-%m-%d}" for date in DATES]
SD = pd.Series({"A": 0.02, "B": 0.01, "10Y": 0.05, "USDJPY": 0.006})
MARKUP = "<img src=x onerror=alert(1)> $x$"
BOOK = f"""name,series,amount,quantity,dv01,currency,desk
long,A,1000000,,,USD,{MARKUP}
=short,B,,-5000,,USD,{MARKUP}
note,10Y,,,800,USD,Rates
yen,cash,400000,,,JPY,Rates
"""
Z = stats.norm.ppf(0.01)


class Desk:
    """A desk's folder: its prices, its book and its runs, under independent normal returns."""

    def __init__(self, capsys):
        moves = np.random.default_rng(0).standard_normal((len(DATES), len(SD))) * SD.to_numpy()
        self.prices = 100 * np.exp(pd.DataFrame(moves, DATES, SD.index).cumsum())
        self.prices["10Y"] = 3 + moves[:, 2].cumsum()
        self.book = BOOK
        self.arch = 0.0
        self.fits = 0
        self.capsys = capsys

    def fit_sample(self, model, sample, *_):
        self.fits += 1
        count = len(sample.names)
        params = {"omega": SD[sample.names].to_numpy() ** 2, "alpha": [self.arch] * count}
        model = pr.GARCH(1, 0, "normal", "zero")
        if count == 1:
            return pr.fix(model, sample.returns, {key: x[0] for key, x in params.items()})
        params["correlation"] = np.eye(count)
        return pr.fix(pr.CCC(model, "normal"), sample.returns, params)

    def arguments(self, *flags, rows=slice(None), state="state"):
        self.prices.iloc[rows].to_csv("prices.csv")
        asked = ["report", "prices.csv", "--model", "garch-normal", "--json", "out.json", *flags]
        if self.book:
            Path("book.csv").write_text(self.book, "utf-8")
            asked += ["--book", "book.csv", "--currency", "USD"]
        return [*asked, "--state", state] if state else asked

    def run(self, *flags, status=0, **where):
        """Give the JSON, and keep what was printed."""
        assert main(self.arguments(*flags, **where)) == status
        printed = self.capsys.readouterr()
        self.printed = " ".join((printed.out + printed.err).split())
        return None if status == 1 else json.loads(Path("out.json").read_text("utf-8"))

    def until(self, day, *flags, **options):
        return self.run(*flags, rows=slice(day + 1), **options)


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    made = Desk(capsys)
    monkeypatch.setattr(analysis, "fit_sample", made.fit_sample)
    return made


def values(document):
    return pd.DataFrame(document["figures"]).set_index(["measure", "series"])["value"]


def reason(document):
    (fit,) = document["state"]["fits"]
    return fit["reason"] if fit["date"] == document["end"] else None


def test_prices_a_yield_and_a_currency_from_one_file(desk):
    flags = ["--limit", "Rates=5,000", "--es-limit", "90,000", "--strict"]
    flags += ["--title", f"{MARKUP} book", "--out", "page.html", "--csv", "out.csv"]
    document = desk.run(*flags, state=None, status=3)
    found = values(document)
    short = 5000 * desk.prices["B"].iloc[-1]
    own = {
        "long": 1e6 * np.expm1(0.02 * Z),
        "=short": -short * np.expm1(-0.01 * Z),
        "note": 800 * 5 * Z,
        "yen": 4e5 * np.expm1(0.006 * Z),
    }
    # A position's paths are 2500 quantiles, and half of one step moves the 1% VaR by 0.3%.
    assert found["position_var"].to_dict() == pytest.approx(own, rel=0.004)
    moves = np.random.default_rng(1).standard_normal((4, 1_000_000))
    profits = 1e6 * np.expm1(0.02 * moves[0]) - short * np.expm1(0.01 * moves[1])
    profits += -4000 * moves[2] + 4e5 * np.expm1(-0.006 * moves[3])
    # Four standard errors of brute force.
    assert found["book_var", ""] == pytest.approx(np.quantile(profits, 0.01), rel=0.007)
    for kind in ("desk", "position"):
        assert found[f"{kind}_component_es"].sum() == pytest.approx(found["book_es", ""])

    rates, whole = document["book"]["limits"]
    assert (rates["breached"], whole["breached"]) == (True, False)
    beyond = stats.norm.cdf(-5000 / np.hypot(4000, 2400))
    assert rates["loss_probability"] == pytest.approx(beyond, abs=0.002)
    assert "strict: 1 of 2 limits is exceeded: the VaR of Rates" in desk.printed
    assert "10Y is taken to be in percent" in desk.printed

    table = pd.read_csv("out.csv", encoding="utf-8-sig").set_index("measure")
    assert "'=short" in list(table["series"])
    assert (table.loc[["position_var", "position_es", "limit_var", "book_es"], "value"] < 0).all()
    assert set(table["currency"]) == {"USD"}
    page = Path("page.html").read_text("utf-8")
    assert "<img" not in page
    assert f"<h1><bdi>{MARKUP.replace('<', '&lt;').replace('>', '&gt;')} book" in page
    headings = re.findall("<h2>([A-Za-z ]+)", page)
    assert {"Limits", "By desk", "By position"} <= set(headings)


@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_yield_in_any_units_gives_the_same_money(desk, factor):
    desk.book = "series,dv01\n10Y,800"
    desk.prices["10Y"] *= factor

    def fit_sample(model, sample, *_):
        params = {"omega": (0.05 * factor) ** 2, "alpha": 0}
        return pr.fix(pr.GARCH(1, 0, "normal", "zero"), sample.returns, params)

    analysis.fit_sample = fit_sample  # which the fixture restores
    assert values(desk.run(state=None))["book_var", ""] == pytest.approx(4000 * Z, rel=0.002)


def test_a_scenario_moves_a_price_in_percent_and_a_yield_in_its_units(desk):
    desk.book = "series,amount,dv01\nA,1000000,\nB,1,\n10Y,,800"
    found = values(desk.run("--stress", "A=-5%,10Y=0.1", state=None))
    assert found["stress_book_mean", ""] == pytest.approx(-50_000 - 8000, abs=0.1)
    assert (
        "With A at -5.00% and 10Y at +0.1, the book can expect a loss of USD 58,000" in desk.printed
    )


def test_the_chance_that_a_limit_is_exceeded_is_the_share_of_the_posterior():
    scales = np.linspace(0.5, 1.5, 100)
    law = NormalMixture.elliptical(np.zeros((100, 2)), scales[:, None, None] ** 2 * np.eye(2))
    book = pr.Book({name: {"sensitivity": 1000, "desk": name} for name in "AB"})
    limit = -1000 * Z * 1.2
    request = Request(book="book.csv", limit=[f"{limit * 2**0.5}", f"A={limit}"])
    revaluer = Revaluer(Source(""), request)
    profit = revaluer.profit(pr.Forecast(law, ["A", "B"]), book)
    figures = revaluer.figures(profit, TiedBook(book, book, ["A", "B"], {}, "desk"))
    for standing in figures.standings:
        assert standing.probability == pytest.approx(np.mean(scales > 1.2), abs=0.011)
        assert standing.loss_probability == pytest.approx(
            stats.norm.cdf(1.2 * Z / scales).mean(), rel=0.03
        )


def test_limits_may_have_commas_in_their_amounts_and_names():
    limits = read_limits("var", ["1,000,000,Rates, EM=80,000.5", "FX=2e4,A=B=7"])
    found = {limit.desk: limit.amount for limit in limits}
    assert found == {None: 1e6, "Rates, EM": 80_000.5, "FX": 2e4, "A=B": 7}


def test_a_morning_adds_the_new_days_and_explains_the_change(desk):
    desk.arch = 0.3
    first = desk.until(120)
    desk.book = BOOK.replace("1000000", "1500000")
    second = desk.run(rows=slice(121, 122))  # a file of the new day alone
    assert (reason(first), reason(second), desk.fits) == ("this is the first run", None, 1)
    assert second["state"] | {"fits": []} == {
        "previous": DAYS[120],
        "added": 1,
        "fits": [],
        "revisions": [],
    }
    now = values(second)
    assert now["change_var", "total"] == pytest.approx(
        now["book_var", ""] - values(first)["book_var", ""]
    )
    assert now["change_var", "positions"] < -10_000
    before, after = (desk.prices.iloc[day] for day in (120, 121))
    made = 1e6 * (after["A"] / before["A"] - 1) - 5000 * (after["B"] - before["B"])
    made += -80_000 * (after["10Y"] - before["10Y"]) + 4e5 * (
        before["USDJPY"] / after["USDJPY"] - 1
    )
    assert second["book"]["record"][-1]["profit"] == pytest.approx(made)

    assert desk.run(rows=slice(121, 122)) == second
    assert desk.until(121) == second  # the days that it has seen may come again
    afresh = values(desk.until(121, state=None))
    pd.testing.assert_series_equal(now[afresh.index], afresh)


@pytest.mark.slow
def test_a_refit_has_a_reason_and_is_made_once(desk):
    desk.book = "series,amount\nA,1000000"
    every = ["--refit-every", "3"]
    desk.until(120, *every)
    assert reason(desk.until(122, *every)) is None
    due = desk.until(123, *every)
    assert (reason(due), due["backtests"]) == ("the last fit was 3 days old", [])
    assert (desk.until(123, *every), desk.fits) == (due, 2)
    assert reason(desk.until(124, "--seed", "2")) == "--seed changed"
    desk.prices.iloc[125:, 0] *= 0.9
    assert "A moved far more since" in reason(desk.until(125, "--seed", "2"))
    assert "beyond the VaR reported for it" in desk.printed
    desk.book = "series,amount\nB,1000000"
    traded = desk.until(126, "--seed", "2")
    assert reason(traded) == "no saved fit held B"
    assert values(traded)["change_var", "positions"] > 20_000
    assert reason(desk.until(127, "--seed", "2", "--refit")) == "--refit asks for it"
    assert len(list(Path("state").glob("fit-*"))) == 1


def test_a_revised_price_is_named_and_used(desk):
    desk.book = "series,amount\nA,1000000"
    desk.arch = 0.3
    desk.until(120)
    old = desk.prices.iloc[120, 0]
    desk.prices.iloc[120, 0] *= 1.01
    document = desk.run(rows=slice(119, 122))
    (revision,) = document["state"]["revisions"]
    assert revision == pytest.approx(
        {"series": "A", "date": DAYS[120], "old": old, "new": 1.01 * old}
    )
    assert f"warning: 'A' has been revised: on {DAYS[120]} it was {old:.10g}" in desk.printed
    assert reason(document) is None
    assert desk.run(rows=slice(119, 122)) == document
    last = np.log(desk.prices.iloc[121, 0] / desk.prices.iloc[120, 0])
    exact = 1e6 * np.expm1(Z * np.sqrt(0.02**2 + 0.3 * last**2))
    assert values(document)["book_var", ""] == pytest.approx(exact, rel=0.002)

    desk.prices.iloc[100, 0] *= 1.05
    assert "have been revised" in reason(desk.until(122))


@pytest.mark.parametrize("first", [118, 120])
def test_a_split_that_is_adjusted_for_changes_no_return(desk, first):
    desk.book = "series,amount\nA,1000000"
    desk.arch = 0.3
    desk.until(120)
    desk.prices["A"] /= 2
    document = desk.run(rows=slice(first, 122))
    assert "'A' has been revised" in desk.printed
    assert reason(document) is None
    assert values(document)["change_var", "total"] == pytest.approx(
        np.diff([entry["var"] for entry in document["book"]["record"]])[0]
    )


def test_a_return_that_spans_a_holiday_is_not_set_against_one_days_var(desk):
    desk.book = "series,amount,date\nA,1000000,2021-06-01\nB,-1000000,2021-06-01"
    desk.prices.iloc[120, 0] = np.nan
    for day in (120, 121, 122):
        record = desk.until(day)["book"]["record"]
    assert [entry["profit"] is None for entry in record] == [True, True, False]
    assert "warning: The positions are of 2021-06-01" in desk.printed


def test_a_state_serves_a_report_on_series_too(desk):
    desk.book = None
    desk.arch = 0.3
    desk.until(120, "--columns", "A,B")
    warm = desk.until(122, "--columns", "A,B")
    assert desk.fits == 2
    assert warm["figures"] == desk.until(122, "--columns", "A,B", state=None)["figures"]


@pytest.mark.slow
def test_wherever_a_run_stops_the_state_is_whole(desk, monkeypatch):
    """A copy of the folder, taken before each step on the disk, is what a kill would leave."""
    desk.book = "series,amount\nA,1000000"
    desk.until(120, "--refit-every", "1")
    yesterday = {file.name: file.read_bytes() for file in Path("state").iterdir()}
    copies = []

    def copying(step):
        def copied_first(*arguments, **options):
            copies.append(shutil.copytree("state", f"copy{len(copies)}"))
            return step(*arguments, **options)

        return copied_first

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        today = desk.until(121, "--refit-every", "1")
    left = {frozenset(os.listdir(copy)): copy for copy in copies}
    assert len(left) >= 7
    for copy in left.values():
        for file in Path(copy).glob("*.partial"):
            file.write_bytes(file.read_bytes()[:100])
        if Path(copy, "state.json").read_bytes() == yesterday["state.json"]:
            assert all(Path(copy, name).read_bytes() == kept for name, kept in yesterday.items())
        assert desk.run("--refit-every", "1", rows=slice(121, 122), state=copy) == today
        assert len(os.listdir(copy)) == len(yesterday)


KILLED_AT_THE_LAST_STEP = """
import os, signal, sys
from posterisk.cli import main

def killed(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("state.json"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(killed)
main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it needs SIGKILL")
def test_a_killed_run_holds_no_lock_and_two_at_once_agree(desk):
    desk.book = "series,amount\nA,1000000"
    desk.until(120)
    expected = desk.until(121, state=shutil.copytree("state", "copy"))
    before = Path("state/state.json").read_bytes()
    asked = desk.arguments(rows=slice(122))
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_LAST_STEP, *asked])
    assert killed.returncode == -signal.SIGKILL
    assert Path("state/state.json").read_bytes() == before
    command = [sys.executable, "-m", "posterisk", *asked, "--json"]
    runs = [subprocess.Popen([*command, name], stdout=subprocess.DEVNULL) for name in "ab"]
    assert [run.wait() for run in runs] == [0, 0]
    assert [json.loads(Path(name).read_text("utf-8")) for name in "ab"] == [expected] * 2
    assert len(os.listdir("state")) == len(os.listdir("copy"))


def test_damage_is_named_and_an_error_loses_nothing(desk):
    desk.book = "series,amount\nA,1000000"
    desk.until(120)
    before = Path("state/state.json").read_bytes()
    desk.until(119, status=1)
    assert f"--state has seen up to {DAYS[120]}" in desk.printed
    desk.until(121, "--csv", "state/state.json", status=1)
    desk.until(121, "--kind", "returns", "--units", "decimal", "--compounding", "log", status=1)
    assert "read with --kind prices" in desk.printed
    assert Path("state/state.json").read_bytes() == before

    next(Path("state").glob("fit-*")).write_bytes(b"cut")
    assert reason(desk.until(121)) == "the saved fit could not be opened"
    for file in (next(Path("state").glob("prices-*")), Path("state/state.json")):
        file.write_bytes(file.read_bytes()[:200])
        desk.until(122, status=1)
        assert f"The {file.name} in --state 'state' is missing or damaged" in desk.printed


def test_strict_fails_a_model_whose_reported_var_is_breached_too_often(desk):
    desk.book = "series,amount\nA,1000000"
    for day in (120, 121):
        desk.until(day, "--strict")
        desk.prices.iloc[day + 1 :, 0] *= 0.9
    desk.until(122, "--strict", status=4)
    assert "the VaR of 2 earlier runs was breached twice" in desk.printed


@pytest.mark.parametrize(
    ("breaches", "zone"), [(4, "green"), (5, "amber"), (9, "amber"), (10, "red")]
)
def test_the_record_has_basels_zones(breaches, zone):
    days = pd.bdate_range("2020-01-01", periods=251).astype(str)
    profits = [None, *[-2.0] * breaches, *[0.0] * (250 - breaches)]
    record = [Entry(d, -1, -1, 0.01, 0.025, 1, None, x) for d, x in zip(days, profits, strict=True)]
    assert record_zone(record) == zone


@pytest.mark.parametrize(
    ("book", "flags", "words"),
    [
        (BOOK.replace(",B,", ",Q,"), [], "Row 3 ('=short'): The price files have no series 'Q'"),
        (BOOK.replace("JPY", "CHF"), [], "Row 5 ('yen'): No series is known for its currency"),
        (f"{BOOK}bond,10Y,5,,,USD,Rates", [], "Row 6 ('bond'): It holds '10Y' as a price"),
        (BOOK, ["--limit", "Rate=5"], "Did you mean 'Rates'"),
        (BOOK, ["--limit=-5"], "a positive amount"),
        (BOOK, ["--limit", "5", "--limit", "6"], "twice for the book"),
        (BOOK, ["--stress", "10Y=1%"], "without %"),
        (BOOK, ["--weights", "equal"], "different reports"),
        (BOOK, ["--csv", "book.csv"], "is being read"),
        (BOOK, ["--fx", "JPY"], "--fx EUR=EURUSD"),
        ("series,amount\nA,1", ["--limit", "Rates=5"], 'no column "desk"'),
        (None, ["--limit", "5"], "--book"),
    ],
    ids=range(12),
)
def test_bad_input_is_named_before_any_fit(desk, book, flags, words):
    desk.book = book
    desk.run(*flags, status=1)
    assert words in desk.printed
    assert desk.fits == 0
