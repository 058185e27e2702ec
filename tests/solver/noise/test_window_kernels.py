"""What stands in for a library's function in the measurement of noise, against that function."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_colorvtv.solver.noise import outliers, white
from napari_colorvtv.solver.noise.ranking import ranked

NUMBERS = st.floats(allow_nan=False, allow_infinity=False, width=32) | st.sampled_from([0.0, -0.0])


@given(hnp.arrays(np.float32, hnp.array_shapes(max_dims=2, max_side=40), elements=NUMBERS))
def test_ranking_is_a_stable_argsort(values):
    np.testing.assert_array_equal(ranked(values), np.argsort(values, kind="stable"))


def test_the_coefficients_of_windows_are_scipys_without_the_mean():
    windows = np.random.default_rng(0).normal(100, 1, (2, 5, 8, 16)).astype(np.float32)[..., ::2]
    level, coefficients = white.cosine_coefficients(windows)
    expected = fft.dctn(windows.astype(float), axes=(2, 3), norm="ortho").reshape(2, 5, 64)
    np.testing.assert_allclose(level, expected[..., 0] / 8, rtol=1e-6)
    expected[..., 0] -= 8 * level.astype(np.float32)
    np.testing.assert_allclose(coefficients, expected, atol=1e-5)


@given(st.integers(1, 4), st.integers(1, 9), st.integers(1, 20))
def test_only_samples_with_eight_neighbors_are_isolated(depth, height, width):
    stack = np.random.default_rng(width).standard_normal((depth, height, width), np.float32) ** 9
    expected = stack.copy()
    if min(height, width) > 2:
        squares = sliding_window_view(stack, (3, 3), (1, 2))
        around = np.sort(np.delete(squares.reshape(*squares.shape[:3], 9), 4, axis=3))
        low, high, center = around[..., 1], around[..., -2], stack[:, 1:-1, 1:-1]
        stands_out = np.maximum(center - high, low - center) > 4 * (high - low)
        expected[:, 1:-1, 1:-1] = np.where(stands_out, (low + high) / 2, center)
    np.testing.assert_array_equal(outliers._suggestions(stack)[1], expected)
