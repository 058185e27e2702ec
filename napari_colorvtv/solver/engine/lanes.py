"""64 numbers as one value in kernels, with arithmetic on all at once.

They are an 8 × 8 block, or 32 complex numbers: the real parts, and then the imaginary ones.
LLVM does not find this parallelism in loops so short. Given a vector of 64 floats, it splits it
into whatever registers the processor has. Arrays here are contiguous float32, indexed as if flat,
and not checked for bounds.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from napari_colorvtv.core.compiling import intrinsic

BLOCK = 8
LANES = BLOCK * BLOCK
STRIP = LANES // 2


_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_FLAGS = ("contract", "nsz")
_ROW, _COLUMN = np.divmod(np.arange(LANES), BLOCK)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("colorvtv_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    indices = [int(index) for index in order]
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(indices))(indices))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _row_pointers(context: Any, builder: Any, signature: Any, args: Any, width: int) -> list[Any]:
    """Where the rows lie, for the arguments (array, start, stride)."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    start, stride = (context.cast(builder, args[n], signature.args[n], types.intp) for n in (1, 2))
    rows = range(LANES // width)
    offsets = [builder.add(start, builder.mul(stride, stride.type(row))) for row in rows]
    pointer = ir.VectorType(_FLOAT, width).as_pointer()
    return [builder.bitcast(builder.gep(data, [offset]), pointer) for offset in offsets]


def _reader(width: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _row_pointers(context, builder, signature, args, width)
        parts = [builder.load(row, align=4, typ=ir.VectorType(_FLOAT, width)) for row in pointers]
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffle(builder, first, second, both) for first, second in pairs]
        return parts[0]

    def read(typing: Any, array: Any, start: Any, stride: Any) -> Any:
        return _lanes(array, start, stride), generate

    return intrinsic(read)


def _writer(width: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for row, pointer in enumerate(_row_pointers(context, builder, signature, args, width)):
            part = _shuffle(builder, args[3], args[3], range(row * width, (row + 1) * width))
            builder.store(part, pointer, align=4)

    def write(typing: Any, array: Any, start: Any, stride: Any, value: Any) -> Any:
        return types.void(array, start, stride, _lanes), generate

    return intrinsic(write)


read_block, write_block = _reader(BLOCK), _writer(BLOCK)
read_strips = _reader(STRIP)


def _slot(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address for the arguments (array, slot)."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    slot = context.cast(builder, args[1], signature.args[1], types.intp)
    start = builder.gep(data, [builder.mul(slot, slot.type(LANES))])
    return builder.bitcast(start, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, slot: Any) -> Any:
    """The 64 numbers from 64·slot on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_slot(context, builder, signature, args), align=4, typ=_VECTOR)

    return _lanes(array, slot), generate


@intrinsic
def store(typing: Any, array: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _slot(context, builder, signature, args), align=4)

    return types.void(array, slot, _lanes), generate


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two values, each lanes or a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind) for value, kind in pairs))

    def apply(typing: Any, left: Any, right: Any) -> Any:
        return _lanes(left, right), generate

    return intrinsic(apply)


def _define(operation: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(operation)
    def choose(left: Any, right: Any) -> Any:
        return implementation if _lanes in (left, right) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
exceeds = _lanewise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), _VECTOR))


def _rearranged(order: Iterable[int]) -> Any:
    """An index from 64 on takes the negative of a lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], builder.fneg(args[0]), order)

    def apply(typing: Any, value: Any) -> Any:
        return _lanes(_lanes), generate

    return intrinsic(apply)


_REAL, _IMAGINARY = np.arange(LANES).reshape(2, STRIP)
transposed = _rearranged(_COLUMN * BLOCK + _ROW)
times_i = _rearranged(np.r_[LANES + _IMAGINARY, _REAL])
real_twice, imaginary_twice = (_rearranged(np.tile(part, 2)) for part in (_REAL, _IMAGINARY))


@intrinsic
def zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of all lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        part = args[0]
        while (half := part.type.count // 2) > 0:
            halves = (_shuffle(builder, part, part, range(at, at + half)) for at in (0, half))
            part = builder.fadd(*halves)
        return builder.extract_element(part, _INT(0))

    return types.float32(_lanes), generate


@intrinsic
def lanes_below(typing: Any, value: Any, limit: Any) -> Any:
    """One bit for each lane that is less than `limit`, the first lane lowest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limits = _widen(context, builder, args[1], signature.args[1])
        return builder.bitcast(builder.fcmp_ordered("<", args[0], limits), ir.IntType(LANES))

    return types.int64(_lanes, limit), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), generate


def transform_table(matrix: NDArray[np.float64]) -> NDArray[np.float32]:
    """Lay out an 8 × 8 matrix for `transform`."""
    return np.ascontiguousarray([matrix[_ROW].T, matrix[_COLUMN].T], np.float32)


@intrinsic
def transform(typing: Any, block: Any, table: Any) -> Any:
    """The map from a block X to M·X·Mᵀ, given the `transform_table` of M."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, data = args[0], context.make_array(table)(context, builder, args[1]).data
        for axis, (step, rest) in enumerate([(BLOCK, _COLUMN), (1, _ROW * BLOCK)]):
            result = _VECTOR(None)
            for index in range(BLOCK):
                start = builder.gep(data, [_INT((axis * BLOCK + index) * LANES)])
                pointer = builder.bitcast(start, _VECTOR.as_pointer())
                factors = builder.load(pointer, align=4, typ=_VECTOR)
                spread = _shuffle(builder, value, value, index * step + rest)
                term = builder.fmul(spread, factors, flags=_FLAGS)
                result = builder.fadd(result, term, flags=_FLAGS)
            value = result
        return value

    return _lanes(_lanes, table), generate


def aligned_zeros(*shape: int) -> NDArray[np.float32]:
    """They start on a cache line. A vector that straddles two loads at half the speed."""
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


def aligned(values: NDArray[Any]) -> NDArray[np.float32]:
    copy = aligned_zeros(*values.shape)
    copy[...] = values
    return copy
