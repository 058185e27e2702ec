"""Filter groups of similar blocks in a transform across their rows, columns and members."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.engine.control import Variable, across, loop, when
from napari_colorvtv.solver.engine.native import in_strips, native
from napari_colorvtv.solver.engine.operands import (
    Memory,
    choose,
    filled,
    quotient,
    shuffle,
    smaller,
    total,
)
from napari_colorvtv.solver.engine.vector_sizes import BLOCK, LANES, aligned, aligned_zeros
from napari_colorvtv.solver.methods.automatic.matching import STEP
from napari_colorvtv.solver.methods.automatic.transforms import (
    FACTORS,
    TRANSFORMS,
    from_coefficients,
    haar,
    haar_sizes,
    inverse_haar,
    to_coefficients,
)

LAGS = 16
"""Blocks share noise at fewer than this many offsets along an axis; the last stands for none."""

_TAPER = aligned(np.kaiser(BLOCK, 2))
"""Along each axis, how much a sample of a filtered block counts."""
_WINDOW = aligned(np.outer(_TAPER, _TAPER))
_MEAN = aligned(np.arange(LANES) == 0)


class Images(NamedTuple):
    """All are (components, planes, height, width)."""

    noisy: Any
    guide: Any
    variance: Any
    """A factor on the noise variance of the block that starts here, or a single one for all."""
    sums: Any
    weights: Any
    """Of the blocks that start here, without their taper."""


class Rule(NamedTuple):
    """How a coefficient y is shrunk, given the guide's g and the noise variance v."""

    members: int
    """Blocks in a group, a power of two."""
    guide_gain: float
    """Wiener's rule takes guide_gain·g² for the signal's energy."""
    threshold: float
    """If positive, y is kept whole where y² + guide_gain·g² > threshold·v, and else dropped."""
    transform: str = "cosines"
    thinned_width: int = 0
    """Given the image's width, all components but the first take only a checkerboard of groups."""


class Basis(NamedTuple):
    """The noise in the transform of a block, whose coefficients are indexed by X and then Y."""

    variances: Any
    """(components, 64)."""
    inverse_gains: Any
    correlations: Any
    """(components or 1, LAGS, LAGS, 64): between the same coefficient of two shifted blocks."""


def filter_groups(images: Images, groups: NDArray[np.int32], rule: Rule, basis: Basis) -> None:
    """Add each filtered group from `match` to the sums and weights."""
    count = rule.members
    work = aligned_zeros(3, count, LANES), np.empty(count * (count + 1), np.int32)
    numbers = np.array([rule.guide_gain, rule.threshold], np.float32)
    form = {"count": count, "is_hard": rule.threshold > 0, "transform": rule.transform}
    _filter_groups(
        images, groups, basis, (numbers, _WINDOW, _MEAN, FACTORS), *work, rule.thinned_width, **form
    )


def take_means(images: Images, width: int) -> None:
    """The weighted means of the filtered blocks become the guide, and the sums start anew."""

    def run(first: int, stop: int) -> None:
        _take_means(images, _TAPER, np.zeros(BLOCK + width, np.float32), first, stop)

    in_strips(run, images.sums[..., 0].size, images.sums.size)
    images.weights.fill(0)


@native
def _take_means(images: Images, taper: Memory, line: Memory, first: Any, stop: Any) -> None:
    """The rows of all planes are counted on: no block starts in the last seven of a plane."""
    stride, width = images.sums.shape[3], line.shape[0] - BLOCK
    for row in loop(first, stop):
        for x, lanes in across(0, width, (32, 8, 1)):
            above = Variable(filled(0, lanes))
            for up in loop(smaller(row + 1, BLOCK)):
                weights = images.weights.load((row - up) * stride + x, lanes)
                above.now = above.now + taper.spread(up, lanes) * weights
            line[BLOCK + x] = above.now
        for x, lanes in across(0, width):
            at, weight = row * stride + x, filled(0, lanes)
            for back in range(BLOCK):
                weight = weight + taper.spread(back, lanes) * line.load(BLOCK + x - back, lanes)
            images.guide[at] = images.sums.load(at, lanes) / weight
            images.sums[at] = filled(0, lanes)


