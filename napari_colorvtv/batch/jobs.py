"""The work on one input file. A job can be sent to a worker, and reports failure as a value."""

import hashlib
import time
import tomllib
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import napari_colorvtv
from napari_colorvtv.batch.computing import Computer
from napari_colorvtv.batch.fitting import fit_arrays, fit_recipe, relabel, unnamed_axis_notes
from napari_colorvtv.cli.messages import explain, explain_write_failure
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import ConvergenceWarning, Progress
from napari_colorvtv.core.threads import thread_count
from napari_colorvtv.files import (
    FileError,
    Header,
    ImageFile,
    Metadata,
    Provenance,
    read_header,
    read_image,
)
from napari_colorvtv.files.fingerprint import fingerprint
from napari_colorvtv.files.staging import staged
from napari_colorvtv.files.writing import check_fits, format_of, write_drafts
from napari_colorvtv.pipeline import recipe_format, restoring
from napari_colorvtv.pipeline.frames import output_dtypes
from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.pipeline.resolving import describe
from napari_colorvtv.solver.method import NotTileableError

_DISPLAY_ENTRIES = ("min", "max", "Ranges")


@dataclass
class Outcome:
    input: Path
    outputs: tuple[Path, ...]
    status: str
    """One of "done", "skipped" or "failed"."""
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    summary: str | None = None
    iterations: int | None = None
    converged: bool | None = None
    seconds: float | None = None
    recipe: dict[str, Any] | None = None


@dataclass(frozen=True)
class FileJob:
    source: Path
    targets: tuple[Path, ...]
    recipe: Recipe | None
    """None asks for the γ-map."""
    settings: str
    """A digest of all that the user asked for."""
    axes: str | None = None
    series: int | None = None
    overwrite: bool = False
    array_axes: Mapping[str, str] = field(default_factory=dict)
    """The axes of the files that the recipe's "mask" and "psf" came from."""

    def run(self, computer: Computer) -> Outcome:
        outcome = Outcome(self.source, self.targets, "failed")
        started = time.perf_counter()
        try:
            self._run(computer, outcome)
        except Exception as error:  # Whatever is wrong with one file, the others go on.
            outcome.error = explain(error, self.source)
        outcome.seconds = time.perf_counter() - started
        return outcome

    def _run(self, computer: Computer, outcome: Outcome) -> None:
        header = read_header(self.source, self.series)
        request = self._request()
        if self._is_done(request):
            outcome.status = "skipped"
            return
        recipe, expected = self._expect(header)
        for target in self.targets:
            check_fits(target, expected)
        outcome.notes += expected.metadata.notes
        try:
            with ExitStack() as stack:
                # What exists now is ours to replace: `_is_done` has seen to that.
                drafts = [
                    stack.enter_context(staged(path, self.overwrite or path.exists()))
                    for path in self.targets
                ]
                data = read_image(self.source, self.series).data
                write = partial(self._write, drafts, expected.metadata, request)
                if recipe is None:
                    gamma = napari_colorvtv.gamma_map(data, axes=self.axes or header.metadata.axes)
                    write([gamma], None, computer.compute)
                elif isinstance(data, np.ndarray):
                    _restore_loaded(recipe, data, write, computer, outcome)
                else:
                    _restore_lazy(recipe, data, write, computer, outcome)
        except OSError as error:
            if str(error.filename).startswith(str(self.source)):
                raise
            raise FileError(
                f"cannot write {self.targets[0]}: {explain_write_failure(error)}"
            ) from None
        if outcome.converged is False:
            outcome.notes.append("it did not converge within the iteration limit; see --max-iter")
        outcome.status = "done"

    def _write(
        self,
        drafts: Sequence[Path],
        metadata: Metadata,
        request: str,
        arrays: Sequence[Any],
        recipe_text: str | None,
        compute: Any,
    ) -> None:
        provenance = Provenance(napari_colorvtv.__version__, recipe_text, request)
        images = {}
        for index, (draft, target, array) in enumerate(
            zip(drafts, self.targets, arrays, strict=True)
        ):
            # Texture and residual lie around zero, outside the source's display range.
            own = _without_display_range(metadata) if index else metadata
            images[draft] = format_of(target), ImageFile(array, replace(own, provenance=provenance))
        write_drafts(images, compute)

    def _expect(self, header: Header) -> tuple[Recipe | None, Header]:
        """The recipe for this file, and what its results will be like."""
        if self.recipe is None:
            return None, _gamma_header(header, self.axes)
        recipe, metadata = fit_recipe(self.recipe, header, self.axes)
        recipe = fit_arrays(recipe, self.array_axes, header)
        return recipe, Header(header.shape, output_dtypes(recipe, header.dtype)[0], metadata)

    def _request(self) -> str:
        """Names the settings and the input."""
        asked = f"{self.settings} {fingerprint(self.source, self.series)}"
        return hashlib.sha256(asked.encode()).hexdigest()[:32]

    def _is_done(self, request: str) -> bool:
        """Raises if an output exists that this job would not have made."""
        if self.overwrite:
            return False
        existing = [target for target in self.targets if target.exists()]
        for target in existing:
            try:
                provenance = read_header(target).metadata.provenance
            except (FileError, OSError):
                provenance = None
            if provenance is None or provenance.request != request:
                made = ", made from another input or with other settings" if provenance else ""
                raise FileError(f"{target} exists{made}; --overwrite replaces it")
        return len(existing) == len(self.targets)


