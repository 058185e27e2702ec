"""Keeps outputs off all that a run reads, and off one another."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from napari_colorvtv.batch.finding import absolute, real
from napari_colorvtv.files.reading import companions_of


class Claims:
    """It sees through links, and through a file system that ignores letter case."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        read: set[Path] = set()
        for path in inputs:
            if absolute(path) not in read:  # Each file of a set names all the others.
                read |= {absolute(path), *map(absolute, companions_of(path))}
            read.add(real(path))
        self._inputs = {_identity(path) for path in read if path.exists()}
        around = {parent for path in read for parent in (*path.parents, *real(path).parents)}
        self._around_inputs = {_identity(parent) for parent in around if parent.exists()}
        self._outputs: dict[str, Path] = {}

    def claim(self, source: Path, targets: Sequence[Path]) -> str | None:
        """The reason why `source` may not be written to `targets`, if there is one."""
        for target in targets:
            resolved = real(target)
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
