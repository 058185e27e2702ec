"""OME-Zarr: zarr stores the pixels, and yaozarrs models and validates the metadata."""

from napari_colorvtv.files.omezarr.reading import (
    METADATA_NAMES,
    is_store,
    read,
    read_header,
    storage,
)
from napari_colorvtv.files.omezarr.writing import axis_names, check, create, stored_order

__all__ = [
    "METADATA_NAMES",
    "axis_names",
    "check",
    "create",
    "is_store",
    "read",
    "read_header",
    "storage",
    "stored_order",
]
