"""The values of the compared images along a line that the user draws."""

from functools import partial

import numpy as np
from napari.components import ViewerModel
from napari.layers import Shapes
from napari.utils.events import Event

from napari_colorvtv.widgets.compare.roles import AFTER, BEFORE, REFERENCE
from napari_colorvtv.widgets.kit.background import Runner
from napari_colorvtv.widgets.kit.controls import Column, Menu, Note, Row, button
from napari_colorvtv.widgets.kit.plot import AFTER_COLOR, BEFORE_COLOR, Plot, Series
from napari_colorvtv.widgets.layers.drawing import add_shapes_over
from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.layers.pairing import channel_names, colors_at, to_pixels
from napari_colorvtv.widgets.layers.world import to_world, world_matrix

_COLORS = {BEFORE: BEFORE_COLOR, REFERENCE: "#30a46c", AFTER: AFTER_COLOR}
_MOST_POINTS = 1000
_MEAN = -1


class Profile(Column):
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._images: dict[str, LayerImage] = {}
        self.runner = Runner()
        self.line: Shapes | None = None
        self.channel = Menu()
        self.hint = Note()
        self.draw_button = button("Draw a line", self.draw, "Then drag across the image.")
        super().__init__(Row(None, self.draw_button, self.channel), self.hint)
        self.plot = Plot("Distance in pixels", "Value")
        self.native.layout().addWidget(self.plot)
        self.channel.changed.connect(self._update)
        viewer.dims.events.point.connect(self._update)
        viewer.layers.events.removed.connect(self._on_removed)

    def follow(self, images: dict[str, LayerImage]) -> None:
        """Plot these images, by their role."""
        self._images = {role: images[role] for role in _COLORS if role in images}
        names = channel_names(images[BEFORE]) if images else []
        with self.channel.changed.blocked():
            single = [(name, index) for index, name in enumerate(names) if len(names) > 1]
            self.channel.offer([("Mean of the channels", _MEAN), *single])
        self.channel.visible, self.draw_button.enabled = bool(single), bool(images)
        self._update()

    def draw(self) -> None:
        """Put the line tool in the user's hand."""
        if self.line is None:
            source = self._images[BEFORE].layers[0]
            self.line = add_shapes_over(self._viewer, source, "Profile line")
            self.line.events.data.connect(self._update)
        self.line.visible = True
        self._viewer.layers.selection.active = self.line
        self.line.mode = "add_line"
        self._update()

    def stop(self) -> None:
        self._images = {}
        self.runner.cancel()

    def _on_removed(self, event: Event) -> None:
        if event.value is self.line:
            self.line = None
            self._update()

    def _update(self, *_: object) -> None:
        empty = self.line is not None and self.line.nshapes == 0
        self.hint.say("Drag across the image." if empty else "")
        if self.line is None or empty or not self._images:
            self.runner.cancel()
            self.plot.draw([])
            return
        corners = to_world(self.line, self._viewer, self.line.data[-1])
        matrix = world_matrix(self._images[BEFORE].layers[0], self._viewer.layers.units)
        steps = np.linalg.solve(matrix[-3:-1, -3:-1], np.diff(corners, axis=0).T)
        reached = np.r_[0, np.cumsum(np.linalg.norm(steps, axis=0))]
        distances = np.linspace(0, reached[-1], min(round(reached[-1]) + 1, _MOST_POINTS))
        points = np.tile(np.array(self._viewer.dims.point, float), (len(distances), 1))
        points[:, -2:] = np.column_stack([np.interp(distances, reached, c) for c in corners.T])
        wanted = {
            role: (x, to_pixels(x.layers[0], self._viewer, points))
            for role, x in self._images.items()
        }
        self.runner.start(
            lambda _: {role: colors_at(*where) for role, where in wanted.items()},
            partial(self._show, distances, self.channel.value),
        )

    def _show(self, distances: np.ndarray, channel: int, colors: dict[str, np.ndarray]) -> None:
        series = []
        for role, values in colors.items():
            curve = values.mean(axis=0) if channel == _MEAN else values[channel]
            series.append(Series(distances, curve, _COLORS[role], role))
        self.plot.draw(series)
