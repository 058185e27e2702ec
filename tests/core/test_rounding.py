import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_colorvtv.core.rounding import rounded

UINT16 = np.dtype("uint16")


@given(
    shape=st.lists(st.integers(1, 40), min_size=1, max_size=3),
    level=st.sampled_from([0.01, 0.3, 2.0, 400.0]),
    offset=st.sampled_from([0, 100]),
    corner=st.integers(0, 40),
    dtype=st.sampled_from(["uint16", "int16", "uint32", ">i8"]),
    seed=st.integers(0, 99),
)
def test_each_sample_goes_to_a_neighboring_integer_and_the_light_is_kept(
    shape, level, offset, corner, dtype, seed
):
    rng = np.random.default_rng(seed)
    light = level * rng.random((2, *shape)) * (rng.random((2, *shape)) < 0.8)
    exact, source = light + offset, np.full(light.shape, offset)
    result = rounded(exact, source, np.dtype(dtype), [corner] * len(shape))
    assert result.dtype == dtype
    assert ((result == np.floor(exact)) | (result == np.ceil(exact))).all()
    for stored, own in zip(result - offset, light, strict=True):
        assert abs(stored.sum() - own.sum()) <= 0.01 * own.sum() + 0.5


@pytest.mark.parametrize("offset", [0, 100])
def test_sums_hold_in_any_small_window(offset):
    y, x = np.indices((100, 120))
    exact = (offset + 0.25 + 0.2 * np.sin(y / 9) * np.cos(x / 7))[None]
    error = rounded(exact, np.floor(exact), UINT16) - exact
    # The nearest integers would miss up to 28 counts.
    assert abs(64 * ndimage.uniform_filter(error[0], 8, mode="constant")).max() < 7


def test_a_dim_part_keeps_its_light_and_a_bright_one_gets_the_nearest_integers():
    exact = np.repeat([0.25, 900.25], 32) * np.ones((1, 32, 1))
    result = rounded(exact, np.floor(exact), UINT16)
    assert result[..., :32].mean() == 0.25
    assert (result[..., 32:] == 900).all()


def test_estimates_below_zero_are_paid_for_nearby_and_never_by_a_distant_object():
    exact = np.random.default_rng(0).normal(0.1, 0.15, (1, 64, 64))
    assert rounded(exact, exact, UINT16).sum() == pytest.approx(exact.sum(), abs=1)
    exact = np.repeat([-40, 0.5], 32) * np.ones((1, 32, 1))
    result = rounded(exact, exact, UINT16)
    assert (result[..., :32].max(), result[..., 32:].mean()) == (0, 0.5)
