"""The passes over a volume between its convolutions. Each writes the planes from `start` to `stop`.

Arrays are contiguous float32, as (Z, Y, X). At the border, a neighbor is the sample itself.
"""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.typing import Planes

_HALF, _ONE, _ZERO = np.float32(0.5), np.float32(1), np.float32(0)
_STEEPEST_FALL = np.float32(0.1)
_FAINTEST = np.float32(1e-7)
"""In units of the noise. It keeps numbers normal, and lets a dark sample grow again."""
_FLAT, _FLAT_IN_THE_DARK = np.float32(0.04), np.float32(0.1)
"""Total variation turns quadratic for steps below this share of the brightness, plus the second."""
_SPECKLE = np.float32(0.1)
"""A sample is held down until it has this share of the light of a point that equals the noise."""


@kernel
def smooth(
    start: int,
    stop: int,
    source: Planes,
    target: Planes,
    taps: Planes,
    strides: NDArray[np.int64],
    added: Planes,
) -> None:
    """The filter (tap, 1 − 2·tap, tap) along each axis, and then `added`, unless that is empty."""
    depth, height, width = source.shape
    deep, down, across = strides
    size, rim = height * width, down * width
    # A plane is filtered as one long line, since rows are too short to pay for their loops.
    tall, plane = np.empty(size + 2 * rim, np.float32), np.zeros(size + 2 * across, np.float32)
    tap, rest, ends = taps[2], _ONE - taps[2] - taps[2], min(across, width)
    for z in range(start, stop):
        before, after = source[max(z - deep, 0)], source[min(z + deep, depth - 1)]
        _mix(before.ravel(), source[z].ravel(), after.ravel(), taps[0], tall[rim : rim + size])
        for row in range(0, rim, width):
            for x in range(width):
                tall[row + x], tall[rim + size + row + x] = (
                    tall[rim + x],
                    tall[rim + size - width + x],
                )
        rows, out = plane[across : across + size], target[z].ravel()
        _mix(tall, tall[rim:], tall[2 * rim :], taps[1], rows)
        _mix(plane, rows, plane[2 * across :], tap, out)
        for first in range(0, size, width):
            last = first + width - 1
            for step in range(ends):
                for x in first + step, last - step:
                    left, right = rows[max(x - across, first)], rows[min(x + across, last)]
                    out[x] = rest * rows[x] + tap * (left + right)
        if added.size:
            more = added[z].ravel()
            for x in range(size):
                out[x] += more[x]


@kernel
def _mix(before: Planes, middle: Planes, after: Planes, tap: float, out: Planes) -> None:
    rest = _ONE - tap - tap
    for x in range(len(out)):
        out[x] = rest * middle[x] + tap * (before[x] + after[x])


@kernel
def weigh_residual(start: int, stop: int, predicted: Planes, data: Planes, model: Planes) -> None:
    """Turn the prediction into the residual over its variance, which is 0 for a missing sample.

    `model` is the background, the variance without light, the gain, the least variance and the
    value of saturated samples.
    """
    background, dark, gain, least, ceiling = model
    for z in range(start, stop):
        out, values = predicted[z].ravel(), data[z].ravel()
        for x in range(len(out)):
            mean = max(out[x], _ZERO) + background
            # Saturated, a sample says only that there was at least so much light.
            counts = values[x] < ceiling or values[x] > mean
            out[x] = (values[x] - mean) / max(dark + gain * mean, least) if counts else _ZERO


@kernel
def diffusivity(
    start: int, stop: int, scene: Planes, weights: Planes, by_axis: Planes, target: Planes
) -> None:
    """The weight of total variation over the size of the gradient."""
    depth, height, width = scene.shape
    deep, down, across = by_axis
    row = np.empty(width + 2, np.float32)
    for z in range(start, stop):
        for y in range(height):
            _pad(scene[z, y], row)
            a, b = scene[max(z - 1, 0), y], scene[min(z + 1, depth - 1), y]
            c, d = scene[z, max(y - 1, 0)], scene[z, min(y + 1, height - 1)]
            weight, out = weights[z, y], target[z, y]
            for x in range(width):
                own = row[x + 1]
                squares = deep * ((a[x] - own) ** 2 + (b[x] - own) ** 2)
                squares += down * ((c[x] - own) ** 2 + (d[x] - own) ** 2)
                squares += across * ((row[x] - own) ** 2 + (row[x + 2] - own) ** 2)
                flat = _FLAT * (own + _FLAT_IN_THE_DARK)
                out[x] = weight[x] / np.sqrt(_HALF * squares + flat * flat)


