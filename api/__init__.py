"""Market and systemic risk from Bayesian models, every figure with a credible interval."""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed in __init__.pyi and load on first use, so that the command line,
# the reader and the coverage tests do not wait for the samplers.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
