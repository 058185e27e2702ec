"""Whether a TIFF holds all the pixels that it claims, judged without decoding them."""

import logging
import math
from collections.abc import Sequence

import tifffile
from tifffile import COMPRESSION

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import guards

_BEST_RATIO = 50_000
"""No codec packs a large plane tighter than this."""


def check_start(file: tifffile.TiffFile) -> None:
    if not file.pages:
        raise FileError(guards.TRUNCATED)
    _check_page(file.pages.first)


def check_log(log: Sequence[logging.LogRecord]) -> None:
    """tifffile logs a broken chain of pages, and goes on with what it has."""
    for record in log:
        message = record.getMessage()
        broken = record.levelno >= logging.ERROR and "TiffTag" not in message
        if broken or _is_about_missing_planes(record):
            raise FileError(f"{guards.TRUNCATED} ({message.rpartition('> ')[2]})")


def lacks_planes(file: tifffile.TiffFile, log: Sequence[logging.LogRecord]) -> bool:
    """Whether the metadata lists planes that no file holds."""
    gaps = any(page is None for series in file.series for page in series.pages)
    return gaps or any(map(_is_about_missing_planes, log))


def _is_about_missing_planes(record: logging.LogRecord) -> bool:
    return "missing data" in record.getMessage().lower()


def check_series(series: tifffile.TiffPageSeries) -> None:
    if series.dataoffset is not None and series.parent is not None:
        if series.dataoffset + series.nbytes > series.parent.filehandle.size:
            raise guards.false_header(series.shape, series.parent.filehandle.size)
        return
    for page in series.pages:
        if page is None:
            raise FileError(f"{guards.TRUNCATED}: some of its planes are missing")
        _check_page(page)


def _check_page(page: tifffile.TiffPage | tifffile.TiffFrame) -> None:
    size, key = page.parent.filehandle.size, page.keyframe or page.aspage()
    packed = key.compression != COMPRESSION.NONE or 0 in page.databytecounts
    least_bytes = key.size / 8 / (_BEST_RATIO if packed else 1)
    if least_bytes > size or len(page.dataoffsets) < math.prod(key.chunked):
        raise guards.false_header(key.shape, size)
    if any(map(lambda start, count: start + count > size, page.dataoffsets, page.databytecounts)):
        raise FileError(f"{guards.TRUNCATED}: its pixels go on beyond its end")
