"""Sampling the margins first, and then their dependence."""
