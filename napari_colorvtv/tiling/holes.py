"""The extra margin with which a tile sees across the holes of a mask."""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.axes import Axes

_BLOCK = 8
"""Holes thinner than this are covered by the method's own margin."""
_REACH_IN_DEPTHS = 4
"""Twice the hole's width. Along a long hole, influence fades within about one width."""


def hole_margin(mask: NDArray[np.bool_], axes: Axes) -> int:
    """`mask` has all of the image's axes, with length 1 along those where it does not vary."""
    from scipy import ndimage

    solid = mask
    for axis in axes.spatial:
        solid = np.logical_and.reduceat(solid, range(0, mask.shape[axis], _BLOCK), axis=axis)
    solid = np.moveaxis(solid, axes.spatial, range(-len(axes.spatial), 0))
    planes = solid.reshape(-1, *solid.shape[-len(axes.spatial) :])
    depths = (ndimage.distance_transform_cdt(plane).max() for plane in planes if plane.any())
    return _REACH_IN_DEPTHS * _BLOCK * max(0, int(max(depths, default=0)))
