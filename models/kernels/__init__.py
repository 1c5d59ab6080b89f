"""Compiled numerical cores."""
