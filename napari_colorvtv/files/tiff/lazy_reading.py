"""A TIFF as a dask array whose pieces any process can read."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_colorvtv.core.typing import Chunked, DaskArray
from napari_colorvtv.files import guards
from napari_colorvtv.files.tiff.soundness import contiguous_start

_CHUNK_BYTES = "8 MiB"


class _Pixels:
    """Pickled as a path, and opened by the process that first reads from it."""

    def __init__(
        self,
        path: Path,
        options: dict[str, Any],
        place: tuple[int, int],
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> None:
        self.path, self.place, self.shape, self.dtype = path, place, shape, dtype
        self.options, self.ndim = options, len(shape)
        self._opened: Callable[[], Chunked] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pixels, (self.path, self.options, self.place, self.shape, self.dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._opened is None:
            self._opened = self._open()
        return np.array(self._opened()[key], self.dtype)

    def _open(self) -> Callable[[], Chunked]:
        import zarr

        from napari_colorvtv.files.tiff.byte_ranges import WithByteRanges

        with guards.silenced("tifffile"), tifffile.TiffFile(self.path, **self.options) as file:
            index, level = self.place
            series = file.series[index].levels[level]
            if (start := contiguous_start(series)) is not None:
                holder = series.keyframe.parent  # In a set, it may be another file.
                stored = self.dtype.newbyteorder(holder.byteorder)
                # A mapping that is kept would hold all that was ever read in memory.
                return partial(np.memmap, holder.filehandle.path, stored, "r", start, self.shape)
            store = WithByteRanges(file.series[index].aszarr(level=level))
            array = zarr.open_array(store, mode="r")
            return lambda: array


def open_lazily(
    path: Path, options: dict[str, Any], place: tuple[int, int], series: tifffile.TiffPageSeries
) -> DaskArray:
    """`place` has the numbers of the series and of its level."""
    import dask.array as da

    page = series.keyframe
    stored = {"Y": page.tilelength or page.rowsperstrip, "X": page.tilewidth or page.imagewidth}
    if contiguous_start(series) is not None:
        stored["Y"] = 1
    axes, shape = series.axes, series.shape
    whole = dict(zip(axes, shape, strict=True))
    chunks = da.core.normalize_chunks(
        tuple("auto" if axis in "YX" else -1 if axis == "S" else 1 for axis in axes),
        shape,
        limit=_CHUNK_BYTES,
        dtype=series.dtype,
        previous_chunks=tuple(min(stored.get(axis, 1), whole[axis]) for axis in axes),
    )
    pixels = _Pixels(
        path.absolute(), options, place, shape, np.dtype(series.dtype).newbyteorder("=")
    )
    meta = np.empty((0,) * len(shape), pixels.dtype)
    return da.from_array(guards.Guarded(pixels, path, pixels.dtype), chunks, name=False, meta=meta)
