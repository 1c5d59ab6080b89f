"""Recognise a user's own variance model by what it computes, as a file cannot hold its code.

A fingerprint holds some parameter values, the volatilities that the model gives under them on a
made-up series, and their log prior. A hash of the source would change with a comment and miss a
global. A hash of the graph would change with the version of PyTensor.
"""

from dataclasses import replace
from typing import TypedDict

import numpy as np
import pandas as pd
import pymc as pm

from ...models._pymc.graphs import interpreted
from ...models.arrays import Draws, Floats
from ...models.garch.base import VarianceModel
from ...models.observations import Observations

# Saved fingerprints rest on these three, so they must not change.
_UNITS = (1.0, 0.01)  # of the made-up returns: an equation may have a threshold in either
_SIZES = np.geomspace(0.01, 8, 24)  # rising, so that a state that overflows does so late
_SIGNS = (1, -1, -1, 1)
_TOLERANCE = 1e-7


class Probe(TypedDict):
    """What a model gives on one made-up series, as JSON values."""

    parameters: dict[str, float | list[float]]
    volatility: list[float]
    log_prior: float


class Fingerprint(TypedDict):
    """A probe in each unit, and the one setting that only simulation would show."""

    probes: list[Probe]
    error_cap: str


def fingerprint(model: VarianceModel) -> Fingerprint:
    """Record a model's parameters, equation and default priors."""
    model = replace(model, priors=None)  # those that the user chose are saved as they are
    probes: list[Probe] = []
    for sample in map(_made_up_sample, _UNITS):
        draws = _generic_values(model, sample)
        probes.append(
            {
                "parameters": {name: values[0].tolist() for name, values in draws.items()},
                "volatility": _volatility(model, draws, sample).tolist(),
                "log_prior": _log_prior(model, draws, sample),
            }
        )
    return {"probes": probes, "error_cap": str(float(model.error_cap))}


def difference(model: VarianceModel, saved: Fingerprint) -> str:
    """How a model differs from the one whose fingerprint was saved; empty if it does not."""
    model = replace(model, priors=None)
    for unit, probe in zip(_UNITS, saved["probes"], strict=True):
        sample = _made_up_sample(unit)
        draws = {name: np.array([value]) for name, value in probe["parameters"].items()}
        shapes = model.variables(sample).shapes
        if shapes.keys() != draws.keys():
            return f"its parameters are {', '.join(shapes)}, and were {', '.join(draws)}"
        if any(draws[name].shape[1:] != shape for name, shape in shapes.items()):
            return "its parameters have other numbers of lags"
        volatility = _volatility(model, draws, sample)
        if not np.allclose(volatility, probe["volatility"], _TOLERANCE, 0, equal_nan=True):
            return "its equation gives other variances"
        log_prior = _log_prior(model, draws, sample)
        if not np.isclose(log_prior, probe["log_prior"], _TOLERANCE, _TOLERANCE, equal_nan=True):
            return "its parameters have other priors or bounds"
    if float(model.error_cap) != float(saved["error_cap"]):
        return f"its error_cap was {saved['error_cap']}"
    return ""


def _made_up_sample(unit: float) -> Observations:
    """A rise and a fall of each size, and a gap; with a realised measure that has gaps too."""
    returns = unit * np.repeat(_SIZES, 2) * np.resize(_SIGNS, 2 * len(_SIZES))
    frame = pd.DataFrame({"returns": np.insert(returns, 10, np.nan)})
    realized = frame.abs().shift(3) * unit
    return Observations(frame, pd.DataFrame(index=frame.index), len(frame), realized=realized)


def _generic_values(model: VarianceModel, sample: Observations) -> Draws:
    """One draw near the typical values. Those may be 0, 1 or alike, which would hide a term."""
    variables = model.variables(sample)
    moved = {}
    for k, parameter in enumerate(variables.parameters):
        start = parameter.start[..., 0] if parameter.one_lag else parameter.start
        share = 0.03 + 0.01 * k
        moved[parameter.variable] = np.where(
            start == 0, share * parameter.unit, start * (1 - share)
        )
    inside = model.declared(model.data(sample), moved)
    return {p.name: np.reshape(p.start, (1, *variables.shapes[p.name])) for p in inside}


def _volatility(model: VarianceModel, draws: Draws, sample: Observations) -> Floats:
    with np.errstate(all="ignore"):
        return model.moments(draws, sample)[1][0]


def _log_prior(model: VarianceModel, draws: Draws, sample: Observations) -> float:
    with pm.Model(model=None) as priors:
        model.add_variables(model.data(sample), transformed=False)
    logp = interpreted(priors.value_vars, priors.logp())
    with np.errstate(all="ignore"):
        return float(logp(*(draws[rv.name][0] for rv in priors.free_RVs)))
