"""From a specification and returns to a fit and its forecasts."""