@native
def _filter_groups(
    images: Images,
    groups: Memory,
    basis: Basis,
    tables: tuple[Memory, ...],
    work: Memory,
    lags: Memory,
    thinned_width: Any,
    *,
    count: int,
    is_hard: bool,
    transform: str,
) -> None:
    (components, depth, height, width), (numbers, taper, mean, cosines) = images.noisy.shape, tables
    values, guides, factors = (work + part * count * LANES for part in range(3))
    matrix, varies = TRANSFORMS[transform], smaller(images.variance.shape[3] - 1, 1)
    for number in loop(groups.shape[0]):
        group = groups + number * 3 * count
        _find_lags(group, lags, count)
        top, left_edge = group[count], group[2 * count]
        # Near the sides, no other block of the row may cover the same samples.
        is_inner = (left_edge >= BLOCK) & (left_edge < thinned_width - 2 * BLOCK)
        is_spared = is_inner & ((top // STEP + left_edge // STEP) % 2).equals(1)
        for component in loop(choose(is_spared, 1, components)):
            with when(component < basis.correlations.shape[0]):
                _overlap_factors(
                    lags, basis.correlations + component * LAGS**2 * LANES, factors, count
                )

            def start_of(member: Any) -> Any:
                plane, y, x = (group[axis * count + member] for axis in range(3))  # noqa: B023
                return ((component * depth + plane) * height + y) * width + x  # noqa: B023

            level = Variable(filled(0, BLOCK))
            for member in loop(count):
                at = start_of(member)
                level.now = level.now + images.variance.spread(at * varies, BLOCK)
                for is_guide in loop(2):
                    image = Memory.at(
                        choose(is_guide > 0, images.guide.address, images.noisy.address)
                    )
                    target = work + (is_guide * count + member) * LANES
                    for row, line in enumerate(to_coefficients(image + at, width, matrix, cosines)):
                        target[row * BLOCK] = line
            left = Variable(filled(0, BLOCK))
            for at in loop(0, LANES, BLOCK):
                noise = (
                    basis.variances.load(component * LANES + at, BLOCK) * level.now * (1 / count)
                )
                rows = values + at, guides + at, factors + at
                is_mean, gains = (x.load(at, BLOCK) for x in (mean, basis.inverse_gains))
                left.now = left.now + _shrink(
                    rows, noise, (is_mean, gains), numbers, count, is_hard
                )
            weight, tapered = 1 / total(left.now), guides
            for at in range(0, LANES, BLOCK):
                tapered[at] = taper.load(at, BLOCK) * weight
            for member in loop(count):
                at = start_of(member)
                for row, line in enumerate(
                    from_coefficients(values + member * LANES, matrix, cosines)
                ):
                    sums = images.sums + (at + row * width)
                    sums[0] = sums.load(0, BLOCK) + line * tapered.load(row * BLOCK, BLOCK)
                images.weights[at] = images.weights[at] + shuffle(weight, weight, [0])


def _shrink(
    rows: Sequence[Memory],
    noise: Any,
    row: tuple[Any, Any],
    numbers: Memory,
    count: int,
    is_hard: bool,
) -> Any:
    """Shrink one row of all members' coefficients in place, and return the noise that is left."""
    (values, guides, factors), (is_mean, inverse_gains) = rows, row
    gain, threshold = numbers.spread(0, BLOCK), numbers.spread(1, BLOCK)
    limit = noise * threshold if is_hard else quotient(noise, gain)
    for member, guide in enumerate(haar([guides.load(m * LANES, BLOCK) for m in range(count)])):
        guides[member * LANES] = guide * guide
    shrunk = haar([values.load(member * LANES, BLOCK) for member in range(count)])
    left = inverse_gains * (0.5 / LANES)
    for member, (value, size) in enumerate(zip(shrunk, haar_sizes(count), strict=True)):
        energy, factor = (x.load(member * LANES, BLOCK) for x in (guides, factors))
        whole = inverse_gains * (1 / size)
        if is_hard:
            kept: Any = 1.0
            share = np.where(value * value + gain * energy > limit * factor, whole, 0.0)
        else:
            kept = quotient(energy, energy + limit * factor)
            share = kept * whole
        if member == 0:  # The group's mean stays, so that no intensity is lost.
            kept, share = np.maximum(kept, is_mean), np.maximum(share, is_mean * whole)
        left, shrunk[member] = left + share * kept * factor, value * share
    for member, value in enumerate(inverse_haar(shrunk)):
        values[member * LANES] = value
    return left * noise


def _find_lags(group: Memory, lags: Memory, count: int) -> None:
    """Where the correlation between each two members stands in its table."""
    planes, rows, columns = (group.load(axis * count, count) for axis in range(3))
    for member in loop(count):
        z, y, x = (group.spread(axis * count + member, count) for axis in range(3))
        down = smaller(abs(rows - y) + abs(planes - z) * LAGS, LAGS - 1)
        lags[member * count] = (down * LAGS + smaller(abs(columns - x), LAGS - 1)) * LANES


def _overlap_factors(lags: Memory, correlations: Memory, factors: Memory, count: int) -> None:
    """The variances after `haar`, relative to that of one member."""
    for member in loop(count):
        factors[member * LANES] = filled(1, LANES)
    for span in (1 << level for level in range(count.bit_length() - 1)):
        for start in loop(0, count, 2 * span):
            shared = Variable(filled(0, LANES))
            for first in loop(start, start + span):
                others = lags + (first * count + start + span)
                for other in range(span):
                    shared.now = shared.now + correlations.load(others[other], LANES)
            own = factors.load(start * LANES, LANES) + factors.load((start + span) * LANES, LANES)
            factors[start * LANES] = np.maximum(own + 2 * shared.now, 0.04 * span)
            factors[(start + span) * LANES] = np.maximum(own - 2 * shared.now, 0.04 * span)
