"""Rolling forecasts, coverage tests, ranking and capital."""
