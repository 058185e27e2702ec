"""The one way in which numba kernels are declared. numba is imported when the first is called."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from napari_colorvtv.core.caching import SOURCE_DIGEST, cache_folder

# All of fastmath except the promise that nothing is NaN: NaN marks missing samples.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_lock = threading.Lock()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk where some folder is writable.

    Spread work with `threads.parallel_map`: numba's `parallel=True` aborts the process under its
    default threading layer when two threads enter it at once.
    """
    return _Deferred(function)


class _Deferred:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._name = function, function.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """By this another kernel can call it."""
        return self.compiled._numba_type_

    @cached_property
    def compiled(self) -> Any:
        import numba

        function, folder = self._function, cache_folder()
        options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
        if folder is None:
            return numba.njit(**options)(function)
        # numba watches a kernel's own file only, yet compiles in the intrinsics, kernels and
        # constants that it imports. It names the cache after the function, so the name says those.
        settings = vars(numba.config)
        function.__qualname__ = f"{self._name}_{SOURCE_DIGEST}"
        with _lock:
            usual, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
            try:
                compiled = numba.njit(cache=True, **options)(function)
            finally:
                settings["CACHE_DIR"] = usual
        module = function.__module__.rpartition(".")[2]
        with suppress(OSError):
            for cached in Path(compiled.stats.cache_path).glob(f"{module}.*.nb[ic]"):
                if SOURCE_DIGEST not in cached.name:
                    cached.unlink()
        return compiled
