"""What a sensor adds behind the optics, and what undoing their blur would therefore spread."""

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise.hot_pixels import replace_outliers
from napari_colorvtv.solver.noise.lost_lines import without_lost_lines
from napari_colorvtv.solver.noise.model import NoiseModel

_SPREAD = 0.3
"""A point whose image has two neighbors with this share of its peak is no hot pixel."""


def without_defects(data: Planes, noise: NoiseModel, psf: Planes) -> Planes:
    """A copy in which hot pixels have their neighbors' value, and lost lines are missing."""
    result = np.array(without_lost_lines(data, noise.lost_value), np.float32)
    if noise.hot_pixels or (all(noise.sigma) and all(map(_spreads, psf))):
        replace_outliers(result, noise)
    return result


def _spreads(psf: Planes) -> bool:
    """Whether nothing that has passed through this blur can be a lone pixel."""
    if psf.ndim < 2:
        return False
    *plane, y, x = np.unravel_index(psf.argmax(), psf.shape)
    around = np.pad(psf[tuple(plane)], 1)[y : y + 3, x : x + 3]
    return bool(np.sum(around >= _SPREAD * psf.max()) > 2)
