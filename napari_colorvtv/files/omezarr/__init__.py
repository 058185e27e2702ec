"""OME-Zarr: zarr stores the pixels, and yaozarrs models and validates the metadata."""

from napari_colorvtv.files.omezarr.reading import is_store, read, read_header
from napari_colorvtv.files.omezarr.writing import axis_names, check, create, stored_order

__all__ = ["axis_names", "check", "create", "is_store", "read", "read_header", "stored_order"]
