"""Keep Python's garbage collector out of the way of imports and compiling."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLD = 200_000  # new objects between collections, in place of Python's 700 or 2000


@contextmanager
def fewer_collections() -> Iterator[None]:
    """Collect rarely during the block.

    Importing PyMC and compiling make a million objects that stay, and passing over them again and
    again takes a sixth of the time.
    """
    first, *others = gc.get_threshold()
    if not 0 < first < _THRESHOLD:  # the user has chosen, or an outer block has
        yield
        return
    gc.set_threshold(_THRESHOLD, *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)
