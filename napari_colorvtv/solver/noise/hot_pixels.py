"""Hot and dead pixels, and the hits of cosmic rays: samples that no noise and no light explains.

They are told from light by their sharp edges, as by van Dokkum ("Cosmic-Ray Rejection by Laplacian
Edge Detection", 2001).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine.control import across
from napari_colorvtv.solver.engine.native import native
from napari_colorvtv.solver.engine.operands import Memory, larger
from napari_colorvtv.solver.noise.frequencies import (
    BLOCK,
    FREQUENCIES,
    Floats,
    is_resampled,
    power_density,
)
from napari_colorvtv.solver.noise.model import NoiseModel

_DEVIATIONS = 6.0
"""How many σ an outlier lies from its surroundings. Noise does so in two of 10⁹ samples."""
_RAREST, _COMMONEST = 2e-5, 0.007
"""Shares of a sensor's pixels."""
_TRIMMED = 0.52
"""The mean of the lower 85 % of a Gaussian's squares."""
_NEIGHBORS = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)
_STEPS = (0, 1), (1, 0), (1, 1), (1, -1)
_SPREAD_SHARP = 0.7
_ISOLATION = np.float32(2.5)
"""A candidate lies this many ranges of its neighbors beyond them, which bounds the cost."""
_LONGEST = 5
"""Of a cluster, in pixels."""

# benchmarks/fit_constants.py refits these.
_PHOTONS = 8.0
"""An EMCCD makes several times the usual of a single photon, but hardly this."""
_TOWERING = 1.5
"""A cluster proves a defect if it is this many times as tall as the range of all else."""
_NEARLY_SHARP, _SHARP, _SURELY_SHARP = 0.62, 0.8, 0.85
"""Relative to a single pixel. A Gaussian spot with a σ of 0.6 pixels has up to 0.5."""


Places = NDArray[np.intp]


class Spread(NamedTuple):
    """What has become of a single pixel, which was processed just as the noise was."""

    reach: int = 0
    steps: tuple[float, ...] = (2.0,) * 4
    """The energy of its differences along each of `_STEPS`, over its own."""

    @classmethod
    def of(cls, spectrum: Floats | None) -> "Spread":
        """`spectrum` is that of the noise in a block's cosine transform."""
        if spectrum is None or not is_resampled(spectrum := spectrum.reshape(BLOCK, BLOCK)):
            return cls()
        density, waves = power_density(spectrum), np.cos(np.outer((0, 1), FREQUENCIES))
        steps = [2 - 2 * waves[y] @ density @ waves[abs(x)] / density.sum() for y, x in _STEPS]
        # For a Gaussian, the first two add up to 1 / width². It ends at 2.7 widths.
        return cls(int(np.clip(round(2.7 / np.sqrt(steps[0] + steps[1])), 2, 6)), tuple(steps))


class _Outliers(NamedTuple):
    y: Places
    x: Places
    height: Floats
    sharpness: Floats
    """Relative to that of a single pixel."""
    base: Floats
    is_sharp: NDArray[np.bool_]

    def of(self, chosen: NDArray[np.bool_ | np.intp]) -> "_Outliers":
        return _Outliers._make(values[chosen] for values in self)


def replace_outliers(planes: Planes, model: NoiseModel) -> None:
    """Give each outlier the value of its surroundings, in place."""
    if planes.ndim < 3 or min(planes.shape[-2:]) < 2:
        return
    # The commoner they are, the less it takes for one to be likelier than a peak of the noise.
    deviations = min(np.sqrt(6 - 2 * np.log(model.hot_pixels + 1e-9)), _DEVIATIONS)
    for channel, stack in enumerate(planes):
        own = model._of_channels([channel])
        for plane in (stack[index] for index in np.ndindex(stack.shape[:-2])):
            _replaced(plane, _beyond_noise(plane, own, deviations), Spread.of(own.spectrum))


def outlier_share(planes: Sequence[Planes], noise: NoiseModel) -> float:
    """In these planes of one channel. It is 0 if they are so few that they may be chance."""
    count = sum(len(_beyond_noise(plane, noise, _DEVIATIONS).y) for plane in planes)
    return count / sum(plane.size for plane in planes) if count >= _fewest(planes) else 0.0


