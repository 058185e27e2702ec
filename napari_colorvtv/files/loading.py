"""Whether a file that could be loaded whole is read piece by piece."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LARGEST_LOADED = 1 << 30
"""An image of more bytes is always read in pieces."""

_in_pieces = ContextVar("in_pieces", default=False)


@contextmanager
def in_pieces(wanted: bool = True) -> Iterator[None]:
    """Inside the block, this thread gets lazy arrays from the formats that allow it."""
    token = _in_pieces.set(wanted)
    try:
        yield
    finally:
        _in_pieces.reset(token)


def wants_pieces() -> bool:
    return _in_pieces.get()
