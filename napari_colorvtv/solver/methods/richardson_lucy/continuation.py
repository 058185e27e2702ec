"""A widefield PSF that ends within the stack, continued by geometrical optics."""

import numpy as np
import scipy

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.richardson_lucy.recording import core_radii

_ABRUPT = 0.2
"""A PSF is cut off if its end planes hold this share of the light of its middle one."""
_OUTER = 0.6
"""The planes from this share of its reach on are far enough from the focus to show the cone."""
_MOST_SAMPLES = 2**24


def is_cut_short(psf: Planes, depth: int) -> bool:
    """Whether a cone of light ends within a stack of so many planes."""
    light, reach = psf.sum(axis=(1, 2)), (len(psf) - 1) // 2
    if not 2 * core_radii(psf)[0] <= reach < min(depth, _longest(psf)) - 1 or reach < 3:
        return False
    return bool(min(light[0], light[-1]) > _ABRUPT * light[len(psf) // 2])


def continued(psf: Planes, depth: int) -> Planes:
    """Long enough for a stack of so many planes. The given ones keep their light, and the result
    of a deconvolution thereby keeps its scale.

    Far from the focus light goes in straight lines, so each plane is a magnified copy of those
    before it, whatever the aberrations are. The mean of several evens out their fringes.
    """
    middle, reach = len(psf) // 2, max(min(depth + 1, _longest(psf)), len(psf) // 2)
    result = np.pad(psf, [(reach - middle, reach + middle + 1 - len(psf)), (0, 0), (0, 0)])
    for sign, last in (-1, middle), (1, len(psf) - 1 - middle):
        known = range(round(_OUTER * last), last + 1)
        cone = np.mean([_magnified(psf[middle + sign * z], last / z) for z in known], axis=0)
        for z in range(last + 1, reach + 1):
            result[reach + sign * z] = _magnified(cone, z / last)
    return result


def _longest(psf: Planes) -> int:
    return _MOST_SAMPLES // (2 * psf[0].size)


def _magnified(plane: Planes, factor: float) -> Planes:
    center = np.array(plane.shape) // 2
    steps, offset = [1 / factor] * 2, center * (1 - 1 / factor)
    return np.asarray(scipy.ndimage.affine_transform(plane, steps, offset, order=1) / factor**2)
