"""Wavelets, chromaticity, cartoon and texture, and detail magnification."""

import numpy as np
import pytest
import pywt

import napari_colorvtv as vtv
from napari_colorvtv.imaging import examples
from tests.measures import portrait, psnr, rms, with_noise


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("wavelet", ["haar", "db3"])
def test_wavelet_shrinkage_is_its_closed_form(joint, wavelet):
    data, weight = with_noise(portrait(64), 0.05).astype(float), 0.07

    def shrink(c):
        if not joint:
            return pywt.threshold(c, weight, "soft")
        return c * np.maximum(1 - weight / np.linalg.norm(c, axis=-1, keepdims=True), 0)

    coarse, *details = pywt.wavedec2(data, wavelet, level=3, axes=(0, 1))
    expected = pywt.waverec2(
        [coarse, *(tuple(map(shrink, d)) for d in details)], wavelet, axes=(0, 1)
    )
    result = vtv.denoise(data, vtv.WaveletShrinkage(wavelet, 3, joint), weight=weight)
    np.testing.assert_allclose(result, expected, atol=1e-5)


def test_a_wavelet_must_be_orthogonal():
    with pytest.raises(ValueError, match=r"wavelet.*orthogonal"):
        vtv.WaveletShrinkage("bior2.2")


@pytest.mark.parametrize("method", [vtv.WaveletShrinkage(), vtv.ChromaticityBrightness()], ids=str)
def test_a_pure_denoiser_refuses_other_tasks(method):
    with pytest.raises(ValueError, match="only denoises"):
        vtv.deblur(portrait(16), np.ones((3, 3)), method)
    with pytest.raises(ValueError, match="fidelity"):
        vtv.denoise(portrait(16), method, fidelity=vtv.Impulse())


@pytest.mark.parametrize("weighted", [True, False])
def test_brightness_is_plain_tv_and_black_stays_black(weighted):
    data = with_noise(portrait(48), 0.05).clip(0)
    data[:16] = 0
    result = vtv.denoise(data, vtv.ChromaticityBrightness(weighted=weighted), weight=0.03)
    brightness = vtv.denoise(np.linalg.norm(data, axis=-1), vtv.ChannelTV(), weight=0.03)
    np.testing.assert_allclose(np.linalg.norm(result, axis=-1), brightness, atol=2e-3)
    assert abs(result[:12]).max() < 0.01


def test_chromaticity_is_optimal_on_the_circle():
    # Two flat halves turn toward each other until sin(turn) = λ·cos(half their angle)/pixels.
    angles = np.repeat([0.2, 1.4], 4)
    data = np.stack([np.cos(angles), np.sin(angles)])
    method = vtv.ChromaticityBrightness(chromaticity=1)
    result = vtv.denoise(data, method, weight=0.8, axes="CX", tol=1e-5)
    turn = np.arctan2(result[1, 0], result[0, 0]) - 0.2
    assert np.sin(turn) == pytest.approx(0.8 * np.cos(0.6 - turn) / 4, rel=2e-3)


@pytest.mark.parametrize("method", [None, vtv.OpponentTV(), vtv.ChannelTV()], ids=str)
def test_the_cartoon_is_the_disc_and_the_parts_sum_to_the_image(method):
    sample = examples.textured_disc(96)
    parts = vtv.decompose(sample.image, method)
    np.testing.assert_allclose(sum(parts), sample.image, atol=1e-6)
    assert psnr(parts.cartoon, sample.clean) > psnr(sample.image, sample.clean) + 10
    assert rms(parts.residual) < 0.2 * rms(parts.texture)


def test_the_decomposition_is_a_fixed_point_of_the_two_denoisers():
    image, prior = examples.textured_disc(48).image, vtv.VectorialTV()
    cartoon, texture, _ = vtv.decompose(image, prior, weight=0.03, texture_weight=0.3, tol=1e-4)
    rest = image - cartoon
    assert rms(cartoon - vtv.denoise(image - texture, prior, weight=0.03, tol=1e-5)) < 5e-4
    assert rms(texture - (rest - vtv.denoise(rest, prior, weight=0.3, tol=1e-5))) < 5e-4


def test_the_parts_of_an_8_bit_image_with_alpha_sum_to_it():
    image = np.dstack([portrait(40) * 255, np.full((40, 40), 77)]).astype(np.uint8)
    parts = vtv.decompose(image)
    assert parts.texture.min() < 0
    np.testing.assert_allclose(sum(parts), image, atol=1e-3)


def test_detail_is_magnified_around_a_base_at_the_paper_s_distance():
    image = portrait()
    added = vtv.enhance_detail(image, gain=5) - image
    assert rms(added) / 4 == pytest.approx(np.sqrt(2.55) / 255 * np.ptp(image), rel=0.02)
    base = vtv.denoise(image, vtv.OpponentTV(), weight=0.01)
    result = vtv.enhance_detail(image, vtv.OpponentTV(), gain=2.5, weight=0.01)
    np.testing.assert_allclose(result, base + 2.5 * (image - base), atol=1e-6)


@pytest.mark.parametrize("options", [{"detail": "color"}, {"method": vtv.DecorrelatedTV(0.01)}])
def test_color_detail_leaves_lightness_alone(options):
    image = portrait()
    added = vtv.enhance_detail(image, **options) - image
    lightness = added.mean(axis=-1, keepdims=True)
    assert rms(lightness) < 0.1 * rms(added - lightness)
