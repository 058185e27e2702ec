"""Whether a store is one image and nothing else, and so may be replaced by another."""

import os
import re
from pathlib import Path, PurePosixPath

from napari_colorvtv.files.omezarr.stores import METADATA_NAMES, Node

_HOUSEKEEPING = (*METADATA_NAMES, ".zmetadata", ".DS_Store", "Thumbs.db", "desktop.ini")
_CHUNK_KEY = re.compile(r"(c|\d+)([./]\d+)*")
_CONVERTER_FILES = ("OME/METADATA.ome.xml", *(f"OME/{name}" for name in METADATA_NAMES))


def surplus(store: Path) -> str | None:
    """What the store is or holds beyond one image, in words that follow its name."""
    if store.is_file():  # No result is zipped, and an archive may hold anything.
        return "is a zip file"
    try:
        root = Node(store)
        if kind := next((kind for kind in ("plate", "well") if kind in root.ome), None):
            return f"is a {kind}"
        converted = "bioformats2raw.layout" in root.ome
        arrays = [PurePosixPath(path) for path in _arrays(root, "0" if converted else ".")]
    except (ValueError, TypeError, LookupError, AttributeError):
        return "has metadata that cannot be read"
    if not arrays:
        return "is a group"
    groups = {parent for array in arrays for parent in array.parents}

    def belongs(file: PurePosixPath) -> bool:
        within = next((array for array in arrays if array in file.parents), None)
        if file.name in _HOUSEKEEPING or file.name.startswith("._"):
            return within is not None or file.parent in groups
        return within is not None and bool(_CHUNK_KEY.fullmatch(str(file.relative_to(within))))

    for folder, _, names in os.walk(store):
        for name in names:
            file = PurePosixPath(Path(folder, name).relative_to(store).as_posix())
            if not (belongs(file) or (converted and str(file) in _CONVERTER_FILES)):
                return f"holds more than one image's pixels ({file})"
    return None


def _arrays(root: Node, image: str) -> list[str]:
    """The paths of an image's levels."""
    if (root / image).is_array:
        return [image]
    multiscales = (root / image).ome.get("multiscales", ())[:1]
    return [f"{image}/{level['path']}" for entry in multiscales for level in entry["datasets"]]
