"""Move a frame along a flow: a field with the displacement along Z, Y and X, in pixels."""

import numpy as np
import scipy

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.automatic.movie.cells import CELL, CELL_DEPTH, field_along_row


def warped(frame: Planes, flow: Planes, shrunk: int = 1) -> tuple[Planes, Planes]:
    """The frame at x + flow(x), and 1 where that lies within it, fading to 0 a sample beyond."""
    if not flow.any():
        return frame, np.ones((1, *frame.shape[1:]), np.float32)
    return _resampled(np.ascontiguousarray(frame), flow, shrunk)


def inverted(flow: Planes) -> Planes:
    """The flow that leads back."""
    if not flow.any():
        return flow
    cells, back = np.indices(flow.shape[1:]), -flow
    sides = np.reshape([CELL_DEPTH, CELL, CELL], (3, 1, 1, 1))
    for _ in range(2):
        places = cells + back / sides
        back = -np.stack(
            [scipy.ndimage.map_coordinates(f, places, order=1, mode="nearest") for f in flow]
        )
    return back


@kernel
def _resampled(frame: Planes, flow: Planes, shrunk: int) -> tuple[Planes, Planes]:
    """By Catmull-Rom splines. Each row's places and weights are found first, which vectorizes."""
    count, depth, height, width = frame.shape
    out, inside = np.zeros_like(frame), np.ones((1, depth, height, width), np.float32)
    shifts, taps = np.empty(width, np.float32), np.empty((3, 4, width), np.float32)
    places = np.empty((3, 4, width), np.uint32)
    for z, y in np.ndindex(depth, height):
        for axis in range(0 if depth > 1 else 1, 3):
            field_along_row(flow[axis], z, y, shrunk, shifts)
            scale, start = np.float32(1 / shrunk if axis else 1), np.float32((z, y, 0)[axis])
            slope = np.float32(axis == 2)
            for x in range(width):
                shifts[x] = shifts[x] * scale + start + slope * np.float32(x)
            _taps(shifts, frame.shape[1 + axis], places[axis], taps[axis], inside[0, z, y])
        rows, columns, down, across = places[1], places[2], taps[1], taps[2]
        for n in range(count):
            source, result = frame[n], out[n, z, y]
            for layer in range(4 if depth > 1 else 1):
                for x in range(width):
                    share = taps[0, layer, x] if depth > 1 else np.float32(1)
                    if share == 0:
                        continue
                    plane, total = places[0, layer, x] if depth > 1 else np.uint32(0), np.float32(0)
                    for i in range(4):
                        line = np.float32(0)
                        for j in range(4):
                            line += across[j, x] * source[plane, rows[i, x], columns[j, x]]
                        total += down[i, x] * line
                    result[x] += share * total
    return out, inside


@kernel
def _taps(wanted: Planes, size: int, places: Planes, taps: Planes, inside: Planes) -> None:
    zero, half, one, last = np.float32(0), np.float32(0.5), np.float32(1), np.float32(size - 1)
    for x in range(len(wanted)):
        place = min(max(wanted[x], zero), last)
        inside[x] *= max(one - abs(wanted[x] - place), zero)
        first = np.int32(place)
        t = place - np.float32(first)
        u = one - t
        taps[0, x], taps[3, x] = -half * t * u * u, -half * t * t * u
        taps[1, x] = u + t * u * (one - np.float32(1.5) * t)
        taps[2, x] = t + t * u * (one - np.float32(1.5) * u)
        for tap in range(4):
            places[tap, x] = min(max(int(first) + tap - 1, 0), size - 1)
