"""The one way in which numba kernels are declared."""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

# All of fastmath except the promise that nothing is NaN: NaN marks missing samples.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}

intrinsic: Any = numba.extending.intrinsic
"""Untyped, because a call passes one argument fewer than the definition takes."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk where some folder is writable.

    Spread work with `threads.parallel_map`: numba's `parallel=True` aborts the process under its
    default threading layer when two threads enter it at once.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
