"""The noise that is left in a photograph after the camera has compressed it.

Compression wipes the finest color detail, and empties some blocks altogether. That hides the floor
by which noise is otherwise found, so the spectrum is a typical one. Only its height is measured.
"""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise.blocks import Coarse
from napari_colorvtv.solver.noise.frequencies import Floats
from napari_colorvtv.solver.noise.white import CORNER, RADIUS, band_mean, cosine_coefficients
from napari_colorvtv.solver.terms.opponent_space import opponent_basis

_BAND = (RADIUS > 1.9) & (RADIUS < 4.2)
_FINE = (RADIUS > 4.2) & (RADIUS < 6.5)
# The densities against the radius, of luminance and of chrominance, each relative to what is
# measured of it. They, and the limits below, were fitted on every second PolyU crop.
_RADII = 0, 1.2, 3, 5, 8
_SHAPES = (1.6, 1.35, 1.0, 0.5, 0.12), (2.0, 1.2, 0.3, 0.12, 0.08)
_WIPED = 0.55
"""In gray levels, as all of these: fine color detail is below this in a compressed image."""
_FINEST = 3.0
"""More in the highest frequencies is no leftover of compression, and can be measured directly."""
_STRONGEST = 7.5, 11.0
"""The flattest 10 % and 30 % of the blocks hold less than this, or else they hold texture."""
_SPREAD = 2.0
"""The largest ratio of those two that noise alone explains."""


def compressed_noise(
    windows: NDArray[np.float32], coarse: Coarse, step: float
) -> tuple[Floats, Floats] | None:
    """The channels' share of each source, and the sources' 64 variances, for a compressed photo.

    `step` is one gray level.
    """
    if len(windows) != 3 or np.nanmax(windows) - np.nanmin(windows) > 256 * step:
        return None
    energy = _opponent_energy(windows / np.float32(step))
    luminance, color = band_mean(energy[0], _BAND), band_mean(energy[1:].mean(axis=0), _FINE)
    if color.max() < 1e-3 or np.quantile(color, 0.3) > _WIPED**2:
        return None
    flattest, flat = np.sqrt(np.quantile(luminance, [0.1, 0.3]))
    finest = np.sqrt(np.quantile(band_mean(energy[0], CORNER), 0.3))
    height = min(flat, _SPREAD * flattest + 2)
    if flattest > _STRONGEST[0] or flat > _STRONGEST[1] or finest > min(_FINEST, height / 2):
        return None
    blotches = band_mean(_opponent_energy(coarse() / np.float32(step))[1:].mean(axis=0), _BAND)
    # Halving the image has halved the σ of the noise.
    heights = height, min(2 * np.sqrt(np.median(blotches)), 0.7 * height)
    deviations = [
        h * np.interp(RADIUS, _RADII, shape) for h, shape in zip(heights, _SHAPES, strict=True)
    ]
    variances = np.maximum(np.square(deviations), 1 / 12)[[0, 1, 1]] * step**2
    return opponent_basis(3).T, variances


def _opponent_energy(windows: NDArray[np.float32]) -> NDArray[np.float32]:
    blocks = windows[:, np.isfinite(windows).all(axis=(0, 2, 3))]
    opponent = np.einsum("kc,c...->k...", opponent_basis(3).astype(np.float32), blocks)
    return np.square(cosine_coefficients(opponent)[1])
