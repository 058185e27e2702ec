"""Between a noise's power density and its variances in the transform of a block."""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.engine.vector_sizes import BLOCK

Floats = NDArray[np.float64]

COSINES = np.cos(np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) * np.pi / BLOCK)
COSINES /= np.linalg.norm(COSINES, axis=1, keepdims=True)
FREQUENCIES = (np.arange(24) + 0.5) * np.pi / 24
"""Where a power density is sampled along each axis, in radians per pixel."""


def response(filters: Floats, frequencies: Floats = FREQUENCIES) -> Floats:
    """The squared gain of each row."""
    return np.abs(filters @ np.exp(1j * np.outer(np.arange(filters.shape[-1]), frequencies))) ** 2


def interpolation(wanted: Floats, known: Floats) -> Floats:
    """The matrix that interpolates linearly from the known positions to the wanted ones."""
    return np.stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))], axis=1)


def power_density(spectrum: Floats) -> Floats:
    """The density that gives these (..., 8, 8) variances.

    So short a transform blurs the density. A few multiplicative corrections undo that, and keep
    it positive.
    """
    widen = interpolation(FREQUENCIES, np.arange(BLOCK) * np.pi / BLOCK)
    blur = response(COSINES) / len(FREQUENCIES)
    back = blur.T / blur.sum(axis=0)[:, None]
    density = widen @ spectrum @ widen.T
    for _ in range(10):
        density *= back @ (spectrum / (blur @ density @ blur.T)) @ back.T
    return density


def is_resampled(spectrum: Floats) -> bool:
    """Whether these (8, 8) variances fall along both axes, or farther than a scanner's do."""
    falls = [means[1] / means[-1] for means in (spectrum.mean(axis=0), spectrum.mean(axis=1))]
    return bool(min(falls) > 1.3 or max(falls) > 6)
