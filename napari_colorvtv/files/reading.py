"""Reading any supported file, told apart by its content."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_colorvtv.core.arrays import loaded
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.errors import FileError
from napari_colorvtv.core.typing import Pixels
from napari_colorvtv.files import formats, guards, slices
from napari_colorvtv.files.arranging import arrange_psf
from napari_colorvtv.files.guards import named_errors
from napari_colorvtv.files.metadata import Header, ImageFile, Storage
from napari_colorvtv.files.omezarr.plates import Plate
from napari_colorvtv.files.omezarr.stores import Node
from napari_colorvtv.files.text_table import parse_table

_LARGEST_TABLE = 1 << 26


def read_image(path: str | Path, series: int | None = None) -> ImageFile:
    """The pixels as the gray values or colors that they show, and the metadata.

    `series` picks one image of a file that holds several.
    """
    with named_errors(path):
        return _format_of(Path(path)).read(Path(path), series)


def read_header(path: str | Path, series: int | None = None) -> Header:
    """The shape, dtype and metadata that `read_image` would give."""
    with named_errors(path):
        return _format_of(Path(path)).read_header(Path(path), series)


def titles_of(path: Path) -> list[str]:
    """A few words on each image that `series` can pick. Those that are read as one count once."""
    with named_errors(path):
        return _format_of(path).titles(path)


def names_of(path: Path) -> Mapping[int, str]:
    """The images that a batch restores, by their `series`, as far as the file can be read."""
    with suppress(FileError, OSError, MemoryError), named_errors(path):
        return _format_of(path).names(path)
    return {}


def read_overviews(path: Path, series: int | None = None) -> list[Pixels]:
    """The coarser levels of the image's pyramid, as dask arrays with the image's axes."""
    with named_errors(path):
        return _format_of(path).overviews(path, series)


def storage_of(path: Path, series: int | None = None) -> Storage:
    """The files that `read_image` would read, and how."""
    with named_errors(path):
        return _format_of(path).storage(path, series)


def companions_of(path: Path) -> list[Path]:
    """The other files that belong to this one, as far as it can be read."""
    with suppress(FileError, OSError), named_errors(path):
        return list(_format_of(path).companions(path))
    return []


def surplus_of(path: Path) -> str | None:
    """What a file is or holds beyond one image, as far as it can be read."""
    with suppress(FileError, OSError), named_errors(path):
        return _format_of(path).surplus(path)
    return None


def check_whole(path: Path) -> None:
    """Raise if part of a result is lost, also one that reading it would not need."""
    with named_errors(path):
        _format_of(path).check_whole(path)


def read_plate(path: Path) -> Plate | None:
    """None for anything but a plate or a well."""
    with named_errors(path):
        return Plate.of(Node.at(path)) if formats.ZARR.recognizes(path) else None


def is_image(path: Path) -> bool:
    return formats.recognize(path) is not None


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
    with named_errors(path):
        if Path(path).stat().st_size > _LARGEST_TABLE:
            raise FileError(
                f"it is no image, and the limit for a text table is {_LARGEST_TABLE >> 20} MiB"
            )
        return parse_table(Path(path).read_bytes()), None


def read_gray_or_color(path: str | Path) -> tuple[np.ndarray, str]:
    """The loaded pixels and their axes, without alpha, and as gray if no pixel has a color."""
    stored, metadata = read_image(path)
    with named_errors(path):
        guards.require_memory(stored.shape, stored.dtype.itemsize)
    data, axes = loaded(stored), metadata.axes
    if "S" not in axes:
        return data, axes
    position = axes.index("S")
    first = data.take([0], position)
    colors = data.take(range(3 if data.shape[position] > 2 else 1), position)
    if (colors == first).all():
        return first.squeeze(position), axes.replace("S", "")
    return colors, axes


def _format_of(path: Path) -> formats.Format:
    if (found := formats.recognize(path)) is None:
        if slices.FORMAT.recognizes(path):
            return slices.FORMAT
        empty = path.is_file() and path.stat().st_size == 0
        raise FileError("it is empty" if empty else f"it is not a {formats.TITLES} image")
    return found
