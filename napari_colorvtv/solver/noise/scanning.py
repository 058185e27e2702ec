"""Noise that a scanner's amplifier carries over from one pixel of a line into the next."""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise.frequencies import BLOCK, COSINES, Floats
from napari_colorvtv.solver.noise.ranking import ranked
from napari_colorvtv.solver.noise.white import CORNER, band_mean

_ALONG, _ACROSS = np.s_[:, 5:, 2:4], np.s_[:, 2:4, 5:]
"""Slow along a row and fast across rows, and the reverse. Isotropic texture fills both alike."""
_FASTEST = np.s_[:, 5:, 5:]
_RANKING = np.pad(np.ones((3, 3), bool), (2, BLOCK - 5)).ravel()
_SIGNIFICANCE = 4.0  # Standard errors.
_LARGEST = 0.45  # The correlation of neighbors. At 0.5 the highest frequency is gone.
_NEIGHBORS = 2 * np.sum(COSINES[:, 1:] * COSINES[:, :-1], axis=1)
"""How the variance at each frequency grows with that correlation."""


def scan_spectrum(standardized: NDArray[np.float32], coverage: float) -> Floats | None:
    """The 64 variances relative to the highest ones, if the noise is correlated along one axis.

    Its spectrum then falls along that axis and is flat along the other, which no texture's is.
    """
    energy = np.square(standardized).reshape(-1, BLOCK, BLOCK)
    flat = energy[ranked(band_mean(energy.reshape(-1, BLOCK**2), _RANKING))[: len(energy) // 2]]
    flat = np.minimum(flat, 12 * flat[_ALONG].mean() + 12 * flat[_ACROSS].mean())  # Hot pixels.
    spread = np.std(flat[_ALONG].mean(axis=(1, 2)) - flat[_ACROSS].mean(axis=(1, 2)))
    for blocks, transposed in (flat, False), (flat.swapaxes(1, 2), True):
        along, across, corner = (
            blocks[band].mean(dtype=float) for band in (_ALONG, _ACROSS, _FASTEST)
        )
        excess = along - max(across, corner)
        if excess > _SIGNIFICANCE * spread * np.sqrt(coverage / len(blocks)) and (
            across - corner < excess / 2
        ):
            slow, fast, ratio = _NEIGHBORS[2:4].mean(), _NEIGHBORS[5:].mean(), along / across
            variances = 1 + min((ratio - 1) / (slow - ratio * fast), _LARGEST) * _NEIGHBORS
            spectrum = np.tile(variances, (BLOCK, 1))
            spectrum = (spectrum.T if transposed else spectrum).ravel()
            return spectrum / spectrum[CORNER].mean()
    return None
