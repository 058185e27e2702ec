"""A TIFF as a dask array whose pieces any process can read."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

_CHUNK_BYTES = "8 MiB"


class _Pixels:
    """Pickled as a path, and opened by the process that first reads from it."""

    def __init__(
        self,
        path: Path,
        options: dict[str, Any],
        index: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> None:
        self.path, self.index, self.shape, self.dtype = path, index, shape, dtype
        self.options, self.ndim = options, len(shape)
        self._opened: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pixels, (self.path, self.options, self.index, self.shape, self.dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._opened is None:
            self._opened = self._open()
        return np.array(self._opened[key], self.dtype)

    def _open(self) -> Any:
        import zarr

        with tifffile.TiffFile(self.path, **self.options) as file:
            series = file.series[self.index]
            if series.dataoffset is not None:
                stored = self.dtype.newbyteorder(file.byteorder)
                return np.memmap(self.path, stored, "r", series.dataoffset, self.shape)
            return zarr.open_array(series.aszarr(level=0), mode="r")


def open_lazily(
    path: Path, options: dict[str, Any], index: int, series: tifffile.TiffPageSeries
) -> Any:
    import dask.array as da

    page = series.keyframe
    stored = {"Y": page.tilelength or page.rowsperstrip, "X": page.tilewidth or page.imagewidth}
    if series.dataoffset is not None:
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
        path.absolute(), options, index, shape, np.dtype(series.dtype).newbyteorder("=")
    )
    return da.from_array(pixels, chunks, name=False, meta=np.empty((0,) * len(shape), pixels.dtype))
