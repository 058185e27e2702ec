"""The blocks of an image from which its noise and settings are decided.

They depend on the shape alone, so an image gets the same settings in memory and on disk.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from napari_colorvtv.arrays import is_lazy, pedestal_of, to_planes
from napari_colorvtv.axes import Axes
from napari_colorvtv.solver.method import Planes

_PIXELS = 1 << 20
_BLOCK = {1: (1 << 16,), 2: (256, 256), 3: (16, 128, 128)}
_FEWEST_BLOCKS = 8
_ALIGNMENT = 16


class Sample(Sequence[Planes]):
    """Reads nothing until it is used. Blocks with nothing known in them are left out."""

    def __init__(
        self,
        array: Any,
        axes: Axes,
        mask: Any = None,
        ceiling: float | None = None,
        lower: bool = True,
    ) -> None:
        """Masked samples and those at `ceiling` are missing. `lower` takes off any pedestal."""
        self._array, self._axes, self._mask = axes.arrange(array), axes, mask
        self._ceiling, self._lower = ceiling, lower

    def __getitem__(self, index: Any) -> Any:
        return self._blocks[index]

    def __len__(self) -> int:
        return len(self._blocks)

    @cached_property
    def pedestal(self) -> float:
        pedestals = [pedestal_of(values) for values in self._values] if self._lower else [0.0]
        return min(pedestals) if np.ptp(pedestals) < abs(pedestals[0]) / 256 else 0.0

    @property
    def value_range(self) -> tuple[float, float] | None:
        """In the image's units; None where all samples are alike."""
        low = min(float(np.fmin.reduce(block, None)) for block in self)
        high = max(float(np.fmax.reduce(block, None)) for block in self)
        return (low + self.pedestal, high + self.pedestal) if low < high else None

    @cached_property
    def _values(self) -> list[np.ndarray]:
        parts = [self._array[index] for index in _indices(self._axes)]
        if not is_lazy(self._array):
            return parts
        import dask

        return [np.asarray(part) for part in dask.compute(*parts)]

    @cached_property
    def _blocks(self) -> list[Planes]:
        blocks = []
        for index, values in zip(_indices(self._axes), self._values, strict=True):
            missing = None if self._ceiling is None else values >= np.float64(self._ceiling)
            if self._mask is not None:
                missing = self._axes.arrange(np.broadcast_to(self._mask, self._axes.shape))[index]
            blocks.append(to_planes(values, self.pedestal, missing))
        known = [block for block in blocks if not np.isnan(np.fmax.reduce(block, None))]
        return known or [np.zeros_like(blocks[0])]


def _indices(axes: Axes) -> Iterator[tuple[Any, ...]]:
    shape, frames = axes.spatial_shape, axes.frame_count
    budget = _PIXELS * min(1, 4 / axes.channel_count)
    if frames * math.prod(shape) <= budget and frames <= 64:
        yield from axes.frames()
        return
    block = np.minimum(_BLOCK[len(shape)], shape)
    across = np.array(shape) // block
    count = min(max(_FEWEST_BLOCKS, int(budget) // block.prod()), 64)
    cells = (*axes.series_shape, *across.tolist())
    for cell in _spread(cells, count):
        frame, place = cell[: len(axes.series)], np.array(cell[len(axes.series) :])
        starts = (
            (np.array(shape) - block) * (place + 0.5 * (across == 1)) / np.maximum(across - 1, 1)
        )
        starts = starts.astype(int) // _ALIGNMENT * _ALIGNMENT
        yield (*frame, slice(None), *map(slice, starts.tolist(), (starts + block).tolist()))


def _spread(cells: tuple[int, ...], count: int) -> list[tuple[int, ...]]:
    """Up to `count` cells of a grid, evenly spread: each axis advances by an irrational step."""
    if math.prod(cells) <= count:
        return list(np.ndindex(cells))
    steps = 2.0 ** (np.arange(1, len(cells) + 1) / (len(cells) + 1)) % 1
    points = ((0.5 + np.outer(np.arange(4 * count), steps)) % 1 * cells).astype(int)
    return list(dict.fromkeys(map(tuple, points.tolist())))[:count]
