"""Kernels that are traced: Python runs once to write them, and LLVM compiles what it wrote.

That takes milliseconds where numba takes seconds, and no import of it. Within such a function,
Python's own loops and branches are unrolled, and those from `control.py` are the machine's. Arrays
are indexed as if flat, and not checked for bounds.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, wraps
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from napari_colorvtv.core.caching import SOURCE_DIGEST
from napari_colorvtv.core.threads import parallel_map, split, thread_count
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.engine.control import across, tracing
from napari_colorvtv.solver.engine.machine import machine_code, new_module
from napari_colorvtv.solver.engine.operands import Integers, Memory
from napari_colorvtv.solver.engine.tracing import FLOAT, INT32, INT64

_SOLVER = __name__.partition(".engine")[0]
_ELEMENTS = {"float32": FLOAT, "int32": INT32, "int64": INT64}
_SAMPLES_PER_THREAD = 1 << 16
"""Below this, handing work to another thread costs more than it saves."""


def native(function: Callable[..., None]) -> Callable[..., None]:
    """It takes contiguous arrays, integers and tuples of these, and runs without the GIL.

    Keyword arguments are constants: each value of theirs gets code of its own.
    """

    @lru_cache(maxsize=256)
    def compiled(form: tuple[Any, ...], constants: tuple[tuple[str, Any], ...]) -> Any:
        names = [(name, _full_name(value)) for name, value in constants]
        identity = repr((_full_name(function), SOURCE_DIGEST, form, names))
        text = cache(lambda: _trace(function, form, dict(constants)))
        is_in_digest = all(map(_is_in_digest, (function, *dict(constants).values())))
        code = machine_code("kernel", identity if is_in_digest else text(), text)
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.address), code

    @wraps(function)
    def call(*arguments: Any, **constants: Any) -> None:
        words: list[int] = []
        run, _ = compiled(_form(arguments, words), tuple(constants.items()))
        run((ctypes.c_int64 * len(words))(*words))

    return call


def _is_in_digest(constant: Any) -> bool:
    """Whether its name and the solver's source say all about it. Others' code must be traced."""
    if isinstance(constant, FunctionType):
        return constant.__module__.startswith(_SOLVER)
    return isinstance(constant, int | float | str)


def _full_name(value: Any) -> Any:
    return (value.__module__, value.__qualname__) if callable(value) else value


def _form(argument: Any, words: list[int]) -> Any:
    """All that the code depends on. The rest is added to `words`."""
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        assert argument.dtype.isnative
        words += argument.ctypes.data, *argument.shape
        return argument.dtype, argument.ndim
    if isinstance(argument, tuple):
        return type(argument), *(_form(each, words) for each in argument)
    words.append(int(argument))
    return None


def _trace(function: Callable[..., None], form: Any, constants: dict[str, Any]) -> str:
    module = new_module()
    kernel = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT64.as_pointer()]), "kernel")
    builder = ir.IRBuilder(kernel.append_basic_block())
    with tracing(builder):
        packed = Memory(kernel.args[0], INT64)
        function(*_unpack(form, (packed[index] for index in range(1 << 10))), **constants)
    builder.ret_void()
    return str(module)


def _unpack(form: Any, words: Iterator[Integers]) -> Any:
    if form is None:
        return next(words)
    kind, *parts = form
    if isinstance(kind, np.dtype):
        return Memory.at(next(words), _ELEMENTS[kind.name], [next(words) for _ in range(parts[0])])
    members = [_unpack(part, words) for part in parts]
    return tuple(members) if kind is tuple else kind(*members)


def in_strips(function: Callable[[int, int], object], length: int, samples: int) -> None:
    """Call `function(start, stop)` for parts of a length, on as many threads as are worth it."""
    threads = min(thread_count(), samples // _SAMPLES_PER_THREAD)
    parallel_map(lambda part: function(*part), split(length, threads))


def pointwise(formula: Callable[..., Any]) -> Callable[..., Planes]:
    """Do a NumPy formula on finite float32 arrays in one pass. Any may be a single number.

    The first gives the shape. `out` is contiguous, and may be one of them.
    """

    @wraps(formula)
    def call(*arrays: Any, out: Planes | None = None) -> Planes:
        shape = arrays[0].shape
        result = np.empty(shape, np.float32) if out is None else out
        assert result.shape == shape
        assert result.flags.c_contiguous
        flat = tuple(_flat(array, shape) for array in arrays)
        target = result.reshape(-1)
        in_strips(
            lambda *part: _apply(flat, target, *part, formula=formula), len(target), len(target)
        )
        return result

    return call


def _flat(values: Any, shape: tuple[int, ...]) -> NDArray[np.float32]:
    if np.size(values) == 1:
        return np.full((), np.ravel(values)[0], np.float32)
    return np.ascontiguousarray(np.broadcast_to(values, shape), np.float32).reshape(-1)


@native
def _apply(arrays: Any, out: Any, start: Any, stop: Any, *, formula: Callable[..., Any]) -> None:
    for at, lanes in across(start, stop):
        out[at] = formula(*(x.load(at, lanes) if x.shape else x.spread(0, lanes) for x in arrays))
