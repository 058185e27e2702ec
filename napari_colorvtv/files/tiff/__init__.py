"""TIFF in its plain, ImageJ and OME kinds, through tifffile."""

from napari_colorvtv.files.tiff.reading import (
    names,
    overviews,
    read,
    read_header,
    storage,
    surplus,
    titles,
)
from napari_colorvtv.files.tiff.sets import companions
from napari_colorvtv.files.tiff.writing import check, is_slide, write

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

__all__ = [
    "SIGNATURES",
    "check",
    "companions",
    "is_slide",
    "names",
    "overviews",
    "read",
    "read_header",
    "storage",
    "surplus",
    "titles",
    "write",
]
