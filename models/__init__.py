"""Specifications: each defines a PyMC model, and the laws that it forecasts."""

import warnings

from ._numba.cache_faults import avoid_unwritable_folders

avoid_unwritable_folders()

# PyMC 5 imports ArviZ 0.23, which announces ArviZ 1 once a day. Both versions are supported.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major", FutureWarning)
