"""Choose between two estimates of a frame, place by place and scale by scale, by its own pixels."""

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.automatic.bands import BAND_NOISE
from napari_colorvtv.solver.methods.automatic.movie.thumbnails import above, below
from napari_colorvtv.solver.methods.automatic.scales import spline

# Fitted on the tuning scenes of the movie benchmark.
_EVIDENCE = 0.6, 0.9, 1.7, 2.3, 3.0, 3.0
"""In each band, how much better the frame's own estimate must fit, relative to the noise. It has
seen that noise, so it always fits a little better."""
_INHERITED = np.float32(0.6)
"""The share of a band's evidence that counts for the next finer one, where it is harder to see."""
_FEWEST_FRAMES = np.float32(2)


def trusted_part(
    residual: Planes, difference: Planes, support: Planes, variance: Planes, densities: Planes
) -> Planes:
    """How much of its difference from a prediction to take out of a frame's own estimate.

    That is all, except where the estimate explains the prediction's `residual` clearly, or few
    frames support the prediction. What is coarser than all bands stays, and with it the frame's
    total. The components have independent noise; `densities` are its factors in the finest band
    and in the others, for each.
    """
    bands = []
    for band, least in enumerate(_EVIDENCE):
        smooth, rest, variance = (spline(p, 2**band) for p in (difference, residual, variance))
        detail, measured = difference - smooth, residual - rest
        limits = (least * BAND_NOISE[band] * densities[:, min(band, 1)]).reshape(-1, 1, 1, 1)
        # By how much the squared error falls: the logarithm of the likelihood ratio.
        evidence = spline(detail * (2 * measured - detail) / (limits * variance), 2**band)
        bands.append((detail, evidence))
        difference, residual = smooth, rest
    taken, coarser = np.zeros_like(residual), np.zeros_like(residual)
    for detail, evidence in reversed(bands):
        coarser = np.maximum(evidence, _INHERITED * coarser)
        taken += detail * below(coarser)
    return taken * above(support / _FEWEST_FRAMES)
