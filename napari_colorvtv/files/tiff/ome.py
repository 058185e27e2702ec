"""The metadata of OME-TIFF."""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from napari_colorvtv.files import units
from napari_colorvtv.files.guards import false_header
from napari_colorvtv.files.metadata import Channel, Header, Metadata, positive

LETTERS = "TZCYXSAPRHEQ"
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_MOST_PLANES = 10**7


def parse_images(xml: str, stored_bytes: int) -> list[ElementTree.Element]:
    """The Image elements. tifffile lists every plane, so absurd counts are stopped here."""
    try:
        images = ElementTree.fromstring(xml).findall("{*}Image")
    except ElementTree.ParseError:
        return []
    for pixels in (pixels for image in images for pixels in image.findall("{*}Pixels")):
        shape = tuple(int(pixels.get(f"Size{axis}", 1)) for axis in "TZCYX")
        if math.prod(shape[:3]) > _MOST_PLANES:
            raise false_header(shape, stored_bytes)
    return images


def describe(image: ElementTree.Element, metadata: Metadata, channel_count: int) -> Metadata:
    """Add what an Image element says."""
    pixels = image.findall("{*}Pixels")[0]
    scale, names = {}, {}
    for axis, key in _STEPS.items():
        if step := positive(pixels.get(key)):
            scale[axis] = step
            if unit := units.unit_name(pixels.get(f"{key}Unit", "s" if axis == "T" else "µm")):
                names[axis] = unit
    listed = [dict(channel.attrib) for channel in pixels.findall("{*}Channel")]
    channels = metadata.channels
    if len(listed) == channel_count:
        channels = tuple(
            Channel(entry.get("Name"), _unpack_color(entry.get("Color")) or old.color, old.limits)
            for entry, old in zip(listed, channels or [Channel()] * channel_count, strict=True)
        )
    kept = {
        "Name": image.get("Name"),
        "AcquisitionDate": image.findtext("{*}AcquisitionDate"),
        "Description": image.findtext("{*}Description"),
        "Channel": listed,
        "Plane": [dict(plane.attrib) for plane in pixels.findall("{*}Plane")],
    }
    return replace(
        metadata,
        scale=scale or metadata.scale,
        units=names if scale else metadata.units,
        channels=() if set(channels) == {Channel()} else channels,
        format="ome-tiff",
        native={**metadata.native, "ome": [kept]},
    )


def write_options(header: Header, index: int) -> dict[str, Any]:
    """Arguments of `TiffWriter.write` for one of the images of a file."""
    shape, _, metadata = header
    sources = metadata.native.get("ome", ())
    entries = dict(sources[index]) if index < len(sources) else {}
    sizes = dict(zip(metadata.axes, shape, strict=True))
    count = sizes.get("C", 1)
    listed = entries.get("Channel", ())
    channels = [dict(entry) for entry in (listed if len(listed) == count else [{}] * count)]
    if len(metadata.channels) == count:
        for entry, channel in zip(channels, metadata.channels, strict=True):
            entry |= {"Name": channel.name, "Color": _pack_color(channel.color)}
    entries |= {"axes": metadata.axes, "Channel": channels}
    entries["Plane"] = _ordered_planes(entries.get("Plane", []), sizes)
    for axis, key in _STEPS.items():
        unit = metadata.units.get(axis)
        if axis in metadata.scale and (unit or axis != "T"):
            entries[key] = metadata.scale[axis]
            entries[f"{key}Unit"] = units.symbol(unit) if unit else "pixel"
    return {"metadata": {key: value for key, value in entries.items() if value}}


def _ordered_planes(planes: list[dict[str, str]], sizes: dict[str, int]) -> list[dict[str, str]]:
    """The times and stage positions in the order of the pages, if there is one for each."""
    outer = [axis for axis in sizes if axis not in "YXS"]
    if len(planes) != math.prod(sizes[axis] for axis in outer) or not set(outer) <= set("TZC"):
        return []
    return sorted(planes, key=lambda plane: [int(plane.get(f"The{axis}", 0)) for axis in outer])


def _unpack_color(stored: str | None) -> tuple[int, int, int] | None:
    if stored is None or not stored.lstrip("-").isdecimal():
        return None
    red, green, blue, _ = (int(stored) % 2**32).to_bytes(4)
    return red, green, blue


def _pack_color(color: tuple[int, int, int] | None) -> int | None:
    return None if color is None else int.from_bytes((*color, 255), signed=True)
