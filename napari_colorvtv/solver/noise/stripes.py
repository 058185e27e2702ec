"""The offset that each row and each column of a CMOS sensor adds to all of its pixels."""

from collections.abc import Sequence

import numpy as np
import scipy

from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise.blocks import middle_planes
from napari_colorvtv.solver.noise.model import NoiseModel

REACH = 192
"""How far along a line its offset is averaged. Tiles need that much more margin."""
_SHORTEST = 96
_MEASURED = 4, 512  # How many planes, and how much of each side.
_SIGNIFICANCE = 4.0  # Standard errors.
_ACROSS = 21
"""The lines that an offset is measured against."""
_STRUCTURE = 8.0
"""Residual beyond the noise is structure, which averages out this many times more slowly.
A judgment, as are the others here."""


def measure_stripes(sample: Sequence[Planes], model: NoiseModel) -> list[tuple[float, ...] | None]:
    """The σ of the rows' and of the columns' offsets in each channel, or None without any."""
    if sample[0].ndim < 3 or min(sample[0].shape[-2:]) < _SHORTEST:
        return [None, None]
    planes = middle_planes(sample, *_MEASURED)

    def measure(lines: list[Planes]) -> tuple[float, ...] | None:
        sigmas = [
            sigma and _row_sigma([plane[channel] / np.float32(sigma) for plane in lines])
            for channel, sigma in enumerate(model.sigma)
        ]
        return tuple(np.multiply(sigmas, model.sigma)) if any(sigmas) else None

    return parallel_map(measure, (planes, [plane.swapaxes(1, 2) for plane in planes]))


def _row_sigma(planes: list[Planes]) -> float:
    """From what the four quarters of each row have in common, at the highest frequency across rows.

    The optics let no structure through there, and little structure crosses a whole image.
    """
    quarters = []
    for plane in planes:
        rough = np.diff(plane, 4, axis=0) / np.float32(70**0.5)  # With the variance of the noise.
        rough[np.isnan(rough)] = 0
        limit = 3 * np.sqrt(np.mean(np.minimum(np.square(rough), 16)))
        parts = np.array_split(rough.clip(-limit, limit), 4, axis=1)
        quarters.append([part.mean(axis=1, dtype=float) for part in parts])
    means = np.concatenate(quarters, axis=1)
    # A straight edge is strong in a few rows. Offsets are in all of them.
    limits = 3.7 * np.median(abs(means), axis=1, keepdims=True)
    means = means.clip(-limits, limits)
    moments = np.einsum("an,bn->ab", means, means) / means.shape[1]
    shared = moments[np.triu_indices(4, 1)]
    # The difference spreads each row over several, which leaves a third as many independent ones.
    error = np.trace(moments) / 4 / np.sqrt(len(shared) * means.shape[1] / 3)
    certain = shared.mean() > _SIGNIFICANCE * error and shared.min() > shared.mean() / 4
    return float(np.sqrt(shared.mean())) if certain else 0.0


def remove_stripes(planes: Planes, model: NoiseModel) -> None:
    """Subtract the offsets in place, each shrunk by how well it can be measured."""
    if planes.ndim < 3:
        return
    for sigmas, lines in (
        (model.row_offsets, planes),
        (model.column_offsets, planes.swapaxes(-1, -2)),
    ):
        for channel, sigma in enumerate(sigmas or ()):
            if sigma and model.sigma[channel]:
                lines[channel] -= _row_offsets(lines[channel], sigma, model._of_channels([channel]))


def _row_offsets(image: Planes, sigma: float, noise: NoiseModel) -> Planes:
    level, unit = (
        scipy.ndimage.uniform_filter1d(image, _ACROSS, axis=-2),
        np.float32(noise.sigma[0]),
    )
    residual = (image - level) / unit
    variance = noise.variance(level[None])[0] / unit**2 + (sigma / unit) ** 2
    energy = scipy.ndimage.uniform_filter(np.square(residual), 9, axes=(-2, -1))
    weights = 1 / (variance + _STRUCTURE * np.maximum(energy - 1.2 * variance, 0))
    sums, precision = (
        scipy.ndimage.uniform_filter1d(values, 2 * REACH + 1, mode="constant") * (2 * REACH + 1)
        for values in (weights * residual, weights)
    )
    return (unit * sums / (precision + (unit / sigma) ** 2)).clip(-3 * sigma, 3 * sigma)