def _beyond_noise(plane: Planes, noise: NoiseModel, deviations: float) -> _Outliers:
    found = _find(plane, Spread.of(noise.spectrum), 0.7 * deviations)
    # The variance a quarter of the way up gives the long tail of a few photons, even an EMCCD's.
    variance = noise.variance((found.base + found.height / 4)[None])[0]
    return found.of(found.is_sharp & (abs(found.height) > deviations * np.sqrt(variance)))


def without_hot_pixels(planes: Sequence[Planes], spread: Spread) -> tuple[list[Planes], bool]:
    """Planes of one channel for measuring its noise, and whether hot or dead pixels were in them.

    No level function is known yet, so the noise is taken from around each sample.
    """

    def without(least: float) -> list[Planes]:
        chosen = (own.of(own.is_sharp & (abs(own.height) > least)) for own in found)
        return [_replaced(p.copy(), own, spread) for p, own in zip(planes, chosen, strict=True)]

    found, fewest = [_find(plane, spread) for plane in planes], _fewest(planes)
    peaks = _Outliers._make(map(np.concatenate, zip(*found, strict=True)))
    if np.count_nonzero(peaks.is_sharp) < fewest:
        return list(planes), False
    rest, heights = without(0), abs(peaks.height)
    limit = _tallest_photon(rest, heights[peaks.is_sharp])
    tall = peaks.is_sharp & (heights > limit)
    # Tiny objects under coarse pixels make clusters too, but not far above all that is wider.
    span = max(np.fmax.reduce(plane, None) - np.fmin.reduce(plane, None) for plane in rest)
    towering = np.count_nonzero(tall & (heights > _TOWERING * span)) >= fewest
    if not towering and np.count_nonzero(tall) >= fewest:
        # Among peaks that are as tall and nearly as sharp, the sharpest are the specimen's too.
        alike = (heights >= 0.9 * heights[tall].mean()) & (peaks.sharpness > _NEARLY_SHARP)
        towering = alike.any() and np.quantile(peaks.sharpness[alike], 0.4) > _SURELY_SHARP
    return (without(limit), True) if towering else (list(planes), False)


def _fewest(planes: Sequence[Planes]) -> float:
    return max(3, _RAREST * sum(plane.size for plane in planes))


