"""What to try when a model fails a check: the nearest model that has what it lacks."""

from ...models.base import Model
from ...models.baselines import PointModel
from ...models.catalog import ERROR_FAMILIES
from ...models.dcc.model import CorrelationModel
from ...models.factor.model import FactorModel
from ...models.garch.base import VarianceModel
from ...models.garch.gjr import GARCH
from ...models.joint import JointModel
from ...models.markov.chain import RegimeModel
from ...models.markov.model import MarkovSwitching
from ...models.mean.arma import as_arma
from ...models.observations import Observations
from ...models.sv.model import SV


def advice(check: str, model: Model, sample: Observations, series: int) -> str:
    """The next step for one series of a model."""
    own = model.margin_models(sample)[series] if isinstance(model, JointModel) else model
    if isinstance(model, FactorModel):
        observed = series in model.design(sample).portfolios.observed
        step = advice(check, model.factors if observed else model.residuals, sample, series)
        return f"In the model of the {'factors' if observed else 'residuals'}: {step}"
    if isinstance(model, PointModel):
        return "This is a baseline. Fit a model, such as GJR(errors='skewt')."
    if not isinstance(own, VarianceModel | SV | MarkovSwitching):
        return "Check each member, and add one that passes."
    if check == "autocorrelation":
        return _mean(own)
    if check in ("ARCH", "sign bias"):
        return _clustering(own) if check == "ARCH" else _asymmetry(own)
    errors = model.errors if isinstance(model, CorrelationModel) else own.errors
    if errors == "normal" and check != "skew":
        return "Try errors='t'."
    if isinstance(model, CorrelationModel) and check == "skew" and model.errors != "nig":
        nig = "DCC(errors='nig')" if isinstance(model, RegimeModel) else "errors='nig'"
        return f"Try {nig}, or Copula('t', GJR(errors='skewt'), dynamic=True)."
    if isinstance(model, CorrelationModel):
        return "Give each series its own errors: Copula('t', GJR(errors='skewt'), dynamic=True)."
    if not isinstance(own, VarianceModel):
        return "Try GJR(errors='skewt'), alone or in an Ensemble with this model."
    if not ERROR_FAMILIES[own.errors][1] or own.errors in ("skewged", "skewnormal"):
        return "Try errors='skewt'."
    look = "look for bad prices among the largest residuals."
    return look.capitalize() if own.errors == "gat" else f"Try errors='gat', and {look}"


def _mean(model: VarianceModel | SV | MarkovSwitching) -> str:
    if isinstance(model, MarkovSwitching):
        return f"Try ar={model.ar + 1}."
    if isinstance(model, SV) and model.errors == "dpm":
        return "Try errors='t' with mean=ARMA(1, 0)."
    mean = as_arma(model.mean or "constant")
    return "Raise the orders of the mean." if mean.p or mean.q else "Try mean=ARMA(1, 0)."


def _clustering(model: VarianceModel | SV | MarkovSwitching) -> str:
    if isinstance(model, MarkovSwitching) and model.variance == "constant":
        return "Try variance='garch'."
    if isinstance(model, VarianceModel) and not model.q:
        return "Try q=1."
    if isinstance(model, VarianceModel) and model.p == 1 and model.has_lags:
        return "Try p=2, or an Ensemble with other variances."
    return "Try an Ensemble with other variances, or a shorter sample."


def _asymmetry(model: VarianceModel | SV | MarkovSwitching) -> str:
    if isinstance(model, SV) and not model.leverage and model.errors != "dpm":
        return "Try leverage=True."
    if type(model) is GARCH or not isinstance(model, VarianceModel):
        return "Try GJR or EGARCH."
    others = [name for name in ("EGARCH", "APARCH") if name != type(model).__name__]
    return f"Try {' or '.join(others)}, or SV(leverage=True)."
