"""The PyMC models whose posteriors a fit holds."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...models._pymc.graphs import interpreted, unconstraining
from ...models.arrays import Draws, Floats, Integers
from ...models.base import Model
from ...models.factor.model import FactorModel
from ...models.joint import JointModel
from ...models.markov.chain import RegimeModel
from ...models.observations import Observations
from ...models.predictive.base import thinned
from ..draws.posterior import Posterior
from ..samplers.two_stage.sampler import stage_inputs

ONE_STAGE = "model"
DEPENDENCE = "dependence"
EXTERNAL = "external"  # the name of the sampler, where the draws are a user's own
FIRST_MARGIN_ALONE = "first_margin_alone"  # marks a pair's draws: the system held nothing fixed
_COMPARED_DRAWS = 10


class BuiltOnDemand(Mapping[str, pm.Model]):
    """PyMC models by name. Each is built when it is first asked for, as there may be hundreds."""

    def __init__(self, builders: Mapping[str, Callable[[], pm.Model]]) -> None:
        self._builders = {name: cache(build) for name, build in builders.items()}

    def __getitem__(self, name: str) -> pm.Model:
        return self._builders[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)

    def __repr__(self) -> str:
        return f"PyMC models of {list(self)}"


def _as_sampled(model: Model, sample: Observations) -> pm.Model:
    """The PyMC model of one run. Regimes are sampled without their order, and then sorted."""
    if isinstance(model, RegimeModel) and model.sampler(sample, 1) == "markov":
        return model.unordered().pymc_model(sample)
    return model.pymc_model(sample)


def is_external(posterior: Posterior) -> bool:
    """Whether the draws came from a user's own sampler."""
    return bool(posterior.judged) and posterior.draws.attrs.get("sampler") == EXTERNAL


def sampled_models(model: Model, sample: Observations, posterior: Posterior) -> BuiltOnDemand:
    """The model of each stage in which `fit` sampled this posterior, from the fitted days."""
    if not posterior.judged or is_external(posterior):
        return BuiltOnDemand({})
    if isinstance(model, JointModel) and posterior.draws.attrs.get("stages") == 2:
        return _two_stages(model, sample, posterior)
    if isinstance(model, FactorModel):
        return _parts(model, sample, posterior.flat)
    return BuiltOnDemand({ONE_STAGE: partial(_as_sampled, model, sample)})


def _parts(model: FactorModel, sample: Observations, draws: Draws) -> BuiltOnDemand:
    stages = model.first_stages(sample) | model.asset_stages(sample, draws)
    stages |= model.last_stages(sample, draws)
    return BuiltOnDemand({name: stage.pymc_model for name, stage in stages.items()})


def _two_stages(model: JointModel, sample: Observations, posterior: Posterior) -> BuiltOnDemand:
    @cache
    def inputs() -> tuple[list[Draws], Floats]:
        return stage_inputs(model, sample, posterior.flat)

    def margin(series: int) -> pm.Model:
        whole = _as_sampled(model.margin_models(sample)[series], model.columns(sample)[series])
        if series == 0 and posterior.draws.attrs.get(FIRST_MARGIN_ALONE):
            return whole
        held = {
            name: value for name, value in inputs()[0][series].items() if name in whole.named_vars
        }
        return pm.do(whole, held) if held else whole

    def dependence() -> pm.Model:
        return model.sampled_stage().pymc_model(sample, inputs()[1])

    builders: dict[str, Callable[[], pm.Model]] = {
        name: partial(margin, series) for series, name in enumerate(sample.names)
    }
    name = DEPENDENCE
    while name in builders:  # a series has that name
        name += "_"
    builders[name] = dependence
    return BuiltOnDemand(builders)


def has_own_priors(model: Model, sample: Observations, posterior: Posterior) -> bool:
    """Whether a user's draws may rest on other priors than those of the specification.

    They do not if the log density that their sampler recorded is, up to a constant, that of the
    specification's own PyMC model.
    """
    if not is_external(posterior):
        return False
    names = [name for name in ("lp", "logp") if name in posterior.stats]  # PyMC's, and nutpie's
    if not names or model.hidden:
        return True
    try:
        built = model.pymc_model(sample)
    except InputError:  # the specification has no single model that the draws could be from
        return True
    values = model.variables(sample).to_pymc(posterior.flat)
    if any(variable.name not in values for variable in built.free_RVs):
        return True
    recorded = posterior.stats[names[0]].to_numpy().ravel()
    rows = thinned(len(recorded), min(len(recorded), _COMPARED_DRAWS))
    differences = recorded[rows] - _log_densities(built, values, rows)
    if np.allclose(differences, 0, atol=1e-6):  # even if the chain has not moved
        return False
    return not np.ptp(differences) < 1e-3 * np.ptp(recorded[rows])


def _log_densities(built: pm.Model, values: Draws, rows: Integers) -> Floats:
    """What a sampler records for some draws: the log density of their unconstrained values."""
    unconstrain = unconstraining(built)
    log_density = interpreted(built.value_vars, [built.logp()])
    draws = [[values[variable.name][row] for variable in built.free_RVs] for row in rows]
    return np.array([log_density(*unconstrain(*draw))[0] for draw in draws])
