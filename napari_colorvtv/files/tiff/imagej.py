"""The metadata of ImageJ hyperstacks."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_colorvtv.files import units
from napari_colorvtv.files.metadata import Channel, Header, Metadata, positive

ORDER = "TZCYXS"
_LARGEST_FILE = 2**32 - 2**25
_BINARY = ("Info", "Labels", "Ranges", "LUTs", "Plot", "ROI", "Overlays", "Properties")
_SIZES = ("images", "channels", "slices", "frames", "hyperstack")


def describe(file: tifffile.TiffFile, metadata: Metadata, channel_count: int) -> Metadata:
    """Add what the ImageJ entries of a file say."""
    entries = dict(file.imagej_metadata or {})
    scale, names = dict(metadata.scale), dict(metadata.units)
    unit = units.unit_name(entries.get("unit"))
    if unit:
        resolution = file.pages.first.resolution
        scale |= {axis: 1 / (count or 1) for axis, count in zip("XY", resolution, strict=True)}
        names |= {"X": unit, "Y": units.unit_name(entries.get("yunit")) or unit}
    # ImageJ leaves out a spacing of 1.
    if depth := positive(entries.get("spacing", 1 if unit and "Z" in metadata.axes else None)):
        scale["Z"] = depth
        if depth_unit := units.unit_name(entries.get("zunit")) or unit:
            names["Z"] = depth_unit
    if interval := positive(entries.get("finterval")):
        scale["T"], names["T"] = interval, units.unit_name(entries.get("tunit")) or "second"
    origin = {
        axis: -offset * scale.get(axis, 1)
        for axis in "ZYX"
        if isinstance(offset := entries.get(f"{axis.lower()}origin"), int | float)
    }
    return replace(
        metadata,
        scale=scale,
        units=names,
        origin=origin,
        channels=_channels(entries, channel_count) or metadata.channels,
        format="imagej",
        native={**metadata.native, "imagej": entries},
    )


def can_hold(header: Header) -> bool:
    shape, dtype, metadata = header
    axes = metadata.axes
    if not set("YX") <= set(axes) <= set(ORDER) or len(set(axes)) < len(axes):
        return False
    if "S" in axes:
        plain_rgb = dtype == "uint8" or (dtype == "uint16" and len(axes) == 3)
        return plain_rgb and shape[axes.index("S")] == 3 and math.prod(shape) < _LARGEST_FILE / 2
    small = math.prod(shape) * dtype.itemsize < _LARGEST_FILE
    return small and dtype.name in ("uint8", "uint16", "int16", "float32")


def write_options(header: Header) -> dict[str, Any]:
    """Arguments of `TiffWriter.write` for a little-endian file with its axes in `ORDER`."""
    shape, dtype, metadata = header
    entries = _new_entries(header) | metadata.native.get("imagej", {}) | _calibration(metadata)
    binary = {key: entries.pop(key) for key in _BINARY if key in entries}
    for key in _SIZES:
        entries.pop(key, None)
    rgb = "S" in metadata.axes
    hyperstack = "C" in metadata.axes or "mode" in entries or {"T", "Z"} <= set(metadata.axes)
    text = tifffile.imagej_description(
        shape, metadata.axes, rgb=rgb, hyperstack=hyperstack, **entries
    )
    if rgb and dtype == "uint16":  # ImageJ opens this as a composite of three channels.
        text = text.replace("images=1\n", "channels=3\n")
    options: dict[str, Any] = {
        "description": re.sub(r"[^\0-\x7f]", lambda match: f"\\u{ord(match[0]):04X}", text),
        "metadata": None,
        "extratags": list(tifffile.imagej_metadata_tag(binary, "<")),
    }
    if "unit" in entries:
        options["resolution"] = tuple(1 / metadata.scale.get(axis, 1) for axis in "XY")
        options["resolutionunit"] = "none"
    return options


def _channels(entries: dict[str, Any], count: int) -> tuple[Channel, ...]:
    ranges = entries.get("Ranges", ())
    if len(ranges) < 2 * count:
        ranges = (entries.get("min"), entries.get("max")) if count == 1 else ()
    limits = [
        (float(low), float(high)) if _is_range(low, high) else None
        for low, high in zip(ranges[::2], ranges[1::2], strict=False)
    ]
    tables = np.reshape(entries.get("LUTs", ()), (-1, 3, 256))
    colors = [tuple(table[:, -1].tolist()) for table in tables]
    names = _names(entries.get("Labels"), count)
    if not (names or colors or any(limits)):
        return ()
    columns: list[list[Any]] = [names, colors, limits]
    padded = ([*column, *[None] * count][:count] for column in columns)
    return tuple(Channel(*row) for row in zip(*padded, strict=True))


def _is_range(low: Any, high: Any) -> bool:
    return isinstance(low, int | float) and isinstance(high, int | float) and low < high


def _names(labels: Any, count: int) -> list[str]:
    """Plane labels are channel names if they repeat with the channels, and are not positions."""
    if not isinstance(labels, list) or len(labels) < count:
        return []
    names = [label.partition("\n")[0] for label in labels]
    if names != names[:count] * (len(names) // count) or re.match(r"c:\d+/", names[0]):
        return []
    return names[:count] if all(names) else []


def _new_entries(header: Header) -> dict[str, Any]:
    """The display of the channels, for an image that did not come from ImageJ."""
    shape, _, metadata = header
    channels, entries = metadata.channels, dict[str, Any]()
    if "imagej" in metadata.native or "S" in metadata.axes:
        return entries
    if "C" in metadata.axes:
        entries["mode"] = "composite"
    if channels and all(channel.name for channel in channels):
        planes = math.prod(shape[:-2])
        entries["Labels"] = [channel.name for channel in channels] * (planes // len(channels))
    if channels and all(channel.limits for channel in channels):
        entries["Ranges"] = [limit for channel in channels for limit in channel.limits or ()]
        entries["min"], entries["max"] = entries["Ranges"][:2]
    if channels and all(channel.color for channel in channels):
        ramps = (np.linspace((0, 0, 0), channel.color or 0, 256).T for channel in channels)
        entries["LUTs"] = [ramp.round().astype(np.uint8) for ramp in ramps]
    return entries


def _calibration(metadata: Metadata) -> dict[str, Any]:
    scale, names, entries = metadata.scale, metadata.units, dict[str, Any]()
    if "Z" in scale:
        entries["spacing"] = scale["Z"]
    if "imagej" in metadata.native:
        return entries
    if "X" in scale and "X" in names:
        entries["unit"] = units.symbol(names["X"])
        for axis in "YZ":
            if names.get(axis, names["X"]) != names["X"]:
                entries[f"{axis.lower()}unit"] = units.symbol(names[axis])
    if "T" in scale:
        entries["finterval"] = units.convert(scale["T"], names.get("T"), "second")
    for axis in "ZYX":
        if offset := metadata.origin.get(axis):
            entries[f"{axis.lower()}origin"] = -offset / scale.get(axis, 1)
    return entries
