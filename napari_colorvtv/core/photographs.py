"""Telling a color photograph or a brightfield slide from stains that were saved as RGB."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.typing import Planes

_CELL = 4
"""The side of the cells that are averaged, so that edges count for more than noise."""
_CHECKERBOARD = np.resize([1.0, -1.0], _CELL)
# benchmarks/result_types.py counts the images that these misjudge.
_LEAST_SHARED = 0.45
"""The correlation between the edges of any two channels."""
_SHADOWS = 0.25
"""The share of the edges, from the darkest up, that must also pass by themselves."""
_MOST_NOISE = 0.75
"""The largest share of the edges' variance that is put down to noise."""
_LEAST_SIGNIFICANCE = 3.0
"""Of a correlation, in standard errors."""
_LEAST_COLOR = 1e-5
"""The colors' variance along their last principal axis, over that along the first."""


def is_photograph(blocks: Sequence[Planes]) -> bool:
    """Judged by blocks of an RGB image. In doubt it is none, since stains have more to lose.

    A scene's edges show in all three channels, even in its shadows and at night. Stains have edges
    of their own, or lie together on a ground that shows only noise. One or two stains in false
    colors do not fill the color space.
    """
    pairs = [pair for block in blocks for pair in _neighbors(block)]
    first, second = np.concatenate(pairs, axis=-1).astype(float).swapaxes(0, 1).swapaxes(1, 2)
    known = np.isfinite(first + second).all(axis=(0, 1))
    if known.sum() * _SHADOWS <= _LEAST_SIGNIFICANCE**2:
        return False
    colors, steps = (first + second)[:, 0, known], (first - second)[..., known]
    least, _, most = np.linalg.eigvalsh(np.cov(colors))
    brightness = colors.sum(axis=0)
    shadows = steps[..., brightness <= np.quantile(brightness, _SHADOWS)]
    return bool(least > _LEAST_COLOR * most) and _are_shared(steps) and _are_shared(shadows)


def _neighbors(block: Planes) -> Iterator[NDArray[np.float64]]:
    """Adjacent cells, as (mean or checkerboard contrast, first or second cell, channel, pair)."""
    planes = block.reshape(3, -1, *(1, *block.shape[1:])[-2:])
    rows, columns = (size // _CELL for size in planes.shape[-2:])
    cells = planes[..., : rows * _CELL, : columns * _CELL]
    cells = cells.reshape(*planes.shape[:2], rows, _CELL, columns, _CELL)
    sums = np.stack(
        [
            np.einsum("czyixj,i,j->czyx", cells, weights, weights, optimize=True)
            for weights in (abs(_CHECKERBOARD), _CHECKERBOARD)
        ]
    )
    for along in sums, sums.swapaxes(-1, -2):
        yield np.stack([along[..., 1:], along[..., :-1]], axis=1).reshape(2, 2, 3, -1)


def _are_shared(steps: NDArray[np.float64]) -> bool:
    """White noise adds as much variance to the checkerboard contrast as to the mean."""
    edges, noise = steps.swapaxes(0, 1)
    products = edges @ edges.T
    total = np.diag(products)
    signal = np.maximum(total - np.square(noise).sum(axis=1), (1 - _MOST_NOISE) * total)
    by_chance = _LEAST_SIGNIFICANCE * np.sqrt(np.outer(total, total) / edges.shape[1])
    needed = np.maximum(_LEAST_SHARED * np.sqrt(np.outer(signal, signal)), by_chance)
    return bool((products > needed).all())
