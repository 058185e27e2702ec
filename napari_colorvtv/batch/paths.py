"""From the paths on the command line to pairs of input and output."""

import glob
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_colorvtv.core.errors import FileError
from napari_colorvtv.files import read_header
from napari_colorvtv.files.omezarr import is_store
from napari_colorvtv.files.writing import format_of, split_suffix


class Found(NamedTuple):
    images: list[Path]
    """A path that does not exist is kept, to be reported in its turn."""
    searched: bool
    """Whether a folder or a pattern was given."""
    passed_over: list[Path]
    named: set[Path]
    """The absolute paths of the images that were given one by one."""


Pairs = dict[Path, tuple[Path, ...]]


def find_images(arguments: Iterable[str]) -> Found:
    images: list[Path] = []
    searched, passed_over, named = False, [], set()
    for argument in arguments:
        path = Path(os.path.expanduser(argument))  # noqa: PTH111  # Leaves an unknown ~name alone.
        if path.is_dir() and not is_store(path):
            listed = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith(".")]
        elif not os.path.lexists(path) and glob.has_magic(argument):
            # Windows shells leave patterns to the program.
            listed = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        else:
            images.append(path)
            named.add(_absolute(path))
            continue
        searched = True
        chosen = [entry for entry in listed if _is_named_as_image(entry)]
        if not chosen:
            raise ValueError(f"{argument}: no TIFF, PNG, JPEG or Zarr image was found there")
        images += chosen
        passed_over += [
            entry for entry in listed if entry.is_file() and not split_suffix(entry.name)[1]
        ]
    unique = {_absolute(path): path for path in reversed(images)}
    return Found(list(reversed(unique.values())), searched, passed_over, named)


def pair_with_outputs(
    found: Found, output: str, suffix: str | None, floating: bool, parts: Sequence[str]
) -> Pairs:
    """The outputs for each input, one for each of any `parts`.

    `floating` results cannot be PNG or JPEG. A search that reaches into the output folder finds
    the results of the last run, which are left out.
    """
    target = Path(os.path.expanduser(output))  # noqa: PTH111
    is_folder = target.is_dir() and not is_store(target) and not _is_zarr_name(target)
    single = len(found.images) == 1 and not found.searched
    names_file = split_suffix(target.name)[1] or (
        single and target.suffix and output[-1] not in "/\\"
    )
    if names_file and not is_folder:
        if len(found.images) > 1:
            raise ValueError(f"{len(found.images)} inputs need a folder as OUT, got {output}")
        kind = format_of(target)
        if suffix and kind != format_of(Path(f"name.{suffix}")):
            raise ValueError(f"--format {suffix} contradicts the name {output}")
        return {found.images[0]: _name_parts(target, parts)}

    def pair(left_out: set[Path]) -> Pairs:
        images = [path for path in found.images if path not in left_out]
        return {
            path: _name_parts(target / _output_name(path, relative, suffix, floating), parts)
            for path, relative in zip(images, _relative_names(images), strict=True)
        }

    folder = _real(target)
    results = {
        path
        for path in found.images
        if _absolute(path) not in found.named and folder in _real(path).parents and _is_result(path)
    }
    own = _among_outputs(results, pair(results))
    pairs = pair(own)
    return pairs if _among_outputs(own, pairs) == own else pair(set())


def _output_name(path: Path, relative: Path, suffix: str | None, floating: bool) -> Path:
    stem, own = split_suffix(relative.name)
    if not own or (floating and format_of(path) in ("png", "jpeg")):
        stem, own = relative.stem, ".ome.zarr" if path.is_dir() else ".tif"
    return relative.with_name(stem + (f".{suffix}" if suffix else own))


def _is_result(path: Path) -> bool:
    try:
        return read_header(path).metadata.provenance is not None
    except (FileError, OSError):
        return False


def _among_outputs(paths: set[Path], pairs: Pairs) -> set[Path]:
    outputs = {_real(target) for targets in pairs.values() for target in targets}
    return {path for path in paths if _real(path) in outputs}


def _name_parts(target: Path, parts: Sequence[str]) -> tuple[Path, ...]:
    """out_cartoon.tif and so on for a task with several outputs, else the target itself."""
    stem, suffix = split_suffix(target.name)
    return tuple(target.with_name(f"{stem}_{part}{suffix}") for part in parts) or (target,)


class Claims:
    """Keeps outputs off the inputs and off one another, through links and on any file system."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        existing = [path.resolve() for path in inputs if path.exists()]
        self._inputs = {_identity(path) for path in existing}
        self._around_inputs = {_identity(parent) for path in existing for parent in path.parents}
        self._outputs: dict[str, Path] = {}

    def claim(self, source: Path, targets: Sequence[Path]) -> str | None:
        """The reason why `source` may not be written to `targets`, if there is one."""
        for target in targets:
            resolved = _real(target)
            inside = {_identity(path) for path in (resolved, *resolved.parents)} & self._inputs
            if inside or _identity(resolved) in self._around_inputs:
                return f"{target} is or holds an input, and an input is never overwritten"
            first = self._outputs.setdefault(str(resolved).casefold(), source)
            if first != source:
                return f"{target} is already the output for {first}"
        return None


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return path
    return (status.st_dev, status.st_ino) if status.st_ino else path


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Unlike `resolve`, it bears a loop of links.


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100  # A link keeps its own name.


def _relative_names(images: list[Path]) -> list[Path]:
    """Bare names if they differ, or else paths from the folder that all the inputs share."""
    paths = [_absolute(path) for path in images]
    try:
        shared = os.path.commonpath([path.parent for path in paths])
    except ValueError:  # They lie on different drives, or there are none.
        return [Path(path.name) for path in paths]
    if len({path.name.casefold() for path in paths}) == len(paths):
        return [Path(path.name) for path in paths]
    return [path.relative_to(shared) for path in paths]


def _is_zarr_name(path: Path) -> bool:
    return path.name.lower().endswith(".zarr")


def _is_named_as_image(path: Path) -> bool:
    return is_store(path) if path.is_dir() else bool(split_suffix(path.name)[1])
