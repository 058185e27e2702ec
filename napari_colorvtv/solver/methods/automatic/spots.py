"""Give isolated spots back the contrast that filtering takes from them.

A spot has no look-alikes nearby, so it is filtered with blocks of plain background, and comes out
with the right shape but too faint. Its height is fitted to the noisy image again.
"""

from typing import Any

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine.native import pointwise
from napari_colorvtv.solver.methods.automatic.scales import local_mean

# Tuned on simulated spots in photon noise, against every second FMD pair.
_BACKGROUND, _SPOT, _SURROUNDINGS = 7, 5, 21  # Sides of squares, in pixels.
# A spot's energy exceeds this many times that of its surroundings, plus this share of the noise.
_ISOLATION, _FAINTEST = np.float32(6), np.float32(0.14)
_STEEPNESS = np.float32(3.5)  # How quickly the correction sets in beyond that.


def refit_spots(noisy: Planes, filtered: Planes, variance: Planes) -> None:
    """Correct `filtered` in place."""
    detail = local_mean(filtered, _BACKGROUND)
    np.subtract(filtered, detail, out=detail)
    energy = local_mean(work := np.square(detail), _SPOT)
    lost = local_mean(_removed_along(noisy, filtered, detail, out=work), _SPOT)
    around = local_mean(energy, _SURROUNDINGS)
    _refitted(filtered, detail, lost, energy, around, variance, out=filtered)


@pointwise
def _removed_along(noisy: Any, filtered: Any, detail: Any) -> Any:
    return (noisy - filtered) * detail


@pointwise
def _refitted(
    filtered: Any, detail: Any, lost: Any, energy: Any, around: Any, variance: Any
) -> Any:
    usual = _ISOLATION * around + _FAINTEST * variance
    excess, energy = np.maximum(energy - usual, 0), np.maximum(energy, usual)
    return filtered + detail * (lost / energy) * np.minimum(_STEEPNESS * excess / energy, 1)
