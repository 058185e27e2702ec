"""Finite differences of mixed channels, as values that can be added, scaled and hashed."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

from napari_colorvtv.solver.engine.grid import Offset

Signal: TypeAlias = tuple[tuple[int, float], ...]
"""A mix of the unknown planes at one pixel, as (plane, coefficient) pairs."""


def plane(index: int) -> Signal:
    return ((index, 1.0),)


def mix(matrix: Iterable[Iterable[float]], signals: Sequence[Signal]) -> list[Signal]:
    """One signal for each row of `matrix`."""
    return [
        _collect(
            (index, float(factor) * coefficient)
            for factor, signal in zip(row, signals, strict=True)
            for index, coefficient in signal
        )
        for row in matrix
    ]


class Tap(NamedTuple):
    signal: Signal
    offset: Offset


@dataclass(frozen=True)
class Stencil:
    """A weighted sum of signals at nearby pixels. It counts only where all lie in the image."""

    taps: tuple[tuple[Tap, float], ...]

    @classmethod
    def of(cls, signal: Signal, ndim: int) -> "Stencil":
        return cls(((Tap(signal, (0,) * ndim), 1.0),))

    def __add__(self, other: "Stencil") -> "Stencil":
        return Stencil(_collect(self.taps + other.taps))

    def __sub__(self, other: "Stencil") -> "Stencil":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Stencil":
        return Stencil(tuple((tap, coefficient * factor) for tap, coefficient in self.taps))

    def forward(self, axis: int, spacing: Sequence[float]) -> "Stencil":
        return (self._moved(axis, 1) - self) * (1 / spacing[axis])

    def backward(self, axis: int, spacing: Sequence[float]) -> "Stencil":
        return self._moved(axis, -1).forward(axis, spacing)

    @property
    def extent(self) -> tuple[Offset, Offset]:
        """The smallest and the largest offset along each axis."""
        axes = list(zip(*(tap.offset for tap, _ in self.taps), strict=True))
        return tuple(min(0, *axis) for axis in axes), tuple(max(0, *axis) for axis in axes)

    def _moved(self, axis: int, step: int) -> "Stencil":
        def move(offset: Offset) -> Offset:
            return (*offset[:axis], offset[axis] + step, *offset[axis + 1 :])

        return Stencil(tuple((Tap(tap.signal, move(tap.offset)), c) for tap, c in self.taps))


def derivatives(signal: Signal, order: int, spacing: Sequence[float]) -> list[tuple[Stencil, int]]:
    """Each distinct derivative of an order, and how often it occurs: xy stands for yx too."""
    found = []
    for axes in combinations_with_replacement(range(len(spacing)), order):
        stencil = Stencil.of(signal, len(spacing))
        for axis in axes:
            stencil = stencil.forward(axis, spacing)
        repeats = math.prod(map(math.factorial, Counter(axes).values()))
        found.append((stencil, math.factorial(order) // repeats))
    return found


def gradient(signal: Signal, spacing: Sequence[float]) -> list[Stencil]:
    return [stencil for stencil, _ in derivatives(signal, 1, spacing)]


def _collect(pairs: Iterable[tuple[Any, float]]) -> tuple[tuple[Any, float], ...]:
    totals: dict[Any, float] = defaultdict(float)
    for key, coefficient in pairs:
        totals[key] += coefficient
    return tuple((key, total) for key, total in totals.items() if total)
