"""The cosine transform of the windows in which noise is measured."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.engine.control import loop
from napari_colorvtv.solver.engine.native import native
from napari_colorvtv.solver.engine.operands import Memory
from napari_colorvtv.solver.engine.transforms import FACTORS, TRANSFORMS, transposed
from napari_colorvtv.solver.engine.vector_sizes import BLOCK, LANES, aligned

_TO_UNIT_LENGTH = aligned(np.sqrt(TRANSFORMS["cosines"].inverse_gains))


def centered_cosines(blocks: NDArray[np.float32], means: NDArray[Any]) -> NDArray[np.float32]:
    """The orthonormal coefficients of each (..., 64) block less its mean, by Y and then X."""
    assert blocks.shape == (*means.shape, LANES), "the kernel checks no bounds"
    given = (np.ascontiguousarray(each, np.float32).reshape(-1) for each in (blocks, means))
    coefficients = np.empty(blocks.shape, np.float32)
    _transform(*given, FACTORS, _TO_UNIT_LENGTH, coefficients.reshape(-1))
    return coefficients


@native
def _transform(blocks: Memory, means: Memory, cosines: Memory, gains: Memory, out: Memory) -> None:
    factors = [cosines.spread(index, BLOCK) for index in range(len(FACTORS))]
    for block in loop(means.shape[0]):
        mean, starts = means.spread(block, BLOCK), range(0, LANES, BLOCK)
        rows = [blocks.load(block * LANES + at, BLOCK) - mean for at in starts]
        lines = TRANSFORMS["cosines"].to_coefficients(transposed(rows), factors)
        for at, line in zip(starts, lines, strict=True):
            out[block * LANES + at] = line * gains.load(at, BLOCK)
