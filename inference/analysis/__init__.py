"""What is asked of a fit: comparison, regimes, leverage and tests."""
