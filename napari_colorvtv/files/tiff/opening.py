"""Opening a TIFF, and setting the planes that its header counts against the pages that it has."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import tifffile

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import guards
from napari_colorvtv.files.tiff import imagej, lsm, ome, scanimage, sets, shaped, soundness
from napari_colorvtv.files.tiff.ome_optics import optics_of

_AS_PLAIN_STACK = dict.fromkeys(("is_ome", "is_mmstack", "is_imagej", "is_shaped"), False)
_Claim = list[tuple[str, int]]
"""The letter and the length of each axis along which a header says that the pages lie."""
_Open = Callable[[Path, dict[str, Any]], tifffile.TiffFile]


class Stack(NamedTuple):
    """One image of a file. Its axes are the series' own, unless tifffile has lost them."""

    series: tifffile.TiffPageSeries
    axes: str
    shape: tuple[int, ...]

    @property
    def is_accessory(self) -> bool:
        """Whether it is marked as another image's thumbnail or mask."""
        return bool(self.series.keyframe.is_reduced or self.series.keyframe.is_mask)

    def files(self) -> set[Path]:
        pages = self.series.pages if self.series.is_multifile else [self.series.keyframe]
        return {Path(name).resolve() for name in {p.parent.filehandle.path for p in pages if p}}


@dataclass
class Contents:
    file: tifffile.TiffFile
    options: dict[str, Any] = field(default_factory=dict)
    """Those with which it is opened."""
    stacks: list[Stack] = field(default_factory=list)
    ome_images: list[Element] = field(default_factory=list)
    optics: list[dict[str, Any]] = field(default_factory=list)
    """For each of the `ome_images`."""
    imagej: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def positions(self) -> int:
        """The number of stage positions that a maker has put along R in the first stack, or 0."""
        series, axes, shape = self.stacks[0]
        return shape[axes.index("R")] if series.kind in ("lsm", "mmstack") and "R" in axes else 0


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    with guards.silenced("tifffile"), ExitStack() as stack:

        def open_file(path: Path, options: dict[str, Any]) -> tifffile.TiffFile:
            return stack.enter_context(tifffile.TiffFile(path, **options))

        contents = Contents(open_file(path, {}))
        soundness.check_structure(contents.file)
        contents.imagej = dict(contents.file.imagej_metadata or {})
        if xml := contents.file.ome_metadata:
            _open_ome(contents, ome.parse(xml), path.resolve(), open_file)
        else:
            _open_other(contents, path, open_file)
        contents.stacks = contents.stacks or _stacks(contents.file)
        if contents.stacks[0].series.keyframe.subifds:
            soundness.check_levels(contents.file)
        yield contents


def _stacks(file: tifffile.TiffFile) -> list[Stack]:
    """tifffile takes the levels of a very thin pyramid for images of their own."""
    images = [s for s in file.series if not (s.keyframe.is_subifd and s.keyframe.is_reduced)]
    if not images:
        raise FileError(f"{guards.TRUNCATED}: it has no page with pixels")
    if file.is_lsm:
        return [Stack(series, *lsm.layout(series)) for series in images]
    return [Stack(series, series.axes, series.shape) for series in images]


def _open_ome(contents: Contents, root: Element, path: Path, open_file: _Open) -> None:
    start = path
    if holder := sets.metadata_file(root, path):
        if not holder.is_file():
            contents.notes.append(f"its metadata are in {holder.name}, which is not there")
            return
        xml = sets.companion_xml(holder)
        start, contents.options = (path, {"omexml": xml}) if xml else (holder, {})
        contents.file = open_file(start, contents.options)
        root = ome.parse(contents.file.ome_metadata or "")
    images = contents.ome_images = ome.parse_images(root, contents.file.filehandle.size)
    contents.optics = [optics_of(root, image) for image in images]
    others = sets.listed_files(root, path)
    for other in filter(Path.exists, others):
        with guards.named_errors(f"in {other.name} of its set"), tifffile.TiffFile(other) as file:
            soundness.check_structure(file)
    series = contents.file.series
    # tifffile would fill in zeros, or pass over an image and so misplace the others' metadata.
    lacks_images = series[0].kind not in ("mmstack", "shaped") and len(series) < len(images)
    lacks_files = series[0].kind != "mmstack" and not all(map(Path.exists, others))
    if lacks_images or lacks_files or any(page is None for one in series for page in one.pages):
        claim = ome.claimed_planes(images[0]) if len(images) == 1 and not others else []
        # With more than one axis, OME-XML may lay the pages out in any order.
        _recount(contents, open_file(path, _AS_PLAIN_STACK), claim if len(claim) == 1 else None)
        contents.imagej = {}


