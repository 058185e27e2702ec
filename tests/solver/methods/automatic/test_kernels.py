"""The hot loops of the second stage, each against plain NumPy or SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.solver.methods.automatic import bands, refinement, scales, shrinkage
from napari_colorvtv.solver.methods.automatic.matching import REACH, match, searchable
from napari_colorvtv.solver.noise.frequencies import FREQUENCIES, power_density, response


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@given(st.integers(0, 3), st.integers(0, 32), st.integers(0, 42))
def test_matching_finds_the_nearest_blocks(z, y, x):
    image = gaussian((4, 40, 50))
    padded, places = searchable(image), np.empty(16, np.int64)
    match(padded, (z, y, x), (1, 4), places, np.empty(16, np.float32), np.empty(64, np.float32))

    blocks = sliding_window_view(image, (8, 8), axis=(1, 2))
    distances = np.sum((blocks - blocks[z, y, x]) ** 2, axis=(3, 4))
    dz, dy, dx = (np.indices(distances.shape).T - (z, y, x)).T
    distances[(abs(dz) > 1) | (dy < -4) | (dy > 5) | (dx < -REACH) | (dx >= REACH)] = np.inf
    found = distances[np.unravel_index(places, padded.shape)]
    np.testing.assert_allclose(found, np.sort(distances, axis=None)[:16], rtol=1e-5)


def test_the_variances_of_overlapping_blocks_match_a_simulation():
    kernel = np.array([0.25, 0.5, 0.25])
    noise = gaussian((6000, 24, 24))
    for axis in 1, 2:
        noise = ndimage.convolve1d(noise, kernel, axis, mode="wrap")
    rows, columns = np.array([0, 0, 1, 12]), np.array([0, 1, 3, 9])
    blocks = [noise[:, y : y + 8, x : x + 8] for y, x in zip(rows, columns, strict=True)]
    a, b, c, d = fft.dctn(blocks, axes=(2, 3), norm="ortho")
    haar = [(a + b + c + d) / 2, (a - b) / 2**0.5, (a + b - c - d) / 2, (c - d) / 2**0.5]

    basis = refinement._basis(np.outer(response(kernel), response(kernel))[None])
    factors = np.empty((4, 64), np.float32)
    shrinkage._overlap_factors(rows, columns, basis.correlations, 0, factors)
    predicted = factors.reshape(4, 8, 8) * basis.variances
    np.testing.assert_allclose(predicted, np.var(haar, axis=1), rtol=0.08)


@given(st.integers(1, 3), st.integers(8, 70), st.integers(8, 70))
def test_without_noise_the_transforms_give_the_image_back(depth, height, width):
    image = gaussian((2, depth, height, width))
    result = refinement.refine(image, image, Monitor(), spectrum=np.full((2, 8, 8), 1e-12))
    np.testing.assert_allclose(result, image, atol=1e-4)


def test_halving_and_doubling_keep_a_smooth_image_in_place():
    y, x = np.mgrid[:61, :80]
    image = (0.3 * y - 0.2 * x)[None].astype(np.float32)
    back = scales.double(scales.halve(image), image.shape)
    np.testing.assert_allclose(back[:, 9:-9, 9:-9], image[:, 9:-9, 9:-9], atol=1e-4)


def test_the_noise_of_a_halved_image_is_as_predicted():
    halved = scales.halve(gaussian((1, 1024, 1024)))[0]
    measured = np.mean(
        fft.dctn(halved.reshape(64, 8, 64, 8), axes=(1, 3), norm="ortho") ** 2, (0, 2)
    )
    density = scales.halve_density(power_density(np.ones((1, 8, 8))))
    assert density.shape[1:] == (len(FREQUENCIES),) * 2
    np.testing.assert_allclose(refinement._basis(density).variances[0], measured, rtol=0.08)


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (30, 17)])
def test_box_means_agree_with_scipy(shape):
    image = gaussian((2, *shape))
    expected = ndimage.uniform_filter(image, (1, 5, 5))
    np.testing.assert_allclose(scales.box_means(image, 5, -2), expected, atol=1e-6)


@pytest.mark.parametrize("depth", [1, 3, 6])
def test_the_spline_is_a_convolution_with_a_mirrored_border(depth):
    plane = np.random.default_rng(0).random((21, 50), np.float32)
    taps = np.trim_zeros(bands._taps(depth))
    mirrored = np.pad(plane, len(taps) // 2, "symmetric")
    expected = signal.fftconvolve(mirrored, np.outer(taps, taps), "valid")
    np.testing.assert_allclose(bands._blurred(plane, depth), expected, atol=1e-5)


def test_the_noise_in_each_band_is_that_of_its_impulse_response():
    impulse = np.pad(np.ones((1, 1), np.float32), 150)
    responses = -np.diff([bands._blurred(impulse, depth) for depth in range(7)], axis=0)
    np.testing.assert_allclose(np.square(responses).sum(axis=(1, 2)), bands.BAND_NOISE, rtol=0.02)
