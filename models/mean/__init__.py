"""The conditional mean, which the GARCH family and stochastic volatility share."""
