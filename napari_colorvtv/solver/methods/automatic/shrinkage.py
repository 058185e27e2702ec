"""Filter groups of similar blocks in a transform across their rows, columns and members."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.compiling import kernel
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine import lanes
from napari_colorvtv.solver.engine.lanes import LANES, load, store
from napari_colorvtv.solver.methods.automatic.matching import match
from napari_colorvtv.solver.noise.frequencies import BLOCK

Table = NDArray[np.float32]

LAGS = 16
"""Blocks share noise at fewer than this many offsets along an axis; the last stands for none."""

_HALF = np.float32(0.5**0.5)
_TAPER = np.outer(np.kaiser(BLOCK, 2), np.kaiser(BLOCK, 2)).astype(np.float32)
_MEAN = (np.arange(LANES) == 0).astype(np.float32)


class Images(NamedTuple):
    """All are (components, planes, height, width), except the first."""

    searched: Planes
    noisy: Planes
    guide: Planes
    variance: Planes
    """A factor on the noise variance of the block that starts here."""
    sums: Planes
    weights: Planes


class Rule(NamedTuple):
    """How a coefficient y is shrunk, given the guide's g and the noise variance v."""

    members: int
    """Blocks in a group, a power of two."""
    guide_gain: float
    """Wiener's rule takes guide_gain·g² for the signal's energy."""
    threshold: float
    """If positive, y is kept whole where y² + guide_gain·g² > threshold·v, and else dropped."""


class Basis(NamedTuple):
    """A transform of blocks, and the noise in it."""

    forward: Table
    backward: Table
    variances: Table
    """(components, 64)."""
    correlations: Table
    """(components or 1, LAGS, LAGS, 64): between the same coefficient of two shifted blocks."""


def workspace(members: int) -> Table:
    return lanes.aligned_zeros(3 * members + 1, LANES)


@kernel
def filter_cell(
    images: Images,
    cell: tuple[NDArray[np.int64], ...],
    radii: tuple[int, int],
    rule: Rule,
    basis: Basis,
    work: Table,
) -> None:
    """Add the filtered group of each block to the sums and weights.

    `cell` holds the planes, rows and columns at which its blocks start.
    """
    searched, noisy, guide, variance, sums, weights = images
    forward, backward, variances, correlations = basis
    components, depth, height, width = noisy.shape
    count = rule.members
    values, guides, factors = work[:count], work[count : 2 * count], work[2 * count : 3 * count]
    scratch, levels = work[3 * count], variance.reshape(-1)
    places, distances = np.empty(count, np.int64), np.empty(count, np.float32)
    rows, columns = np.empty(count, np.int64), np.empty(count, np.int64)
    for i, j, k in np.ndindex(len(cell[0]), len(cell[1]), len(cell[2])):
        corner = cell[0][i], cell[1][j], cell[2][k]
        match(searched, corner, radii, places, distances, scratch)
        for member in range(count):
            row, columns[member] = divmod(places[member], searched.shape[2])
            plane, y = divmod(row, searched.shape[1])
            rows[member], places[member] = row, (plane * height + y) * width + columns[member]
        for component in range(components):
            if component < len(correlations):
                _overlap_factors(rows, columns, correlations, component, factors)
            first, level = component * depth * height * width, np.float32(0)
            for member in range(count):
                at = first + places[member]
                store(values, member, lanes.transform(lanes.read_block(noisy, at, width), forward))
                store(guides, member, lanes.transform(lanes.read_block(guide, at, width), forward))
                level += levels[at]
            _haar(values, False)
            _haar(guides, False)
            noise = load(variances, component) * (level / count)
            taper = load(_TAPER, 0) * (1 / _shrink(values, guides, factors, noise, rule))
            _haar(values, True)
            for member in range(count):
                at = first + places[member]
                block = lanes.transform(load(values, member), backward) * taper
                lanes.write_block(sums, at, width, lanes.read_block(sums, at, width) + block)
                lanes.write_block(weights, at, width, lanes.read_block(weights, at, width) + taper)


@kernel
def _shrink(values: Table, guides: Table, factors: Table, noise: Any, rule: Rule) -> float:
    """Shrink `values` in place, and return the noise that is left in them."""
    left = noise * (0.5 / LANES)
    for member in range(len(values)):
        value, guide = load(values, member), load(guides, member)
        energy, variance = guide * guide * rule.guide_gain, noise * load(factors, member)
        if rule.threshold > 0:
            kept = lanes.exceeds(value * value + energy, variance * rule.threshold)
        else:
            kept = energy / (energy + variance)
        if member == 0:  # The group's mean stays, so that no intensity is lost.
            kept = lanes.larger(kept, load(_MEAN, 0))
        left = left + kept * kept * variance
        store(values, member, value * kept)
    return lanes.total(left)


@kernel
def _haar(group: Table, inverse: bool) -> None:
    """The orthonormal Haar transform across the members, in place."""
    span = len(group) // 2 if inverse else 1
    while 0 < span < len(group):
        for start in range(0, len(group), 2 * span):
            first, second = load(group, start), load(group, start + span)
            store(group, start, (first + second) * _HALF)
            store(group, start + span, (first - second) * _HALF)
        span = span // 2 if inverse else span * 2


@kernel
def _overlap_factors(
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    correlations: Table,
    component: int,
    factors: Table,
) -> None:
    """The variance after `_haar`, relative to that of members which share no noise."""
    count, span = len(rows), 1
    for member in range(count):
        store(factors, member, lanes.zeros() + 1)
    while span < count:
        for start in range(0, count, 2 * span):
            shared = lanes.zeros()
            for a in range(np.uint64(start), np.uint64(start + span)):
                for b in range(np.uint64(start + span), np.uint64(start + 2 * span)):
                    down = min(abs(rows[a] - rows[b]), LAGS - 1)
                    across = min(abs(columns[a] - columns[b]), LAGS - 1)
                    shared = shared + load(correlations, (component * LAGS + down) * LAGS + across)
            own = (load(factors, start) + load(factors, start + span)) * 0.5
            store(factors, start, lanes.larger(own + shared * (1 / span), 0.02))
            store(factors, start + span, lanes.larger(own - shared * (1 / span), 0.02))
        span *= 2
