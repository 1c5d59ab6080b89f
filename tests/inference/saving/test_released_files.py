"""The fits and checkpoints that releases wrote must open whole, and checkpoints must resume.

The files in `saved` stand for what users have on their disks, so never write them anew. All are of
simulated returns. Release 1e9bd28 wrote those of formats 2 to 5 from `saved/returns.csv`, by the
calls below, and its figures are in `saved/formats.json`.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import posterisk as pr

SAVED = Path(__file__).with_name("saved")
PRIORS = {
    "nu": 2 + pm.Exponential.dist(0.1),
    "beta": pm.Beta.dist(20, 2),
    "omega": pm.Truncated.dist(pm.LogNormal.dist(-2, 1), upper=3),
    "mu": pm.Uniform.dist(-1, 2),
    "alpha": pt.sqrt(pm.InverseGamma.dist(3, 0.01)),
}
ENSEMBLE = pr.Ensemble({"gjr": pr.GJR(), "garch": pr.GARCH()}, weights=[3, 1])
PAIRWISE = pr.Pairwise(pr.DCC(pr.GJR()), system="index")
SHORT = {"draws": 20, "tune": 100, "chains": 2}
DATA = pd.read_csv(SAVED / "returns.csv", index_col=0, parse_dates=True)
RELEASED = json.loads((SAVED / "formats.json").read_text())
FIGURES = json.loads((SAVED / "figures.json").read_text())


def backtest(version, checkpoint):
    """Run the backtest of two windows whose checkpoint has this format."""
    model, options = {
        2: (pr.GJR(priors=PRIORS), {}),
        3: (ENSEMBLE, {}),
        4: (pr.GJR(), {"variance_exog": DATA[["stress"]]}),
        5: (pr.GJR(), {"tail": "upper"}),
    }[version]
    options |= {"seed": 1, "executor": 1, "fit_options": SHORT, "checkpoint": checkpoint}
    return pr.backtest(model, DATA["index"], 100, 10, **options)


def fit_pairs(checkpoint):
    """Fit two firms beside the index. A third has too few returns."""
    returns = DATA[["bank", "index", "miner", "newcomer"]]
    return pr.fit(PAIRWISE, returns, seed=1, executor=1, checkpoint=checkpoint, **SHORT)


def figures(fit):
    """What a user would read off a fit, none of it simulated."""
    summary = fit.summary()
    found = {
        "parameters": [str(label) for label in summary.index],
        "means": summary["mean"].tolist(),
        "days": [fit.sample.fitted, len(fit.returns)],
        "seed": fit.seed,
        "problems": fit.diagnostics.problems,
        "sampler": fit.diagnostics.sampler,
    }
    if isinstance(fit, pr.PairwiseFit):
        found["failures"] = fit.failures
        fit = fit.pair("miner")
    coming = {name: [0.5] for name in fit.sample.given_regressors}
    weights = [1, 1] if fit.model.joint else None
    var = pr.value_at_risk(fit.forecast(**coming), weights=weights)
    found["var"] = [float(x) for x in (var.value, *var.interval())]
    found["log_likelihood"] = float(np.sum(fit.log_likelihood()))
    return found


def assert_figures(fit, then):
    found = figures(fit)
    for key in ("means", "var", "log_likelihood"):
        assert found[key] == pytest.approx(then[key], rel=1e-7)
    for key in then.keys() - {"means", "var", "log_likelihood"}:
        assert found[key] == then[key]


def written_at(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.iterdir()}


@pytest.mark.parametrize("name", [name for name in RELEASED if name.endswith(".nc")])
def test_a_fit_of_each_later_format_gives_its_figures_and_keeps_its_format(name, tmp_path):
    fit = pr.load(SAVED / name)
    assert_figures(fit, RELEASED[name])
    fit.save(tmp_path / name)
    assert_figures(pr.load(tmp_path / name), RELEASED[name])
    for path in (SAVED / name, tmp_path / name):
        with h5py.File(path) as content:
            assert content.attrs["posterisk_format_version"] == int(name[1])


@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # 20 draws, to keep it small
@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_a_backtest_of_each_later_format_resumes(version, tmp_path):
    folder = shutil.copytree(SAVED / f"checkpoint-v{version}", tmp_path / "checkpoint")
    then = RELEASED[f"checkpoint-v{version}"]
    assert json.loads((folder / "backtest.json").read_text())["format_version"] == version
    table = backtest(version, folder).table()
    assert table["var"].tolist() == then["var"]
    assert table["es"].tolist() == then["es"]

    max(folder.glob("window-*")).unlink()
    kept = written_at(folder)
    var = backtest(version, folder).table()["var"]
    assert kept.items() < written_at(folder).items()
    assert var.iloc[:10].tolist() == then["var"][:10]
    assert var.notna().all()


@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # 20 draws, to keep it small
def test_a_pairwise_fit_resumes(tmp_path):
    folder = shutil.copytree(SAVED / "checkpoint-pairwise", tmp_path / "checkpoint")
    with pytest.warns(pr.DataWarning, match="newcomer"):
        whole = fit_pairs(folder)
    assert_figures(whole, RELEASED["v5-pairwise.nc"])

    (folder / "series-0000000.npz").unlink()  # the bank's
    kept = written_at(folder)
    with pytest.warns(pr.DataWarning, match="newcomer"):
        resumed = fit_pairs(folder)
    assert kept.items() < written_at(folder).items()
    assert resumed.pair("miner").summary().equals(whole.pair("miner").summary())
    system = resumed.pair("bank").draws()["beta"][:, 0]
    np.testing.assert_array_equal(system, whole.system.draws()["beta"])


@pytest.mark.parametrize(
    ("name", "then"), json.loads((SAVED / "expected.json").read_text()).items()
)
def test_the_files_of_every_release_open(name, then):
    """Fits to simulated returns, saved under both generations of PyMC. Never write them anew."""
    fit = pr.load(SAVED / name)
    # Beside those, mixed margins show the variables of their PyMC model, as "margin0::mu".
    assert sorted(x for x in fit.idata.posterior.data_vars if "::" not in x) == then["variables"]
    assert type(fit.model).__name__ == then["model"].split("(")[0]
    assert (len(fit.returns), fit.seed, fit.diagnostics.ok) == (100, 1, False)
    assert np.ravel(pr.value_at_risk(fit.forecast(), 0.05).value) == pytest.approx(then["var"])


@pytest.mark.parametrize("name", ["v1-gjr-priors.nc", "v1-dcc-mixed.nc"])
def test_a_fit_of_the_first_release_gives_its_figures_and_saves_again(name, tmp_path):
    pr.load(SAVED / name).save(tmp_path / name)
    for fit in (pr.load(SAVED / name), pr.load(tmp_path / name)):
        weights = [1, 1, 1] if fit.model.joint else None
        var = pr.value_at_risk(fit.forecast(), weights=weights)
        es = pr.expected_shortfall(fit.forecast(5, paths=500), weights=weights)
        assert [var.value, *var.interval()] == pytest.approx(FIGURES[name]["var"])
        assert [es.value, *es.interval()] == pytest.approx(FIGURES[name]["es_5_days"])
        assert float(fit.log_likelihood().sum()) == pytest.approx(FIGURES[name]["log_likelihood"])


def test_the_priors_of_the_first_format_keep_their_densities():
    found, given = pr.load(SAVED / "v1-gjr-priors.nc").model.priors, pr.GJR(priors=PRIORS).priors
    assert all(found[name].has_density_of(given[name]) for name in PRIORS)
    assert not found["nu"].has_density_of(
        pr.GJR(priors={"nu": 2 + pm.Gamma.dist(2, 1)}).priors["nu"]
    )


@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # 50 draws, to keep it small
def test_a_checkpoint_of_the_first_release_resumes_under_its_priors(tmp_path):
    folder = shutil.copytree(SAVED / "checkpoint-priors", tmp_path / "checkpoint")
    returns = pr.load(SAVED / "v1-gjr-priors.nc").returns.iloc[:, 0]
    options = {"seed": 1, "executor": 1, "fit_options": {"draws": 50}, "checkpoint": folder}
    max(folder.glob("window-*")).unlink()
    var = pr.backtest(pr.GJR(priors=PRIORS), returns, 100, 10, **options).table()["var"]
    assert var.iloc[:10].tolist() == pytest.approx(FIGURES["checkpoint"][:10])
    assert var.iloc[10:].notna().sum() == 10
    with pytest.raises(pr.InputError, match="model"):
        pr.backtest(
            pr.GJR(priors=PRIORS | {"beta": pm.Beta.dist(9, 2)}), returns, 100, 10, **options
        )
