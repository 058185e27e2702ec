"""A tracer: in place of an array, it records NumPy arithmetic as LLVM vector instructions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.lib.mixins import NDArrayOperatorsMixin

FLOAT, INT32, INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
# No reassociation: formulas are ordered to keep float32 from canceling.
_FAST = ("nnan", "ninf", "nsz", "arcp", "contract", "afn")
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


class Lanes(NDArrayOperatorsMixin):
    """The values of neighboring pixels, held in one SIMD register."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _UFUNCS:
            return NotImplemented
        if ufunc in (np.add, np.multiply):
            other = inputs[inputs[0] is self]
            if not isinstance(other, Lanes) and other == ufunc.identity:
                return self
        return _UFUNCS[ufunc](*map(self.lift, inputs))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        condition, chosen, otherwise = args
        values = self.lift(chosen).value, self.lift(otherwise).value
        return self.wrap(self.builder.select(condition.value, *values))

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a pixel's value; use np.where")

    def wrap(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)

    def lift(self, other: Any) -> "Lanes":
        if isinstance(other, Lanes):
            return other
        return self.wrap(self.constant(FLOAT, float(np.float32(other))))

    def constant(self, kind: ir.Type, number: float) -> ir.Constant:
        count = self.value.type.count
        return ir.Constant(ir.VectorType(kind, count), [number] * count)


def _arithmetic(instruction: str, *operands: Lanes) -> Lanes:
    emit = getattr(operands[0].builder, instruction)
    return operands[0].wrap(emit(*(operand.value for operand in operands), flags=_FAST))


def _compare(operator: str, left: Lanes, right: Lanes) -> Lanes:
    return left.wrap(left.builder.fcmp_ordered(operator, left.value, right.value, flags=_FAST))


def _intrinsic(name: str, *operands: Lanes) -> Lanes:
    builder, kind = operands[0].builder, operands[0].value.type
    symbol = f"llvm.{name}.v{kind.count}f32"
    function = builder.module.globals.get(symbol) or ir.Function(
        builder.module, ir.FunctionType(kind, [kind] * len(operands)), symbol
    )
    values = [operand.value for operand in operands]
    return operands[0].wrap(builder.call(function, values, fastmath=_FAST))


def _log(x: Lanes) -> Lanes:
    """For x > 0: split off a power of two, and take 2·atanh((m − 1)/(m + 1)) of the rest."""
    builder, integer = x.builder, partial(x.constant, INT32)
    bits = builder.bitcast(x.value, integer(0).type)
    root_half = int(np.float32(math.sqrt(0.5)).view(np.int32))
    exponent = builder.ashr(builder.sub(bits, integer(root_half)), integer(_MANTISSA_BITS))
    rest = builder.sub(bits, builder.shl(exponent, integer(_MANTISSA_BITS)))
    mantissa = x.wrap(builder.bitcast(rest, x.value.type))
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(s * s, [2 / (2 * k + 1) for k in range(5)])
    return x.wrap(builder.sitofp(exponent, x.value.type)) * math.log(2) + s * series


def _exp(x: Lanes) -> Lanes:
    """A power of two times the Taylor series of the rest; saturates instead of overflowing."""
    builder, integer = x.builder, partial(x.constant, INT32)
    x = _UFUNCS[np.minimum](_UFUNCS[np.maximum](x, x.lift(-80)), x.lift(80))
    biased = builder.fptosi((x / math.log(2) + (_EXPONENT_BIAS + 0.5)).value, integer(0).type)
    exponent = x.wrap(builder.sitofp(biased, x.value.type)) - _EXPONENT_BIAS
    power = x.wrap(builder.bitcast(builder.shl(biased, integer(_MANTISSA_BITS)), x.value.type))
    rest = x - exponent * math.log(2)
    return power * _polynomial(rest, [1 / math.factorial(k) for k in range(7)])


def _polynomial(x: Lanes, coefficients: list[float]) -> Lanes:
    total: Any = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: partial(_arithmetic, "fadd"),
    np.subtract: partial(_arithmetic, "fsub"),
    np.multiply: partial(_arithmetic, "fmul"),
    np.divide: partial(_arithmetic, "fdiv"),
    np.square: lambda x: x * x,
    np.negative: partial(_arithmetic, "fneg"),
    np.greater: partial(_compare, ">"),
    np.less: partial(_compare, "<"),
    np.maximum: lambda left, right: np.where(left > right, left, right),
    np.minimum: lambda left, right: np.where(left < right, left, right),
    np.absolute: partial(_intrinsic, "fabs"),
    np.sqrt: partial(_intrinsic, "sqrt"),
    np.copysign: partial(_intrinsic, "copysign"),
    np.log: _log,
    np.exp: _exp,
    np.power: lambda base, exponent: _exp(_log(base) * exponent),
}
