"""A figure with its interval: `Estimate`, its arithmetic, and its conversion to money."""