@kernel
def thin_out(
    start: int, stop: int, slope: Planes, scene: Planes, precision: Planes, sparsity: float
) -> None:
    """Take the slope of log(1 + scene / a faint level) off the likelihood's.

    `precision` is 1 over the light of a point that equals the noise behind a matched filter.
    """
    slopes, values = slope[start:stop].ravel(), scene[start:stop].ravel()
    precisions = precision[start:stop].ravel()
    for x in range(len(slopes)):
        slopes[x] -= sparsity * precisions[x] / (_ONE + values[x] * precisions[x] / _SPECKLE)


@kernel
def relative_step(
    start: int,
    stop: int,
    scene: Planes,
    diffusivities: Planes,
    by_axis: Planes,
    sensitivity: Planes,
    slope: Planes,
) -> None:
    """Turn the likelihood's slope into the share by which each sample of the scene should grow."""
    depth, height, width = scene.shape
    deep, down, across = by_axis * _HALF
    row, links = np.empty((2, width + 2), np.float32)
    for z in range(start, stop):
        before, after = max(z - 1, 0), min(z + 1, depth - 1)
        for y in range(height):
            above, below = max(y - 1, 0), min(y + 1, height - 1)
            _pad(scene[z, y], row)
            _pad(diffusivities[z, y], links)
            a, b, c, d = scene[before, y], scene[after, y], scene[z, above], scene[z, below]
            to_a, to_b = diffusivities[before, y], diffusivities[after, y]
            to_c, to_d = diffusivities[z, above], diffusivities[z, below]
            seen, out = sensitivity[z, y], slope[z, y]
            for x in range(width):
                own, link = row[x + 1], links[x + 1]
                p, q = deep * (link + to_a[x]), deep * (link + to_b[x])
                r, s = down * (link + to_c[x]), down * (link + to_d[x])
                t, u = across * (link + links[x]), across * (link + links[x + 2])
                inflow = p * a[x] + q * b[x] + r * c[x] + s * d[x] + t * row[x] + u * row[x + 2]
                outflow = own * (p + q + r + s + t + u)
                out[x] = (out[x] + inflow - outflow) / (seen[x] + outflow)


@kernel
def _pad(values: Planes, row: Planes) -> None:
    for x in range(len(values)):
        row[x + 1] = values[x]
    row[0], row[-1] = values[0], values[-1]


@kernel
def advance(
    start: int, stop: int, step: Planes, layer: Planes, ahead: Planes, momentum: float
) -> None:
    """Nesterov's step. A fall is carried on as a ratio, so that nothing turns negative."""
    steps, olds, aheads = (
        step[start:stop].ravel(),
        layer[start:stop].ravel(),
        ahead[start:stop].ravel(),
    )
    for x in range(len(steps)):
        old, new = olds[x], aheads[x] * max(_ONE + steps[x], _STEEPEST_FALL) + _FAINTEST
        carried = momentum * (new - old)
        aheads[x] = new + carried if carried > 0 else new * old / (old - carried)
        olds[x] = new


@kernel
def approach(start: int, stop: int, mean: Planes, scene: Planes, share: float) -> None:
    means, values = mean[start:stop].ravel(), scene[start:stop].ravel()
    for x in range(len(means)):
        means[x] += share * (values[x] - means[x])


@kernel
def add_ramp(image: Planes, ends: Planes, shares: Planes) -> None:
    """Add to each plane its two `shares` of the two planes `ends`."""
    first, last = ends[0].ravel(), ends[1].ravel()
    for z in range(len(image)):
        out, near, far = image[z].ravel(), shares[z, 0], shares[z, 1]
        for x in range(len(out)):
            out[x] += near * first[x] + far * last[x]


@kernel
def ramp_sums(image: Planes, shares: Planes) -> Planes:
    """The adjoint of `add_ramp`."""
    ends = np.zeros((2, image.shape[1], image.shape[2]), np.float32)
    first, last = ends[0].ravel(), ends[1].ravel()
    for z in range(len(image)):
        values, near, far = image[z].ravel(), shares[z, 0], shares[z, 1]
        for x in range(len(values)):
            first[x] += near * values[x]
            last[x] += far * values[x]
    return ends
