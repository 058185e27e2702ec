"""Find the blocks that look most like a given one."""

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine import lanes
from napari_colorvtv.solver.engine.lanes import STRIP
from napari_colorvtv.solver.noise.frequencies import BLOCK

REACH = STRIP // 2
"""No match lies farther away than this, along a row or a column."""

_OUTSIDE = 1e17
_NO_MATCH = np.float32(1e33)


def searchable(stack: Planes) -> Planes:
    """Surround each plane with values that match nothing, so that the search needs no checks."""
    margins = (0, 0), (REACH, REACH), (REACH, REACH)
    return np.pad(np.ascontiguousarray(stack, np.float32), margins, constant_values=_OUTSIDE)


@kernel
def match(
    image: Planes,
    corner: tuple[int, int, int],
    radii: tuple[int, int],
    places: NDArray[np.int64],
    distances: NDArray[np.float32],
    scratch: NDArray[np.float32],
) -> None:
    """Fill `places` with where the nearest blocks start, the block itself first.

    A place is (z · height + y) · width + x, with the height and width of the `searchable` image.
    `radii` limit the search across planes and rows; the second is even. Each step compares two
    rows of 32 candidates. Near ones come first, since good matches spare later ones the sorting.
    """
    z, y, x = corner
    depth, height, width = image.shape
    last = len(distances) - 1
    for slot in range(last + 1):
        distances[slot], places[slot] = _NO_MATCH, (z * height + y) * width + x
    distances[0] = -1
    for plane_step in range(2 * radii[0] + 1):
        plane = z + _outward(plane_step)
        if not 0 <= plane < depth:
            continue
        for row_step in range(radii[1] + 1):
            top = y + 2 * _outward(row_step)
            start = (plane * height + top + REACH) * width + x
            distance = lanes.zeros()
            for row in range(BLOCK):
                for column in range(BLOCK):
                    own = image[z, np.uint64(y + REACH + row), np.uint64(x + REACH + column)]
                    difference = lanes.read_strips(image, start + row * width + column, width) - own
                    distance = distance + difference * difference
            closer = lanes.lanes_below(distance, distances[last])
            lanes.store(scratch, 0, distance)
            if plane_step == 0 and row_step == 0:
                closer &= ~(1 << REACH)
            while closer:
                lane = np.uint64(lanes.lowest_bit(closer))
                closer &= closer - 1
                value, rank = scratch[lane], last
                if value < distances[rank]:
                    while distances[np.uint64(rank - 1)] > value:
                        before = np.uint64(rank - 1)
                        distances[np.uint64(rank)] = distances[before]
                        places[np.uint64(rank)] = places[before]
                        rank -= 1
                    down, across = divmod(np.int64(lane), STRIP)
                    distances[rank] = value
                    places[rank] = (plane * height + top + down) * width + x + across - REACH


@kernel
def _outward(step: int) -> int:
    """0, -1, 1, -2, 2, ..."""
    return -(step + 1) // 2 if step % 2 else step // 2
