"""What a report is asked for, and the fits and figures that answer it."""
