"""Many jobs: their order, their progress, their reports and the exit status."""

import hashlib
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

import napari_colorvtv
from napari_colorvtv.batch import paths
from napari_colorvtv.batch.computing import Computer, connect
from napari_colorvtv.batch.jobs import FileJob, Outcome
from napari_colorvtv.cli.messages import explain, one_line, print_error, print_json, print_note
from napari_colorvtv.core.threads import limit_threads
from napari_colorvtv.files import FileError
from napari_colorvtv.files.reading import storage_of
from napari_colorvtv.files.staging import remove_abandoned
from napari_colorvtv.pipeline import recipe_format
from napari_colorvtv.pipeline.frames import output_dtypes
from napari_colorvtv.pipeline.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The options of every command that writes images."""

    inputs: Sequence[str]
    output: str
    format: str | None = None
    axes: str | None = None
    series: int | None = None
    overwrite: bool = False
    scheduler: str | None = None
    json: bool = False
    quiet: bool = False
    array_axes: Mapping[str, str] = field(default_factory=dict)
    """As for a `FileJob`."""

    def run(self, recipe: Recipe | None, also_read: Sequence[Path] = ()) -> int:
        """Run a recipe, or None for the γ-map, on every input. Returns the exit status."""
        found = paths.find_images(self.inputs)
        self._note_left_out(found.passed_over, "not TIFF, PNG, JPEG or Zarr")
        jobs, refused = self._plan(found, recipe, also_read)
        folders = {job.targets[0].parent for job in jobs}
        outcomes: list[Outcome] = []
        with connect(self.scheduler) as client, self._progress() as progress:
            bar = progress.add_task("", total=len(jobs) + len(refused))

            def advance(share: float, stage: str) -> None:
                position = f"{len(outcomes) + 1}/{len(jobs) + len(refused)} {stage}"
                progress.update(bar, completed=len(outcomes) + share, description=position)

            _sweep(folders)
            for source in (refused, _run_all(jobs, Computer(advance, client))):
                for outcome in source:
                    self._report(outcome)
                    outcomes.append(outcome)
                    progress.update(bar, completed=len(outcomes))
            _sweep(folders)
        return self._conclude(outcomes)

    def _plan(
        self, found: paths.Found, recipe: Recipe | None, also_read: Sequence[Path]
    ) -> tuple[list[FileJob], list[Outcome]]:
        floating = recipe is None or output_dtypes(recipe, np.dtype("uint8"))[0].kind == "f"
        parts = ("cartoon", "texture", "residual") if recipe and recipe.task == "decompose" else ()
        pairs = paths.pair_with_outputs(found, self.output, self.format, floating, parts)
        earlier = [path for path in found.images if path not in pairs]
        self._note_left_out(earlier, "this command's own output")
        settings = self._digest(recipe)
        claims = paths.Claims([*pairs, *also_read])
        jobs, refused = [], []
        options = self.axes, self.series, self.overwrite, self.array_axes
        for source, targets in pairs.items():
            if reason := claims.claim(source, targets):
                refused.append(Outcome(source, targets, "failed", f"{source}: {reason}"))
            else:
                jobs.append(FileJob(source, targets, recipe, settings, *options))
        return jobs, refused

    def _note_left_out(self, files: Sequence[Path], reason: str) -> None:
        if files and not self.quiet:
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            print_note(f"{files[0]}{more}", f"left out, as {reason}")

    def _digest(self, recipe: Recipe | None) -> str:
        lines = recipe_format.dumps(recipe).splitlines() if recipe else ["gamma"]
        settings = [line for line in lines if not line.startswith("plugin_version")]
        asked = settings, self.axes, self.series, dict(self.array_axes)
        return hashlib.sha256(repr(asked).encode()).hexdigest()

    def _progress(self) -> Progress:
        return Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(
                stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False
            ),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            disable=self.quiet or not sys.stderr.isatty(),
        )

    def _report(self, outcome: Outcome) -> None:
        if outcome.error:
            print_error(outcome.error)
        elif not self.quiet:
            for note in outcome.notes:
                print_note(outcome.input, note)
            if not self.json:
                result = (
                    "already done" if outcome.status == "skipped" else outcome.summary or "done"
                )
                written = ", ".join(map(str, outcome.outputs))
                print(one_line(f"{outcome.input} -> {written}: {result}"), flush=True)

    def _conclude(self, outcomes: list[Outcome]) -> int:
        counts = Counter(outcome.status for outcome in outcomes)
        totals = {status: counts[status] for status in ("done", "skipped", "failed")}
        if self.json:
            files = [asdict(outcome) for outcome in outcomes]
            print_json({"version": napari_colorvtv.__version__, **totals, "files": files})
        elif len(outcomes) > 1 and not self.quiet:
            print(", ".join(f"{count} {status}" for status, count in totals.items()))
        return 1 if counts["failed"] else 0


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
        print_note("--scheduler", "the cluster has no workers; waiting for one")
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


def _run_on_worker(job: FileJob) -> Any:
    with limit_threads(1):  # The worker already runs a task on every core.
        return job.run(Computer())
