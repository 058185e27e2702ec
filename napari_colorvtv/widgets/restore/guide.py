"""The heading of the methods in the menu. It opens a list of what each is good for."""

from functools import partial
from typing import Any

from napari import Viewer

from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.widgets.kit.controls import Note, Panel, button
from napari_colorvtv.widgets.restore.by_task import DecomposeWidget, DetailWidget
from napari_colorvtv.widgets.restore.catalog import IMAGE_WIDGETS, bring_up
from napari_colorvtv.widgets.restore.vector_field import VectorFieldWidget

_ABOUT = (
    "Denoise chooses a method for you. Take one of these when you need a known energy, or "
    "compare them with Try them all."
)


class GuideWidget(Panel):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        methods: list[Any] = [x for x in IMAGE_WIDGETS if x.method not in (None, Automatic)]
        self.buttons = {}
        self.add(Note(_ABOUT, quiet=True))
        for kind in (*methods, VectorFieldWidget, DecomposeWidget, DetailWidget):
            self.buttons[kind] = button(kind.title, partial(bring_up, kind, self.viewer))
            self.add(self.buttons[kind], Note(kind.about))
