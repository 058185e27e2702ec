"""Rows or columns that a scanner or a camera has dropped, and filled with one value."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes

_SHORTEST = 32
"""A shorter line could be free of noise by chance."""
_THICKEST = 8
"""A thicker band is padding, a mask or a gap in a mosaic."""
_TRIED = 48
"""How many places along a line are looked at first, which bounds the cost."""
_QUIET = 0.1
"""What a flat-field correction and rounding leave of steps along a lost line, beside the noise."""
_SHOULDER = 0.13
"""What a line behind a Gaussian blur of half a pixel adds to its neighbor."""


def find_lost_value(sample: Sequence[Planes]) -> float | None:
    """The typical value of the lost lines, if there are any."""
    for block in sample:
        if (lost := lost_samples(block)).any():
            return float(np.quantile(block[lost], 0.5, method="lower"))
    return None


def without_lost_lines(planes: Planes, value: float | None) -> Planes:
    """With NaN in their place, unless the image has no `lost_value`. It may be `planes` itself."""
    lost = None if value is None else lost_samples(planes)
    return planes if lost is None or not lost.any() else np.where(lost, np.float32(np.nan), planes)


def lost_samples(planes: Planes) -> NDArray[np.bool_]:
    """Thin bands that cross the plane, have no noise, and begin more sharply than any light."""
    lost = np.zeros(planes.shape, bool)
    if planes.ndim < 3 or min(planes.shape[-2:]) < _SHORTEST:
        return lost
    for axis in -2, -1:
        lines, found = planes.swapaxes(axis, -2), lost.swapaxes(axis, -2)
        step = max(lines.shape[-1] // _TRIED, 3)
        left, middle, right = (lines[..., start : start - 2 or None : step] for start in range(3))
        rough = np.nan_to_num(abs(left + right - 2 * middle)).mean(axis=-1)
        quiet = rough < _QUIET * np.median(rough, axis=-1, keepdims=True)
        for plane in map(tuple, np.argwhere(quiet.any(axis=-1))):
            for (band,) in scipy.ndimage.find_objects(scipy.ndimage.label(quiet[plane])[0]):
                # At the border, a band is the rim of some padding.
                inner = band.start > 0 and band.stop < lines.shape[-2]
                if inner and band.stop - band.start <= _THICKEST and _is_lost(lines[plane], band):
                    found[plane][band] = True
    return lost


def _is_lost(lines: Planes, band: slice) -> bool:
    own, leanings = lines[band.start], []
    for edge, outward in (band.start - 1, -1), (band.stop, 1):
        beside = lines[np.clip(edge + outward * np.arange(5), 0, len(lines) - 1)]
        rough = [np.median(np.nan_to_num(abs(np.diff(line, 2)))) for line in (own, beside[0])]
        # Photons on black leave many empty lines, and the lines beside them nearly empty.
        if not rough[0] < _QUIET * rough[1] or np.mean(beside[0] == own) > 0.3:
            return False
        first, *farther = abs(np.nan_to_num(beside - own)).mean(axis=1)
        leanings.append(1 - first / max(*farther, first, 1e-30))
    return bool(min(leanings) < _SHOULDER)
