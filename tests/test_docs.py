"""The Python in the README and the manual runs, and their links lead somewhere."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import posterisk as pr
from posterisk.models import catalog, garch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SLOW = ("series", "system", "own-model")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def worked_model(name):
    page = ROOT / "docs/own-model.md"
    return next(block for block in blocks(page, "python") if f"class {name}(" in block)


def run(page):
    namespace = {"pr": pr}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES[1:]
        if blocks(page, "python")
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)


@pytest.mark.slow
def test_the_readme_shows_what_its_example_prints(capsys):
    run(PAGES[0])
    number = r"-?\d+\.\d+"
    printed, shown = capsys.readouterr().out, "".join(blocks(PAGES[0], "text"))
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    # Another processor rounds differently, and so draws another sample of the same posterior.
    expected = [float(x) for x in re.findall(number, shown)]
    assert [float(x) for x in re.findall(number, printed)] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings
            ]


def test_the_reference_lists_every_public_name():
    # The site's reference has an entry for each row of these tables.
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == pr.__all__


def test_the_reference_gives_the_arguments_in_their_order():
    calls = re.findall(r"^\| `(\w+)\((.*?)\)` \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert len(calls) > 50
    for name, arguments in calls:
        listed = re.findall(r"(?:^|, )\*?(\w+)", arguments)
        actual = list(inspect.signature(getattr(pr, name)).parameters)
        assert [x for x in actual if x != "priors"][: len(listed)] == listed, name


def test_the_readme_links_to_every_page_and_notebook():
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))}
    assert {*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")} <= linked


def test_the_manual_names_every_error_law():
    page = (ROOT / "docs/methods-series.md").read_text("utf-8")
    assert all(re.search(rf"[`\"]{law}[`\"]", page) for law in catalog.ERROR_FAMILIES)


def test_the_worked_threshold_garch_is_that_of_arch(sp500):
    from arch.univariate import GARCH

    namespace = {"pr": pr, "pm": pm, "pt": pt, "returns": sp500}
    exec(worked_model("TGARCH"), namespace)
    params = namespace["params"]
    asymmetry = np.subtract(params["fall"], params["rise"])
    weights = np.hstack([params["omega"], params["rise"], asymmetry, params["beta"]])
    theirs = np.empty(len(sp500))
    bounds = np.tile([1e-9, 1e9], (len(sp500), 1))
    GARCH(p=2, o=2, power=1.0).compute_variance(weights, sp500.to_numpy(), theirs, 1.0, bounds)
    ours = namespace["threshold"].volatility().value.to_numpy() ** 2
    np.testing.assert_allclose(ours[300:], theirs[300:], rtol=1e-9)  # past the two starts


def test_one_file_and_one_line_add_the_worked_recursion(sp500, tmp_path, monkeypatch, request):
    page = ROOT / "docs/compiling.md"
    (tmp_path / "agarch.py").write_text(f"import posterisk as pr\n{worked_model('AGARCH')}")
    monkeypatch.setattr(garch, "__path__", [*garch.__path__, str(tmp_path)])
    request.addfinalizer(lambda: sys.modules.pop(f"{garch.__name__}.agarch", None))
    for name, entry in eval(f"{{{blocks(page, 'py')[0]}}}", vars(catalog)).items():
        monkeypatch.setitem(catalog.MODELS, name, entry)

    params = {"mu": 0, "nu": 6, "omega": 0.02, "shift": 0.5, "alpha": 0.1, "beta": 0.85}
    pr.fix(pr.AGARCH(), sp500, params).save(tmp_path / "fit.nc")
    assert pr.load(tmp_path / "fit.nc").model == pr.AGARCH()
