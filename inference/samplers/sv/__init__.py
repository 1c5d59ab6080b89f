"""The accelerated samplers of stochastic volatility."""
