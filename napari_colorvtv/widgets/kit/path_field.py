"""A line for files or a folder, with the buttons that browse for them."""

import os
from functools import partial
from pathlib import Path

from magicgui.widgets import LineEdit
from qtpy.QtWidgets import QFileDialog

from napari_colorvtv.widgets.kit.controls import Row, button


class PathField(Row):
    def __init__(self, label: str, help: str, *kinds: str) -> None:
        """Each of `kinds` is "File", "Files" or "Folder", and gets a button."""
        self._title, self._several = label, list[Path]()
        self.text = LineEdit()
        self.text.native.setMinimumWidth(40)
        self.buttons = {kind: button(f"{kind}…", partial(self._browse, kind)) for kind in kinds}
        super().__init__(label, self.text, *self.buttons.values(), help=help)

    @property
    def paths(self) -> list[Path]:
        if self._several and self.text.value == self._summary():
            return list(self._several)
        # Windows copies a path in quotes.
        typed = self.text.value.strip().strip('"')
        return [Path(os.path.expanduser(typed))] if typed else []  # noqa: PTH111

    @paths.setter
    def paths(self, paths: list[Path]) -> None:
        self._several = list(paths) if len(paths) > 1 else []
        self.text.value = self._summary() if self._several else "".join(map(str, paths))

    def _summary(self) -> str:
        return f"{len(self._several):,} files"

    def _browse(self, kind: str) -> None:
        start = str(next(iter(self.paths), ""))
        if kind == "Files":
            names = QFileDialog.getOpenFileNames(self.native, self._title, start)[0]
        elif kind == "File":
            names = [QFileDialog.getOpenFileName(self.native, self._title, start)[0]]
        else:
            names = [QFileDialog.getExistingDirectory(self.native, self._title, start)]
        if any(names):
            self.paths = list(map(Path, names))
