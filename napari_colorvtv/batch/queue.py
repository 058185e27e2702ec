"""From inputs and a recipe to jobs, and the order in which they run."""

import hashlib
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_colorvtv.batch import paths
from napari_colorvtv.batch.computing import Computer
from napari_colorvtv.batch.failures import explain
from napari_colorvtv.batch.jobs import FileJob, Outcome
from napari_colorvtv.core.errors import FileError
from napari_colorvtv.core.threads import limit_threads
from napari_colorvtv.files.reading import storage_of
from napari_colorvtv.files.staging import remove_abandoned
from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.pipeline.tasks import task_of


class Queue(NamedTuple):
    jobs: list[FileJob]
    refused: list[Outcome]
    left_out: dict[str, Sequence[Path]]
    """By the reason."""

    @property
    def size(self) -> int:
        """The number of outcomes."""
        return len(self.jobs) + len(self.refused)

    def run(self, computer: Computer) -> Generator[Outcome, None, None]:
        folders = {job.targets[0].parent for job in self.jobs}
        _sweep(folders)
        yield from self.refused
        yield from _run_all(self.jobs, computer)
        _sweep(folders)


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Which files are read and written, and how."""

    inputs: Sequence[str]
    output: str
    format: str | None = None
    axes: str | None = None
    series: int | None = None
    overwrite: bool = False
    array_axes: Mapping[str, str] = field(default_factory=dict)
    """As for a `FileJob`."""

    def queue(self, recipe: Recipe | None, also_read: Sequence[Path] = ()) -> Queue:
        """The work of a recipe, or with None of the γ-map, on every input."""
        found, floating, names = paths.find_images(self.inputs), True, list[str]()
        if recipe is not None:
            task = task_of(recipe)
            floating = task.dtype(recipe, np.dtype("uint8")).kind == "f"
            names = [part.name for part in task.parts if len(task.parts) > 1]
        pairs = paths.pair_with_outputs(found, self.output, self.format, floating, names)
        settings = self._digest(recipe)
        claims = paths.Claims([*pairs, *also_read])
        jobs, refused = [], []
        options = self.axes, self.series, self.overwrite, self.array_axes
        for source, targets in pairs.items():
            if reason := claims.claim(source, targets):
                refused.append(Outcome(source, targets, "failed", f"{source}: {reason}"))
            else:
                jobs.append(FileJob(source, targets, recipe, settings, *options))
        left_out: dict[str, Sequence[Path]] = {
            "not TIFF, PNG, JPEG or Zarr": found.passed_over,
            "this command's own output": [path for path in found.images if path not in pairs],
        }
        return Queue(jobs, refused, left_out)

    def _digest(self, recipe: Recipe | None) -> str:
        lines = recipe.to_toml().splitlines() if recipe else ["gamma"]
        settings = [line for line in lines if not line.startswith("plugin_version")]
        asked = settings, self.axes, self.series, dict(self.array_axes)
        return hashlib.sha256(repr(asked).encode()).hexdigest()


def _sweep(folders: set[Path]) -> None:
    for folder in folders:
        with suppress(OSError):  # The job reports a folder that cannot be used.
            remove_abandoned(folder)


def _run_all(jobs: list[FileJob], computer: Computer) -> Iterator[Outcome]:
    if computer.client is None:
        for job in jobs:
            computer.advance(0, "Reading")
            yield job.run(computer)
        return
    from distributed import as_completed

    # Workers take whole files, except those that are large enough to be shared out in tiles.
    tiled = [job for job in jobs if _is_tiled(job)]
    if len(tiled) < len(jobs) and not computer.client.nthreads():
        computer.on_no_workers()
    submit = computer.client.submit
    pending = {
        submit(_run_on_worker, _located(job), pure=False): job for job in jobs if job not in tiled
    }
    try:
        for future in as_completed(list(pending), loop=computer.client.loop):
            job = pending.pop(future)
            try:
                yield replace(future.result(), input=job.source, outputs=job.targets)
            except Exception as error:  # It killed every worker that it was given to.
                yield Outcome(job.source, job.targets, "failed", explain(error, job.source))
            future.release()
    finally:
        if pending:
            computer.cancel(list(pending))
    for job in tiled:
        yield job.run(computer)


def _is_tiled(job: FileJob) -> bool:
    try:
        return storage_of(job.source, job.series).in_pieces
    except (FileError, OSError):
        return True  # The error is then reported from here.


def _located(job: FileJob) -> FileJob:
    """A worker has a working folder of its own."""
    targets = tuple(target.absolute() for target in job.targets)
    return replace(job, source=job.source.absolute(), targets=targets)


def _run_on_worker(job: FileJob) -> Outcome:
    with limit_threads(1):  # The worker already runs a task on every core.
        return job.run(Computer())
