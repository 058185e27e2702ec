"""Between a layer's pixels and the world. napari's own conversions ignore the layer's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer
from numpy.typing import ArrayLike

Units = Sequence[Any] | None
"""Of the world's last axes. None takes a layer's own, as napari does where they do not agree."""


def world_matrix(layer: Layer, units: Units = None) -> np.ndarray:
    """The homogeneous matrix that takes a layer's data coordinates to the world."""
    corners = np.vstack([np.eye(layer.ndim), np.zeros(layer.ndim)])
    *tips, origin = (np.array(layer.data_to_world(corner), float) for corner in corners)
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1] = np.column_stack([*(tip - origin for tip in tips), origin])
    pairs = zip(reversed(layer.units), reversed(units or ()), strict=False)
    for row, (own, wanted) in zip(matrix[-2::-1], pairs, strict=False):
        if own.dimensionality == wanted.dimensionality:
            row *= (1.0 * own).to(str(wanted)).magnitude
    return matrix


def to_data(layer: Layer, viewer: ViewerModel, points: ArrayLike) -> np.ndarray:
    """The layer's coordinates of one point of the viewer, or of each row."""
    matrix = np.linalg.inv(world_matrix(layer, viewer.layers.units))
    return np.asarray(points, float)[..., -layer.ndim :] @ matrix[:-1, :-1].T + matrix[:-1, -1]


def to_world(layer: Layer, viewer: ViewerModel, points: ArrayLike) -> np.ndarray:
    """The inverse of `to_data`."""
    matrix = world_matrix(layer, viewer.layers.units)
    return np.asarray(points, float) @ matrix[:-1, :-1].T + matrix[:-1, -1]
