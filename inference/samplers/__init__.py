"""Samplers. Each module has `sample(model, sample, settings)`, and `Model.sampler` names one."""
