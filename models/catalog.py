"""The one table of models and error laws.

The public names, the command line and saved files all read it. It names modules and imports none,
so that reading it does not wait for PyMC.
"""

from importlib import import_module
from typing import Any, Literal, NamedTuple


class Entry(NamedTuple):
    """A specification's module under `models`, its kind, and its word on the command line."""

    module: str
    kind: Literal["garch", "one series", "joint", "other"]
    word: str = ""


MODELS = {
    "GJR": Entry("garch.gjr", "garch", "gjr"),
    "GARCH": Entry("garch.gjr", "garch", "garch"),
    "EGARCH": Entry("garch.egarch", "garch", "egarch"),
    "APARCH": Entry("garch.aparch", "garch", "aparch"),
    "FIEGARCH": Entry("garch.fiegarch", "garch", "fiegarch"),
    "ComponentGARCH": Entry("garch.component", "garch", "component"),
    "NGARCH": Entry("garch.ngarch", "garch", "ngarch"),
    "GAS": Entry("garch.gas", "garch", "gas"),
    "RealizedGARCH": Entry("garch.realized", "other"),
    "RealizedGJR": Entry("garch.realized", "other"),
    "SV": Entry("sv.model", "one series", "sv"),
    "MarkovSwitching": Entry("markov.model", "one series", "markov"),
    "DCC": Entry("dcc.model", "joint", "dcc"),
    "CCC": Entry("dcc.model", "joint", "ccc"),
    "SwitchingDCC": Entry("dcc.switching", "joint", "switching"),
    "Copula": Entry("copula.model", "joint", "copula"),
    "FactorModel": Entry("factor.model", "other"),
    "Ensemble": Entry("ensemble", "other"),
    "Pairwise": Entry("pairwise", "other"),
    "QuantileRegression": Entry("quantile.model", "other"),
    "ARMA": Entry("mean.arma", "other"),
    "FilteredHistoricalSimulation": Entry("filtered", "other"),
    "HistoricalSimulation": Entry("baselines", "other"),
    "VarianceCovariance": Entry("baselines", "other"),
    "EWMA": Entry("baselines", "other"),
}

# Each law's class under `models.errors`, for most a symmetric family, and whether it is skewed.
ERROR_FAMILIES = {
    "t": ("student.Student", False),
    "normal": ("normal.Normal", False),
    "skewt": ("student.Student", True),
    "ged": ("ged.GeneralisedError", False),
    "skewged": ("ged.GeneralisedError", True),
    "gat": ("gat.GeneralisedT", True),
    "laplace": ("ged.Laplace", False),
    "nig": ("nig.NormalInverseGaussian", True),
    "skewnormal": ("normal.Normal", True),
    "jsu": ("jsu.JohnsonSU", True),
    "dpm": ("dpm.DirichletMixture", True),
}

# The joint laws that DCC and CCC take as errors, each with its class under `models`.
JOINT_ERRORS = {
    "t": "dcc.laws.EllipticalErrors",
    "normal": "dcc.laws.EllipticalErrors",
    "laplace": "dcc.laws.EllipticalErrors",
    "nig": "dcc.laws.SkewedErrors",
}


def imported(path: str) -> Any:
    """The class at a dotted path under `models`."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def model_class(name: str) -> Any:
    """The class of a specification. An unknown name raises `KeyError`."""
    return imported(f"{MODELS[name].module}.{name}")


def words(*kinds: str) -> dict[str, str]:
    """The names of the specifications of these kinds, by their word on the command line."""
    return {entry.word: name for name, entry in MODELS.items() if entry.kind in kinds}
