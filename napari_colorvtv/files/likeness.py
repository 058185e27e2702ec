"""Whether two planes show one specimen, as neighbors in a stack do."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_CELLS = 24
"""Along each side. Averaging within them takes away most of the noise."""
_CLEAR, _SHARED = 0.5, 0.2
"""The correlation of a plane's halves that shows structure, and the share of it in a neighbor.

Among the public images, adjacent slices share 0.9 or more, and tiles of a mosaic less than 0.1.
"""


def are_neighbors(first: NDArray[Any], second: NDArray[Any]) -> bool | None:
    """For gray planes. None if they are copies, or if either shows little but noise."""
    if min(first.shape) < 2 * _CELLS or np.array_equal(first, second):
        return None
    # Alternate rows hold the same structure with other noise.
    halves = [half for plane in (first, second) for half in (plane[:-1:2], plane[1::2])]
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(list(map(_edges, halves)))
    within = np.minimum(correlation[0, 1], correlation[2, 3])
    return bool(correlation[:2, 2:].mean() > _SHARED * within) if within > _CLEAR else None


def _edges(plane: NDArray[Any]) -> NDArray[Any]:
    """Without the shading and the rows and columns that all images of one camera share."""
    height, width = (length // _CELLS for length in plane.shape)
    cells = plane[: _CELLS * height, : _CELLS * width].reshape(_CELLS, height, _CELLS, width)
    return np.diff(np.diff(np.nan_to_num(cells).mean((1, 3), float), axis=0), axis=1).ravel()
