"""Checks that turn a damaged file into one clear error, before memory is spent on it."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.core.memory import free_bytes

TRUNCATED = "the file is cut short or damaged"


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} TB"


def format_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{length:,}" for length in shape)


def false_header(shape: tuple[int, ...], stored_bytes: int) -> FileError:
    return FileError(
        f"{TRUNCATED}: its header claims {format_shape(shape)} pixels, "
        f"which {format_bytes(stored_bytes)} cannot hold"
    )


def require_memory(shape: tuple[int, ...], bytes_per_element: float) -> None:
    needed, free = math.prod(shape) * bytes_per_element, free_bytes()
    if needed > free:
        raise FileError(
            f"{format_shape(shape)} pixels need {format_bytes(needed)} of memory at once, and "
            f"{format_bytes(free)} is free; a tiled TIFF or an OME-Zarr is handled in pieces"
        )


@contextmanager
def captured_log(library: str) -> Iterator[list[logging.LogRecord]]:
    """Collect, in place of printing, what a library logs from this thread."""
    records: list[logging.LogRecord] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            records.append(record)
        return record.thread != thread

    logger = logging.getLogger(library)
    logger.addFilter(keep)
    try:
        yield records
    finally:
        logger.removeFilter(keep)
