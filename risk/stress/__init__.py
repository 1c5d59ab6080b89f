"""Stress tests: the returns behind a loss, and past periods replayed."""
