"""Names for the kinds of array that pass through the package."""

from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
else:

    class DaskArray:
        """Takes the place of dask's class in annotations, since dask is slow to import."""


Planes: TypeAlias = NDArray[np.float32]
"""One image: channels first, then those of Z, Y, X that it has. Any strides. NaN is missing."""

Pixels: TypeAlias = NDArray[Any] | DaskArray
"""An image in its own layout and type, in memory or lazy."""

AnyArray = TypeVar("AnyArray", NDArray[Any], DaskArray, Pixels)

Region: TypeAlias = tuple[slice, ...]
"""A box within an array: a start and a stop for each axis."""


class Chunked(Protocol):
    """An array that is read piece by piece, such as one of Zarr or HDF5."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


ImageLike: TypeAlias = ArrayLike | Chunked
"""What the public functions take: NumPy, dask, Zarr or xarray."""
