"""The old place of the empirical laws."""

from .base import Simulated, SimulatedJoint

__all__ = ["Simulated", "SimulatedJoint"]
