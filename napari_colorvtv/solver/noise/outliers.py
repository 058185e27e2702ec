"""Hot and dead pixels: single samples that neither the noise nor their neighbors explain."""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine.control import across, loop
from napari_colorvtv.solver.engine.native import native
from napari_colorvtv.solver.engine.operands import Memory, larger
from napari_colorvtv.solver.noise.model import NoiseModel

# Judgments, not fits.
_DEVIATIONS = 6.0  # How many σ an outlier lies from its neighbors.
_PHOTONS = 10.0  # An EMCCD makes several times the usual of a single photon, but hardly this.
_RAREST = 2e-5  # A smaller share of outliers is left alone.
_LIFT = 0.05  # Of an outlier's height.
_NEIGHBORS = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)
# A spot drawn by the optics lifts its nearest neighbors above the diagonal ones. It passes this
# test down to a Gaussian width of 0.6 pixels.
_ISOLATION = np.float32(4.0)


def replace_outliers(planes: Planes, model: NoiseModel) -> None:
    """Give each outlier the value that its neighbors suggest, in place."""
    if planes.ndim > 2 and min(planes.shape[-2:]) > 1:
        mirrored = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "reflect")
        (*others, y, x), values = _find(mirrored, model)
        planes[*others, y - 1, x - 1] = values


def isolated(planes: Planes) -> NDArray[np.bool_]:
    """The samples that stand out from their neighbors more sharply than any optics could draw."""
    mirrored = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "reflect")
    stack, suggested = _suggestions(mirrored)
    return (suggested != stack).reshape(mirrored.shape)[..., 1:-1, 1:-1]


def _find(planes: Planes, model: NoiseModel) -> tuple[tuple[NDArray[np.intp], ...], Planes]:
    """The indices of the outliers away from the border, and what their neighbors suggest."""
    indices, suggestions = [np.empty(0, np.intp)], [np.empty(0, np.float32)]
    for channel, plane in enumerate(planes):
        stack, suggested = _suggestions(plane)
        found = np.flatnonzero(np.abs(stack - suggested) > 0)
        value, suggestion = stack.flat[found], suggested.flat[found]
        # The variance halfway up, so that single photons on black are no outliers.
        variance = model._of_channels([channel]).variance((value + suggestion)[None] / 2)[0]
        least = np.maximum(_DEVIATIONS * np.sqrt(variance), _PHOTONS * model.gain[channel])
        far = np.abs(value - suggestion) > least
        indices.append(found[far] + channel * plane.size)
        suggestions.append(suggestion[far])
    return np.unravel_index(np.concatenate(indices), planes.shape), np.concatenate(suggestions)


def outlier_share(windows: Planes, model: NoiseModel, coverage: float) -> float:
    """The share of hot and dead pixels in these windows, or 0 if they could be fine detail.

    Detail has passed through the optics, and raises the four nearest neighbors too.
    """
    if min(windows.shape[2:]) < 3 or not any(model.sigma):
        return 0.0
    (channel, window, y, x), suggested = _find(windows, model)
    share = len(suggested) / windows[..., 1:-1, 1:-1].size
    if len(suggested) < 4 * coverage or share < _RAREST:
        return 0.0
    around = np.array([windows[channel, window, y + dy, x + dx] for dy, dx in _NEIGHBORS])
    height = windows[channel, window, y, x] - suggested
    lift = (around[:4].mean(axis=0) - around[4:].mean(axis=0)) / height
    lift = lift[np.isfinite(lift)]
    return share if lift.size and abs(np.median(lift)) < _LIFT else 0.0


def _suggestions(planes: Planes) -> tuple[Planes, Planes]:
    """As stacks: the samples, and the same with each isolated one replaced. None adjoins a gap."""
    stack = np.ascontiguousarray(planes, np.float32).reshape(-1, *planes.shape[-2:])
    suggested, gaps = stack.copy(), ~np.isfinite(stack)
    _replace_isolated(np.where(gaps, np.float32(0), stack) if gaps.any() else stack, suggested)
    if gaps.any():
        near = np.logical_or.reduce([gaps, *(np.roll(gaps, step, (1, 2)) for step in _NEIGHBORS)])
        suggested[near] = stack[near]
    return stack, suggested


@native
def _replace_isolated(stack: Memory, out: Memory) -> None:
    """The range of the neighbors leaves out their extremes, which may be outliers too.

    All rows are taken as one, since a window's are shorter than a vector. The borders are put back.
    """
    depth, height, width = stack.shape
    first = width + 1
    for at, lanes in across(first, larger(depth * height * width - first, first), (8, 1)):
        left, right, *others = (stack.load(at + dy * width + dx, lanes) for dy, dx in _NEIGHBORS)
        top, high = np.maximum(left, right), np.minimum(left, right)
        bottom, low = high, top
        for value in others:
            top, high = np.maximum(top, value), np.maximum(high, np.minimum(top, value))
            bottom, low = np.minimum(bottom, value), np.minimum(low, np.maximum(bottom, value))
        center = stack.load(at, lanes)
        isolated = np.maximum(center - high, low - center) > _ISOLATION * (high - low)
        out[at] = np.where(isolated, (high + low) * 0.5, center)
    for z in loop(depth):
        for step, count, far in (1, width, (height - 1) * width), (width, height, width - 1):
            for index in loop(count):
                at = z * height * width + index * step
                out[at], out[at + far] = stack[at], stack[at + far]
