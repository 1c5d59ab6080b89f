"""The error and the warning that bad or doubtful input gets, and lists for their messages."""

from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class DataWarning(UserWarning):
    """Input that can be used, but that may not be what was meant."""


def listing(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    """Name the first few items in a message, and say how many more there are."""
    texts = [str(item) for item in items]
    named = separator.join(texts[:most])
    return named if len(texts) <= most else f"{named} and {len(texts) - most} more"
