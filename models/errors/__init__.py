"""Error laws of mean 0 and variance 1."""
