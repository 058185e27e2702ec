"""The second stage: win back the detail that a smooth first estimate has lost.

Similar blocks are filtered together, as in BM3D (Dabov et al. 2007), with the first estimate as a
guide: once by a threshold and once by Wiener's rule. The same is done at half and a quarter of
the size, which supply the low frequencies that 8 × 8 blocks cannot see.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine import lanes
from napari_colorvtv.solver.methods.automatic import scales
from napari_colorvtv.solver.methods.automatic.matching import REACH, searchable
from napari_colorvtv.solver.methods.automatic.shrinkage import (
    LAGS,
    Basis,
    Images,
    Rule,
    filter_cell,
    workspace,
)
from napari_colorvtv.solver.noise.frequencies import (
    BLOCK,
    COSINES,
    FREQUENCIES,
    Floats,
    power_density,
    response,
)

PLANE_REACH = 2
"""How many planes up and down a stack are searched for similar blocks."""

_Cell = tuple[NDArray[np.int64], ...]

# Unless it says otherwise, each was tuned on parts of the public image sets, with none held out.
_STEP = 4  # Between reference blocks.
_CELL = 2 * PLANE_REACH, 4 * REACH, 4 * REACH
_COARSER_SCALES = 2
_THRESHOLDING = Rule(members=16, guide_gain=2.0, threshold=8.5)
_WIENER = Rule(members=16, guide_gain=1.2, threshold=0.0)
_WIENER_BEHIND_OPTICS = _WIENER._replace(guide_gain=0.95)
"""Less of the guide's fine detail is real there. Fitted on every second FMD pair."""
_MOVIE_RADII = PLANE_REACH, 8
"""Rows enough to follow a spot. A higher threshold would help there, and harm unrelated frames."""
_NOISY_SHARE = np.float32(0.4)  # Of the noisy image, in the one where blocks are first matched.
_LARGEST_CORRECTION = 0.35  # In standard deviations of the noise at low frequencies.


def can_refine(shape: tuple[int, ...]) -> bool:
    """Whether the planes of an image with this spatial shape hold a block."""
    return len(shape) > 1 and min(shape[-2:]) >= BLOCK


def refine(
    noisy: Planes,
    guide: Planes,
    monitor: Monitor,
    *,
    spectrum: Floats | None = None,
    variance: Planes | None = None,
    band_limited: bool = False,
    movie: bool = False,
) -> Planes:
    """Denoise `noisy` with the help of `guide`, a smoother estimate of the same image.

    The channels must have independent noise, and the first should show the structure best, since
    blocks are matched in it. The noise variance is the product of `spectrum`, (channels, 8, 8) by
    cosine frequency, and `variance`, by sample. Both are positive, and 1 by default. Planes
    smaller than a block give the guide back. The planes of a `movie` are frames.
    """
    if not can_refine(noisy.shape[1:]):
        return guide
    shape = len(noisy), -1, *noisy.shape[-2:]
    density = power_density(np.ones((len(noisy), BLOCK, BLOCK)) if spectrum is None else spectrum)
    stacks = [noisy, guide, np.ones_like(noisy) if variance is None else variance]
    first, second, third = (np.ascontiguousarray(s, np.float32).reshape(shape) for s in stacks)
    wiener = _WIENER_BEHIND_OPTICS if band_limited else _WIENER
    # One search serves all channels, so with several a wider one is worth its time.
    radii = (PLANE_REACH, 2) if first.shape[1] > 1 else (0, 12 if len(noisy) > 1 else 6)
    if movie and first.shape[1] > 1:
        radii = _MOVIE_RADII
    refined = _refine(first, second, third, density, wiener, radii, _COARSER_SCALES, monitor)
    return refined.reshape(noisy.shape)


def _refine(
    noisy: Planes,
    guide: Planes,
    variance: Planes,
    density: Floats,
    wiener: Rule,
    radii: tuple[int, int],
    coarser: int,
    monitor: Monitor,
) -> Planes:
    by_block, basis = scales.box_means(variance, BLOCK, 0), _basis(density)
    with monitor.part(0, 0.38):
        # The guide has lost fine texture, which a little of the noisy image lets the search see.
        searched = guide[0] + _NOISY_SHARE * (noisy[0] - guide[0])
        result = _filter(searched, noisy, guide, by_block, _THRESHOLDING, radii, basis, monitor)
    with monitor.part(0.38, 0.76):
        result = _filter(result[0], noisy, result, by_block, wiener, radii, basis, monitor)
    if not coarser or min(noisy.shape[-2:]) < 4 * BLOCK:
        return result
    with monitor.part(0.76, 1):
        variance = scales.halve_positive(variance)
        halves = scales.halve(noisy), scales.halve(guide), variance, scales.halve_density(density)
        correction = _refine(*halves, wiener, radii, coarser - 1, monitor) - scales.halve(result)
    # A small difference is noise that this scale left; a large one is detail that the other lost.
    low = density[:, np.pi / 4 > FREQUENCIES][..., np.pi / 4 > FREQUENCIES].mean(axis=(1, 2))
    allowed = (_LARGEST_CORRECTION**2 * low).astype(np.float32)[:, None, None, None] * variance
    correction /= 1 + correction**2 / allowed
    result += scales.double(correction, result.shape)
    return result


def _filter(
    searched: Planes,
    noisy: Planes,
    guide: Planes,
    variance: Planes,
    rule: Rule,
    radii: tuple[int, int],
    basis: Basis,
    monitor: Monitor,
) -> Planes:
    monitor.tick()
    sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
    images = Images(searchable(searched), noisy, guide, variance, sums, weights)

    def run(cell: _Cell) -> None:
        monitor.tick()
        filter_cell(images, cell, radii, rule, basis, workspace(rule.members))

    rounds = _rounds(searched.shape)
    for index, cells in enumerate(rounds):
        parallel_map(run, cells)
        monitor.tick((index + 1) / len(rounds))
    return np.divide(sums, weights, out=sums)


def _rounds(shape: tuple[int, ...]) -> list[list[_Cell]]:
    """Where the blocks start, cell by cell, in rounds whose cells lie a cell apart.

    Cells of one round never add to the same sample, so the order of the sums is fixed.
    """
    starts = [np.arange(shape[0])]
    starts += [np.append(np.arange(0, size - BLOCK, _STEP), size - BLOCK) for size in shape[1:]]
    pieces = [
        np.split(along, np.flatnonzero(np.diff(along // size)) + 1)
        for along, size in zip(starts, _CELL, strict=True)
    ]
    return [
        list(product(pieces[0][z::2], pieces[1][y::2], pieces[2][x::2]))
        for z, y, x in product(*(range(min(2, len(along))) for along in pieces))
    ]


def _basis(density: Floats) -> Basis:
    shifts = np.cos(np.outer(np.arange(LAGS), FREQUENCIES))
    shifts[-1] = 0
    along = (shifts[:, None] * response(COSINES) / len(FREQUENCIES)).reshape(-1, len(FREQUENCIES))
    covariances = (along @ density @ along.T).reshape(-1, LAGS, BLOCK, LAGS, BLOCK).swapaxes(2, 3)
    variances = covariances[:, 0, 0]
    correlations = covariances / variances[:, None, None]
    if np.allclose(correlations, correlations[0], atol=1e-3):
        correlations = correlations[:1]
    tables = map(lanes.transform_table, (COSINES, COSINES.T))
    return Basis(*map(lanes.aligned, (*tables, variances, correlations)))
