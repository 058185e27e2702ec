"""The two ways through the tiles: a dask graph, and a loop over an array in memory."""

import itertools
import uuid
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cache, partial
from operator import getitem
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_colorvtv.core.monitor import ConvergenceWarning, Monitor
from napari_colorvtv.core.threads import limit_threads, parallel_map, thread_count
from napari_colorvtv.pipeline import frames
from napari_colorvtv.pipeline.tiles import Tile, Tiling, plan

if TYPE_CHECKING:
    from napari_colorvtv.pipeline.recipe import Recipe

TALLY = np.dtype([("iterations", np.int64), ("converged", bool)])


class LazyRun(NamedTuple):
    outputs: tuple[Any, ...]
    tally: Any
    """A dask array of `TALLY`, one for each tile. Compute it together with the outputs."""
    grid: Tiling


class _Piece(NamedTuple):
    """Along one axis, what a chunk of the input gives to a tile's window."""

    chunk: int
    source: slice
    target: slice


def run_lazy(recipe: "Recipe", image: Any, monitor: Monitor | None = None) -> tuple[Any, ...]:
    """One dask array for each output of a resolved recipe. No tile is computed."""
    return lazy_run(recipe, image, monitor, warn=True).outputs


def lazy_run(
    recipe: "Recipe",
    image: Any,
    monitor: Monitor | None = None,
    whole_frames: bool = False,
    warn: bool = False,
) -> LazyRun:
    """Each tile is one task that reads the input's own chunks, whatever their size.

    With `whole_frames`, each image of a series is one tile, which any recipe can do.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import DataNode, Task, TaskRef

    grid = plan(recipe, image, monitor or Monitor(), whole_frames)
    name = f"colorvtv-{uuid.uuid4().hex}"
    edges = [[0, *itertools.accumulate(sizes)] for sizes in image.chunks]
    pieces_along = cache(lambda axis, start, stop: _pieces(edges[axis], start, stop))
    # A node of its own, so that a large mask is sent to each worker once.
    settings = DataNode(recipe_name := f"recipe-{name}", recipe)
    tasks: dict[Any, Any] = {}
    for tile in grid.tiles():
        along = [pieces_along(axis, part.start, part.stop) for axis, part in enumerate(tile.window)]
        chunks = itertools.product(*([piece.chunk for piece in pieces] for pieces in along))
        inputs = (TaskRef((image.name, *chunk)) for chunk in chunks)
        key = (name, *tile.position)
        tasks[key] = Task(key, partial(_run_task, tile, along, warn), settings.ref(), *inputs)
    graph = HighLevelGraph(
        {**image.dask.layers, recipe_name: {recipe_name: settings}, name: tasks},
        {**image.dask.dependencies, recipe_name: set(), name: {recipe_name, image.name}},
    )
    single = tuple((1,) * len(sizes) for sizes in grid.chunks)
    results = da.Array(graph, name, single, meta=np.empty((0,) * image.ndim, object))

    def select(index: int, chunks: Any, dtype: np.dtype) -> Any:
        meta = np.empty((0,) * image.ndim, dtype)
        return results.map_blocks(getitem, index, chunks=chunks, meta=meta)

    dtypes = frames.output_dtypes(recipe, image.dtype)
    outputs = tuple(select(index, grid.chunks, dtype) for index, dtype in enumerate(dtypes))
    return LazyRun(outputs, select(-1, single, TALLY), grid)


def run_tiled(recipe: "Recipe", image: np.ndarray, monitor: Monitor) -> tuple[np.ndarray, ...]:
    """The outputs of a resolved recipe, with the working memory of a few tiles."""
    grid = plan(recipe, image, monitor)
    dtypes = frames.output_dtypes(recipe, image.dtype)
    outputs = tuple(np.empty(image.shape, dtype) for dtype in dtypes)
    finished, count = itertools.count(1), grid.count

    def run(tile: Tile) -> Monitor:
        own = monitor.aside()
        parts = frames.run_block(recipe, image[tile.window], own, origin=tile.origin)
        for output, part in zip(outputs, parts, strict=True):
            output[tile.core] = part[tile.core_in_window]
        monitor.tick(next(finished) / count)
        return own

    with limit_threads(grid.affordable_threads(thread_count())):
        tallies = parallel_map(run, grid.tiles())
    monitor.iterations += max(tally.iterations for tally in tallies)
    monitor.converged &= all(tally.converged for tally in tallies)
    return outputs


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


def _run_task(
    tile: Tile, along: list[list[_Piece]], warn: bool, recipe: "Recipe", *chunks: Any
) -> tuple[np.ndarray, ...]:
    # In the chunks' own memory order, since interleaving planar channels is slow.
    window = np.empty_like(chunks[0], shape=[part.stop - part.start for part in tile.window])
    for pieces, chunk in zip(itertools.product(*along), chunks, strict=True):
        _, source, target = zip(*pieces, strict=True)
        window[target] = chunk[source]
    monitor = Monitor()
    with limit_threads(1):  # dask already runs a task on every core.
        parts = frames.run_block(recipe, window, monitor, origin=tile.origin)
    if warn and not monitor.converged:
        message = f"a tile did not converge within max_iter={recipe.max_iter} iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    tally = np.array((monitor.iterations, monitor.converged), TALLY).reshape((1,) * window.ndim)
    return *(part[tile.core_in_window].copy(order="K") for part in parts), tally
