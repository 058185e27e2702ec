"""What Zeiss LSM and Aperio SVS add to a TIFF. Their other images are thumbnails and labels."""

import re
from dataclasses import replace

import tifffile

from napari_colorvtv.files.metadata import Channel, Metadata, positive

_SMALLEST_STEP = 1e-12
"""In meters. A single plane gets a depth of 1e-19."""


def is_scan(file: tifffile.TiffFile) -> bool:
    return bool(file.is_lsm or file.is_svs)


def describe(file: tifffile.TiffFile, metadata: Metadata, channel_count: int) -> Metadata:
    """For the file's first image."""
    if file.is_lsm:
        return _from_lsm(file.lsm_metadata or {}, metadata, channel_count)
    found = re.search(r"\|\s*MPP\s*=\s*([\d.]+)", file.pages.first.description)
    if not (size := positive(found and found[1])):
        return metadata
    return replace(
        metadata, scale=dict.fromkeys("YX", size), units=dict.fromkeys("YX", "micrometer")
    )


def _from_lsm(entries: dict, metadata: Metadata, channel_count: int) -> Metadata:
    meters = {axis: entries.get(f"VoxelSize{axis}", 0) for axis in "ZYX" if axis in metadata.axes}
    scale = {axis: 1e6 * size for axis, size in meters.items() if size > _SMALLEST_STEP}
    units = dict.fromkeys(scale, "micrometer")
    if "T" in metadata.axes and (interval := positive(entries.get("TimeIntervall"))):
        scale["T"], units["T"] = interval, "second"
    listed = entries.get("ChannelColors") or {}
    pairs = list(zip(listed.get("ColorNames", ()), listed.get("Colors", ()), strict=False))
    channels = tuple(Channel(name, (red, green, blue)) for name, (red, green, blue, *_) in pairs)
    # The objective's name holds its aperture, as in "Plan-Neofluar 40x/1.30 Oil".
    objective = (entries.get("ScanInformation") or {}).get("Objective", "")
    aperture = re.search(r"x/(\d\.\d+)", objective)
    return replace(
        metadata,
        scale=scale,
        units=units,
        channels=channels if len(channels) == channel_count else metadata.channels,
        optics={"kind": "confocal"} | ({"na": float(aperture[1])} if aperture else {}),
    )
