"""Constant and dynamic conditional correlation."""
