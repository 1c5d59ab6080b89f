import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting import window
from posterisk.models import ensemble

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
