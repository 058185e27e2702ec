"""Out-of-focus light from whatever lies beyond the scene: other cells, the medium, scatter."""

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.richardson_lucy import passes


class Haze:
    """A positive field that is linear between the corners, and is added to the blurred scene.

    Without it, only a bright frame in the outer planes could explain such light. With more nodes
    it would take light from large cells.
    """

    def __init__(self, weights: Planes, level: float) -> None:
        """`weights` scale the steps, like those of the scene."""
        self._deep, self._down, self._across = map(_ramps, weights.shape)
        scale = self._gathered(weights)
        self._scale = np.maximum(scale, np.float32(1e-4 * (scale.max() or 1)))
        self._corners = np.full(scale.shape, level, np.float32)
        self._ahead, self._mean = self._corners.copy(), self._corners.copy()

    @property
    def even(self) -> float:
        """The part that is the same everywhere."""
        return float(self._mean.min())

    def add_to(self, image: Planes, *, mean: bool = False) -> None:
        ends = self._down @ (self._mean if mean else self._ahead) @ self._across.T
        passes.add_ramp(image, ends, self._deep)

    def advance(self, slope: Planes, momentum: np.float32, recency: np.float32) -> None:
        self._mean += recency * (self._ahead - self._mean)
        step = self._gathered(slope) / self._scale
        passes.advance(0, 2, step, self._corners, self._ahead, momentum)

    def _gathered(self, image: Planes) -> Planes:
        return self._down.T @ passes.ramp_sums(image, self._deep) @ self._across


def _ramps(length: int) -> Planes:
    """(samples, 2): the weights of the two ends."""
    rising = np.linspace(0, 1, length, dtype=np.float32)
    return np.stack([1 - rising, rising], axis=1)