def _open_other(contents: Contents, path: Path, open_file: _Open) -> None:
    file, first = contents.file, contents.file.pages.first
    entries, claim = shaped.entries_in(first), None
    if file.is_scanimage and not (entries or contents.imagej):
        _open_scanimage(contents, path, open_file)
    elif entries:
        claim = shaped.claimed_planes(entries, first)
    elif contents.imagej and not (file.is_mmstack or file.is_lsm):
        claim = imagej.claimed_planes(contents.imagej, first) or None
    if claim is not None:
        planes, pages = math.prod(length for _, length in claim), len(file.pages)
        shape = (*(length for _, length in claim), *first.shape)
        if planes > guards.MOST_PLANES:
            raise guards.false_header(shape, file.filehandle.size)
        lacks_pages = pages < planes and not _follow_first(file, planes)
        # Planes that follow one page have no other sign of a cut than their count.
        if lacks_pages and pages == 1 and first.is_final:
            raise guards.false_header(shape, file.filehandle.size)
        if lacks_pages or (_has_bare_levels(file) if entries else pages > planes):
            _recount(contents, open_file(path, _AS_PLAIN_STACK), claim)
        elif file.series[0].size < planes * first.size:
            raise FileError(
                f"its {planes:,} planes follow one page in a way that cannot be read here; save "
                "it again from ImageJ"
            )


def _open_scanimage(contents: Contents, path: Path, open_file: _Open) -> None:
    """tifffile would guess the pages' places and axes. Only beyond 2 GB are its guesses needed."""
    if contents.file.is_bigtiff or contents.file.filehandle.size < 2**31:
        contents.options = {"is_scanimage": False}
        contents.file = open_file(path, contents.options)
    series, page = contents.file.series[0], contents.file.series[0].keyframe
    claim = dict(scanimage.claimed_planes(page, series.size // page.size))
    contents.stacks = [Stack(series, "".join(claim) + page.axes, (*claim.values(), *page.shape))]


def _follow_first(file: tifffile.TiffFile, planes: int) -> bool:
    """Whether there is room for so many planes right behind the first, where ImageJ puts them."""
    first = file.pages.first
    starts = [file.pages[index].offset for index in range(min(2, len(file.pages)))]
    end = min((at for at in starts if at > first.dataoffsets[0]), default=file.filehandle.size)
    return first.is_final and first.dataoffsets[0] + planes * first.nbytes <= end


def _has_bare_levels(file: tifffile.TiffFile) -> bool:
    """The first release gave a pyramid's levels no description. tifffile then drops the axes."""
    levels = file.pages.first.pages
    return bool(levels) and not levels[0].aspage().shaped_description  # type: ignore[index]


def _recount(contents: Contents, plain: tifffile.TiffFile, claim: _Claim | None) -> None:
    """Take the pages that are there, along the header's axes as far as they fit."""
    contents.file, contents.options = plain, dict(_AS_PLAIN_STACK)
    contents.stacks = _stacks(plain)
    if claim is None:
        note = "its metadata lists planes that are not there, so it is read as a plain stack"
        contents.notes.append(note)
        return
    series = plain.series[0]
    page, planes = series.keyframe, math.prod(length for _, length in claim)
    pages = series.size // page.size
    if pages != planes:
        contents.imagej.pop("Labels", None)
        contents.notes.append(
            f"its header counts {planes:,} planes, and it has {pages:,} whole pages, which are read"
            + ("; it may be part of a split recording" if pages < planes else "")
        )
        axes = [axis for axis in claim if axis[1] > 1]
        letter, inner = ("I", axes) if pages > planes else (axes[0][0], axes[1:])
        count, rest = divmod(pages, math.prod(length for _, length in inner))
        claim = [("I", pages)] if rest else [*([(letter, count)] if count > 1 else []), *inner]
    letters, lengths = "".join(axis for axis, _ in claim), (length for _, length in claim)
    contents.stacks[0] = Stack(series, letters + page.axes, (*lengths, *page.shape))
