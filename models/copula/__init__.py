"""Copulas over any margins."""
