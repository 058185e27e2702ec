"""Inputs on which a blindly trusted noise model destroys data."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import napari_colorvtv as cv
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.solver.methods.automatic.checking import checked
from tests.measures import psnr, rms

pytestmark = pytest.mark.filterwarnings("error::napari_colorvtv.RestorationWarning")


def mesh(seed, side=192):
    """Dense filaments with no background between them, at most 1."""
    rng, image = np.random.default_rng(seed), np.zeros((side, side))
    along = np.linspace(-20, 20, 120)
    for y, x, angle, brightness in rng.random((2500, 4)) * (side, side, np.pi, 1):
        places = (y + along * np.sin(angle)).astype(int), (x + along * np.cos(angle)).astype(int)
        np.add.at(image, (places[0] % side, places[1] % side), brightness**2)
    image = ndimage.gaussian_filter(image, 1.2)
    return image / image.max()


def cells(side=256):
    """A smooth scene on a dim background, at most 1."""
    image = ndimage.gaussian_filter(data.camera()[-side - 200 : -200, 120 : 120 + side] / 255, 1.5)
    return image / image.max()


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


def blurred_error(noisy, clean):
    widths = np.geomspace(0.25, 32, 22)
    return min(rms(ndimage.gaussian_filter(noisy, width) - clean) for width in widths)


@pytest.mark.filterwarnings("ignore:.*hard to tell")
@pytest.mark.parametrize("photons", [1000, 8000, 20_000])
@pytest.mark.parametrize("seed", range(2))
def test_dense_texture_is_structure(photons, seed):
    clean = photons * mesh(seed)
    noisy = counted(clean)
    result, report = cv.Recipe().run(noisy)
    assert report.noise.sigma[0] == pytest.approx(rms(noisy - clean), rel=0.2)
    assert rms(result - clean) < blurred_error(noisy, clean)


def test_a_named_method_gains_the_same():
    clean = 8000 * mesh(0)
    noisy = counted(clean)
    assert rms(cv.denoise(noisy, cv.TGV()) - clean) < rms(noisy - clean)


def test_an_unrelated_channel_changes_nothing_for_this_one():
    bright, dim = counted(6000 * mesh(0)), counted(30 * cells(192))
    together = cv.denoise(np.stack([bright, dim]), axes="CYX")
    assert rms(together[0] - cv.denoise(bright)) < 0.02 * rms(bright - together[0])


def test_a_real_actin_mesh_is_kept(data_dir):
    image = tifffile.imread(data_dir / "microscopy" / "xyc_16bit__cell_dna_mts_actin.tif")
    result, report = cv.Recipe(axes="CYX", dtype="float32").run(image)
    assert 12 < report.noise.sigma[2] < 35
    assert rms(result[2] - image[2]) < 25


def test_a_grainy_specimen_is_no_noise():
    grain = ndimage.gaussian_filter(np.random.default_rng(0).gamma(0.3, size=(192, 192)), 0.7)
    clean = 20_000 * grain / grain.max()
    noisy = counted(clean)
    assert psnr(cv.denoise(noisy), clean) > psnr(noisy, clean) - 0.5


@pytest.mark.parametrize("scene", ["flat", "striped"])
def test_the_check_discounts_a_model_that_is_too_high_and_no_other(scene):
    clean = {"flat": 50 * cells(), "striped": np.tile(np.cos(np.arange(256) * 2.0), (256, 1))}[
        scene
    ]
    noisy = (clean + np.random.default_rng(0).normal(0, 0.5, clean.shape)).astype("f4")
    assert checked([noisy[None]], cv.NoiseModel(0.5), Monitor()).discount is None
    assert checked([noisy[None]], cv.NoiseModel(20.0), Monitor()).discount[0] < 0.3


def test_a_run_warns_of_a_low_discount():
    noisy = counted(100 * cells())
    with pytest.warns(cv.RestorationWarning, match="hard to tell from fine structure"):
        result = cv.denoise(noisy, noise=cv.NoiseModel(8.0, discount=(0.25,)))
    np.testing.assert_allclose(result, cv.denoise(noisy, noise=2.0), atol=2)


@pytest.mark.parametrize("mean", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("refine", [True, False])
def test_sparse_counts(mean, refine):
    clean = cells() * mean / cells().mean()
    noisy = counted(clean)
    result, report = cv.Recipe(method=cv.Automatic(refine)).run(noisy)
    assert report.noise.gain[0] == pytest.approx(1, abs=0.15)
    assert result.sum() == pytest.approx(noisy.sum(), rel=0.005)
    assert rms(result - clean) < (1.12 if refine else 1.4) * blurred_error(noisy, clean)


@pytest.mark.parametrize("photons", [0.1, 1])
def test_the_photons_of_an_emccd_are_no_hot_pixels(photons):
    rng, clean = np.random.default_rng(0), 30 * photons * cells()
    noisy = 100 + 30 * rng.gamma(rng.poisson(clean / 30)) + rng.normal(0, 1, clean.shape)
    result = cv.denoise(noisy) - 100
    assert result.sum() == pytest.approx((noisy - 100).sum(), rel=0.02)
    assert rms(result - clean) < 1.15 * blurred_error(noisy - 100, clean)


@pytest.mark.parametrize("axes", ["YX", "XY"])
def test_lost_lines_are_missing_data(axes):
    clean = 100 + 40 * cells()
    intact = counted(clean - 100) + 100
    noisy, lost = intact.copy(), np.random.default_rng(1).random(256) < 0.08
    noisy[lost] = 0
    result, report = cv.Recipe(axes=axes).run(noisy)
    assert rms((result - clean)[~lost]) < 1.1 * rms(cv.denoise(intact) - clean)
    assert rms((result - clean)[lost]) < rms(intact - clean)
    assert "Lost lines were filled" in report.summary


def test_a_scale_bar_and_padding_are_no_lost_lines():
    noisy = counted(100 * cells()) + 100
    noisy[230:233, 20:220] = noisy[:5] = noisy[100:120] = 0
    result, report = cv.Recipe().run(noisy)
    assert report.noise.lost_value is None
    assert result[231, 30:210].max() < 20


@pytest.mark.parametrize("axes", ["YX", "XY"])
def test_row_and_column_offsets_are_measured_and_subtracted(axes):
    rng, clean = np.random.default_rng(0), 30 * cells()
    plain = clean + rng.normal(0, 10, clean.shape)
    assert cv.estimate_noise(plain).row_offsets is None
    noisy = plain + rng.normal(0, 3, (256, 1)) + rng.normal(0, 1.5, 256)
    result, report = cv.Recipe(axes=axes).run(noisy)
    assert report.noise == cv.estimate_noise(noisy, axes=axes)
    assert report.noise.row_offsets[0] == pytest.approx(3, rel=0.3)
    assert report.noise.column_offsets[0] == pytest.approx(1.5, rel=0.3)
    assert rms(result - clean) < 0.8 * rms(cv.denoise(noisy, noise=10) - clean)


def test_a_scanners_correlation_is_found_along_its_lines():
    clean = 200 * cells()
    noise = counted(clean) - clean
    (spectrum,) = cv.estimate_noise(clean + 0.75 * noise + 0.25 * np.roll(noise, 1, 1)).spectrum
    # Neighbors correlate by 0.25 · 0.75 / (0.25² + 0.75²) = 0.3.
    assert spectrum[3, 0] / spectrum.mean() == pytest.approx(1 + 2 * 0.3 * 7 / 8, rel=0.08)
    assert np.ptp(spectrum, axis=0).max() < 0.1


def test_the_noise_that_a_camera_has_compressed():
    clean = ndimage.gaussian_filter(data.coffee()[:256, 200:456].astype(float), (2, 2, 0))
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 12, clean.shape), (1, 1, 0))
    Image.fromarray((clean + noise).clip(0, 255).astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=75
    )
    noisy = np.asarray(Image.open(file))
    assert psnr(cv.denoise(noisy), clean) > psnr(noisy, clean) + 0.7


def test_each_frame_of_a_series_gets_its_own_level():
    clean, sigmas = 200 * cells(128), np.array([2, 10, 10, 10, 30])
    noisy = clean + sigmas[:, None, None] * np.random.default_rng(0).standard_normal((5, 128, 128))
    together = cv.denoise(noisy, axes="TYX")
    for frame, result in zip(noisy, together, strict=True):
        assert rms(result - clean) < 1.15 * rms(cv.denoise(frame) - clean)
    with pytest.warns(cv.RestorationWarning, match="between frames"):
        cv.denoise(noisy, cv.ChannelTV(), axes="TYX")


def test_each_channel_has_a_strength_of_its_own():
    noisy = counted(data.astronaut()[:96, 160:256] / 4)
    usual, own = (cv.denoise(noisy, cv.Automatic(channel_strengths=s)) for s in (None, (0, 1, 3)))
    np.testing.assert_array_equal(own[..., 0], noisy[..., 0])
    np.testing.assert_array_equal(own[..., 1], usual[..., 1])
    np.testing.assert_array_equal(own[..., 2], cv.denoise(noisy, strength=3)[..., 2])
    with pytest.raises(ValueError, match="channel_strengths has 2 entries"):
        cv.denoise(noisy, cv.Automatic(channel_strengths=(1, 2)))
    with pytest.raises(ValueError, match="channel_strengths is for plain denoising"):
        cv.denoise(noisy, cv.Automatic(channel_strengths=(0, 1, 1)), weight=3)
