"""The former home of `from_posterior`."""

from .fitting import from_posterior as from_posterior
