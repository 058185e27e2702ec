"""OME-Zarr: zarr stores the pixels, and yaozarrs validates the metadata that is written."""

from napari_colorvtv.files.omezarr.contents import surplus
from napari_colorvtv.files.omezarr.reading import (
    check_whole,
    names,
    overviews,
    read,
    read_header,
    storage,
    titles,
)
from napari_colorvtv.files.omezarr.stores import METADATA_NAMES, companions, is_store, recognizes
from napari_colorvtv.files.omezarr.writing import axis_names, check, create, stored_order

__all__ = [
    "METADATA_NAMES",
    "axis_names",
    "check",
    "check_whole",
    "companions",
    "create",
    "is_store",
    "names",
    "overviews",
    "read",
    "read_header",
    "recognizes",
    "storage",
    "stored_order",
    "surplus",
    "titles",
]
