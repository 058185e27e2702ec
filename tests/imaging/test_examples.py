import numpy as np
import pytest
from scipy import ndimage

from napari_colorvtv.imaging import examples


@pytest.mark.parametrize("make", [examples.isoluminant_disc, examples.piecewise_affine])
def test_isoluminant_samples_have_one_lightness_and_stay_in_gamut(make):
    sample = make()
    np.testing.assert_allclose(sample.clean.mean(axis=-1), 0.5, atol=1e-6)
    assert 0 <= sample.clean.min() < sample.clean.max() <= 1
    assert (sample.image - sample.clean).std() == pytest.approx(10 / 255, rel=0.02)


def test_piecewise_affine_bends_only_at_its_edges():
    bend = np.abs(np.diff(examples.piecewise_affine().clean, 2, axis=1)).max(axis=-1)
    assert 0.9 < (bend < 1e-6).mean() < 1


def test_blurred_sample_comes_with_its_psf():
    sample = examples.blurred()
    expected = ndimage.convolve(sample.clean.astype(float), sample.psf[..., None])
    assert (sample.image - expected).std() == pytest.approx(2, rel=0.05)


def test_bar_gaps_overlap_as_in_the_paper():
    gaps = examples.bar_gaps().mask[0].T.astype(int)
    np.testing.assert_array_equal(gaps @ gaps.T, [[20, 6, 0], [6, 20, 6], [0, 6, 20]])


def test_fluorescence_has_the_stated_gain_and_offset():
    sample = examples.fluorescence()
    noise, signal = sample.image - sample.clean.astype(float), sample.clean - 100
    assert (noise**2 / signal).mean() == pytest.approx(8, rel=0.02)
