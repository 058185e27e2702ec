"""Rows or columns that a scanner or a camera has dropped, and filled with one value."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes

_SHORTEST = 32
"""A shorter line could be constant by chance. All three are judgments."""
_THICKEST = 8
"""A thicker band is padding, a mask or a gap in a mosaic."""
_RARE = 0.3
"""Beside a lost line, at most this share of the samples has its value."""


def find_lost_value(sample: Sequence[Planes]) -> float | None:
    """The lowest or the highest value of the image, if whole lines have it."""
    for extreme in np.fmin, np.fmax:
        value = float(extreme.reduce([extreme.reduce(block, None) for block in sample]))
        if any(lost_samples(block, value).any() for block in sample):
            return value
    return None


def without_lost_lines(planes: Planes, value: float | None) -> Planes:
    """With NaN in their place. It may be `planes` itself."""
    lost = None if value is None else lost_samples(planes, value)
    return planes if lost is None or not lost.any() else np.where(lost, np.float32(np.nan), planes)


def lost_samples(planes: Planes, value: float) -> NDArray[np.bool_]:
    """Thin bands of that value that cross the whole plane, between lines that seldom have it."""
    lost = np.zeros(planes.shape, bool)
    if planes.ndim < 3 or min(planes.shape[-2:]) < _SHORTEST:
        return lost
    equal = planes == np.float32(value)
    for marks, found in (equal, lost), (equal.swapaxes(-1, -2), lost.swapaxes(-1, -2)):
        if not (whole := marks.all(axis=-1)).any():
            continue
        for plane in map(tuple, np.argwhere(whole.any(axis=-1))):
            shares = marks[plane].mean(axis=-1)
            for (band,) in scipy.ndimage.find_objects(scipy.ndimage.label(whole[plane])[0]):
                # At the border, a band is the rim of some padding.
                inner = band.start > 0 and band.stop < len(shares)
                thin = inner and band.stop - band.start <= _THICKEST
                if thin and max(shares[band.start - 1], shares[band.stop]) < _RARE:
                    found[plane][band] = True
    return lost
