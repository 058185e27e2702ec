"""Parts of a TIFF's chunks, which zarr 3.5 asks for and tifffile's store refuses."""

from typing import Any

from zarr.storage import WrapperStore


class WithByteRanges(WrapperStore[Any]):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        whole = await self._store.get(key, prototype)
        if whole is None or byte_range is None:
            return whole
        if hasattr(byte_range, "suffix"):
            return whole[max(len(whole) - byte_range.suffix, 0) :]
        if hasattr(byte_range, "offset"):
            return whole[byte_range.offset :]
        return whole[byte_range.start : byte_range.end]
