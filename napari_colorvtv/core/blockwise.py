"""Walk through images of any size in small blocks, so that memory stays flat and one can stop."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Pixels

Result = TypeVar("Result")
Window = tuple[slice, ...]

_BLOCK_SAMPLES = 2**19


def windows(shape: Sequence[int], channels: int) -> Iterator[Window]:
    """Cut a spatial shape into nearly cubic blocks."""
    budget, steps = _BLOCK_SAMPLES / channels, {}
    for done, axis in enumerate(np.argsort(shape)):
        steps[axis] = max(1, min(shape[axis], round(budget ** (1 / (len(shape) - done)))))
        budget /= steps[axis]
    return itertools.product(
        *(
            [slice(start, min(start + steps[axis], size)) for start in range(0, size, steps[axis])]
            for axis, size in enumerate(shape)
        )
    )


def gather(
    measure: Callable[..., Result],
    images: Sequence[Pixels],
    axes: Axes,
    monitor: Monitor,
    halo: int = 0,
) -> list[Result]:
    """Call `measure(core, *blocks)` on the same block of each NumPy or dask image.

    Blocks are float64 (channels, *spatial). They reach up to `halo` pixels further at their upper
    ends, and the cores `block[core]` cover the image exactly once.
    """
    arranged = [axes.arrange(image) for image in images]
    total, measured = math.prod(axes.series_shape + axes.spatial_shape), [0]

    def visit(shape: tuple[int, ...], *parts: Pixels) -> list[Result]:
        results = []
        series, spatial = shape[: len(axes.series)], shape[len(axes.series) + 1 :]
        for frame in np.ndindex(series):
            for window in windows(spatial, axes.channel_count):
                monitor.tick(measured[0] / total)
                reach = (*frame, slice(None), *(slice(w.start, w.stop + halo) for w in window))
                sizes = [part.stop - part.start for part in window]
                blocks = (part[reach].astype(np.float64) for part in parts)
                results.append(measure((slice(None), *map(slice, sizes)), *blocks))
                measured[0] += math.prod(sizes)
        return results

    if all(isinstance(image, np.ndarray) for image in arranged):
        return visit(arranged[0].shape, *arranged)
    return list(itertools.chain(*_by_chunk(visit, arranged, len(axes.series), halo)))


def _by_chunk(
    visit: Callable[..., Result], arranged: list[Pixels], channel: int, halo: int
) -> tuple[Result, ...]:
    """Visit all chunks in one graph, which computes each of them once."""
    import dask
    import dask.array as da

    lazy = next(image for image in arranged if not isinstance(image, np.ndarray))
    depth = {
        axis: (0, halo)
        for axis in range(channel + 1, lazy.ndim)
        if halo and lazy.numblocks[axis] > 1 and lazy.shape[axis] > halo
    }
    chunks = [*lazy.chunks[:channel], *((size,) for size in lazy.shape[channel:])]
    for axis in depth if halo else range(channel + 1, lazy.ndim):
        chunks[axis] = da.overlap.ensure_minimum_chunksize(halo, lazy.chunks[axis])
    parts = []
    for image in arranged:
        if isinstance(image, np.ndarray):
            image = da.from_array(image, tuple(chunks), name=False)
        parts.append(da.overlap.overlap(image.rechunk(tuple(chunks)), depth, "none").to_delayed())
    jobs = zip(itertools.product(*chunks), *(part.flat for part in parts), strict=True)
    tasks = [dask.delayed(visit, pure=False)(*job) for job in jobs]
    # The monitor cannot be sent to the workers of a cluster that the user may have started.
    return dask.compute(*tasks, scheduler="threads")
