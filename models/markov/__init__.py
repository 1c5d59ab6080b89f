"""Markov switching."""
