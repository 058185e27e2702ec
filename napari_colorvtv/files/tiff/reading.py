"""Reading a TIFF: which of its images, whether it is sound, and what its tags say."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import colors, guards
from napari_colorvtv.files.metadata import (
    Channel,
    Header,
    ImageFile,
    Metadata,
    Provenance,
    Storage,
    parse_json_object,
    positive,
)
from napari_colorvtv.files.tiff import appearance, imagej, ome, shaped, soundness
from napari_colorvtv.files.tiff.lazy_reading import open_lazily

PROVENANCE_TAG = 65271
"""In the range that TIFF 6.0 leaves for private use."""
_TEXT_TAGS = (269, 271, 272, 285, 306, 315, 33432)
"""DocumentName, Make, Model, PageName, DateTime, Artist and Copyright."""
_RESOLUTION_UNITS = {
    RESUNIT.INCH: "inch",
    RESUNIT.CENTIMETER: "centimeter",
    RESUNIT.MILLIMETER: "millimeter",
    RESUNIT.MICROMETER: "micrometer",
}
LARGEST_LOADED = 1 << 30
"""An image of more bytes is read in pieces."""
_AS_PLAIN_STACK: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_imagej": False}


def read_header(path: Path, series: int | None = None) -> Header:
    with _opened(path, series) as source:
        return source.header()


def read(path: Path, series: int | None = None) -> ImageFile:
    with _opened(path, series) as source:
        return ImageFile(source.pixels(), source.header().metadata)


def storage(path: Path, series: int | None = None) -> Storage:
    with _opened(path, series) as source:
        return Storage([path, *source.other_files()], source.is_read_in_pieces)


@contextmanager
def _opened(path: Path, series: int | None) -> Iterator["_Source"]:
    with ExitStack() as stack:
        log = stack.enter_context(guards.captured_log("tifffile"))
        file = stack.enter_context(tifffile.TiffFile(path))
        soundness.check_start(file)
        xml = file.ome_metadata
        ome_images = ome.parse_images(xml, file.filehandle.size) if xml else []
        # One file of a set, or an acquisition that was stopped early: tifffile would add zeros.
        incomplete = bool(xml) and soundness.lacks_planes(file, log)
        options = _AS_PLAIN_STACK if incomplete else {}
        if incomplete:
            log.clear()
            file = stack.enter_context(tifffile.TiffFile(path, **options))
        source = _Source(path, file, series, ome_images, options)
        soundness.check_log(log)
        yield source


class _Source:
    """The image to be read from an open file. Images that are alike count as one stack."""

    def __init__(
        self,
        path: Path,
        file: tifffile.TiffFile,
        index: int | None,
        ome_images: list[Element],
        options: dict[str, Any],
    ) -> None:
        self.path, self.file, self.ome_images, self.options = path, file, ome_images, options
        count = len(file.series)
        if not 0 <= (index or 0) < count:
            raise FileError(f"it has no image number {index}; it holds {count}, counted from 0")
        self.series = file.series[index or 0]
        self.page = self.series.keyframe
        from_microscope = file.is_imagej or bool(ome_images) or file.is_lsm
        self.conversion = appearance.conversion(self.page, self.series.axes, from_microscope)
        self.indices = [index or 0]
        if index is None and count > 1 and all(map(self._is_like_first, range(1, count))):
            self.indices = list(range(count))
        self.left_out = count - len(self.indices) if index is None else 0
        for number in self.indices:
            soundness.check_series(file.series[number])

    def header(self) -> Header:
        shape, dtype, metadata = self._header_of(self.indices[0])
        metadata = replace(metadata, notes=tuple(self._notes()))
        if len(self.indices) == 1:
            return Header(shape, dtype, metadata)
        native = {**metadata.native, "separate_images": True}
        if "ome" in native:
            native["ome"] = [self._header_of(i).metadata.native["ome"][0] for i in self.indices]
        axes = ("R" if self.file.is_ome else "Q") + metadata.axes
        return Header(
            (len(self.indices), *shape), dtype, replace(metadata, axes=axes, native=native)
        )

    @property
    def is_read_in_pieces(self) -> bool:
        is_large = self.series.nbytes * len(self.indices) > LARGEST_LOADED
        return is_large and not appearance.needs_pillow(self.page)

    def other_files(self) -> list[Path]:
        """The rest of a set of files that hold one image."""
        spread = [self.file.series[i] for i in self.indices if self.file.series[i].is_multifile]
        pages = (page for series in spread for page in series.pages if page is not None)
        paths = {page.parent.filehandle.path for page in pages}
        return sorted(map(Path, paths - {self.file.filehandle.path}))

    def pixels(self) -> Any:
        if appearance.needs_pillow(self.page):
            parts = [self._through_pillow(index) for index in self.indices]
        elif self.is_read_in_pieces:
            if self.series.dataoffset is None:
                guards.require_memory(self.page.chunks, 2 * self.series.dtype.itemsize)
            parts = [
                open_lazily(self.path, self.options, i, self.file.series[i]) for i in self.indices
            ]
        else:
            parts = [self.file.series[index].asarray() for index in self.indices]
        if self.conversion:
            parts = [self.conversion.apply(part, self.series.axes) for part in parts]
        return np.stack(parts) if len(parts) > 1 else parts[0]

    def _notes(self) -> Iterator[str]:
        if self.left_out:
            count = self.left_out + 1
            yield f"it holds {count} different images, and only the first is read; see --series"
        if self.options:
            yield "its metadata lists planes that are not there, so it is read as a plain stack"
        elif self.series.is_multifile:
            yield "it is one of a set of files that are read as one image, so one input is enough"

    def _through_pillow(self, index: int) -> np.ndarray:
        series, planes = self.file.series[index], []
        with Image.open(self.path) as file:
            for page in filter(None, series.pages):
                file.seek(page.index)
                file.tag_v2.pop(274, None)  # type: ignore[attr-defined]  # Pillow would turn it.
                planes.append(np.array(file.convert("RGB")))
        return np.reshape(planes, series.shape)

    def _is_like_first(self, index: int) -> bool:
        first, other = self.series, self.file.series[index]
        if (first.axes, first.keyframe.hash, first.shape) != (
            other.axes,
            other.keyframe.hash,
            other.shape,
        ):
            return False
        ours, theirs = self._header_of(0).metadata, self._header_of(index).metadata
        same_palette = np.array_equal(first.keyframe.colormap, other.keyframe.colormap)  # type: ignore[arg-type]
        return same_palette and ours.scale == theirs.scale

    def _header_of(self, index: int) -> Header:
        series = self.file.series[index]
        page, axes, shape = series.keyframe, series.axes.upper(), list(series.shape)
        dtype = np.dtype(series.dtype).newbyteorder("=")
        if self.conversion:
            dtype = self.conversion.dtype
            if "S" in axes:
                shape[axes.index("S")] = self.conversion.samples
            elif self.conversion.samples > 1:
                axes, shape = axes + "S", [*shape, self.conversion.samples]
        native = self._native(page)
        if "S" in axes and appearance.samples_are_channels(page):
            axes = axes.replace("C", "Q").replace("S", "C")
            native["channels_as_samples"] = (
                "rgb" if page.photometric == PHOTOMETRIC.RGB else "minisblack"
            )
        elif axes == "QQQ" and page.samplesperpixel > 1:
            axes = page.axes
        count = next((shape[axes.index(axis)] for axis in "CS" if axis in axes), 1)
        ours = parse_json_object(self.file.pages.first.tags.valueof(PROVENANCE_TAG))
        orientation = page.tags.valueof("Orientation", 1)
        scale, units = _resolution(page)
        metadata = Metadata(
            axes=axes,
            scale=scale,
            units=units,
            icc_profile=None if page.photometric == PHOTOMETRIC.SEPARATED else page.iccprofile,
            orientation=int(orientation) if orientation in range(1, 9) else 1,
            premultiplied="S" in axes and page.extrasamples == (EXTRASAMPLE.ASSOCALPHA,),
            provenance=Provenance.from_json(ours),
            format="tiff",
            native=native,
        )
        if series.kind == "shaped" and index < len(described := self.file.shaped_metadata or ()):
            metadata = shaped.describe(described[index], metadata)
        if self.file.is_imagej:
            metadata = imagej.describe(self.file, metadata, count)
        channels = list(metadata.channels or [Channel()] * count)
        for number, color in enumerate(self._palette_colors(series, count)):
            channels[number] = replace(channels[number], color=channels[number].color or color)
        for number, limits in enumerate(ours.get("display_ranges", ())[:count]):
            channels[number] = replace(channels[number], limits=limits and tuple(limits))
        if set(channels) != {Channel()}:
            metadata = replace(metadata, channels=tuple(channels))
        if index < len(self.ome_images):
            native.pop("description", None)
            metadata = ome.describe(self.ome_images[index], replace(metadata, native=native), count)
        return Header(tuple(shape), dtype, metadata)

    def _native(self, page: tifffile.TiffPage) -> dict[str, Any]:
        texts = {code: page.tags.valueof(code) for code in _TEXT_TAGS}
        native: dict[str, Any] = {
            "texts": {code: text for code, text in texts.items() if isinstance(text, str)},
            "compressed": page.compression != COMPRESSION.NONE,
        }
        # A description that a reader parses would be wrong for a file laid out anew.
        if not page.flags - {"tiled", "contiguous", "final", "memmappable", "subsampled"}:
            native["description"] = page.description
        if self.conversion is None and page.photometric == PHOTOMETRIC.PALETTE:
            native["colormap"] = page.colormap
        if self.conversion is None and page.photometric == PHOTOMETRIC.MINISWHITE:
            native["inverted"] = True
        return native

    def _palette_colors(self, series: tifffile.TiffPageSeries, count: int) -> Iterator[Any]:
        """The display colors, where each channel's pages carry a palette."""
        if self.conversion or series.keyframe.colormap is None:
            return
        after = series.axes.find("C") + 1
        stride = math.prod(series.shape[after:-2]) if after else 0
        for number in range(count):
            page = series.pages[min(number * stride, len(series.pages) - 1)]
            colormap = None if page is None else page.aspage().colormap
            yield None if colormap is None else tuple(colors.palette_colors(colormap)[-1].tolist())


def _resolution(page: tifffile.TiffPage) -> tuple[dict[str, float], dict[str, str]]:
    x, y = map(positive, page.resolution)
    unit = _RESOLUTION_UNITS.get(page.resolutionunit)  # type: ignore[call-overload]
    if not x or not y or "XResolution" not in page.tags or (x == y == 1 and not unit):
        return {}, {}
    return {"X": 1 / x, "Y": 1 / y}, dict.fromkeys("XY", unit) if unit else {}
