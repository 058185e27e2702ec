from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.data import astronaut

import napari_colorvtv as cv
from napari_colorvtv.pipeline import restoring, result_type
from tests.measures import portrait, with_noise
from tests.stains import puncta

pytestmark = pytest.mark.filterwarnings("error::napari_colorvtv.RestorationWarning")
BLUR = cv.GaussianPSF(1.4)
SPOTS = puncta(0.5, count=40, side=96).astype(np.uint8)


def counts(photons, seed=0):
    scene = portrait(128)[..., 0]
    return np.random.default_rng(seed).poisson(photons * scene / scene.mean()).astype(np.uint16)


@pytest.fixture(params=["whole", "tiles", "short of memory", "lazy", "lazy and large"])
def run(request, monkeypatch):
    """Each way in which a result comes about."""
    if request.param == "tiles":
        monkeypatch.setattr(restoring, "_fits_at_once", lambda plan: False)
    if request.param == "short of memory":
        monkeypatch.setattr(restoring, "_fits_at_once", lambda plan: False)
        monkeypatch.setattr(restoring, "_bytes_to_settle", lambda plan: 1 << 60)
    if request.param == "lazy and large":
        monkeypatch.setattr(result_type, "_LARGEST_TRIED", 0)
    monkeypatch.setattr("napari_colorvtv.pipeline.tiles._SIDES", {2: {"": 64}})

    def run(recipe, image):
        result, report = recipe.run(da.from_array(image) if "lazy" in request.param else image)
        assert np.asarray(result[:1]).dtype == result.dtype
        return np.asarray(result), report

    return run


@pytest.mark.parametrize("photons", [0.03, 0.3])
def test_few_counts_become_float32_and_the_summary_names_the_channel(run, photons):
    image = np.stack([counts(90), counts(photons)])
    result, report = run(cv.Recipe(axes="CYX"), image)
    assert (result.dtype, report.recipe.dtype) == ("float32", "float32")
    assert result[1].sum() == pytest.approx(image[1].sum(), rel=0.01)
    assert "float32 and not uint16, which would change the total of channel 2" in report.summary


@pytest.mark.parametrize("task", ["deblur", "inpaint"])
def test_peaks_that_outgrow_the_type_become_float32(run, task):
    y, x = np.indices((40, 40)) - 20
    saturated = (100 + 200 * np.exp(-(y**2 + x**2) / 40)).clip(0, 255).astype(np.uint8)
    recipe, image = {
        "deblur": (cv.Recipe("deblur", psf=BLUR), SPOTS[0]),
        "inpaint": (cv.Recipe("inpaint", mask="saturated"), saturated),
    }[task]
    result, report = run(recipe, image)
    assert result.max() > 260
    assert "cut off the highest peaks" in report.summary
    again, _ = run(report.recipe, image)
    np.testing.assert_array_equal(again, result)


@pytest.mark.parametrize(
    ("recipe", "dtype"),
    [
        (cv.Recipe(), "uint8"),
        (cv.Recipe(), "int16"),
        (cv.Recipe("deblur", psf=BLUR), "uint16"),
        (cv.Recipe("inpaint", mask=np.eye(128, dtype=bool)), "uint16"),
    ],
)
def test_an_ordinary_image_keeps_its_type(run, recipe, dtype):
    image = counts(100).astype(dtype)
    result, report = run(recipe, image)
    assert (result.dtype, report.recipe.dtype) == (dtype, None)
    assert "float32" not in report.summary
    exact = run(replace(recipe, dtype="float32"), image)[0]
    assert abs(result - exact.clip(np.iinfo(dtype).min)).max() < 1


def test_a_small_lazy_image_is_tried_where_a_bound_would_widen_it():
    image = ndimage.gaussian_filter(counts(100), 2).astype(np.uint8)
    assert cv.deblur(da.from_array(image), BLUR).dtype == np.uint8


def test_a_lazy_peak_that_no_sample_shows_is_not_cut_off():
    image = np.random.default_rng(0).poisson(200, (80, 128, 128)).astype(np.uint16)
    recipe = cv.Recipe("deblur", cv.ChannelTV(), psf=BLUR, weight=1, axes="TYX")
    assert recipe.run(da.from_array(image)).image.dtype == np.uint16
    for frame in range(0, 80, 16):
        peaked = image.copy()
        peaked[frame, 60, 60] = 30_000
        assert recipe.run(da.from_array(peaked)).image.dtype == np.float32


def test_light_above_a_cameras_offset_is_kept_in_the_type(run):
    light = counts(0.2)
    result, _ = run(cv.Recipe(), light + 100)
    assert result.dtype == np.uint16
    assert (result - 100.0).sum() == pytest.approx(light.sum(), rel=0.01)


def test_a_photograph_keeps_its_type_and_stains_saved_as_rgb_do_not(run):
    photograph, recipe = astronaut()[::4, ::4], cv.Recipe("deblur", psf=BLUR)
    exact = run(replace(recipe, dtype="float32"), photograph)[0]
    assert exact.max() > 270
    np.testing.assert_array_equal(run(recipe, photograph)[0], exact.round().clip(0, 255))
    assert run(recipe, np.moveaxis(SPOTS, 0, -1))[0].dtype == np.float32
    assert run(replace(recipe, axes="YXC"), photograph)[0].dtype == np.float32


@given(
    photons=st.floats(0.05, 20),
    dtype=st.sampled_from(["input", "uint8", "int32"]),
    seed=st.integers(0, 99),
)
def test_an_asked_type_is_kept_and_local_sums_hold(photons, dtype, seed):
    image, recipe = counts(photons, seed), cv.Recipe(method=cv.ChannelTV(), weight=2)
    result = replace(recipe, dtype=dtype).run(image).image
    assert result.dtype == (image.dtype if dtype == "input" else dtype)
    exact = replace(recipe, dtype="float32").run(image).image
    stored, true = (each.reshape(8, 16, 8, 16).sum((1, 3)) for each in (result, exact))
    np.testing.assert_allclose(stored, true, rtol=0.01, atol=1)


def test_known_samples_and_alpha_stay_exact():
    image = np.dstack([counts(60), np.arange(128**2, dtype=np.uint16).reshape(128, 128)])
    mask = np.random.default_rng(0).random((128, 128)) < 0.5
    result = cv.inpaint(image, mask, axes="YXS")
    assert result.dtype == np.uint16
    np.testing.assert_array_equal(result[~mask], image[~mask])
    np.testing.assert_array_equal(result[..., 1], image[..., 1])


def test_an_empty_channel_widens_nothing():
    image = with_noise(100 * portrait() + 60, 5).astype(np.uint8) * np.uint8([1, 1, 0])
    assert cv.denoise(image).dtype == np.uint8


def test_a_saved_recipe_without_dtype_keeps_the_type_of_its_input():
    saved = cv.Recipe.from_toml('version = 1\nplugin_version = "0.1.0"\ntask = "denoise"')
    result = saved.run(counts(0.3)).image
    assert result.dtype == np.uint16
    assert result.sum() == pytest.approx(counts(0.3).sum(), rel=0.01)
    assert "dtype" not in saved.to_toml()
    assert cv.Recipe.from_toml(cv.Recipe().to_toml()).dtype is None
