"""Smooth fields over a frame, such as its motion, which are kept as one value for each cell."""

import numpy as np
import scipy

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.typing import Planes

CELL, CELL_DEPTH = 8, 4
"""In pixels of the frame, and in planes. A copy that is `shrunk` twofold has half the pixels."""

_GAIN_WIDTH = 3.0
"""In cells: over how much of the frame one change of brightness holds."""
_GAIN_PRIOR = 10.0
"""The evidence, in units of the noise, at which a measured gain counts as much as a gain of 1."""
_BEYOND_NOISE = 3.0
"""A factor on the model's own noise. A gain fitted to that would amplify it in the mean."""
_MEASURABLE = 4.0
"""The evidence at which a gain of 1 stands 2 σ from none."""


def grid(shape: tuple[int, ...], shrunk: int) -> tuple[int, ...]:
    """How many cells a frame has along Z, Y and X."""
    sides = CELL_DEPTH, CELL // shrunk, CELL // shrunk
    return tuple(-(-size // side) for size, side in zip(shape, sides, strict=True))


def applied(offset: Planes, gain: Planes, model: Planes, shrunk: int) -> Planes:
    image = spread(gain, model.shape[1:], shrunk)
    image *= model
    image += spread(offset, model.shape[1:], shrunk)
    return image


def pooled(field: Planes, width: float) -> Planes:
    """Sums over a Gaussian window of height 1, whose σ is `width` cells."""
    for axis, sigma in zip((-3, -2, -1), (width / 2, width, width), strict=True):
        if field.shape[axis] > 1:
            offsets = np.arange(-round(2.5 * sigma), round(2.5 * sigma) + 1)
            taps = np.exp(-0.5 * np.square(offsets / sigma))
            field = scipy.ndimage.correlate1d(field, taps, axis, mode="constant")
    return field


def matched(
    model: Planes, image: Planes, weights: Planes, shrunk: int, left: float = 0
) -> tuple[Planes, Planes]:
    """The fields `offset` and `gain` with which offset + gain · model is most like the image.

    The model has so much of the image's noise `left`, which is no contrast to measure a gain by.
    """
    moments = _moments(*map(np.ascontiguousarray, (model, image, weights)), CELL // shrunk)
    total, *sums = pooled(moments, _GAIN_WIDTH)
    mean, target, square, product = np.divide(sums, total + 1e-9)
    covariance, variance = total * (product - mean * target), total * (square - mean**2).clip(0)
    # A preference for a gain of 1 draws out a decay, so it ends where a gain can be measured.
    of_noise = _BEYOND_NOISE * left * total
    prior = (_GAIN_PRIOR + of_noise) / (1 + np.square(variance / (_MEASURABLE + of_noise)))
    gain = ((covariance + prior) / (variance + prior)).clip(0)
    return (target - gain * mean).astype(np.float32), gain.astype(np.float32)


@kernel
def _moments(model: Planes, image: Planes, weights: Planes, side: int) -> Planes:
    count, depth, height, width = model.shape
    out = np.zeros((5, count, -(-depth // CELL_DEPTH), -(-height // side), -(-width // side)))
    for n, z, y in np.ndindex(count, depth, height):
        sums = out[:, n, z // CELL_DEPTH, y // side]
        for cell in range(sums.shape[1]):
            total = first = second = square = product = 0.0
            for x in range(cell * side, min((cell + 1) * side, width)):
                weight, a, b = np.float64(weights[n, z, y, x]), model[n, z, y, x], image[n, z, y, x]
                total, first, second = total + weight, first + weight * a, second + weight * b
                square, product = square + weight * a * a, product + weight * a * b
            for index, value in enumerate((total, first, second, square, product)):
                sums[index, cell] += value
    return out


@kernel
def cell_sums(planes: Planes, shrunk: int) -> Planes:
    count, depth, height, width = planes.shape
    side = CELL // shrunk
    shape = count, -(-depth // CELL_DEPTH), -(-height // side), -(-width // side)
    out = np.zeros(shape, np.float32)
    for n, z, y in np.ndindex(count, depth, height):
        row, sums = planes[n, z, y], out[n, z // CELL_DEPTH, y // side]
        for cell in range(len(sums)):
            for x in range(cell * side, min((cell + 1) * side, width)):
                sums[cell] += row[x]
    return out


@kernel
def spread(field: Planes, shape: tuple[int, int, int], shrunk: int) -> Planes:
    """The field at each sample of a frame with this shape."""
    out = np.empty((len(field), *shape), np.float32)
    for n, z, y in np.ndindex(len(field), shape[0], shape[1]):
        field_along_row(field[n], z, y, shrunk, out[n, z, y])
    return out


@kernel
def field_along_row(field: Planes, z: int, y: int, shrunk: int, out: Planes) -> None:
    """Linear between the cells' centers, and constant beyond the outermost."""
    side = CELL // shrunk
    front, back, deep = _between(z, CELL_DEPTH, field.shape[0])
    top, bottom, down = _between(y, side, field.shape[1])
    left, step = np.float32(0), np.float32(1 / side)
    for cell in range(field.shape[2] + 1):
        at = min(cell, field.shape[2] - 1)
        near = field[front, top, at] + down * (field[front, bottom, at] - field[front, top, at])
        far = field[back, top, at] + down * (field[back, bottom, at] - field[back, top, at])
        right = near + deep * (far - near)
        slope, start = (right - left) * step if cell else np.float32(0), cell * side - side // 2
        for x in range(max(start, 0), min(start + side, len(out))):
            out[x] = right - slope * (np.float32(start + side - x) - np.float32(0.5))
        left = right


@kernel
def _between(index: int, side: int, cells: int) -> tuple[int, int, np.float32]:
    place = min(max((index + 0.5) / side - 0.5, 0), cells - 1)
    return int(place), min(int(place) + 1, cells - 1), np.float32(place - int(place))
