"""A folder of numbered planes as one image. The letters before a number say what it counts."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import formats, guards
from napari_colorvtv.files.metadata import Header, Storage
from napari_colorvtv.files.vendor.reader import Listed, Reader, Stored

_COUNTED = {"Z": "z|slice|plane|section", "C": "c|ch|channel|w", "T": "t|time|frame"}
_FEWEST = 3


class Numbering(NamedTuple):
    axes: str
    """I for a number whose meaning the names do not give."""
    counts: tuple[int, ...]
    files: list[Path]
    """In the order of their numbers."""
    is_complete: bool
    """Whether the numbers rise evenly, and no file is missing."""


def numbering(folder: Path) -> Numbering | None:
    """None unless the names of all its images differ in numbers alone."""
    files = {}
    for path in folder.iterdir():
        suffix = formats.readable_suffix(path.name)
        is_result = path.name.removesuffix(suffix) == folder.absolute().name
        if suffix and path.name[0] != "." and not is_result:
            files[path] = re.split(r"([0-9]+)", path.name)
    words = {tuple(parts[::2]) for parts in files.values()}
    if len(files) < _FEWEST or len(words) > 1:
        return None
    numbers = {path: tuple(map(int, parts[1::2])) for path, parts in files.items()}
    columns = [sorted(set(column)) for column in zip(*numbers.values(), strict=True)]
    varying = [(word, each) for word, each in zip(words.pop(), columns, strict=False) if each[1:]]
    axes = ""
    for word, _ in varying:
        named = (
            x for x, mark in _COUNTED.items() if re.search(rf"(?i)(?<![a-z])({mark})\W?_?$", word)
        )
        axes += next(
            (letter for letter in named if letter not in axes), "Q" if "I" in axes else "I"
        )
    counts = tuple(len(each) for _, each in varying)
    is_even = all(len(set(np.diff(each))) == 1 for _, each in varying)
    is_full = math.prod(counts) == len(set(numbers.values())) == len(files)
    return Numbering(axes, counts, sorted(files, key=numbers.__getitem__), is_even and is_full)


def planes_in(folder: Path) -> tuple[Numbering, Header] | None:
    """With the header of one file, if the first and the last are planes of one size."""
    with suppress(FileError, OSError), guards.named_errors(folder):
        if folder.is_dir() and (found := numbering(folder)) and found.axes:
            first, last = (
                _format_of(found.files[n]).read_header(found.files[n], None) for n in (0, -1)
            )
            own = set(first.metadata.axes)
            is_plane = own <= set("CYXS") - set(found.axes) and first[:2] == last[:2]
            if is_plane and not list(_format_of(found.files[0]).companions(found.files[0])):
                return found, first
    return None


def _format_of(path: Path) -> formats.Format:
    if (found := formats.recognize(path)) is None or not path.is_file():
        raise FileError("it is no image file")
    return found


@contextmanager
def _opened(folder: Path) -> Iterator[list[Listed]]:
    yield [Listed("", partial(_image, folder))]


def _image(folder: Path) -> Stored:
    if (planes := planes_in(folder)) is None or not planes[0].is_complete:
        raise FileError("its numbered files have gaps, so they are no stack")
    found, (shape, dtype, metadata) = planes

    def piece(index: tuple[int, ...]) -> NDArray[Any]:
        path = found.files[np.ravel_multi_index(index, found.counts)]
        with guards.named_errors(path.name):
            pixels = np.asarray(_format_of(path).read(path, None).data)
            if (pixels.shape, pixels.dtype) != (shape, dtype):
                raise FileError(f"it has another size or type than {found.files[0].name}")
        return pixels

    metadata = replace(
        metadata,
        axes=found.axes + metadata.axes,
        channels=() if "C" in found.axes else metadata.channels,
        optics={} if "C" in found.axes else metadata.optics,
        provenance=None,
        notes=(f"its {len(found.files):,} numbered files are read as one image",),
        format=None,
        native={},
    )
    return Stored(Header(found.counts + shape, dtype, metadata), len(found.counts), piece)


def _files(folder: Path) -> list[Path]:
    found = numbering(folder.absolute())
    return found.files if found else []


def _storage(folder: Path, series: int | None) -> Storage:
    return _READER.storage(folder, series)._replace(files=_files(folder))


_READER = Reader(_opened)
FORMAT = formats.Format(
    "numbered planes",
    (),
    lambda path: planes_in(path) is not None,
    _READER.header,
    _READER.read,
    _storage,
    _files,
)
