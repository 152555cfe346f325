"""Numba for a plugin's own loops."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Numba's `njit`, with the machine code kept in episweep's cache.

    The cache notices edits to the function's own file alone, so keep what it calls in that file.
    """
    from episweep._solver.jit import jit

    return jit(function)
