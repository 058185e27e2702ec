"""Numbered planes in a folder as one image. The letters before a number say what it counts."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import formats, guards
from napari_colorvtv.files.likeness import are_neighbors
from napari_colorvtv.files.metadata import Header, Storage
from napari_colorvtv.files.vendor.reader import Listed, Reader, Stored

_COUNTED = {"Z": "z|slice|plane|section", "C": "c|ch|channel|w", "T": "t|time|frame"}
_MARKS = {x: re.compile(rf"(?i)(?<![a-z])({words})\W?_?$") for x, words in _COUNTED.items()}
_FEWEST = 3
_LONGEST_JUDGED = 4096


class Numbering(NamedTuple):
    """Files whose names differ in numbers alone."""

    name: str
    """What the names share."""
    axes: str
    """I for a number whose meaning the names do not give."""
    counts: tuple[int, ...]
    files: list[Path]
    """In the order of their numbers."""
    is_complete: bool
    """Whether the numbers rise evenly, and no file is missing."""
    is_consecutive: bool
    """Whether the slices are counted by ones, and not by their positions or another measure."""
    is_exported: bool
    """Whether they are counted as programs do it: after a z, from 0 or with leading zeros."""


def numberings(files: Iterable[Path]) -> list[Numbering]:
    """Where the names count slices, any number that they do not explain tells stacks apart."""
    found, paths = [], sorted(files)
    numbering = partial(_numbering, names=(names := {path.name for path in paths}))
    for alike in _grouped(paths, lambda path: _parts(path)[::2]):
        whole = numbering(alike)
        others = [place for place, axis in _counters(alike, names).items() if axis in "IQ"]
        if "Z" in whole.axes and others:
            key = partial(_numbers, places=others)
            found += list(map(numbering, _grouped(whole.files, key))) or [whole]
        elif whole.axes:
            found.append(whole)
    return found


def stacks_in(folder: Path) -> list[Numbering]:
    """What `series` picks from: the sets without gaps, and first those that count slices."""
    with suppress(OSError):
        return _stacks_among(folder, frozenset(path.name for path in folder.iterdir()))
    return []


@lru_cache(maxsize=4)  # Each stack of a folder is opened several times.
def _stacks_among(folder: Path, names: frozenset[str]) -> list[Numbering]:
    found = numberings(folder / x for x in names if x[0] != "." and formats.readable_suffix(x))
    return sorted((x for x in found if x.is_complete), key=lambda x: "Z" not in x.axes)


def plane_of(found: Numbering) -> Header | None:
    """The header of one file, if the first and the last are planes of one size."""
    ends = found.files[0], found.files[-1]
    with suppress(FileError, OSError), guards.named_errors(ends[0]):
        first, last = (_format_of(path).read_header(path, None) for path in ends)
        is_plane = set(first.metadata.axes) <= set("CYXS") - set(found.axes)
        if is_plane and first[:2] == last[:2] and not list(_format_of(ends[0]).companions(ends[0])):
            return first
    return None


def is_stack(found: Numbering) -> bool:
    """People also number separate specimens as slice1 or Z1, so the pixels have a say."""
    if "Z" not in found.axes or plane_of(found) is None:
        return False
    if found.is_exported and found.is_consecutive:
        return True
    verdict = shows_one_specimen(found)
    return found.is_consecutive if verdict is None else verdict


def shows_one_specimen(found: Numbering) -> bool | None:
    """Judged by two planes in the middle of a complete set. None if they do not tell."""
    axis = found.axes.index("Z" if "Z" in found.axes else "I")
    stride, middle = math.prod(found.counts[axis + 1 :]), found.counts[axis] // 2
    with suppress(FileError, OSError):
        first, second = (_gray(found.files[stride * n]) for n in (middle - 1, middle))
        return are_neighbors(first, second) if first.shape == second.shape else None
    return None


def _gray(path: Path) -> NDArray[Any]:
    """Of a large plane only the middle."""
    with guards.named_errors(path.name):
        data, metadata = _format_of(path).read(path, None)
        starts = (max(length - _LONGEST_JUDGED, 0) // 2 for length in data.shape)
        middle = np.asarray(data[tuple(slice(at, at + _LONGEST_JUDGED) for at in starts)])
        colors = tuple(n for n, axis in enumerate(metadata.axes) if axis not in "YX")
        return np.asarray(middle.mean(colors, np.float32))


def _parts(path: Path) -> tuple[str, ...]:
    """Words and numbers by turns. The last word holds the suffix."""
    suffix = formats.readable_suffix(path.name)
    *parts, last = re.split(r"([0-9]+)", path.name.removesuffix(suffix))
    return *parts, last + suffix


def _numbers(path: Path, places: Iterable[int]) -> tuple[int, ...]:
    parts = _parts(path)
    return tuple(int(parts[place]) for place in places)


def _grouped(files: Iterable[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    groups = defaultdict(list)
    for path in files:
        groups[key(path)].append(path)
    return [group for group in groups.values() if len(group) >= _FEWEST]


def _counters(files: Sequence[Path], names: Collection[str]) -> dict[int, str]:
    """The axis of each number that varies, by its place among the `_parts`."""
    columns, found = list(zip(*map(_parts, files), strict=True)), dict[int, str]()
    for place in range(1, len(columns), 2):
        if len(set(map(int, columns[place]))) > 1:
            word = "" if _is_well(files[0], place, names) else columns[place - 1][0]
            taken = found.values()
            named = (x for x, mark in _MARKS.items() if mark.search(word) and x not in taken)
            found[place] = next(named, "Q" if "I" in taken else "I")
    return found


def _is_well(path: Path, place: int, names: Collection[str]) -> bool:
    """Whether a number counts the columns of a plate, as in r02c01, or in C01 beside B01."""
    parts = _parts(path)
    before, after = "".join(parts[:place]), "".join(parts[place:])
    above = before and before[:-1] + chr(ord(before[-1]) - 1) + after
    return above in names or bool(re.search(r"(?i)(?<![a-z])r\d+_?c$", before))


def _numbering(files: Sequence[Path], names: Collection[str]) -> Numbering:
    """`names` are those of all files in the folder."""
    counters, parts = _counters(files, names), list(_parts(files[0]))
    axes = "".join(counters.values())
    numbers = {path: _numbers(path, counters) for path in files}
    columns = [sorted(set(column)) for column in zip(*numbers.values(), strict=True)]
    counts = tuple(map(len, columns))
    is_even = all(len(set(np.diff(column))) == 1 for column in columns)
    is_full = math.prod(counts) == len(set(numbers.values())) == len(files)
    is_consecutive = is_exported = False
    for (place, axis), column in zip(counters.items(), columns, strict=True):
        word = parts[place - 1]
        if axis == "Z":
            is_consecutive = column[1] - column[0] == 1
            is_exported = word.rstrip("_-. ")[-1] in "zZ" and parts[place][0] == "0"
        parts[place - 1 : place + 1] = _MARKS[axis].sub("", word) if axis in _MARKS else word, ""
    name = "".join(parts).removesuffix(formats.readable_suffix(files[0].name)).strip("_-. ")
    ordered = sorted(files, key=numbers.__getitem__)
    return Numbering(name, axes, counts, ordered, is_even and is_full, is_consecutive, is_exported)


def _format_of(path: Path) -> formats.Format:
    if (found := formats.recognize(path)) is None or not path.is_file():
        raise FileError("it is no image file")
    return found


@contextmanager
def _opened(folder: Path) -> Iterator[list[Listed]]:
    yield [Listed(found.name, partial(_image, found)) for found in stacks_in(folder)]


def _image(found: Numbering) -> Stored:
    if (plane := plane_of(found)) is None:
        raise FileError(f"{found.files[0].name} and the files like it are no planes of one size")
    shape, dtype, metadata = plane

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
    return [path for found in stacks_in(folder.absolute()) for path in found.files]


def _storage(folder: Path, series: int | None) -> Storage:
    storage = _READER.storage(folder, series)
    return storage._replace(files=stacks_in(folder.absolute())[series or 0].files)


_READER = Reader(_opened)
FORMAT = formats.Format(
    "numbered planes",
    (),
    lambda path: any(map(plane_of, stacks_in(path))),
    _READER.header,
    _READER.read,
    _storage,
    _files,
    titles=_READER.titles,
    names=_READER.names,
)
