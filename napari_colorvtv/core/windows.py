"""Windows around the middle of an array, which is at `size // 2`."""

import numpy as np
from numpy.typing import NDArray


def reach_of(marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Along each axis, how far from the middle a sample is marked."""
    axes = set(range(marked.ndim))
    lines = (np.asarray(marked.any(axis=tuple(axes - {axis}))) for axis in sorted(axes))
    return np.array([np.abs(np.flatnonzero(line) - len(line) // 2).max() for line in lines])
