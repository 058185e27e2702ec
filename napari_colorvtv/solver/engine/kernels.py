"""The numba kernels of the fused grid: the wavefront, and the copies in and out of its cells."""

from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from napari_colorvtv.core.compiling import intrinsic, kernel
from napari_colorvtv.solver.engine.compiler import LANES, ROW_FUNCTION, VECTOR, broadcast
from napari_colorvtv.solver.engine.tracing import Lanes

_VECTOR_BYTES = 4 * LANES


@intrinsic
def _call_row(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled row function, with its pointers given as integers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        converted = []
        for position, kind in enumerate(ROW_FUNCTION.args):
            value = builder.extract_value(values[1], position)
            converted.append(value if value.type == kind else builder.inttoptr(value, kind))
        builder.call(builder.inttoptr(values[0], ROW_FUNCTION.as_pointer()), converted)

    return types.void(types.int64, types.UniTuple(types.int64, len(ROW_FUNCTION.args))), emit


@intrinsic
def _floats(typing_context: Any, address: Any) -> Any:
    """An integer address as a pointer."""
    pointer = types.CPointer(types.float32)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(types.int64), emit


@intrinsic
def _copy_cell(
    typing_context: Any, old: Any, new: Any, before: Any, factor: Any, after: Any
) -> Any:
    """One cell of `copy_rows` as a vector: LLVM cannot know that the two sides do not overlap."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, target = (builder.bitcast(address, VECTOR.as_pointer()) for address in values[:2])
        before, factor, after = (Lanes(builder, broadcast(builder, value)) for value in values[2:])
        copied = (Lanes(builder, builder.load(source, align=4)) - before) * factor + after
        builder.store(copied.value, target, align=4)

    return types.void(old, new, before, factor, after), emit


@kernel
def wavefront(
    origin: int,
    geometry: NDArray[np.int64],
    code: NDArray[np.int64],
    lags: NDArray[np.int64],
    rows: NDArray[np.int64],
    tile: tuple[int, int],
    scalars: NDArray[np.float32],
    sums: NDArray[np.float64],
) -> None:
    """Run all stages over small tiles, each stage trailing the one before by its lag.

    The data of a tile stays in cache for all stages, and the result is exactly that of running
    them one after the other. Stage h covers `rows[h, 0]` to `rows[h, 1]`.
    """
    depth, _, width, slice_stride, row_stride = geometry
    cells = (width + LANES - 1) // LANES
    tile_rows, tile_cells = tile
    geometry_address = types.int64(geometry.ctypes.data)
    scalars_address, sums_address = types.int64(scalars.ctypes.data), types.int64(sums.ctypes.data)
    last = len(code) - 1
    top = min(rows[0, 0], rows[last, 0])
    bottom = max(rows[0, 1], rows[last, 1]) + lags[last, 1]
    for tile_x in range(0, cells + lags[last, 2], tile_cells):
        for tile_y in range(top, bottom, tile_rows):
            for tile_z in range(depth + lags[last, 0]):
                for h in range(len(code)):
                    z, y0, x0 = tile_z - lags[h, 0], tile_y - lags[h, 1], tile_x - lags[h, 2]
                    first, stop = max(x0, 0), min(x0 + tile_cells, cells)
                    if z < 0 or z >= depth or first >= stop:
                        continue
                    given = scalars_address + h * scalars.strides[0]
                    for y in range(max(y0, rows[h, 0]), min(y0 + tile_rows, rows[h, 1])):
                        row = origin + (z * slice_stride + y * row_stride) * _VECTOR_BYTES
                        total = sums_address + z * sums.strides[0] + y * sums.strides[1]
                        _call_row(code[h], (row, z, y, first, stop, geometry_address, given, total))


@kernel
def copy_rows(
    source: tuple[int, ...],
    target: tuple[int, ...],
    shape: tuple[int, ...],
    affine: NDArray[np.float32],
    top: int,
    bottom: int,
) -> None:
    """target = (source − a) · b + c for some rows of every plane, with its (a, b, c) in `affine`.

    Each side is an address and the byte strides of (plane, z, y, cell, lane), so that one compiled
    kernel serves both directions and every memory layout.
    """
    planes, depth, _, width = shape
    from_step, to_step = source[5] // 4, target[5] // 4
    for z in range(depth):
        for y in range(top, bottom):
            for plane in range(planes):
                before, factor, after = affine[plane, 0], affine[plane, 1], affine[plane, 2]
                from_row = source[0] + plane * source[1] + z * source[2] + y * source[3]
                to_row = target[0] + plane * target[1] + z * target[2] + y * target[3]
                for cell in range((width + LANES - 1) // LANES):
                    old, new = (
                        _floats(from_row + cell * source[4]),
                        _floats(to_row + cell * target[4]),
                    )
                    whole = (cell + 1) * LANES <= width  # A constant count is unrolled.
                    if whole and from_step == to_step == 1:
                        _copy_cell(old, new, before, factor, after)
                    elif whole:
                        for lane in range(LANES):
                            new[lane * to_step] = (old[lane * from_step] - before) * factor + after
                    else:
                        for lane in range(width - cell * LANES):
                            new[lane * to_step] = (old[lane * from_step] - before) * factor + after
