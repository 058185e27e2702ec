import warnings
from dataclasses import replace

import numpy as np
import pytest

import napari_colorvtv as cv
from tests.measures import portrait, with_noise

pytestmark = pytest.mark.filterwarnings("error::napari_colorvtv.RestorationWarning")
NOISY = with_noise(255 * portrait(), 8)


@pytest.mark.parametrize(
    "given",
    [
        lambda sigma: {"noise": sigma},
        lambda sigma: {"noise": (8, sigma, 8), "method": cv.OpponentTV()},
        lambda sigma: {"fidelity": cv.NoiseBall(sigma)},
        lambda sigma: {"fidelity": cv.Poisson(sigma**2 / NOISY.mean())},
    ],
)
def test_a_noise_level_that_is_far_too_high(given):
    assert cv.Recipe(**given(8)).run(NOISY).report.warnings == ()
    with pytest.warns(cv.RestorationWarning, match="far above what the image shows") as caught:
        report = cv.Recipe(**given(32)).run(NOISY).report
    assert report.warnings == tuple(str(entry.message) for entry in caught)
    assert caught[0].filename == __file__


def test_a_recipe_that_was_resolved_on_a_noisier_image():
    resolved = cv.Recipe().resolve(with_noise(255 * portrait(), 40))
    with pytest.warns(cv.RestorationWarning, match="far above"):
        resolved.run(NOISY)


def test_an_asked_type_that_cuts_off_peaks_names_float32():
    y, x = np.indices((40, 40)) - 20
    spot = (100 + 200 * np.exp(-(y**2 + x**2) / 40)).clip(0, 255).astype(np.uint8)
    with pytest.warns(cv.RestorationWarning, match="uint8 cut off the highest peaks.*float32"):
        cv.inpaint(spot, "saturated", dtype="uint8")


def test_the_channel_whose_total_an_asked_type_changes_is_named():
    image = with_noise(np.stack([np.full((64, 64), 90.0), 40 * portrait(64)[..., 0] - 20]), 2)
    with pytest.warns(cv.RestorationWarning, match=r"uint16 change the total of channel 2 by \+"):
        cv.denoise(image, axes="CYX", dtype="uint16")


def test_the_iteration_limit_is_in_the_report_too():
    with pytest.warns(cv.ConvergenceWarning):
        report = cv.Recipe(method=cv.TGV(), weight=9, max_iter=2).run(NOISY).report
    assert ["max_iter=2" in sentence for sentence in report.warnings] == [True]


def test_denoising_an_image_that_reaches_white_cuts_off_no_peak():
    image = np.zeros((64, 64), np.uint8)
    image[20:41, 20:41] = 255
    recipe = cv.Recipe(method=cv.WaveletShrinkage(wavelet="db4"), weight=40)
    assert replace(recipe, dtype="float32").run(image).image.max() > 260
    with warnings.catch_warnings(action="ignore"):
        assert not any("peaks" in sentence for sentence in recipe.run(image).report.warnings)
