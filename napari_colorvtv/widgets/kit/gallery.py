"""A grid of labeled pictures, of which one can be chosen."""

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import QListView, QListWidget, QListWidgetItem

TILE = 132
"""The side of a picture, in screen pixels."""


class Gallery(QListWidget):
    """The grid takes as many columns as its width allows."""

    def __init__(self) -> None:
        super().__init__()
        self.setViewMode(QListView.ViewMode.IconMode)
        self.setMovement(QListView.Movement.Static)
        self.setResizeMode(QListView.ResizeMode.Adjust)
        self.setVerticalScrollMode(QListView.ScrollMode.ScrollPerPixel)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setIconSize(QSize(TILE, TILE))
        self.setWordWrap(True)
        self.setMinimumHeight(TILE + 100)
        self.setStyleSheet("QListView { background: transparent; }")

    def add(self, picture: np.ndarray, lines: list[str]) -> None:
        """Add an 8-bit RGB picture, magnified without smoothing, which would hide noise."""
        (height, width, _), samples = picture.shape, picture.tobytes()
        image = QImage(samples, width, height, 3 * width, QImage.Format.Format_RGB888)
        pixmap: QPixmap = QPixmap.fromImage(image.copy()).scaled(
            TILE, TILE, Qt.AspectRatioMode.KeepAspectRatio
        )
        icon = QIcon(pixmap)
        icon.addPixmap(pixmap, QIcon.Mode.Selected)  # Qt would tint it.
        item = QListWidgetItem(icon, "\n".join(lines))
        size = QSize(TILE + 14, TILE + 12 + (len(lines) + 1) * self.fontMetrics().lineSpacing())
        item.setSizeHint(size)
        self.addItem(item)
