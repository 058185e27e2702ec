import numpy as np
import pytest

from napari_colorvtv.solver.terms.opponent_space import opponent_basis, pair_differences


def test_three_channels_give_the_papers_matrices():
    expected = np.diag(1 / np.sqrt([3, 6, 2])) @ [[1, 1, 1], [1, 1, -2], [1, -1, 0]]
    np.testing.assert_allclose(opponent_basis(3), expected)
    np.testing.assert_array_equal(pair_differences(3), [[1, -1, 0], [0, 1, -1], [-1, 0, 1]])


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 5, 6, 40])
def test_any_number_of_channels(channels):
    basis, pairs = opponent_basis(channels), pair_differences(channels)
    np.testing.assert_allclose(basis @ basis.T, np.eye(channels), atol=1e-12)
    np.testing.assert_allclose(basis[0], channels**-0.5)
    # The Laplacian of the complete graph: every pair stands exactly once.
    np.testing.assert_array_equal(pairs.T @ pairs, channels * np.eye(channels) - 1)
