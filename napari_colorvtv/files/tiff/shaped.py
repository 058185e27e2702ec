"""The JSON description that tifffile writes into a plain TIFF."""

from dataclasses import replace
from typing import Any

from napari_colorvtv.files import units
from napari_colorvtv.files.metadata import UNNAMED, Metadata, positive


def describe(entries: dict[str, Any], metadata: Metadata) -> Metadata:
    """Scripts often put ImageJ's `spacing` and `unit` there."""
    scale = dict(metadata.scale)
    if depth := positive(entries.get("spacing")):
        scale["Z"] = depth
    unit = units.unit_name(entries.get("unit"))
    kept = {
        key: value for key, value in entries.items() if key not in ("shape", "axes", "truncated")
    }
    return replace(
        metadata,
        scale=scale,
        units={**(dict.fromkeys(scale, unit) if unit else {}), **metadata.units},
        native={**metadata.native, "shaped": kept},
    )


def write_options(metadata: Metadata) -> dict[str, Any]:
    """Arguments of `TiffWriter.write`."""
    description = metadata.native.get("description", "").encode() or None
    if description and not set(metadata.axes) - set("YXS" + UNNAMED):
        return {"description": description, "metadata": None}
    entries = {**metadata.native.get("shaped", {}), "axes": metadata.axes}
    if "Z" in metadata.scale:
        entries["spacing"] = metadata.scale["Z"]
        if "Z" in metadata.units:
            entries.setdefault("unit", metadata.units["Z"])
    options: dict[str, Any] = {"description": description, "metadata": entries}
    unit = units.unit_name(entries.get("unit"))
    if unit and metadata.units.get("X") == metadata.units.get("Y") == unit:
        options["resolution"] = tuple(1 / metadata.scale[axis] for axis in "XY")
        options["resolutionunit"] = "none"
    return options
