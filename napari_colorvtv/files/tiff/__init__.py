"""TIFF in its plain, ImageJ and OME kinds, through tifffile."""

from napari_colorvtv.files.tiff.reading import read, read_header
from napari_colorvtv.files.tiff.writing import check, write

__all__ = ["check", "read", "read_header", "write"]
