"""Reading the full-resolution image of an OME-Zarr, or a plain Zarr array."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_colorvtv.core.axes import DIMENSION_NAMES
from napari_colorvtv.core.errors import FileError
from napari_colorvtv.core.memory import free_bytes
from napari_colorvtv.files import guards, units
from napari_colorvtv.files.metadata import (
    PRODUCT,
    Channel,
    Header,
    ImageFile,
    Metadata,
    Provenance,
    Storage,
    parse_json_object,
    positive,
    reorder,
)

METADATA_NAMES = ("zarr.json", ".zgroup", ".zarray", ".zattrs")
_SMALLEST_READ = 256
"""Smaller chunks are read several at a time, to keep the number of tasks down."""
_SPARSEST = 10_000
"""An array beyond memory that stores fewer than one in this many chunks is taken for damaged."""


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read_header(path: Path, series: int | None = None) -> Header:
    array, stored_axes, metadata = _open(path, series)
    shape = reorder(np.broadcast_to(0, array.shape), stored_axes, metadata.axes).shape
    return Header(shape, array.dtype, metadata)


def read(path: Path, series: int | None = None) -> ImageFile:
    import dask.array as da

    array, stored_axes, metadata = _open(path, series)
    guards.require_memory(array.chunks, 2 * array.dtype.itemsize)
    chunks = [
        size * math.ceil(_SMALLEST_READ / size) if axis in "YX" else size
        for axis, size in zip(stored_axes, array.chunks, strict=True)
    ]
    if "S" in stored_axes:
        chunks[stored_axes.index("S")] = -1
    data = da.from_array(array, tuple(chunks), name=False, meta=np.empty(0, array.dtype))
    return ImageFile(reorder(data, stored_axes, metadata.axes), metadata)


def storage(path: Path, series: int | None = None) -> Storage:
    array = _open(path, series)[0]
    folders = (path.absolute() / part for part in (Path(array.path), *Path(array.path).parents))
    described = (folder / name for folder in folders for name in METADATA_NAMES)
    chunks = _chunk_files(path.absolute() / array.path)
    return Storage(itertools.chain(filter(Path.is_file, described), chunks), in_pieces=True)


def _chunk_files(array: Path) -> Iterator[Path]:
    """Always in the same order, and without the hidden files that file managers leave."""
    for folder, folders, names in os.walk(array, followlinks=True):
        folders.sort()
        for name in sorted(names):
            if name[0] != "." and name not in METADATA_NAMES:
                yield Path(folder, name)


def _open(path: Path, series: int | None) -> tuple[Any, str, Metadata]:
    """The array, the letters of its axes as stored, and the metadata."""
    import zarr

    node = zarr.open(path.absolute(), mode="r")
    notes = []
    if isinstance(node, zarr.Group) and "bioformats2raw.layout" in _ome_entries(node):
        if str(series or 0) not in node:
            raise FileError(f"it has no image number {series or 0}")
        if series is None and "1" in node:
            notes.append("it holds several images, and only the first is read; see --series")
        node = node[str(series or 0)]
    elif series:
        raise FileError(f"it has no image number {series}; it holds one, which is number 0")
    if isinstance(node, zarr.Array):
        array, metadata = node, _describe_array(node)
    else:
        array, metadata = _describe_image(node)
        if "labels" in node:
            notes.append("its labels are not carried over")
    _check_stored(array)
    ours = parse_json_object(node.attrs.get(PRODUCT))
    stored_axes = metadata.axes
    if len(ours.get("stored_axes", "")) == array.ndim:
        stored_axes = ours["stored_axes"]
        metadata = _as_first_written(metadata, ours)
    return array, stored_axes, replace(metadata, notes=tuple(notes))


def _ome_entries(group: Any) -> dict[str, Any]:
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)


def _describe_array(array: Any) -> Metadata:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    axes = "".join(map(_letter, names or (), array.shape))
    if not set("YX") <= set(axes):
        plane = "YXS" if array.ndim > 2 and array.shape[-1] in (3, 4) else "YX"
        axes = plane.rjust(array.ndim, "Q")[-array.ndim :]
    return Metadata(axes=axes, format="ome-zarr")


def _describe_image(group: Any) -> tuple[Any, Metadata]:
    from yaozarrs.v05 import Dataset

    entries = _ome_entries(group)
    if not entries.get("multiscales"):
        kind = "a plate or a well" if entries.keys() & {"plate", "well"} else "a group"
        raise FileError(f"it is {kind}, not an image; name the folder of an image inside it")
    multiscale = entries["multiscales"][0]
    finest = multiscale["datasets"][0]
    if finest["path"] not in group:
        raise FileError(f"{guards.TRUNCATED}: its array {finest['path']!r} is missing")
    array = group[finest["path"]]
    # Before version 0.4, axes were bare names or not listed.
    listed = multiscale.get("axes") or list("tczyx"[-array.ndim :])
    listed = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    if len(listed) != array.ndim:
        raise FileError(f"it names {len(listed)} axes for an array that has {array.ndim}")
    axes = _letters(listed, array.shape)

    scale, origin = np.ones(array.ndim), np.zeros(array.ndim)
    for holder in (finest, multiscale):
        if transforms := holder.get("coordinateTransformations"):
            for step in Dataset(
                path="0", coordinateTransformations=transforms
            ).coordinateTransformations:
                factor = getattr(step, "scale", 1)
                scale, origin = scale * factor, origin * factor + getattr(step, "translation", 0)
    named = {
        letter: units.unit_name(axis.get("unit")) for letter, axis in zip(axes, listed, strict=True)
    }
    count = array.shape[axes.index("C")] if "C" in axes else 1
    channels = tuple(map(_channel, entries.get("omero", {}).get("channels", ())))
    calibrated = any(named.values()) or (scale != 1).any()
    return array, Metadata(
        axes=axes,
        scale={
            letter: step
            for letter, step in zip(axes, map(positive, scale), strict=True)
            if step and calibrated and (letter in "ZYX" or named[letter] or step != 1)
        },
        units={letter: unit for letter, unit in named.items() if unit},
        origin={letter: float(at) for letter, at in zip(axes, origin, strict=True) if at},
        channels=channels if len(channels) == count else (),
        format="ome-zarr",
        native={"zarr_format": array.metadata.zarr_format, "name": multiscale.get("name")},
    )


def _letter(name: Any, length: int) -> str:
    letter = DIMENSION_NAMES.get(str(name).lower(), "Q")
    return "Q" if letter == "S" and length not in (3, 4) else letter  # Samples, but not of a color.


def _letters(listed: list[dict[str, Any]], shape: tuple[int, ...]) -> str:
    letters = [
        DIMENSION_NAMES.get(axis.get("type", "")) or _letter(axis["name"], length)
        for axis, length in zip(listed, shape, strict=True)
    ]
    spatial = [i for i, axis in enumerate(listed) if axis.get("type") == "space"]
    if any(letters[position] == "Q" for position in spatial):
        for position, letter in zip(reversed(spatial), "XYZ", strict=False):
            letters[position] = letter
    return "".join(letters)


def _channel(entry: dict[str, Any]) -> Channel:
    window = entry.get("window") or {}
    try:
        red, green, blue = bytes.fromhex(str(entry.get("color")).lstrip("#"))[:3]
        color = (red, green, blue)
    except ValueError:
        color = None
    limits = (window["start"], window["end"]) if {"start", "end"} <= window.keys() else None
    return Channel(entry.get("label"), color, limits)


def _as_first_written(metadata: Metadata, ours: dict[str, Any]) -> Metadata:
    """Add what OME-Zarr has no place for, such as RGB samples and a color profile."""
    return replace(
        metadata,
        axes=ours["axes"],
        channels=metadata.channels if ours["has_channels"] else (),
        icc_profile=bytes.fromhex(ours["icc_profile"]) or None,
        orientation=ours["orientation"],
        premultiplied=ours["premultiplied"],
        provenance=Provenance.from_json(ours),
    )


def _check_stored(array: Any) -> None:
    """A chunk that is absent reads as zeros, so a false shape would be worked through for days."""
    if array.nbytes < free_bytes():
        return
    needed = math.prod(array.shape) / math.prod(array.shards or array.chunks) / _SPARSEST
    stored_bytes = 0
    for found, file in enumerate(_chunk_files(array.store.root / array.path), start=1):
        if found > needed:
            return
        stored_bytes += file.stat().st_size
    raise guards.false_header(array.shape, stored_bytes)
