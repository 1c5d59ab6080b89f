"""The law of the coming returns: `Forecast`, its simulation, its scenarios and its doubts."""