def _tallest_photon(rest: Sequence[Planes], heights: Floats) -> float:
    """Up to which of these `heights` the lone samples that were taken out of `rest` may be light.

    The variance of light is at least its amount times a photon's signal (Campbell's theorem). And
    the heights of photons thin out exponentially from the noise up, while defects stand apart.
    """
    cells = [
        p[: len(p) // 8 * 8, : p.shape[1] // 8 * 8].reshape(len(p) // 8, 8, -1, 8) for p in rest
    ]
    blocks = np.concatenate([cell.swapaxes(1, 2).reshape(-1, 8, 8) for cell in cells])
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    if not len(blocks):
        return np.inf
    level = np.sort(blocks.reshape(-1, 64))[:, 6:-6].mean(axis=1)
    variance = np.square(np.diff(np.diff(blocks, axis=1), axis=2)).mean(axis=(1, 2)) / 4
    light, typical = level - np.quantile(level, 0.2), np.median(variance)
    start = np.quantile(heights, 0.05)
    if typical and len(heights) < _COMMONEST * blocks.size:
        start = min(start, _DEVIATIONS * np.sqrt(typical))
    limit = 3 * start
    for _ in range(6):
        excess = (heights[heights <= limit] - start).clip(0)
        limit = max(limit, start + excess.sum() / (len(excess) + 1) * np.log(20 * len(excess) + 1))
    lit = light > 5 * np.sqrt(np.maximum(variance, typical)) / BLOCK
    if np.count_nonzero(lit) < 4:
        return float(limit)
    dark = np.median(variance[light <= 0])
    photon = np.median(np.maximum(variance[lit] - 0.8 * dark, 0.2 * dark) / light[lit])
    return float(min(limit, _PHOTONS * photon))


def _find(plane: Planes, spread: Spread, deviations: float = _DEVIATIONS) -> _Outliers:
    reach, margin = spread.reach, spread.reach + 2
    mirrored = np.pad(plane, margin, "reflect")
    y, x = _peaks(mirrored, reach) if reach else np.nonzero(isolated(plane))
    patches = sliding_window_view(mirrored, (2 * margin + 1,) * 2)[y, x].astype(float)
    distance = np.maximum.outer(*[abs(np.arange(-margin, margin + 1))] * 2)
    base = np.median(patches[:, distance == reach + 1], axis=1)
    patches -= base[:, None, None]
    height = patches[:, margin, margin]
    # The noise, from neighbors along the outer rings. Another hot pixel may lie among those.
    ring = np.sort(np.square(patches[:, distance > reach]), axis=1)
    noise = ring[:, : int(0.85 * ring.shape[1])].mean(axis=1) / _TRIMMED
    noise = np.maximum(noise, np.median(noise) if reach and len(noise) else 0)
    doubt = np.sqrt(noise / (np.square(height) + 1e-300))
    tall = doubt < 1 / (deviations + 2 * bool(reach))
    if not reach:
        farther = np.median(patches[tall][:, distance == margin], axis=1)
        return _clusters(plane, y[tall], x[tall], base[tall], farther, doubt[tall])
    # The tip of some padding goes on beyond the border.
    tall &= np.minimum.reduce([y, x, len(plane) - 1 - y, plane.shape[1] - 1 - x]) >= reach
    y, x, height, base, doubt = (each[tall] for each in (y, x, height, base, doubt))
    views = sliding_window_view(
        np.pad(plane, (far := reach + _LONGEST), "reflect"), (2 * far + 1,) * 2
    )
    relative = np.nan_to_num(views[y, x] - base[:, None, None]) / height[:, None, None]
    members = _joined(relative > 0.5, far)
    is_short = members.sum(axis=(1, 2)) == members[:, 2:-2, 2:-2].sum(axis=(1, 2))
    around = members
    for _ in range(reach):
        around = _grown(_grown(around, 1), 2)
    blob = relative * around
    steps = [np.square(blob - np.roll(blob, step, (1, 2))).sum(axis=(1, 2)) for step in _STEPS]
    along = np.array(steps) / np.square(blob).sum(axis=(1, 2)) / np.array(spread.steps)[:, None]
    # A track is as sharp as a single pixel only across itself.
    sharpness = is_short * np.maximum(along[:2].mean(axis=0), along.max(axis=0).clip(max=_SHARP))
    is_sharp = sharpness > _SPREAD_SHARP - doubt
    track = (
        members
        & is_sharp[:, None, None]
        & (along.min(axis=0) < 0.6 * along.max(axis=0))[:, None, None]
    )
    track[:, far, far] = True
    n, dy, dx = np.nonzero(track)
    y, x = (y[n] + dy - far).clip(0, len(plane) - 1), (x[n] + dx - far).clip(0, plane.shape[1] - 1)
    return _Outliers(y, x, height[n] * relative[n, dy, dx], sharpness[n], base[n], is_sharp[n])


def _joined(masks: NDArray[np.bool_], reach: int) -> NDArray[np.bool_]:
    """The part of each mask that is connected to its center."""
    members = np.zeros(masks.shape, bool)
    members[:, reach, reach] = True
    for _ in range(reach):
        members = _grown(_grown(members, 1), 2) & masks
    return members


def _clusters(
    plane: Planes, y: Places, x: Places, base: Floats, farther: Floats, doubt: Floats
) -> _Outliers:
    """The samples of the thin, short clusters around these. Light would spill onto their rims.

    `base` is the median of the nearest samples, and the next ones lie `farther` above that.
    """
    views = sliding_window_view(np.pad(plane, _LONGEST, "reflect"), (2 * _LONGEST + 1,) * 2)
    heights = np.nan_to_num(views[y, x] - base[:, None, None])
    relative = heights / heights[:, _LONGEST, _LONGEST, None, None]
    members = _joined(relative > 0.5, _LONGEST)
    rim = (_grown(members, 1) | _grown(members, 2)) & ~members
    pairs, size = members[:, 1:] & members[:, :-1], members.sum(axis=(1, 2))
    is_thin = ~(pairs[..., 1:] & pairs[..., :-1]).any(axis=(1, 2)) & (size <= _LONGEST + 1)
    is_thin &= size == members[:, 1:-1, 1:-1].sum(axis=(1, 2))
    spilled = ((heights - farther[:, None, None]) * rim).sum(axis=(1, 2))
    sharpness = is_thin * (1 - spilled / heights[:, _LONGEST, _LONGEST] / 2)
    is_sharp = is_thin & (sharpness > _SHARP - doubt * np.sqrt(rim.sum(axis=(1, 2))) / 2)
    sharpness = np.where(size > 1, np.minimum(sharpness, _SHARP), sharpness)
    members[~is_sharp] = False
    members[:, _LONGEST, _LONGEST] = True
    order = np.lexsort((-sharpness, ~is_sharp))  # A sample counts with its sharpest cluster.
    n, dy, dx = np.nonzero(members[order])
    n = order[n]
    y, x = y[n] + dy - _LONGEST, x[n] + dx - _LONGEST
    found = _Outliers(y, x, heights[n, dy, dx], sharpness[n], base[n], is_sharp[n])
    found = found.of((y >= 0) & (y < plane.shape[0]) & (x >= 0) & (x < plane.shape[1]))
    return found.of(np.unique(found.y * plane.shape[1] + found.x, return_index=True)[1])


def _grown(masks: NDArray[np.bool_], axis: int) -> NDArray[np.bool_]:
    lines, grown = masks.swapaxes(0, axis), masks.copy()
    grown.swapaxes(0, axis)[1:] |= lines[:-1]
    grown.swapaxes(0, axis)[:-1] |= lines[1:]
    return grown


def _peaks(mirrored: Planes, reach: int) -> tuple[Places, ...]:
    """The extremes of their surroundings that stand well out of them."""
    filled = np.nan_to_num(mirrored)
    excess = abs(filled - scipy.ndimage.uniform_filter(filled, 2 * reach + 3))
    typical = np.median(excess[::3, ::3])
    is_peak = (excess == scipy.ndimage.maximum_filter(excess, 2 * reach + 1)) & (excess > typical)
    return np.nonzero(is_peak[reach + 2 : -reach - 2, reach + 2 : -reach - 2])


def _replaced(plane: Planes, found: _Outliers, spread: Spread) -> Planes:
    for dy, dx in np.ndindex((2 * spread.reach + 1,) * 2):
        y = np.clip(found.y + dy - spread.reach, 0, len(plane) - 1)
        plane[y, np.clip(found.x + dx - spread.reach, 0, plane.shape[1] - 1)] = found.base
    return plane


def isolated(planes: Planes) -> NDArray[np.bool_]:
    """The samples that stand far out of the range of most of their neighbors, beside no gap."""
    mirrored = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "reflect")
    stack = np.ascontiguousarray(mirrored, np.float32).reshape(-1, *mirrored.shape[-2:])
    excess, gaps = np.zeros_like(stack), ~np.isfinite(stack)
    _measure_isolation(np.where(gaps, np.float32(0), stack) if gaps.any() else stack, excess)
    found = (excess > 0) & ~_grown(_grown(gaps, 1), 2) if gaps.any() else excess > 0
    return found.reshape(mirrored.shape)[..., 1:-1, 1:-1]


@native
def _measure_isolation(stack: Memory, out: Memory) -> None:
    """All rows are taken as one, since a window's are shorter than a vector."""
    depth, height, width = stack.shape
    first = width + 1
    for at, lanes in across(first, larger(depth * height * width - first, first), (8, 1)):
        ordered = [stack.load(at + dy * width + dx, lanes) for dy, dx in _NEIGHBORS]
        for turn in range(len(ordered)):  # An odd-even sort.
            for n in range(turn % 2, len(ordered) - 1, 2):
                pair = ordered[n : n + 2]
                ordered[n : n + 2] = np.minimum(*pair), np.maximum(*pair)
        # Two neighbors may belong to the same defect, and one to a defect of the other sign.
        center, (_, lower, low, _, _, high, higher, _) = stack.load(at, lanes), ordered
        out[at] = np.maximum(
            center - high - _ISOLATION * (high - lower), low - center - _ISOLATION * (higher - low)
        )
