"""Halving and doubling the last two axes of an image, and what that does to its noise."""

import numpy as np

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise.frequencies import FREQUENCIES, Floats, interpolation, response

_OFFSETS = (np.arange(12) - 5.5) / 2
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / 3)
_LANCZOS /= _LANCZOS.sum()
# Softer than the way down: the highest frequencies of the small image are its least reliable.
_DOUBLING = np.array([[5, 10, 1], [1, 10, 5]]) / 16


def halve(image: Planes) -> Planes:
    return _resample(image, _LANCZOS[None], 2, -5, _half_shape(image))


def halve_positive(image: Planes) -> Planes:
    return _resample(image, np.full((1, 2), 0.5), 2, 0, _half_shape(image))


def double(image: Planes, shape: tuple[int, ...]) -> Planes:
    return _resample(image, _DOUBLING, 1, -1, shape[-2:])


def box_means(image: Planes, side: int, start: int) -> Planes:
    """The mean of the square that begins `start` samples after each one."""
    return _resample(image, np.full((1, side), 1 / side), 1, start, image.shape[-2:])


def local_mean(image: Planes, side: int) -> Planes:
    """The mean of the square around each sample, or of the stretch in a 1-D signal."""
    planes = image if image.ndim > 2 else image[:, None]
    return box_means(planes, side, -(side // 2)).reshape(image.shape)


def spline(image: Planes, step: int) -> Planes:
    """Smooth each plane by (1, 4, 6, 4, 1) / 16 along both axes, with the taps `step` apart."""
    planes = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    out = np.empty_like(planes)
    parallel_map(lambda n: _spline_plane(planes[n], step, out[n]), range(len(planes)))
    return out.reshape(image.shape)


def halve_density(density: Floats) -> Floats:
    """Each new frequency receives two old ones along each axis: its own, and an alias."""
    sources = FREQUENCIES / 2, np.pi - FREQUENCIES / 2
    fold = sum(interpolation(source, FREQUENCIES) for source in sources) * response(_LANCZOS) / 2
    return fold @ density @ fold.T


def _half_shape(image: Planes) -> tuple[int, ...]:
    return tuple((size + 1) // 2 for size in image.shape[-2:])


def _resample(
    image: Planes, phases: Floats, step: int, start: int, shape: tuple[int, ...]
) -> Planes:
    """Along both axes, output n is phases[n % P] times the inputs from start + step·(n // P) on."""
    planes = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    out, taps = np.empty((len(planes), *shape), np.float32), phases.astype(np.float32)
    parallel_map(lambda n: _filter_plane(planes[n], taps, step, start, out[n]), range(len(planes)))
    return out.reshape(*image.shape[:-2], *shape)


@kernel
def _filter_plane(plane: Planes, taps: Planes, step: int, start: int, out: Planes) -> None:
    (height, width), (phases, length) = plane.shape, taps.shape
    line, sums = np.empty(width + 2 * length, np.float32), np.empty(width, np.float32)
    inner = line[length : length + width]
    for y in range(len(out)):
        for x in range(width):
            inner[x] = 0
        for tap in range(length):
            row = plane[mirror(start + step * (y // phases) + tap, height)]
            factor = taps[y % phases, tap]
            for x in range(width):
                inner[x] += factor * row[x]
        for x in range(length):
            line[x] = inner[mirror(x - length, width)]
            line[length + width + x] = inner[mirror(width + x, width)]
        for phase in range(phases):
            for x in range(width):
                sums[x] = 0
            for tap in range(length):
                shifted, factor = line[length + start + tap :], taps[phase, tap]
                for x in range(width):
                    sums[x] += factor * shifted[x]
            result = out[y, phase::phases]
            for x in range(len(result)):
                result[x] = sums[x * step]


@kernel
def _spline_plane(plane: Planes, step: int, out: Planes) -> None:
    height, width = plane.shape
    line = np.empty(width + 4 * step, np.float32)
    inner = line[2 * step : 2 * step + width]
    outer, near, center = np.float32(1 / 16), np.float32(4 / 16), np.float32(6 / 16)
    for y in range(height):
        a, b = plane[mirror(y - 2 * step, height)], plane[mirror(y - step, height)]
        c, d, e = plane[y], plane[mirror(y + step, height)], plane[mirror(y + 2 * step, height)]
        for x in range(width):
            inner[x] = outer * (a[x] + e[x]) + near * (b[x] + d[x]) + center * c[x]
        for x in range(2 * step):
            line[x] = inner[mirror(x - 2 * step, width)]
            line[2 * step + width + x] = inner[mirror(width + x, width)]
        b, d, e, row = line[step:], line[3 * step :], line[4 * step :], out[y]
        for x in range(width):
            row[x] = outer * (line[x] + e[x]) + near * (b[x] + d[x]) + center * inner[x]


@kernel
def mirror(index: int, size: int) -> int:
    index %= 2 * size
    return min(index, 2 * size - 1 - index)
