"""The matrices of the opponent color geometry, for any number of channels."""

import numpy as np
from numpy.typing import NDArray


def opponent_basis(channels: int) -> NDArray[np.float64]:
    """An orthonormal matrix whose first row gives lightness and whose other rows, chrominance."""
    basis = np.zeros((channels, channels))
    basis[0] = 1
    for row in range(1, channels):
        opposed = channels - row
        basis[row, :opposed] = 1
        basis[row, opposed] = -opposed
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def pair_differences(channels: int) -> NDArray[np.float64]:
    """A matrix with a row for each pair of channels: r − g, g − b and b − r for RGB."""
    # Going around the circle of channels by growing gaps meets every pair before any repeats.
    pairs = np.arange(channels * (channels - 1) // 2)
    first, gap = pairs % channels, pairs // channels + 1
    identity = np.eye(channels)
    return identity[first] - identity[(first + gap) % channels]
