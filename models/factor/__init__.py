"""Factor models: a few factors that all the series share, and a residual for each."""
