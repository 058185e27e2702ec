"""What a microscopist must be able to rely on."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

from napari_colorvtv import Automatic, denoise

BACKGROUND, CONTRAST = 20, 25


def spots(width, seed):
    """Three channels with 60 spots each, no two in the same place."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(np.argwhere(np.ones((16, 16))))[:180]
    places = (16 * cells + rng.integers(5, 11, cells.shape)).reshape(3, 60, 2)
    points = np.zeros((3, 256, 256))
    for plane, (y, x) in zip(points, places.transpose(0, 2, 1), strict=True):
        plane[y, x] = CONTRAST * 2 * np.pi * width**2
    clean = BACKGROUND + ndimage.gaussian_filter(points, (0, width, width))
    return rng.poisson(clean).astype(np.float32), places


@pytest.mark.parametrize("width", [1.3, 2.0, 3.0])
def test_spots_stay_in_their_channel_and_keep_their_contrast(width):
    noisy, places = spots(width, seed=0)
    result = denoise(noisy, axes="CYX")
    seen = np.array([result[:, y, x].mean(axis=1) for y, x in places.transpose(0, 2, 1)])
    shares = (seen - BACKGROUND) / CONTRAST
    assert np.diag(shares).min() > 0.85
    assert np.abs(shares[~np.eye(3, dtype=bool)]).max() < 0.015
    np.testing.assert_allclose(result.sum(axis=(1, 2)), noisy.sum(axis=(1, 2)), rtol=0.005)


@pytest.mark.parametrize("photons", [0.3, 3])
@pytest.mark.parametrize("refine", [True, False])
def test_a_dim_image_keeps_its_total_intensity(photons, refine):
    clean = data.camera()[:256, 128:384] / 128 * photons
    noisy = np.random.default_rng(0).poisson(clean).astype(np.float32)
    assert denoise(noisy, Automatic(refine)).sum() == pytest.approx(noisy.sum(), rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_yields_hardly_a_spot(seed):
    noisy = np.random.default_rng(seed).poisson(BACKGROUND, (3, 256, 256)).astype(np.float32)
    assert ndimage.label(np.abs(denoise(noisy, axes="CYX") - BACKGROUND) > CONTRAST / 5)[1] <= 3


def test_gray_stored_as_rgb_stays_gray():
    clean = data.camera()[:256, 128:384]
    gray = (clean + np.random.default_rng(0).normal(0, 15, clean.shape)).astype(np.float32)
    result = denoise(np.dstack([gray] * 3))
    assert not np.ptp(result, axis=2).any()
    assert np.std(result[..., 0] - denoise(gray)) < 1


def test_separate_channels_know_nothing_of_each_other():
    clean = data.astronaut()[:128, 128:256]
    noisy = clean + np.random.default_rng(0).normal(0, 15, clean.shape)
    other = noisy.copy()
    other[..., 1] = other[::-1, :, 1].copy()
    apart = [
        denoise(image, Automatic(separate_channels=True), noise=15) for image in (noisy, other)
    ]
    np.testing.assert_array_equal(apart[0][..., ::2], apart[1][..., ::2])
    assert np.std(denoise(noisy, noise=15) - clean) < 0.9 * np.std(apart[0] - clean)


def unchanged(path):
    clean = iio.imread(path)[..., :3]
    return peak_signal_noise_ratio(clean, denoise(clean))


def test_clean_photographs_come_to_no_harm(data_dir):
    scores = [unchanged(path) for path in sorted((data_dir / "kodak").glob("*.png"))]
    assert np.mean(scores) > 40
    assert min(scores) > 35


def test_clean_compressed_photographs_come_to_no_harm(data_dir):
    scores = [unchanged(path) for path in sorted((data_dir / "bsds").glob("*.jpg"))[::3]]
    assert np.mean(scores) > 38
    assert min(scores) > 35


def test_clean_histology_keeps_its_fine_texture(data_dir):
    for path in sorted((data_dir / "histology").glob("*.png")):
        clean = iio.imread(path)[:512, :512, :3]
        before, after = (
            np.std(ndimage.gaussian_laplace(image.mean(axis=2), 0.7))
            for image in (clean, denoise(clean))
        )
        assert after > 0.95 * before, path.name
