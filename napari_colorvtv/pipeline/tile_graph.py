"""The tiles of a lazy image, as a dask graph."""

import itertools
import uuid
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cache, partial
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.errors import ConvergenceWarning
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import limit_threads
from napari_colorvtv.core.typing import DaskArray
from napari_colorvtv.pipeline.plan import Plan
from napari_colorvtv.pipeline.tiles import Tile, Tiling

_TALLY = np.dtype([("iterations", np.int64), ("converged", bool)])


class _Piece(NamedTuple):
    """Along one axis, what a chunk of the input gives to a tile's window."""

    chunk: int
    source: slice
    target: slice


def lazy_parts(
    plan: Plan, image: DaskArray, tiling: Tiling, warn: bool
) -> tuple[list[DaskArray], DaskArray]:
    """The parts of the result, and for each tile a record of its iterations and convergence.

    Each tile is one task that reads the input's own chunks, whatever their size.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    name = f"colorvtv-{uuid.uuid4().hex}"
    edges = [[0, *itertools.accumulate(sizes)] for sizes in image.chunks]
    pieces_along = cache(lambda axis, start, stop: _pieces(edges[axis], start, stop))
    # A node of its own, so that a large mask is sent to each worker once.
    shared = DataNode(plan_name := f"plan-{name}", plan)
    tasks: dict[Any, Any] = {}
    for position, tile in zip(np.ndindex(*map(len, tiling.chunks)), tiling.tiles(), strict=True):
        along = [pieces_along(axis, part.start, part.stop) for axis, part in enumerate(tile.window)]
        chunks = itertools.product(*([piece.chunk for piece in pieces] for pieces in along))
        inputs = (TaskRef((image.name, *chunk)) for chunk in chunks)
        key = (name, *position)
        tasks[key] = Task(key, partial(_restore_tile, tile, along, warn), shared.ref(), *inputs)
    graph = HighLevelGraph(
        {**image.dask.layers, plan_name: {plan_name: shared}, name: tasks},
        {**image.dask.dependencies, plan_name: set(), name: {plan_name, image.name}},
    )
    single = tuple((1,) * len(sizes) for sizes in tiling.chunks)
    results = da.Array(graph, name, single, meta=np.empty((0,) * image.ndim, object))

    def select(index: int, chunks: tuple[tuple[int, ...], ...], dtype: np.dtype[Any]) -> DaskArray:
        meta = np.empty((0,) * image.ndim, dtype)
        return results.map_blocks(getitem, index, chunks=chunks, meta=meta)

    parts = [select(index, tiling.chunks, plan.dtype) for index in range(len(plan.parts))]
    return parts, select(-1, single, _TALLY)


def _pieces(edges: Sequence[int], start: int, stop: int) -> list[_Piece]:
    pieces = []
    for chunk in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
        first = edges[chunk]
        low, high = max(start, first), min(stop, edges[chunk + 1])
        if low < high:
            pieces.append(
                _Piece(chunk, slice(low - first, high - first), slice(low - start, high - start))
            )
    return pieces


def _restore_tile(
    tile: Tile, along: list[list[_Piece]], warn: bool, plan: Plan, *chunks: NDArray[Any]
) -> tuple[NDArray[Any], ...]:
    # In the chunks' own memory order, since interleaving planar channels is slow.
    window = np.empty_like(chunks[0], shape=tile.shape)
    for pieces, chunk in zip(itertools.product(*along), chunks, strict=True):
        _, source, target = zip(*pieces, strict=True)
        window[target] = chunk[source]
    monitor = Monitor()
    with limit_threads(1):  # dask already runs a task on every core.
        parts = tile.restore(plan, window, monitor)
    if warn and not monitor.converged:
        message = f"a tile did not converge within max_iter={plan.recipe.max_iter} iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    tally = np.array((monitor.iterations, monitor.converged), _TALLY).reshape((1,) * window.ndim)
    return *(part.copy(order="K") for part in parts), tally
