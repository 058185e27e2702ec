"""The one way in which numba kernels are declared."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numba.extending

# All of fastmath except the promise that nothing is NaN: NaN marks missing samples.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_IMPORT = re.compile(rb"^ *from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)

intrinsic: Any = numba.extending.intrinsic
"""Untyped, because a call passes one argument fewer than the definition takes."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk where some folder is writable.

    Spread work with `threads.parallel_map`: numba's `parallel=True` aborts the process under its
    default threading layer when two threads enter it at once.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    # numba watches a kernel's own file only, yet compiles in the intrinsics, kernels and constants
    # that it imports. It names the cache after the function, so the name says what those were.
    name, digest = function.__qualname__, _source_digest(function.__module__)
    function.__qualname__ = f"{name}_{digest}"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    _remove_outdated(Path(compiled.stats.cache_path), Path(function.__code__.co_filename), digest)
    return compiled


@cache
def _source_digest(module: str) -> str:
    """Of a module's source and of all that it imports from its own package, however indirectly."""
    package = module.partition(".")[0]
    root = Path(sys.modules[package].__file__ or "").parents[1]
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        if (name := pending.pop()) not in sources:
            sources[name] = _source(root, name)
            pending += _imports(sources[name], package)
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


@cache
def _source(root: Path, module: str) -> bytes:
    """Empty for an imported name that is no module."""
    path = root.joinpath(*module.split("."))
    for file in path.with_suffix(".py"), path / "__init__.py":
        with suppress(OSError):
            return file.read_bytes()
    return b""


def _imports(source: bytes, package: str) -> Iterator[str]:
    for module, names in _IMPORT.findall(source):
        if (origin := module.decode()).partition(".")[0] == package:
            yield origin
            yield from (f"{origin}.{name.decode()}" for name in re.findall(rb"\w+", names))


@cache
def _remove_outdated(folder: Path, source: Path, digest: str) -> None:
    with suppress(OSError):
        for cached in folder.glob(f"{source.stem}.*.nb[ic]"):
            if digest not in cached.name:
                cached.unlink()
