"""The pointwise penalties of a prior, each with the proximal map of its conjugate.

They take a small matrix of fields, one row per signal and one column per derivative, and are
written as branch-free NumPy, so that the engine can fuse them.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from napari_colorvtv.solver.engine.grid import Field

Matrix: TypeAlias = list[list[Field]]

TINY = 1e-30
_JACOBI_SWEEPS = 3
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Norm:
    def value(self, t: Matrix) -> Field:
        raise NotImplementedError

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        """The proximal map of step·(weight·value)*: for a norm, projection onto its dual ball."""
        raise NotImplementedError

    def conjugate(self, y: Matrix, weight: Field) -> Field:
        """(weight·value)* at a point that `project` returned."""
        return 0.0


@dataclass(frozen=True)
class Euclidean(Norm):
    def value(self, t: Matrix) -> Field:
        return _length(_flat(t))

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        entries = _flat(y)
        if len(entries) == 1:
            return [[np.minimum(np.maximum(entries[0], -weight), weight)]]
        return _scaled(y, np.minimum(weight / np.sqrt(_dot(entries, entries, TINY)), 1.0))


@dataclass(frozen=True)
class Reweighted(Euclidean):
    """(|t| + ε)^p / p below p = 1, which the solver replaces by its tangent at each pixel."""

    exponent: float


@dataclass(frozen=True)
class Power(Norm):
    """|t|^p / p for 1 < p < 2."""

    exponent: float

    def value(self, t: Matrix) -> Field:
        return (_length(_flat(t)) + TINY) ** self.exponent / self.exponent

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        # With y = step·t + p, the new dual p has the length weight·|t|^(exponent − 1).
        length = _length(_flat(y)) + TINY
        slope = power_slope(length * (1 / step), weight * (1 / step), self.exponent)
        return _scaled(y, np.minimum(weight * slope / length, 1.0))

    def conjugate(self, y: Matrix, weight: Field) -> Field:
        dual = self.exponent / (self.exponent - 1)
        return weight / dual * (_length(_flat(y)) / (weight + TINY) + TINY) ** dual


@dataclass(frozen=True)
class Largest(Norm):
    """The largest absolute entry."""

    def value(self, t: Matrix) -> Field:
        return _largest([abs(entry) for entry in _flat(t)])

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        cut = _threshold([abs(entry) for entry in _flat(y)], weight)
        return [[entry - np.minimum(np.maximum(entry, -cut), cut) for entry in row] for row in y]


@dataclass(frozen=True)
class Spectral(Norm):
    """The largest singular value."""

    def value(self, t: Matrix) -> Field:
        return _largest(_Singular(t).values)

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        singular = _Singular(y)
        cut = _threshold(singular.values, weight)
        return singular.scaled([np.maximum(1 - cut / value, 0.0) for value in singular.values])


@dataclass(frozen=True)
class Nuclear(Norm):
    """The sum of the singular values."""

    def value(self, t: Matrix) -> Field:
        return sum(_Singular(t).values)

    def project(self, y: Matrix, weight: Field, step: Field) -> Matrix:
        singular = _Singular(y)
        return singular.scaled([np.minimum(weight / value, 1.0) for value in singular.values])


def power_slope(length: Field, weight: Field, exponent: float) -> Field:
    """t^(exponent − 1), where t + weight·t^(exponent − 1) = length and 1 < exponent < 2.

    In logarithms the equation is convex and nearly piecewise linear, so Newton's method needs
    only a few steps from the smaller of its two one-term solutions.
    """
    if exponent == 1.5:  # A quadratic equation for √t.
        return 2 * length / (weight + np.sqrt(weight * weight + 4 * length + TINY))
    slope = exponent - 1
    log_length, log_weight = np.log(length + TINY), np.log(weight + TINY)
    log_t = np.minimum(log_length, (log_length - log_weight) / slope)
    for _ in range(_NEWTON_STEPS):
        first, second = np.exp(log_t - log_length), np.exp(log_weight + slope * log_t - log_length)
        total = first + second
        log_t = log_t - np.log(total) * total / (first + slope * second)
    return np.exp(slope * log_t)


class _Singular:
    """Singular values by plane rotations. One is exact for two columns, as in any 2-D image."""

    def __init__(self, matrix: Matrix) -> None:
        self._tall = len(matrix) >= len(matrix[0])
        self._vectors = _transposed(matrix) if self._tall else [list(row) for row in matrix]
        pairs = list(combinations(range(len(self._vectors)), 2))
        self._rotations: list[tuple[int, int, Field, Field]] = []
        for i, j in pairs * (_JACOBI_SWEEPS if len(pairs) > 1 else 1):
            a, b = self._vectors[i], self._vectors[j]
            gap, twice = _dot(b, b) - _dot(a, a), 2 * _dot(a, b)
            tangent = twice / (gap + np.copysign(np.sqrt(gap * gap + twice * twice + TINY), gap))
            cosine = 1 / np.sqrt(1 + tangent * tangent)
            self._rotations.append((i, j, cosine, cosine * tangent))
            _rotate(self._vectors, *self._rotations[-1])
        self.values = [np.sqrt(_dot(vector, vector, TINY)) for vector in self._vectors]

    def scaled(self, factors: list[Field]) -> Matrix:
        """The matrix with each singular value multiplied by its factor."""
        pairs = zip(self._vectors, factors, strict=True)
        vectors = [[entry * factor for entry in vector] for vector, factor in pairs]
        for i, j, cosine, sine in reversed(self._rotations):
            _rotate(vectors, j, i, cosine, sine)
        return _transposed(vectors) if self._tall else vectors


def _rotate(vectors: Matrix, i: int, j: int, cosine: Field, sine: Field) -> None:
    pairs = list(zip(vectors[i], vectors[j], strict=True))
    vectors[i] = [cosine * a - sine * b for a, b in pairs]
    vectors[j] = [sine * a + cosine * b for a, b in pairs]


def _threshold(sizes: list[Field], total: Field) -> Field:
    """How much to take off each size so that what remains sums to at most `total`."""
    ordered = list(sizes)
    for i, j in combinations(range(len(ordered)), 2):
        ordered[i], ordered[j] = (
            np.maximum(ordered[i], ordered[j]),
            np.minimum(ordered[i], ordered[j]),
        )
    cut: Any = 0.0
    excess = -total
    for count, size in enumerate(ordered, start=1):
        excess = excess + size
        cut = np.maximum(excess * (1 / count), cut)
    return cut


def _largest(values: list[Field]) -> Field:
    largest = values[0]
    for value in values[1:]:
        largest = np.maximum(largest, value)
    return largest


def _length(entries: list[Field]) -> Field:
    return abs(entries[0]) if len(entries) == 1 else np.sqrt(_dot(entries, entries))


def _dot(left: list[Field], right: list[Field], start: float = 0.0) -> Field:
    return sum((a * b for a, b in zip(left, right, strict=True)), start)


def _scaled(matrix: Matrix, factor: Field) -> Matrix:
    return [[entry * factor for entry in row] for row in matrix]


def _flat(matrix: Matrix) -> list[Field]:
    return [entry for row in matrix for entry in row]


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]
