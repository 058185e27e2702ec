"""Looking at parts of results that may be too large to compute whole."""

import numpy as np

from napari_colorvtv.core.arrays import loaded
from napari_colorvtv.core.chunk_graph import block_regions, compute, with_blocks
from napari_colorvtv.core.heartbeat import Callback
from napari_colorvtv.core.monitor import Progress
from napari_colorvtv.core.typing import DaskArray, Pixels, Region

_SIGNED_PERCENTILE = 99.5
_PROBE = 512


def compute_ahead(lazy: DaskArray, region: Region, callback: Callback) -> DaskArray:
    """The same dask array, in which the blocks that touch `region` are already computed."""
    wanted = [part.indices(length)[:2] for part, length in zip(region, lazy.shape, strict=True)]
    touched = {
        position: box
        for position, box in block_regions(lazy.chunks).items()
        if all(
            b.start < stop and b.stop > start for b, (start, stop) in zip(box, wanted, strict=True)
        )
    }
    if not touched:
        return lazy
    first, last = touched[min(touched)], touched[max(touched)]
    (computed,) = compute(
        [lazy[tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))]],
        lambda share: callback(Progress(share, 0, "Restoring what is in view")),
        scheduler="threads",
    )

    def cut(box: Region) -> Region:
        return tuple(
            slice(b.start - a.start, b.stop - a.start) for a, b in zip(first, box, strict=True)
        )

    return with_blocks(lazy, {position: computed[cut(box)] for position, box in touched.items()})


def typical_peak(data: Pixels, view: Region) -> float:
    """A magnitude that few samples in the middle of `view` exceed."""
    middle = []
    for part in view:
        start = max(part.start, (part.start + part.stop - _PROBE) // 2)
        middle.append(slice(start, min(part.stop, start + _PROBE)))
    magnitudes = np.abs(loaded(data[tuple(middle)]))
    magnitudes = magnitudes[np.isfinite(magnitudes)]
    if not magnitudes.size:
        return 0.0
    return float(np.percentile(magnitudes, _SIGNED_PERCENTILE) or magnitudes.max())
