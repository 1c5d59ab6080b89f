"""A user's own variance model in saved fits, in checkpoints and on workers."""

from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import posterisk as pr
from posterisk.backtesting.checkpoint import Checkpoint
from posterisk.inference.saving.encoding import encode

PARAMS = {"omega": 0.1, "alpha": 0.1, "beta": 0.8, "theta": 0.4}
PLAIN = {"errors": "normal", "mean": "zero"}


def defined(sign=-1, spread=1, shift="theta", start=0, name="Shifted"):
    """The class as a notebook cell would define it, each time anew."""

    class Shifted(pr.VarianceModel):
        floor: float = 0.0

        def priors(self, prior, scale, errors):
            prior(shift, pm.Normal.dist(0, spread), start=start)
            alpha = prior("alpha", pm.Beta.dist(1, 3))
            prior("beta", pm.Beta.dist(3, 1), upper=1 - alpha)
            prior("omega", pm.LogNormal.dist(pt.log(0.05 * scale**2), 1.5))

        def step(self, variance, shock, p):
            news = (shock + sign * getattr(p, shift)) ** 2
            return float(self.floor) + p.omega + p.alpha * news + p.beta * variance

    Shifted.__name__ = name
    return Shifted


Shifted = defined()
CHANGES = [
    ({"sign": 1}, "its equation gives other variances"),
    ({"spread": 2}, "its parameters have other priors"),
    ({"shift": "kappa"}, "its parameters are kappa, alpha, beta, omega, and were theta"),
]


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["SP500", "JPM"]].tail(120)


@pytest.fixture(scope="module")
def file(returns, tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "fit.nc"
    pr.fix(Shifted(**PLAIN), returns["JPM"], PARAMS).save(path)
    return path


def test_it_opens_with_its_class_defined_anew_and_follows_its_equation(file, returns):
    fit = pr.load(file, models=[defined(start=0.3)])  # where the search starts is no part of it
    last = fit.volatility().value.iloc[-1] ** 2
    expected = 0.1 + 0.1 * (returns["JPM"].iloc[-1] - 0.4) ** 2 + 0.8 * last
    assert fit.forecast().covariance().iloc[0, 0] == pytest.approx(expected)
    with h5py.File(file) as content:
        assert content.attrs["posterisk_format_version"] == 6


def test_a_fingerprint_that_was_written_earlier_is_still_recognised():
    """Of `Shifted()` under PyMC 6, on simulated returns. Never write the file anew."""
    fit = pr.load(Path(__file__).with_name("saved") / "v6-own-model.nc", models=[Shifted])
    assert fit.model == Shifted()


def test_a_class_that_is_not_handed_over_is_named(file):
    for models in ([], [defined(name="Other")]):
        with pytest.raises(pr.InputError, match=r"load\(path, models=\[Shifted\]\)"):
            pr.load(file, models=models)
    with pytest.raises(pr.InputError, match="must list subclasses"):
        pr.load(file, models=[Shifted()])


@pytest.mark.parametrize(("change", "message"), CHANGES)
def test_a_changed_class_neither_opens_nor_resumes(change, message, file, tmp_path):
    changed = defined(**change)
    with pytest.raises(pr.InputError, match=f"Shifted is not the one that was saved: {message}"):
        pr.load(file, models=[changed])
    Checkpoint(tmp_path, {"model": encode(Shifted(**PLAIN))}, 1, True)
    with pytest.raises(pr.InputError, match="it differs in model"):
        Checkpoint(tmp_path, {"model": encode(changed(**PLAIN))}, 1, True)


def test_it_is_saved_as_a_margin_and_as_a_member_with_its_options(returns, tmp_path):
    own = Shifted(**PLAIN, floor=0.5, priors={"theta": pm.Normal.dist(0.4, 0.1)})
    joint = pr.CCC(own, "normal")
    params = PARAMS | {"correlation": np.eye(2)}
    fit = pr.fix(pr.Ensemble({"own": joint}), returns, {"own": params})
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc", models=[Shifted])
    assert loaded.model == fit.model
    assert loaded.forecast().covariance().equals(fit.forecast().covariance())


def test_a_class_with_one_of_our_names_is_not_taken_for_ours(returns, tmp_path):
    own = defined(name="NGARCH")
    pr.fix(own(**PLAIN), returns["JPM"], PARAMS).save(tmp_path / "fit.nc")
    with pytest.raises(pr.InputError, match="a model of your own, NGARCH"):
        pr.load(tmp_path / "fit.nc")
    assert type(pr.load(tmp_path / "fit.nc", models=[own]).model) is own


def test_an_option_that_a_file_cannot_hold_is_refused(returns, tmp_path):
    fit = pr.fix(Shifted(**PLAIN, floor=Fraction(1, 2)), returns["JPM"], PARAMS)
    with pytest.raises(pr.InputError, match="cannot be saved"):
        fit.save(tmp_path / "fit.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # 20 draws, to be quick
def test_it_is_backtested_in_other_processes_and_resumes(returns, tmp_path):
    options = {"seed": 1, "checkpoint": tmp_path, "fit_options": {"draws": 20, "tune": 60}}
    first = pr.backtest(Shifted(**PLAIN), returns["JPM"], 90, 10, executor=2, **options).table()
    assert first["var"].notna().all()
    max(tmp_path.glob("window-*")).unlink()  # which another process fitted
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    again = pr.backtest(defined()(**PLAIN), returns["JPM"], 90, 10, executor=1, **options).table()
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    assert again["var"].equals(first["var"])
