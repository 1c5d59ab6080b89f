"""The GARCH family: a mean, a variance recursion and an error law."""
