from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting import window as windows


@pytest.fixture
def given(monkeypatch):
    """Replace the sampler by a GARCH, or a DCC of such, at these values."""
    values = {"mu": 0.1, "omega": 0.05, "alpha": 0.1, "beta": 0.85, "nu": 6}

    def fit_sample(model, sample, settings, stages):
        joint = {"a": 0.05, "b": 0.9, "correlation": 0.5 + 0.5 * np.eye(len(sample.names))}
        params = values | (joint if model.joint else {})
        with pr.trust("prices", "clocks"):  # the sampler that this replaces checks neither
            fit = pr.fix(model, sample.returns, params, zeros="keep")
        return replace(fit, sample=sample)

    monkeypatch.setattr(windows, "fit_sample", fit_sample)
    return values


@pytest.fixture
def banks():
    """An index and three firms, of which one lists late and one fails."""
    correlation = 0.5 + 0.5 * np.eye(4)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), correlation, 290)
    dates = pd.bdate_range("2020-01-01", periods=len(draws), name="date")
    returns = pd.DataFrame(draws, dates, ["index", "old", "young", "failed"])
    returns.iloc[:180, 2] = np.nan
    returns.iloc[240:, 3] = np.nan
    return returns
