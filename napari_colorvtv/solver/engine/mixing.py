"""Linear combinations of an image's channels, added in one order on any number of threads.

A large product with `@` would wake the linear algebra library's threads, which then spin for a
while on the cores that the next kernel needs. So the one-click path uses this, or `einsum`.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine.control import Variable, across, loop
from napari_colorvtv.solver.engine.native import in_strips, native
from napari_colorvtv.solver.engine.operands import Memory, filled


def mixed(matrix: NDArray[Any], planes: NDArray[Any]) -> Planes:
    """One plane for each row of the matrix."""
    factors, values = (np.ascontiguousarray(each, np.float32) for each in (matrix, planes))
    assert factors.shape[1] == len(values)
    out = np.empty((len(factors), *values.shape[1:]), np.float32)
    length = values[0].size
    flat = values.reshape(len(values), length), out.reshape(len(out), length)
    in_strips(partial(_mix, factors, *flat), length, values.size)
    return out


@native
def _mix(factors: Memory, values: Memory, out: Memory, start: Any, stop: Any) -> None:
    (rows, channels), length = factors.shape, values.shape[1]
    for at, lanes in across(start, stop, (64, 1)):
        for row in loop(rows):
            so_far = Variable(filled(0, lanes))
            for channel in loop(channels):
                factor = factors.spread(row * channels + channel, lanes)
                so_far.now = so_far.now + factor * values.load(channel * length + at, lanes)
            out[row * length + at] = so_far.now
