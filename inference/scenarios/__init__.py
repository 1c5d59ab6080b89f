"""Conditioning a forecast on a scenario: one file for each kind of law."""
