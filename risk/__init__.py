"""Risk measures: from a forecast to an estimate."""
