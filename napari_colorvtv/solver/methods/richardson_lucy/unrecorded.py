"""What stitching, registration or an aborted scan has filled in, and slices that got no light."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes

Mask = NDArray[np.bool_]

_PATCHES = (1, 5, 5), (1, 1, 25), (1, 25, 1)
"""A region holds one of these."""
_STEP, _SHARP = 1.2, 0.6
"""The step at its edge exceeds so many σ of the noise, and this share of that three voxels on."""
_CELL = 8
"""Planes are compared by the means of so many pixels squared."""
_SPILL, _UNLIT = 0.3, 0.1
"""If a PSF spills the first share of a plane's light into the next, a plane with the second share
of that was not exposed."""


def unrecorded(data: Planes, sigma: Callable[[float], float]) -> Mask | None:
    """Where a volume has zero or its lowest value, and that begins more sharply than any light.

    So a dark background in which no photon arrived stays data. `sigma` is the noise at a level.
    """
    lowest = float(np.fmin.reduce(data, None))
    found = [_filled(data, value, sigma) for value in ((lowest, 0) if lowest < 0 else (lowest,))]
    masks = [mask for mask in found if mask is not None]
    return np.logical_or.reduce(masks) if masks else None


def unexposed(data: Planes, psf: Planes) -> Mask:
    """For each plane, whether it is darker than the blur of its neighbor's light allows."""
    found, light = np.zeros(len(data), bool), psf.sum(axis=(1, 2))
    spill = light[len(psf) // 2 - 1 :][:3].min() / light.max() if len(psf) > 2 else 0
    rows, columns = (size // _CELL for size in data.shape[1:])
    if spill < _SPILL or min(rows, columns) < 2:
        return found
    cells = data[:, : rows * _CELL, : columns * _CELL].reshape(-1, rows, _CELL, columns, _CELL)
    means = np.ma.masked_invalid(cells.mean(axis=(2, 4)).reshape(len(data), -1))
    heights = np.sqrt(np.square(means - means.mean(axis=1).min()).mean(axis=1)).filled(np.nan)
    for own, flags in (heights, found), (heights[::-1], found[::-1]):
        for z in np.flatnonzero(own[:-1] < _UNLIT * spill * own[1:]):
            if own[z + 1] > _SHARP * own[min(z + 3, len(own) - 1)]:
                dark = own[z::-1] < _UNLIT * spill * own[z + 1]
                flags[z::-1] |= np.logical_and.accumulate(dark)
    return found


def _filled(data: Planes, value: float, sigma: Callable[[float], float]) -> Mask | None:
    equal = data == value
    if np.count_nonzero(equal) < np.prod(_PATCHES[0]):
        return None
    region = np.zeros_like(equal)
    for size in _PATCHES:
        if (cores := scipy.ndimage.minimum_filter(equal, size, mode="constant")).any():
            region |= scipy.ndimage.maximum_filter(cores, size)
    if not region.any():
        return None
    near, middle, far = (scipy.ndimage.maximum_filter(region, size) for size in (3, 5, 7))
    known = ~np.isnan(data)
    first, third = data[near & ~region & known], data[far & ~middle & known]
    if not third.size:
        return None
    step, later = (abs(float(np.median(ring)) - value) for ring in (first, third))
    # One gray level is the step of any rounded ramp.
    level = np.diff(np.unique(np.r_[value, third])).min(initial=np.inf)
    if step <= max(_STEP * sigma(float(np.median(first))), _SHARP * later, 1.5 * level):
        return None
    return np.asarray(scipy.ndimage.binary_propagation(region, mask=equal))
