"""The transforms of a group of blocks, for traced kernels. A block is a list of its rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_colorvtv.solver.engine.operands import Memory, shuffle
from napari_colorvtv.solver.engine.vector_sizes import BLOCK, aligned
from napari_colorvtv.solver.noise.frequencies import COSINES, Floats

_HAAR = np.vstack(
    [np.ones(BLOCK), *(np.kron(np.eye(n), np.repeat([1, -1], BLOCK // n // 2)) for n in (1, 2, 4))]
)
TRANSFORMS = {"cosines": COSINES / COSINES[:, :1], "haar": _HAAR}
"""Orthogonal rows, of which the first takes the mean. Each 1 in them saves a multiplication."""


_FACTORS = np.concatenate([matrix.ravel() for matrix in TRANSFORMS.values()])
FACTORS = aligned(np.repeat(_FACTORS, BLOCK))
"""To be passed as `factors`: loading one is free, where a constant takes two instructions."""


def to_coefficients(block: Memory, stride: Any, matrix: Floats, factors: Memory) -> list[Any]:
    rows = [(block + row * stride).load(0, BLOCK) for row in range(BLOCK)]
    return _times(matrix, _transposed(_times(matrix, rows, factors)), factors)


def from_coefficients(coefficients: Memory, matrix: Floats, factors: Memory) -> list[Any]:
    """Of coefficients that have been multiplied by their `inverse_gains`."""
    rows = [coefficients.load(row * BLOCK, BLOCK) for row in range(BLOCK)]
    return _times(matrix.T, _transposed(_times(matrix.T, rows, factors)), factors)


def inverse_gains(matrix: Floats) -> Floats:
    squares = np.square(matrix).sum(axis=1)
    return 1 / np.outer(squares, squares)


def haar(members: Sequence[Any]) -> list[Any]:
    """Plain sums and differences, each of as many members as `haar_sizes` says."""
    if len(members) == 1:
        return list(members)
    first, second = haar(members[: len(members) // 2]), haar(members[len(members) // 2 :])
    return [first[0] + second[0], *first[1:], first[0] - second[0], *second[1:]]


def inverse_haar(values: Sequence[Any]) -> list[Any]:
    """Of values that have been divided by their `haar_sizes`."""
    if (half := len(values) // 2) == 0:
        return list(values)
    first = inverse_haar([values[0] + values[half], *values[1:half]])
    return first + inverse_haar([values[0] - values[half], *values[half + 1 :]])


def haar_sizes(count: int) -> list[int]:
    return [count, *(2 * (member & -member) for member in range(1, count))]


def _times(matrix: Floats, vectors: Sequence[Any], factors: Memory) -> list[Any]:
    """The product, by halves wherever the rows or the columns are even and odd in turn."""
    size, half = len(matrix), len(matrix) // 2
    signs = (-1.0) ** np.arange(size)
    if size > 2 and np.allclose(matrix[:, ::-1], signs[:, None] * matrix):
        pairs = list(zip(vectors[:half], vectors[::-1], strict=False))
        even = _times(matrix[::2, :half], [a + b for a, b in pairs], factors)
        odd = _times(matrix[1::2, :half], [a - b for a, b in pairs], factors)
        return [value for pair in zip(even, odd, strict=True) for value in pair]
    if size > 2 and np.allclose(matrix[::-1], matrix * signs):
        even, odd = (
            _times(matrix[:half, first::2], vectors[first::2], factors) for first in (0, 1)
        )
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in reversed(pairs)]
    if np.count_nonzero(matrix[-1]) == 2 < size:  # Haar's: the finest are plain differences.
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        coarse = _times(matrix[:half, ::2], [a + b for a, b in pairs], factors)
        return coarse + [a - b for a, b in pairs]
    if np.count_nonzero(matrix[:, -1]) < size > 2:  # And its transpose.
        coarse = _times(matrix[::2, :half], vectors[:half], factors)
        pairs = list(zip(coarse, vectors[half:], strict=True))
        return [value for a, b in pairs for value in (a + b, a - b)]
    return [_combination(row, vectors, factors) for row in matrix]


def _combination(row: Floats, vectors: Sequence[Any], factors: Memory) -> Any:
    result: Any = 0.0
    for number, vector in zip(row, vectors, strict=True):
        if np.isclose(abs(number), 1):
            result = result + vector if number > 0 else result - vector
        else:
            result = result + vector * factors.load(BLOCK * abs(_FACTORS - number).argmin(), BLOCK)
    return result


def _transposed(rows: Sequence[Any]) -> list[Any]:
    """In the three steps that processors have instructions for."""
    rows = list(rows)
    for span, order in (
        (1, (0, 8, 1, 9, 4, 12, 5, 13)),
        (2, (0, 1, 8, 9, 4, 5, 12, 13)),
        (4, (0, 1, 2, 3, 8, 9, 10, 11)),
    ):
        for first in (row for row in range(BLOCK) if not row & span):
            a, b = rows[first], rows[first + span]
            rows[first] = shuffle(a, b, order)
            rows[first + span] = shuffle(a, b, (lane + max(span, 2) for lane in order))
    return [rows[row] for row in (0, 2, 1, 3, 4, 6, 5, 7)]
