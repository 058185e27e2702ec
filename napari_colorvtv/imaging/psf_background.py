"""Taking a measured PSF off its background and its noise."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

Kernel = NDArray[np.float64]

# No fit is recorded for these.
_TAIL_SHARE = 1 / 3
"""Of its level, what a tail has yet to fall. It comes out as 1 for exp(−r), and ½ for 1/r."""
_FEWEST_FOR_NOISE = 48
"""Samples along the border."""


def remove_background(kernel: Kernel) -> Kernel:
    """Take a measured PSF off its background, and clear the noise around it.

    A background is a level plateau under a clear peak, or the noise that subtracting one has left.
    The tails of an exact kernel keep falling toward the border, so it comes back itself.
    """
    if max(kernel.shape) < 5:
        return kernel
    border = _ring(kernel.shape, 0)
    level, noise = _level(kernel[border])
    inner = kernel[_ring(kernel.shape, 1 / 8)]
    height = kernel.max() - level
    tolerance = 0.2 * min(level, height) + 3 * noise / math.sqrt(inner.size)
    on_plateau = abs(_level(inner)[0] - level) <= tolerance
    subtracted = _is_leftover_noise(kernel, border)
    if not ((np.median(kernel[border]) > 0 or subtracted) and height > 5 * noise and on_plateau):
        return kernel
    if _is_tail(kernel, border):
        return kernel
    # Clipping alone would keep the upper half of the noise, which can outweigh the PSF.
    smooth = scipy.ndimage.uniform_filter(kernel - level, 3)
    # Nothing lies below a background. The end of a cone of light is as level, but has dark corners.
    grain = np.quantile(np.abs(scipy.ndimage.laplace(smooth)[border]), 0.7)
    if not subtracted and np.quantile(smooth[border], 0.02) < -0.5 * level - 2 * grain:
        return kernel
    floor = max(_level(smooth[border])[1], 1e-9 * height)
    seeds = (smooth > 6 * floor) | (kernel == kernel.max())
    signal = scipy.ndimage.binary_propagation(seeds, mask=smooth > 2 * floor)
    return np.where(signal, np.maximum(kernel - (0 if subtracted else level), 0), 0)


def _is_leftover_noise(kernel: Kernel, border: NDArray[np.bool_]) -> bool:
    """Whether the border holds noise around zero, of which the lower half may have been cut off."""
    pairs = []
    for axis in range(kernel.ndim):
        values, ring = np.moveaxis(kernel, axis, 0), np.moveaxis(border, axis, 0)
        both = ring[1:] & ring[:-1]
        pairs.append([values[1:][both], values[:-1][both]])
    neighbors = np.concatenate(pairs, axis=1)
    if neighbors.shape[1] < _FEWEST_FOR_NOISE or not 0.15 < np.mean(neighbors > 0) < 0.8:
        return False
    return bool(abs(np.corrcoef(neighbors)[0, 1]) < 0.4)


def _is_tail(kernel: Kernel, border: NDArray[np.bool_]) -> bool:
    """Whether the kernel falls outward all around, at a pace that would take it on toward zero.

    Noise breaks the first, and a peak on a background levels off too soon for the second.
    """
    points = np.argwhere(border)
    to_peak = np.unravel_index(kernel.argmax(), kernel.shape) - points
    distance = np.abs(to_peak).max(axis=1)
    points, step = points[distance > 1], to_peak[distance > 1] / distance[distance > 1, None]
    rings = [
        scipy.ndimage.map_coordinates(kernel, (points + inset * step).T, order=1, mode="nearest")
        for inset in range(3)
    ]
    level = np.median(rings[0])
    drops, negligible = np.diff(rings, axis=0), 1e-6 * (kernel.max() - level)
    last, before = np.median(drops, axis=1)
    if drops.min() < -negligible or last <= negligible:
        return False
    # Drops that go on shrinking by the same ratio add up to last² / (before − last).
    return bool(last**2 > _TAIL_SHARE * level * (before - last))


def _level(samples: Kernel) -> tuple[float, float]:
    """The mean and standard deviation without outliers. A median is too coarse for counts."""
    low, high = np.quantile(samples, [0.15, 0.85], method="nearest")
    spread = high - low
    typical = samples[(samples >= low - 2 * spread) & (samples <= high + 2 * spread)]
    return float(typical.mean()), float(typical.std())


def _ring(shape: tuple[int, ...], depth: float) -> NDArray[np.bool_]:
    """The faces of the box that lies this share of each size inside. Thin axes have no faces."""
    margins = [math.ceil(depth * size) for size in shape]
    ring = np.zeros(shape, bool)
    for inset, value in ((0, True), (1, False)):
        box = (
            slice(margin + inset, size - margin - inset) if size >= 5 else slice(None)
            for margin, size in zip(margins, shape, strict=True)
        )
        ring[tuple(box)] = value
    return ring
