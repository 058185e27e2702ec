"""A dask array and its halved copies as Zarr arrays, each chunk stored by the task that made it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec

_COARSEST_SIDE = 1024
_CHUNK_SIDE = 512
_CHUNK_VOXELS = 1 << 22


def level_count(shape: Sequence[int], axes: str) -> int:
    side = max(shape[axes.index(axis)] for axis in "YX")
    return 1 + max(0, math.ceil(math.log2(side / _COARSEST_SIDE)))


class Pyramid:
    """The arrays `0`, `1`, ... in a folder that every worker can reach."""

    def __init__(
        self, folder: Path, axes: str, names: Sequence[str] | None = None, zarr_format: int = 3
    ) -> None:
        self.folder, self.axes, self.names, self.zarr_format = folder, axes, names, zarr_format

    def store(self, data: Any) -> da.Array:
        """Create the finest level. Computing the small array that is returned fills it."""
        if not isinstance(data, da.Array):
            data = da.from_array(data, self._chunks_for(data.shape), name=False)
        elif any(set(sizes[:-1]) - {sizes[0]} or sizes[-1] > sizes[0] for sizes in data.chunks):
            data = data.rechunk(self._chunks_for(data.shape))
        self._create(0, data.shape, data.chunksize, data.dtype)
        receipts = tuple((1,) * count for count in data.numblocks)
        meta = np.empty((0,) * data.ndim, bool)
        return data.map_blocks(_store_chunk, self.folder / "0", chunks=receipts, meta=meta)

    def halve(self, level: int) -> da.Array:
        """Like `store`, for a level whose finer neighbor is complete."""
        finer = zarr.open_array(self.folder / str(level - 1), mode="r")
        halved = tuple(self.axes.index(axis) for axis in "YX")
        shape = [-(-n // 2) if axis in halved else n for axis, n in enumerate(finer.shape)]
        coarser = self._create(level, shape, finer.chunks, finer.dtype)
        grid = da.empty(coarser.cdata_shape, chunks=1, dtype=bool)
        paths = self.folder / str(level - 1), self.folder / str(level)
        return grid.map_blocks(_halve_chunk, *paths, halved, meta=grid._meta)

    def level(self, level: int) -> da.Array:
        return da.from_zarr(zarr.open_array(self.folder / str(level), mode="r"))

    def tidy(self) -> None:
        """Remove the chunks that a worker was writing when it died. Others have redone them."""
        for leftover in self.folder.rglob("*.partial"):
            leftover.unlink(missing_ok=True)

    def _chunks_for(self, shape: Sequence[int]) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, shape, strict=True))
        plane = {axis: min(sizes[axis], _CHUNK_SIDE) for axis in "YX"}
        depth = max(1, _CHUNK_VOXELS // math.prod(plane.values()) // 4)
        chosen = plane | {"Z": depth, "S": 4}
        return tuple(min(n, chosen.get(axis, 1)) for axis, n in zip(self.axes, shape, strict=True))

    def _create(self, level: int, shape: Sequence[int], chunks: Sequence[int], dtype: Any) -> Any:
        blosc: dict[str, Any] = {"cname": "zstd", "clevel": 1}
        options: dict[str, Any]
        if self.zarr_format == 2:
            options = {
                "compressors": {"id": "blosc", "shuffle": 1, **blosc},
                "chunk_key_encoding": {"name": "v2", "separator": "/"},
                "zarr_format": 2,
            }
        else:
            codec = BloscCodec(shuffle="shuffle", **blosc)
            options = {"compressors": codec, "dimension_names": self.names}
        return zarr.create_array(
            self.folder / str(level),
            shape=tuple(shape),
            chunks=tuple(map(min, chunks, shape)),
            dtype=np.dtype(dtype).newbyteorder("="),
            fill_value=0,
            **options,
        )


def _region(chunks: Sequence[int], index: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, chunks, strict=True))


def _store_chunk(block: np.ndarray, path: Path, block_id: Any = None) -> np.ndarray:
    # Opened anew each time, so that a straggler fails once an abandoned output is removed.
    target = zarr.open_array(path, mode="r+")
    target = target.with_config({"write_empty_chunks": True})  # Testing for emptiness is slow.
    target[_region(target.chunks, block_id)] = block
    return np.ones((1,) * block.ndim, bool)


def _halve_chunk(
    _: np.ndarray, finer: Path, coarser: Path, halved: tuple[int, ...], block_id: Any = None
) -> np.ndarray:
    source = zarr.open_array(finer, mode="r")
    doubled = [2 * size if axis in halved else size for axis, size in enumerate(source.chunks)]
    block = np.asarray(source[_region(doubled, block_id)])
    return _store_chunk(_mean_of_pairs(block, halved), coarser, block_id)


def _mean_of_pairs(block: np.ndarray, halved: tuple[int, ...]) -> np.ndarray:
    odd = [(0, length % 2 * (axis in halved)) for axis, length in enumerate(block.shape)]
    total = np.pad(block, odd, mode="edge") if np.any(odd) else block
    wide = np.result_type(block.dtype, np.float32)
    for axis in halved:
        lead = (slice(None),) * axis
        total = np.add(
            total[(*lead, slice(0, None, 2))], total[(*lead, slice(1, None, 2))], dtype=wide
        )
    total *= 0.5 ** len(halved)
    return (total if block.dtype.kind == "f" else np.rint(total)).astype(block.dtype)
