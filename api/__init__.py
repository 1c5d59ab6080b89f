"""Market and systemic risk from Bayesian models, every figure with a credible interval."""

from typing import Any

import lazy_loader

from .models._garbage import fewer_collections
from .models.catalog import MODELS, model_class

__version__ = "0.1.0"

# The public names are those of __init__.pyi and of the catalog. They load on first use, so that
# the command line, the reader and the coverage tests do not wait for PyMC.
_listed, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted({*_names, *MODELS})


def __getattr__(name: str) -> Any:
    with fewer_collections():
        return model_class(name) if name in MODELS else _listed(name)


def __dir__() -> list[str]:
    return __all__.copy()
