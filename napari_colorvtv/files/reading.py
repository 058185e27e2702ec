"""Reading any supported file, told apart by its content."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import guards, jpeg, omezarr, png, tiff
from napari_colorvtv.files.arranging import arrange_psf
from napari_colorvtv.files.metadata import Header, ImageFile, Storage
from napari_colorvtv.files.text_table import parse_table

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LARGEST_TABLE = 1 << 26


def read_image(path: str | Path, series: int | None = None) -> ImageFile:
    """The pixels as the gray values or colors that they show, and the metadata.

    `series` picks one image of a file that holds several.
    """
    with _named_errors(path):
        reader, options = _reader_for(Path(path), series)
        return reader.read(Path(path), **options)


def read_header(path: str | Path, series: int | None = None) -> Header:
    """The shape, dtype and metadata that `read_image` would give."""
    with _named_errors(path):
        reader, options = _reader_for(Path(path), series)
        return reader.read_header(Path(path), **options)


def storage_of(path: Path, series: int | None = None) -> Storage:
    """The files that `read_image` would read, and how."""
    with _named_errors(path):
        reader, options = _reader_for(path, series)
        if reader in (png, jpeg):
            return Storage([path], in_pieces=False)
        return reader.storage(path, **options)


def is_image(path: Path) -> bool:
    return _recognize(path) is not None


def read_psf(path: str | Path, image: Axes | None = None) -> np.ndarray:
    """A point-spread function from an image file or a text table.

    Its axes are put in the order of `image`, or else left as stored. Alpha is dropped, and so are
    color samples that are all the same.
    """
    psf, letters = read_image_or_table(path)
    return psf if image is None or letters is None else arrange_psf(psf, letters, image)


def read_image_or_table(path: str | Path) -> tuple[np.ndarray, str | None]:
    """Like `read_gray_or_color`. A text table names no axes."""
    if is_image(Path(path)):
        return read_gray_or_color(path)
    with _named_errors(path):
        if Path(path).stat().st_size > _LARGEST_TABLE:
            raise FileError("it is not a TIFF or a PNG, and too large for a text table")
        return parse_table(Path(path).read_bytes()), None


def read_gray_or_color(path: str | Path) -> tuple[np.ndarray, str]:
    """The loaded pixels and their axes, without alpha, and as gray if no pixel has a color."""
    data, metadata = read_image(path)
    with _named_errors(path):
        guards.require_memory(data.shape, data.dtype.itemsize)
        data, axes = np.asarray(data), metadata.axes
    if "S" not in axes:
        return data, axes
    position = axes.index("S")
    first = data.take([0], position)
    colors = data.take(range(3 if data.shape[position] > 2 else 1), position)
    if (colors == first).all():
        return first.squeeze(position), axes.replace("S", "")
    return colors, axes


def _recognize(path: Path) -> Any:
    """The module that reads the file, or None."""
    if path.is_dir():
        return omezarr if omezarr.is_store(path) else None
    with path.open("rb") as file:
        start = file.read(8)
    for reader, signature in (
        (tiff, _TIFF_SIGNATURES),
        (png, png.SIGNATURE),
        (jpeg, jpeg.SIGNATURE),
    ):
        if start.startswith(signature):
            return reader
    return None


def _reader_for(path: Path, series: int | None) -> tuple[Any, dict[str, Any]]:
    reader = _recognize(path)
    if reader is None:
        empty = path.is_file() and path.stat().st_size == 0
        raise FileError("it is empty" if empty else "it is not a TIFF, PNG, JPEG or Zarr image")
    if reader in (tiff, omezarr):
        return reader, {"series": series}
    if series:
        raise FileError(f"it has no image number {series}; it holds one, which is number 0")
    return reader, {}


@contextmanager
def _named_errors(path: str | Path) -> Iterator[None]:
    """Decoders fail on damaged data in every way there is; all of them become a `FileError`."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except Exception as error:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise FileError(f"{path}: {guards.TRUNCATED} ({cause:.120})") from error
