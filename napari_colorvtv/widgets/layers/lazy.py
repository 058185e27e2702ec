"""Looking at parts of results that may be too large to compute whole."""

import uuid
from collections.abc import Hashable
from typing import Any

import numpy as np

from napari_colorvtv.core.heartbeat import Callback
from napari_colorvtv.core.monitor import Progress
from napari_colorvtv.core.typing import DaskArray, Pixels, Region

_SIGNED_PERCENTILE = 99.5
_PROBE = 512


def compute_ahead(lazy: DaskArray, region: Region, callback: Callback) -> DaskArray:
    """The same dask array, in which the blocks that touch `region` are already computed."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    touched = []
    for sizes, part in zip(lazy.chunks, region, strict=True):
        ends = np.cumsum(sizes)
        start, stop, _ = part.indices(ends[-1])
        touched.append(np.flatnonzero((ends > start) & (ends - sizes < stop)).tolist())
    name = f"restored-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {
        (name, *index): (lazy.name, *index) for index in np.ndindex(lazy.numblocks)
    }
    indices = [
        tuple(blocks[i] for blocks, i in zip(touched, position, strict=True))
        for position in np.ndindex(*map(len, touched))
    ]

    def report(key: Hashable, tasks: object, state: dict[str, Any]) -> None:
        done = len(state["finished"])
        left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
        callback(Progress(done / max(done + left, 1), 0, "Restoring what is in view"))

    blocks = lazy.to_delayed()
    computed = da.compute(
        *(blocks[index] for index in indices),
        scheduler="threads",
        callbacks=[(None, None, report, None, None)],
    )
    graph |= {(name, *index): block for index, block in zip(indices, computed, strict=True)}
    sources: list[Any] = [lazy]  # dask's arrays do not fit its own DaskCollection protocol.
    layers = HighLevelGraph.from_collections(name, graph, dependencies=sources)
    return da.Array(layers, name, lazy.chunks, meta=lazy)


def typical_peak(data: Pixels, view: Region) -> float:
    """A magnitude that few samples in the middle of `view` exceed."""
    middle = []
    for part in view:
        start = max(part.start, (part.start + part.stop - _PROBE) // 2)
        middle.append(slice(start, min(part.stop, start + _PROBE)))
    magnitudes = np.abs(np.asarray(data[tuple(middle)]))
    magnitudes = magnitudes[np.isfinite(magnitudes)]
    if not magnitudes.size:
        return 0.0
    return float(np.percentile(magnitudes, _SIGNED_PERCENTILE) or magnitudes.max())
