"""A list of a file's images, from which to open more than the first."""

from collections.abc import Sequence
from pathlib import Path

from napari import Viewer
from napari.layers import Image
from qtpy.QtWidgets import QAbstractItemView, QListWidget

from napari_colorvtv.widgets.io.reading import LayerData, read_layers
from napari_colorvtv.widgets.kit.controls import Note, Panel, RunBar

_TITLE = "Images in the file"


class ImageChooser(Panel):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._path = Path()
        self.note, self.list = Note(), QListWidget()
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.run_bar = RunBar(self.runner, self.open, "Open")
        self.add(self.note, self.run_bar)
        self.body.native.layout().insertWidget(1, self.list, stretch=100)
        self.list.itemDoubleClicked.connect(self.run_bar.run_button.native.click)

    def offer(self, path: Path, titles: Sequence[str]) -> None:
        self._path = path
        self.note.say(f"{path.name} holds {len(titles):,} images. One is open; choose any others.")
        self.list.clear()
        self.list.addItems([f"#{number}  {title}" for number, title in enumerate(titles)])

    def open(self) -> None:
        path, chosen = self._path, sorted(index.row() for index in self.list.selectedIndexes())
        if not chosen:
            raise ValueError("Choose an image from the list first.")
        self.runner.start(
            lambda job: [layer for number in chosen for layer in read_layers(path, number)],
            lambda layers: add_layers(self.viewer, layers),
        )


def offer_images(viewer: Viewer, path: Path, titles: Sequence[str]) -> ImageChooser:
    chooser = viewer.window.dock_widgets.get(_TITLE)
    if not isinstance(chooser, ImageChooser):
        viewer.window.add_dock_widget(chooser := ImageChooser(viewer), name=_TITLE)
    chooser.offer(path, titles)
    chooser.native.parent().show()
    chooser.native.parent().raise_()
    return chooser


def add_layers(viewer: Viewer, layers: Sequence[LayerData]) -> list[Image]:
    return [viewer.add_image(data, **options) for data, options, _ in layers]
