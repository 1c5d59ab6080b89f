"""What differs between the ArviZ and nutpie of PyMC 5 and those of PyMC 6."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import xarray as xr


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """Gather groups as the installed ArviZ likes them: InferenceData before 1.0, then DataTree."""
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def nutpie_model(size: int, logp: Any, expand: Any, data: Any, start: Callable[[int], Any]) -> Any:
    """Wrap C callbacks for `nutpie.sample`, which then runs them without the interpreter lock."""
    from nutpie.compile_pymc import CompiledPyMCModel

    values = {
        "compiled_logp_func": logp,
        "compiled_expand_func": expand,
        "initial_point_func": start,
        "user_data": data,
        "n_expanded": size,
        "shape_info": (["x"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
    }
    # The fields differ by version, and sampling reads none of the others.
    return CompiledPyMCModel(**{f.name: values.get(f.name) for f in fields(CompiledPyMCModel)})