def _restore_loaded(
    recipe: Recipe, data: np.ndarray, write: Any, computer: Computer, outcome: Outcome
) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The report says so.
        image, report = recipe.run(data, callback=partial(_forward, computer))
    text = recipe_format.dumps(report.recipe)
    parts = image if isinstance(image, tuple) else [image]
    write(_sharing_alpha(parts, recipe), text, computer.compute)
    outcome.summary, outcome.recipe = report.summary, _brief(tomllib.loads(text))
    outcome.iterations, outcome.converged = report.iterations, report.converged


def _restore_lazy(
    recipe: Recipe, data: Any, write: Any, computer: Computer, outcome: Outcome
) -> None:
    resolved = recipe.resolve(data, callback=partial(_forward, computer))
    try:
        run = restoring.lazy_run(resolved, data)
    except NotTileableError as reason:
        try:
            run = restoring.lazy_run(resolved, data, whole_frames=True)
        except MemoryError as shortage:
            raise MemoryError(f"{str(reason).rstrip('.')}; without tiles, {shortage}") from None
        outcome.notes.append(f"it is restored without tiles: {reason}")
    threads = run.grid.affordable_threads(thread_count())

    def compute(receipts: Sequence[Any], stage: str) -> None:
        if outcome.iterations is not None:
            computer.compute(receipts, stage)
            return
        *_, tally = computer.compute([*receipts, run.tally], stage, threads)
        outcome.iterations = int(tally["iterations"].max())
        outcome.converged = bool(tally["converged"].all())

    text = recipe_format.dumps(resolved)
    write(_sharing_alpha(run.outputs, recipe), text, compute)
    outcome.summary = describe(resolved, Axes.of(data.shape, resolved.axes))
    outcome.recipe = _brief(tomllib.loads(text))


def _sharing_alpha(parts: Sequence[Any], recipe: Recipe) -> Sequence[Any]:
    """Texture and residual have zero alpha, so that the parts sum. As files they would not show."""
    first, *others = parts
    axes = Axes.of(first.shape, recipe.axes)
    if not axes.has_alpha:
        return parts
    is_alpha = np.zeros(
        [n if axis == axes.channel else 1 for axis, n in enumerate(axes.shape)], bool
    )
    is_alpha.flat[-1] = True
    return [first, *(np.where(is_alpha, first, part) for part in others)]


def _forward(computer: Computer, progress: Progress) -> None:
    computer.advance(progress.fraction, progress.stage)


def _brief(entries: dict[str, Any]) -> dict[str, Any]:
    """A recipe without the data of its packed arrays."""
    return {
        key: _brief(value) if isinstance(value, dict) else value
        for key, value in entries.items()
        if key != "data"
    }


def _gamma_header(header: Header, forced_axes: str | None) -> Header:
    metadata = relabel(header, forced_axes)
    channel = Axes.of(header.shape, forced_axes or metadata.axes).channel
    kept = [axis for axis in range(len(header.shape)) if axis != channel]
    notes = [] if forced_axes else unnamed_axis_notes(metadata.axes, header)
    described = Metadata(
        axes="".join(metadata.axes[axis] for axis in kept),
        scale=metadata.scale,
        units=metadata.units,
        origin=metadata.origin,
        orientation=metadata.orientation,
        notes=(*metadata.notes, *notes),
        format=metadata.format,
    )
    return Header(tuple(header.shape[axis] for axis in kept), np.dtype("float32"), described)


def _without_display_range(metadata: Metadata) -> Metadata:
    native = dict(metadata.native)
    if "imagej" in native:
        native["imagej"] = {k: v for k, v in native["imagej"].items() if k not in _DISPLAY_ENTRIES}
    channels = tuple(replace(channel, limits=None) for channel in metadata.channels)
    return replace(metadata, channels=channels, native=native)
