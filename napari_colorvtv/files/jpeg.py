"""JPEG, through Pillow and imageio."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from napari_colorvtv.files import guards, picture
from napari_colorvtv.files.colors import cmyk_to_rgb
from napari_colorvtv.files.metadata import Header, ImageFile, Metadata, Provenance, positive

SIGNATURE = b"\xff\xd8\xff"
_QUALITY = 95
_LONGEST_COMMENT = 65_000
_MOST_PIXELS_PER_BYTE = 2048
"""A coded 8 x 8 block takes at least a bit; the rest is a margin for subsampling."""


def read_header(path: Path) -> Header:
    with JpegImageFile(path) as file:
        return _describe(file, path)


def read(path: Path) -> ImageFile:
    with JpegImageFile(path) as file:
        shape, _, metadata = _describe(file, path)
        guards.require_memory(shape, 3)
        data = np.array(file)
        if file.mode == "CMYK":
            data = cmyk_to_rgb(data, file.info.get("icc_profile"))
    return ImageFile(data, metadata)


def check(header: Header) -> None:
    picture.check_picture(header, "JPEG", ("uint8",), alpha=False)


def write(path: Path, image: ImageFile) -> None:
    metadata = image.metadata
    options: dict[str, Any] = {"icc_profile": metadata.icc_profile}
    if exif := picture.exif_block(metadata):
        options["exif"] = b"Exif\0\0" + exif
    if (dpi := picture.pixels_per("inch", metadata)) and max(dpi) < 2**16:
        options["dpi"] = dpi
    if provenance := metadata.provenance:
        if len(provenance.to_json()) > _LONGEST_COMMENT:
            provenance = replace(provenance, recipe=None)
        options["comment"] = provenance.to_json()
    pixels = picture.picture_pixels(image)
    encoded = iio.imwrite(
        "<bytes>", pixels, extension=".jpg", quality=_QUALITY, subsampling="4:4:4", **options
    )
    path.write_bytes(encoded)


def _describe(file: JpegImageFile, path: Path) -> Header:
    width, height = file.size
    if width * height > _MOST_PIXELS_PER_BYTE * (stored := path.stat().st_size):
        raise guards.false_header((height, width), stored)
    info = file.info
    dpi = [positive(count) for count in info.get("dpi", ())]
    scale = {axis: 1 / count for axis, count in zip("XY", dpi, strict=False) if count}
    if len(scale) == 2 and picture.is_placeholder(scale["X"], scale["Y"], "inch"):
        scale = {}
    metadata = Metadata(
        axes="YX" if file.mode == "L" else "YXS",
        scale=scale,
        units=dict.fromkeys(scale, "inch"),
        icc_profile=None if file.mode == "CMYK" else info.get("icc_profile"),
        orientation=picture.exif_orientation(info.get("exif")),
        provenance=Provenance.from_json(info.get("comment")),
        format="jpeg",
        native={"exif": info.get("exif")},
    )
    return Header((height, width, 3)[: len(metadata.axes)], np.dtype("uint8"), metadata)
