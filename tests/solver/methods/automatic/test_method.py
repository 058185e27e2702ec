import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from napari_colorvtv import Automatic, Impulse, NoiseModel, Recipe, denoise
from napari_colorvtv.core.threads import limit_threads

CLEAN = data.astronaut()[:256, 96:352].astype(np.float32)


def gaussian(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference, dtype=float)))


def degraded(kind):
    noise = gaussian(CLEAN.shape)
    if kind == "photons":
        return np.random.default_rng(0).poisson(CLEAN / 8).astype(np.float32) * 8
    if kind == "correlated":
        return CLEAN + 40 * ndimage.gaussian_filter(noise, (0.8, 0.8, 0))
    if kind == "color":
        return (CLEAN + 50 * (noise - noise.mean(axis=2, keepdims=True))).clip(0, 255)
    return CLEAN + 25 * noise


KINDS = ["white", "photons", "correlated", "color"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_stage_beats_tuned_total_variation(kind):
    noisy = degraded(kind)
    tuned = min(
        rms(denoise_tv_chambolle(noisy, weight, channel_axis=2) - CLEAN)
        for weight in (7, 12, 20, 35, 60)
    )
    first, second = (rms(denoise(noisy, Automatic(refine)) - CLEAN) for refine in (False, True))
    assert second < 0.95 * first < 0.95 * tuned


@pytest.mark.parametrize("kind", KINDS)
def test_a_crop_matches_the_whole_image(kind):
    noisy = degraded(kind)
    whole, report = Recipe().run(noisy)
    crop = report.recipe.run(noisy[48:, :203]).image
    assert rms(crop[64:, :-64] - whole[112:, :139]) < 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_recipe_and_any_number_of_threads_give_the_same_image(kind):
    noisy = degraded(kind)
    with limit_threads(1):
        image, report = Recipe().run(noisy)
    with limit_threads(5):
        np.testing.assert_array_equal(denoise(noisy), image)
    np.testing.assert_array_equal(Recipe.from_toml(report.recipe.to_toml()).run(noisy).image, image)


@pytest.mark.parametrize("kind", KINDS)
def test_more_strength_is_smoother(kind):
    noisy = degraded(kind)[:128, :128]
    results = [denoise(noisy, strength=strength) for strength in (0, 0.3, 0.8, 1, 1.3, 3, 10)]
    np.testing.assert_array_equal(results[0], noisy)
    assert (np.diff([np.abs(np.diff(result, axis=0)).mean() for result in results]) < 0).all()


@pytest.mark.parametrize("scale", [1e-9, 1 / 255, 1e9])
def test_the_units_do_not_matter(scale):
    noisy = degraded("white").round().clip(0, 255).astype(np.uint8)
    assert rms(denoise(noisy * scale) / scale - denoise(noisy, dtype="float32")) < 0.05


def test_bounds_are_kept():
    result = denoise(degraded("white"), bounds=(30, 200))
    assert (result.min(), result.max()) == (30, 200)


def test_clipping_is_undone():
    clean = np.full((128, 128), 10.0)
    clean[:, 64:] = 120
    noisy = (clean + 30 * gaussian(clean.shape)).clip(0, 255)
    assert noisy[:, :56].mean() > 17
    assert denoise(noisy)[:, :56].mean() == pytest.approx(10, abs=1.5)


def test_hot_pixels_are_replaced():
    noisy = CLEAN + 5 * gaussian(CLEAN.shape)
    hot = np.random.default_rng(1).random(CLEAN.shape) < 1e-3
    image, report = Recipe().run(noisy + 1000 * hot)
    assert rms((image - CLEAN)[hot]) < 15
    assert "Hot pixels were replaced" in report.summary


def test_a_volume_gains_from_its_third_axis():
    clean = 600 * ndimage.gaussian_filter(gaussian((16, 64, 64))[::-1], (1.5, 3, 3))
    noisy = clean + 20 * np.random.default_rng(1).standard_normal(clean.shape)
    volume = denoise(noisy, axes="ZYX", spacing=(2, 1, 1))
    assert rms(volume - clean) < 0.95 * rms(denoise(noisy, axes="QYX") - clean)


def test_a_signal_with_steps():
    clean = np.repeat([0.0, 50, 10, 80, 30], 100)
    assert rms(denoise(clean + 8 * gaussian(500), axes="X") - clean) < 3


def test_forty_channels_are_smoothed_together_and_an_empty_one_is_left_alone():
    clean = np.einsum("yxk,kc->cyx", CLEAN[:96, :96], np.abs(gaussian((3, 40))) / 3)
    noisy = clean + 20 * gaussian(clean.shape)
    noisy[7] = clean[7] = 0
    result = denoise(noisy, axes="CYX")
    assert not result[7].any()
    apart = denoise(noisy, Automatic(separate_channels=True), axes="CYX")
    assert rms(result - clean) < 0.6 * rms(apart - clean)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([1, 2, 3, 7, 8, 9, 33]), min_size=1, max_size=3),
    st.integers(1, 3),
    st.sampled_from([0, 0.1, 0.9]),
    st.booleans(),
)
def test_any_small_shape_gives_a_sensible_result(shape, channels, missing, whole_numbers):
    noisy = 5 * gaussian((channels, *shape)) - 3
    noisy = noisy.round().clip(-6, 0) if whole_numbers else noisy
    lost = np.random.default_rng(1).random(noisy.shape) < missing
    result = denoise(np.where(lost, np.nan, noisy), axes="C" + "ZYX"[-len(shape) :])
    np.testing.assert_array_equal(np.isfinite(result), ~lost)
    assert (np.abs(result[~lost]) <= np.abs(noisy).max() + 5).all()


@pytest.mark.parametrize(
    "noise", [0, (0, 5, 5), np.ones((3, 3)), NoiseModel(9, gain=1, offset=400)]
)
def test_degenerate_noise_models(noise):
    noisy = degraded("white")[:64, :64]
    assert rms(denoise(noisy, noise=noise) - noisy) < 9


@pytest.mark.parametrize("option", [{"weight": 10}, {"fidelity": Impulse()}])
def test_other_problems_go_to_a_variational_method(option):
    assert not isinstance(Recipe(**option).resolve(degraded("white")).method, Automatic)


def test_stored_components_are_checked():
    with pytest.raises(ValueError, match="same channels"):
        Automatic(families=(0, 0))
    with pytest.raises(ValueError, match="invertible"):
        Automatic(families=(0, 0), components=np.ones((2, 2)), contrasts=(1, 1))


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("option", ["noise", "strength"])
@pytest.mark.parametrize("size", [1e-17, 1e-25])
def test_noise_below_single_precision_changes_nothing(option, size):
    image = degraded("photons")[:64, :64]
    np.testing.assert_array_equal(denoise(image, **{option: size}), image)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_overflow_is_an_error_and_no_image_of_nans():
    with pytest.raises(FloatingPointError, match="strength"):
        denoise(gaussian((64, 64)), strength=1e20)
