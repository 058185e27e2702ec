"""The one way in which numba kernels are declared. numba is imported when the first is called."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

from napari_colorvtv.core.caching import SOURCE_DIGEST, keep, recall

# All of fastmath except the promise that nothing is NaN: NaN marks missing samples.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_MOST_KEPT = 400


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk where some folder is writable.

    Spread work with `threads.parallel_map`: numba's `parallel=True` aborts the process under its
    default threading layer when two threads enter it at once.
    """
    return _Deferred(function)


class _Deferred:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """By this another kernel can call it."""
        return self.compiled._numba_type_

    @cached_property
    def compiled(self) -> Any:
        import numba

        options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
        compiled = numba.njit(**options)(self._function)
        compiled._cache = _Cache(self._function)
        return compiled


class _Cache:
    """Takes the place of numba's, which fails a call if its files are damaged or the disk is full.

    That also watches a kernel's own file only, yet compiles in all that the kernel imports.
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        stored = recall(self._name(signature, context.codegen()))
        return None if stored is None else CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not result.library.has_dynamic_globals:  # Those are addresses in this process.
            keep(self._name(signature, result.codegen), dumps(result._reduce()), _MOST_KEPT)

    def _name(self, signature: Any, codegen: Any) -> str:
        import numba
        import numpy as np

        code = self._function.__module__, self._function.__qualname__, SOURCE_DIGEST
        host = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        described = repr((code, host, str(signature)))
        return f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.numba"
