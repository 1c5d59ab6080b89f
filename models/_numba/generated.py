"""Functions whose source is written at run time."""

from collections.abc import Callable, Mapping
from typing import Any


def generated(
    source: str, name: str, scope: Mapping[str, object], key: str | None
) -> Callable[..., Any]:
    """Define a function from its source, to be compiled as any other kernel is.

    Parameters
    ----------
    source, name
        Python code, and the function in it that is wanted.
    scope
        The globals that the code and its annotations use.
    key
        An empty text if the scope has only numbers, arrays, kernels and NumPy or `math`, since
        those are hashed with the code. Otherwise a digest that stands for all the rest, or None
        if there is none. The function, and whatever calls it, is then never kept on disk.
    """
    namespace: dict[str, Any] = {**scope, "__name__": __name__}
    exec(compile(source, f"<generated {name}>", "exec"), namespace)
    function = namespace[name]
    function.scope_key = key
    return function
