"""Fits that are made of other fits: ensembles and pairs."""
