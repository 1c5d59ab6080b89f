"""The plots of returns, estimates, forecasts, checks and backtests."""
