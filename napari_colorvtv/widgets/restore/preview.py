"""Live preview: the region in view, restored again whenever it or a setting changes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from magicgui.widgets import CheckBox
from napari.components import ViewerModel
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Region
from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.widgets.kit.background import Job, Runner, explain
from napari_colorvtv.widgets.kit.controls import Column, Note, tooltip
from napari_colorvtv.widgets.kit.window import is_behind_tab
from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.layers.view import Overlay, contains, look_of
from napari_colorvtv.widgets.restore.regions import RegionRestorer
from napari_colorvtv.widgets.restore.request import Request

_MOST_PIXELS = 1024**2
_WATCH_MS = 40
_TITLE = "Live preview"
_HELP = "Restore what is in view whenever you change a setting, pan or move to another slice."


class _Picture(NamedTuple):
    part: LayerImage
    pixels: np.ndarray
    is_draft: bool
    resolved: Recipe
    warnings: list[str]


class Preview(Column):
    """A check box that keeps one temporary layer up to date while it is on."""

    measured = Signal(NoiseModel)

    def __init__(
        self, viewer: ViewerModel, request: Callable[[], Request], overlay: Overlay
    ) -> None:
        self._viewer, self._make_request, self.overlay = viewer, request, overlay
        self._request: Request | None = None
        self._restorer: RegionRestorer | None = None
        self._covered: Region | None = None
        self._view: tuple[object, ...] = ()
        self._was_visible = False
        self.runner = Runner(self._fail)
        self.switch = CheckBox(text=_TITLE, tooltip=tooltip(_HELP))
        self.note = Note()
        super().__init__(self.switch, self.note)
        self.switch.changed.connect(self._on_switch)
        # napari has no event for "the visible region has changed", so it is watched.
        self.native.destroyed.connect(self.runner.abandon)
        self._timer = QTimer(self.native)
        self._timer.setInterval(_WATCH_MS)
        self._timer.timeout.connect(self._watch)

    def settings_changed(self) -> None:
        if not self.switch.value:
            return
        self._covered = None
        try:
            self._request = self._make_request()
        except (ValueError, TypeError) as error:
            self._request = None
            self.runner.cancel()
            self._fail(error)
            return
        self._restorer = self._restorer or RegionRestorer(self._request)
        self._view = self._current_view(self._request.image)
        self._restore_view(self._request, self._restorer)

    def inputs_changed(self) -> None:
        """The image, the mask or the PSF has changed, so nothing measured before still holds."""
        self._restorer = None
        self.runner.cancel()
        self.settings_changed()

    def _on_switch(self, on: bool) -> None:
        self._request, self._was_visible = None, False
        self.inputs_changed()
        if on:
            self._timer.start()
        else:
            self._timer.stop()
            self.overlay.remove()
            self._mark(is_draft=False)
            self.note.say("")

    def _current_view(self, image: LayerImage) -> tuple[object, ...]:
        sliders = None if image.is_whole else image.slider_positions(self._viewer)
        return sliders, look_of(image)

    def _watch(self) -> None:
        visible = self.visible and not is_behind_tab(self.native)
        hidden, self._was_visible = self._was_visible and not visible, visible
        if hidden or self.overlay.was_removed:
            self.switch.value = False
        elif self._request is not None and self._restorer is not None:
            if self._current_view(self._request.image) != self._view:
                self.inputs_changed()
            else:
                self._restore_view(self._request, self._restorer)

    def _restore_view(
        self, request: Request, restorer: RegionRestorer, quickly: bool = True
    ) -> None:
        image = request.image
        region, complete = self.overlay.region(image, _MOST_PIXELS)
        if self._covered is not None and contains(self._covered, region):
            return
        self._covered = region
        prepare = self.overlay.prepare(image)

        def work(job: Job) -> _Picture:
            recipe, monitor = restorer.recipe(request), Monitor(job.cancelled)
            draft = restorer.draft(recipe) if quickly else None
            resolved = draft or restorer.resolve(recipe, monitor)
            draft = draft or (restorer.unrefined(resolved, region) if quickly else None)
            part, pixels = restorer.restore(draft or resolved, region, monitor)
            return _Picture(part, prepare(pixels), draft is not None, resolved, restorer.warnings)

        def done(result: _Picture) -> None:
            part, pixels, is_draft, resolved, warnings = result
            if self.overlay.was_removed:
                return
            self.overlay.show(part, pixels, "Preview")
            self._mark(is_draft)
            if self.runner.busy:
                return
            if is_draft:
                self._covered = None
                self._restore_view(request, restorer, quickly=False)
            else:
                self._covered = part.region
                whole = complete or self._covered != region
                middle = [] if whole else ["Only the middle is previewed: zoom in, or Run."]
                self.note.say(" ".join([*warnings, *middle]))
                if isinstance(resolved.noise, NoiseModel):
                    self.measured.emit(resolved.noise)

        if self.overlay.layer is None:
            self.note.say("Preparing the preview…")
        self.runner.start(work, done)

    def _mark(self, is_draft: bool) -> None:
        """A note would push aside the slider that is being dragged."""
        self.switch.text = f"{_TITLE} (a draft so far…)" if is_draft else _TITLE

    def _fail(self, error: Exception) -> None:
        self._mark(is_draft=False)
        self.overlay.remove_soon()
        self.note.say(explain(error))
