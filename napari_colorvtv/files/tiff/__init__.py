"""TIFF in its plain, ImageJ and OME kinds, through tifffile."""

from napari_colorvtv.files.tiff.reading import read, read_header, storage
from napari_colorvtv.files.tiff.writing import check, is_slide, write

__all__ = ["check", "is_slide", "read", "read_header", "storage", "write"]
