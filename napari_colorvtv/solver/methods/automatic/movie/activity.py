"""Things that stay in place and change their brightness, such as a firing cell.

A denoiser keeps what is bright and drops what is faint, which cuts off the tail of a decay. So
the footprint of each such change is learned from all frames, as their first principal component
in a small window. Its height is then fitted to each frame by least squares, which has no bias.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.automatic.movie.thumbnails import WHITE_SHARE, above, below
from napari_colorvtv.solver.methods.automatic.scales import spline

# Fitted on simulated discs, against the tuning scenes of the movie benchmark.
_SIGNIFICANT = 0.65, 10.0
"""The energy of a footprint exceeds what noise gives it: the second, and the first for each frame
beyond."""
_IN_PLACE = 0.83
"""The share of all change that one footprint explains. Passing spots have less."""
_LASTING = 0.2, 0.4
"""The range of a trace's correlation with the next frame's, in which it begins to count as one."""
_FINE_DETAIL = 0.6
_FAINTEST = 0.15
"""Of a flash's energy per sample, relative to the noise."""


class Activity(NamedTuple):
    """All are at the size of a thumbnail."""

    traces: Planes
    """Each frame's part in the footprint here. Their squares sum to 1."""
    certainty: Planes
    lasting: Planes
    """Whether the change lasts beyond a frame. Both run from 0 to 1."""


def find_activity(changes: Sequence[Planes], variance: Planes) -> Activity:
    """From what each aligned thumbnail has beyond their mean, by two power iterations."""
    scaled = np.array(changes)
    scaled /= np.sqrt(np.float32(WHITE_SHARE) * variance)
    excess = _dot(scaled, scaled) - len(scaled)
    pattern = np.sqrt(np.maximum(excess, 1e-3))
    for _ in range(2):
        traces = _window(scaled * (pattern / (1 + pattern.max())))
        traces /= np.sqrt(_dot(traces, traces)) + 1e-20
        pattern = _dot(traces, scaled)
    explained = _window(np.square(pattern))
    share = explained / np.maximum(_window(excess), explained / 2 + 1e-3)
    least = np.float32(_SIGNIFICANT[0] * min(len(scaled), 24) + _SIGNIFICANT[1])
    certainty = above(explained / least, 3) * above(np.divide(share, _IN_PLACE), 4)
    lasting = (_dot(traces[1:], traces[:-1]) - _LASTING[0]) / (_LASTING[1] - _LASTING[0])
    return Activity(traces, certainty, lasting.clip(0, 1))


def cleaned(footprint: Planes, variance: Planes) -> Planes:
    """A footprint has the noise of one frame. Its finest detail stays beside strong edges only."""
    smooth = spline(footprint, 1)
    edges = spline(np.square(smooth - spline(smooth, 2)), 1) / variance
    return smooth + (footprint - smooth) * np.divide(edges, edges + _FINE_DETAIL)


def fitted(footprint: Planes, lasting: Planes, residual: Planes, variance: Planes) -> Planes:
    """The part of a frame's residual that has the footprint's shape."""
    weighted = footprint / variance
    product, square = _window(weighted * residual), _window(weighted * footprint) + 0.01
    height = product / square
    # A flash has no tail to keep, so the other frames are spared its noise.
    return footprint * height * (1 - (1 - lasting) * below(height * product / _FAINTEST, 1))


def _window(planes: Planes) -> Planes:
    return spline(spline(planes, 1), 2)


def _dot(first: Planes, second: Planes) -> Planes:
    return np.einsum("t...,t...->...", first, second)
