import numpy as np
import pytest
from scipy import ndimage

from napari_colorvtv.imaging.degradations import (
    BayerMosaic,
    ChrominanceNoise,
    CorrelatedNoise,
    Degradation,
    GaussianNoise,
    Holes,
    ImpulseNoise,
    MissingPixels,
    MissingSamples,
    Noise,
    PhotonNoise,
    Scratches,
)
from napari_colorvtv.imaging.psf import GaussianPSF, MotionPSF
from napari_colorvtv.solver.terms.opponent_space import opponent_basis

GRAY = np.full((128, 128, 3), 0.5, np.float32)
GRAY.flags.writeable = False


def noise_of(noise):
    return Degradation(noise=noise, clip=False).apply(GRAY).image - GRAY


@pytest.mark.parametrize(
    ("dtype", "white"), [("u1", 255), ("u2", 4095), (">u2", 65535), ("f4", 1), ("f8", 255)]
)
def test_sigma_is_relative_to_white(dtype, white):
    image = np.full(GRAY.shape, 0.6 * white).astype(dtype)
    result = Degradation(noise=GaussianNoise(10)).apply(image).image
    assert result.dtype == image.dtype
    assert result.std() == pytest.approx(10 / 255 * white, rel=0.02)
    assert result.mean() == pytest.approx(image.mean(), rel=0.002)


def test_chrominance_noise_spares_the_lightness():
    opponent = noise_of(ChrominanceNoise(51)) @ opponent_basis(3).T
    np.testing.assert_allclose(opponent.std(axis=(0, 1)), [0, 0.2, 0.2], atol=0.004)


def test_photon_noise_has_the_variance_of_counts():
    assert noise_of(PhotonNoise(10)).var() == pytest.approx(0.5 / 10, rel=0.03)


def test_grainy_noise_is_correlated_between_neighbors():
    noise = noise_of(CorrelatedNoise(25.5, grain=1))
    assert noise.std() == pytest.approx(0.1, rel=0.01)
    assert (noise[1:] * noise[:-1]).mean() / noise.var() == pytest.approx(np.exp(-1 / 4), abs=0.02)


def test_salt_and_pepper_come_in_equal_parts():
    values, counts = np.unique(noise_of(ImpulseNoise(0.2)) + GRAY, return_counts=True)
    np.testing.assert_array_equal(values, [0, 0.5, 1])
    np.testing.assert_allclose(counts / GRAY.size, [0.1, 0.8, 0.1], atol=0.005)


def test_clipping_can_be_turned_off():
    black = np.zeros((32, 32), np.uint8)
    assert Degradation(noise=GaussianNoise(20)).apply(black).image.max() < 100
    unclipped = Degradation(noise=GaussianNoise(20), clip=False).apply(black).image
    assert unclipped.dtype == np.float32
    assert unclipped.min() < -20


def test_blur_is_a_convolution_with_the_returned_psf():
    image = np.random.default_rng(0).random((2, 20, 3, 24))
    result = Degradation(blur=MotionPSF(9, 10)).apply(image, axes="TYCX")
    expected = ndimage.convolve(image, result.psf[None, :, None], mode="reflect")
    np.testing.assert_allclose(result.image, expected, atol=1e-5)


def test_alpha_and_nan_pass_through_and_do_not_spread():
    image = np.full((16, 16, 4), 0.5)
    image[..., 3], image[5, 5, 0] = np.linspace(0, 1, 16), np.nan
    np.testing.assert_allclose(Degradation(blur=GaussianPSF(2)).apply(image).image, image, 1e-5)


@pytest.mark.parametrize(
    ("holes", "shape", "share"),
    [
        (MissingPixels(0.85), (128, 128), 0.85),
        (MissingSamples(0.7), (128, 128, 3), 0.7),
        (BayerMosaic(), (128, 128, 3), 2 / 3),
    ],
)
def test_mask_marks_exactly_what_was_lost(holes, shape, share):
    image, mask, _ = Degradation(missing=holes).apply(GRAY)
    assert mask.shape == shape
    assert mask.mean() == pytest.approx(share, abs=0.01)
    np.testing.assert_array_equal(image, np.where(np.atleast_3d(mask), 0, GRAY))


def test_scratch_has_its_width():
    mask = Degradation(missing=Scratches(1, width=9)).apply(GRAY).mask
    assert ndimage.distance_transform_edt(mask)[9:-9, 9:-9].max() == pytest.approx(5, abs=0.6)


@pytest.mark.parametrize("noise", Noise.__subclasses__())
@pytest.mark.parametrize("holes", Holes.__subclasses__())
def test_the_seed_decides_everything(noise, holes):
    volume = np.full((4, 3, 40, 40), 100, np.uint8)
    first, again, other = (
        Degradation(noise=noise(), missing=holes(), seed=seed).apply(volume, axes="ZCYX").image
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize("step", [{"noise": ChrominanceNoise()}, {"missing": BayerMosaic()}])
def test_color_steps_refuse_gray_images(step):
    with pytest.raises(ValueError, match="channels"):
        Degradation(**step).apply(np.ones((8, 8)))
