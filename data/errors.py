"""The error and the warning that bad or doubtful input gets."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class DataWarning(UserWarning):
    """Input that can be used, but that may not be what was meant."""
