"""Samplers. Each module has `sample(model, sample, settings)`, and `Model.sampler` names one."""

MODULES = {
    "nuts": "nuts.sampler",
    "markov": "nuts.markov",
    "sv": "sv.chains",
    "quantile": "quantile",
    "two_stage": "two_stage.sampler",
}
