import itertools

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from napari_colorvtv import color, gamma_map

RGB = np.random.default_rng(0).integers(0, 256, (9, 11, 3), np.uint8)
colors = arrays(float, 3, elements=st.floats(-1, 1))


def by_pairs(image, axis):
    pairs = itertools.combinations(np.moveaxis(np.asarray(image, float), axis, 0), 2)
    return sum((first - second) ** 2 for first, second in pairs)


@pytest.mark.parametrize(
    ("shape", "axes", "channel"),
    [
        ((9, 11, 3), None, 2),
        ((2, 5, 6), "CYX", 0),
        ((2, 3, 40, 5, 6), "TZCYX", 2),
        ((2, 5, 6, 3), "CYXS", 3),
        ((7, 3), "XS", 1),
        ((500, 600, 3), None, 2),
    ],
)
def test_gamma_sums_over_all_pairs_of_channels(shape, axes, channel):
    image = np.random.default_rng(0).random(shape)
    gamma = gamma_map(image, axes=axes)
    assert gamma.dtype == np.float32
    np.testing.assert_allclose(gamma, by_pairs(image, channel), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "u8", "f2", ">f8"])
def test_gamma_is_the_same_for_any_dtype(dtype):
    np.testing.assert_array_equal(gamma_map(RGB.astype(dtype)[::-1]), by_pairs(RGB, 2)[::-1])


def test_gamma_ignores_a_shift_and_scales_with_the_square():
    np.testing.assert_array_equal(gamma_map(RGB + 1e9), gamma_map(RGB))
    for factor in (1e-9, -3, 1e9):
        expected = by_pairs(RGB, 2) * factor**2
        np.testing.assert_allclose(gamma_map(RGB * float(factor)), expected, rtol=1e-6)


def test_gray_and_alpha_have_no_color():
    np.testing.assert_array_equal(gamma_map(RGB[..., 0]), np.zeros((9, 11)))
    assert not gamma_map(np.dstack([RGB[..., 0] / 7] * 3 + [RGB[..., 1]])).any()


def test_unknown_samples_give_nan_there_only():
    image = RGB.astype(float)
    image[1, 2, 0], image[3, 4, 2] = np.nan, np.inf
    assert np.argwhere(np.isnan(gamma_map(image))).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("shape", "axes"), [((9, 8, 4), None), ((2, 5, 9, 8), "TCYX"), ((9, 8), None)]
)
def test_dask_stays_lazy(shape, axes):
    image, reads = np.random.default_rng(0).random(shape), []
    lazy = da.from_array(image, 2).map_blocks(lambda x: reads.append(1) or x, meta=image[:0])
    gamma = gamma_map(lazy, axes=axes)
    assert (gamma.dtype, reads) == (np.float32, [])
    np.testing.assert_array_equal(gamma.compute(), gamma_map(image, axes=axes))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_xarray_keeps_its_coordinates(wrap):
    coords = {"c": list("rgb"), "x": np.arange(11) / 2}
    image = xr.DataArray(wrap(RGB.transpose(2, 0, 1)), coords, ("c", "y", "x"))
    gamma = gamma_map(image)
    assert type(gamma.data) is type(image.data)
    xr.testing.assert_equal(gamma, xr.DataArray(by_pairs(RGB, 2), {"x": coords["x"]}, ("y", "x")))


@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (np.ones((5, 6, 7)), ValueError, "axes"),
        (np.ones((5, 6, 3), complex), TypeError, "complex"),
        (np.ones((0, 6, 3)), ValueError, "empty"),
    ],
)
def test_bad_image_is_explained(image, error, message):
    with pytest.raises(error, match=message):
        gamma_map(image)


@given(arrays(float, st.integers(1, 6), elements=st.floats(-1, 1)))
def test_opponent_transform_is_a_rotation(values):
    opponent = color.to_opponent(values)
    np.testing.assert_allclose(color.from_opponent(opponent), values, atol=1e-12)
    gamma = np.square(color.opponent_differences(values)).sum()
    assert gamma == pytest.approx(len(values) * np.square(opponent[1:]).sum(), abs=1e-12)


def test_lightness_hue_and_saturation_of_the_primaries():
    lightness, hue, saturation = color.lightness_hue_saturation(np.eye(3)).T
    np.testing.assert_allclose(lightness, 3**-0.5)
    np.testing.assert_allclose(np.degrees(hue), [30, 150, -90])
    np.testing.assert_allclose(3 * saturation**2, 2)


@given(colors)
def test_metric_agrees_with_finite_differences(rgb):
    assume(np.ptp(rgb) > 0.05)
    steps = 1e-6 * np.eye(3)
    ahead, behind = (color.lightness_hue_saturation(rgb + step) for step in (steps, -steps))
    jacobian = ((ahead - behind + np.pi) % (2 * np.pi) - np.pi).T / 2e-6
    metric = color.metric_tensor(rgb)
    np.testing.assert_allclose(metric, jacobian.T @ jacobian, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(np.sort(color.metric_eigenvalues(rgb)), np.linalg.eigvalsh(metric))


def test_gray_has_neither_hue_nor_metric():
    gray = np.full((2, 3), 0.3)
    np.testing.assert_array_equal(color.lightness_hue_saturation(gray)[0, 1:], [np.nan, 0])
    assert np.isnan(color.metric_tensor(gray)).all()
    assert np.isnan(color.metric_eigenvalues(gray)).all()


def test_hue_needs_three_channels():
    with pytest.raises(ValueError, match="red, green and blue"):
        color.lightness_hue_saturation(np.ones((4, 2)))
