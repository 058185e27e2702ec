import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.color import deltaE_ciede2000, lab2xyz, rgb2lab, rgb2xyz
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from napari_colorvtv import compare, gamma_map
from napari_colorvtv.core import blockwise
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.metrics import measure_change

CLEAN = data.astronaut()[100:183, 200:270] / 255
NOISY = np.random.default_rng(0).normal(CLEAN, 0.05).clip(0, 1)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blockwise, "_BLOCK_SAMPLES", 3 * 20 * 20)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1), ("f8", 1)])
def test_agrees_with_scikit_image(dtype, white):
    image, reference = (NOISY * white).astype(dtype), (CLEAN * white).astype(dtype)
    expected = (
        peak_signal_noise_ratio(reference, image),
        structural_similarity(reference, image, channel_axis=-1, data_range=white),
        deltaE_ciede2000(rgb2lab(reference), rgb2lab(image)).mean(),
    )
    assert compare(image, reference) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("depth", "channel_axis"), [(9, None), (3, 0)])
def test_ssim_spans_a_volume_unless_it_is_thinner_than_the_window(depth, channel_axis):
    image, reference = np.random.default_rng(0).random((2, depth, 20, 24))
    expected = structural_similarity(image, reference, data_range=1, channel_axis=channel_axis)
    result = compare(image, reference, axes="ZYX")
    assert result.ssim == pytest.approx(expected)
    assert result.ciede2000 is None


def srgb_of(lab):
    """Unlike scikit-image's `lab2rgb`, this keeps colors that are out of gamut."""
    linear = lab2xyz(lab) @ np.linalg.inv(rgb2xyz(np.eye(3)))
    return np.where(linear > 0.0031308, 1.055 * np.abs(linear) ** (1 / 2.4) - 0.055, 12.92 * linear)


def test_agrees_with_the_published_color_differences(data_dir):
    pairs = np.loadtxt(data_dir / "ciede2000_pairs.txt")
    assert len(pairs) == 34
    for *lab, expected in pairs:
        first, second = np.reshape(lab, (2, 1, 1, 3))
        if np.array_equal(first[..., 1:], -second[..., 1:]):
            # The formula jumps where hues are exactly opposite. The table takes the side on which
            # they are less than 180° apart, and the way through RGB must not round to the other.
            hues = [np.arctan2(b, a) % (2 * np.pi) for a, b in (lab[1:3], lab[4:6])]
            second[..., 1:] += 1e-9 * np.sign(hues[0] - hues[1]) * np.array([-lab[5], lab[4]])
        assert compare(srgb_of(first), srgb_of(second))[2] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("chunks", [(30, 32, 1), (4, 70, 3), (82, 5, 2)])
def test_lazy_images_give_the_same_and_are_read_once(chunks):
    reads = []
    lazy = da.from_array(NOISY, chunks).map_blocks(lambda x: reads.append(1) or x, meta=NOISY[:0])
    assert compare(lazy, CLEAN) == pytest.approx(compare(NOISY, CLEAN))
    assert len(reads) == lazy.npartitions


def test_layout_scale_and_alpha_do_not_matter():
    expected = pytest.approx(compare(NOISY, CLEAN))
    assert compare(NOISY.T, CLEAN.T, axes="CXY") == expected
    assert compare([NOISY] * 2, [CLEAN] * 2, axes="TYXS") == expected
    assert compare(NOISY * 255, np.rint(CLEAN * 255).astype(np.uint8)) == expected
    assert compare(NOISY * 255, CLEAN * 255) == expected
    assert compare(NOISY * 4095, CLEAN * 4095, data_range=4095) == expected
    assert compare(np.dstack([NOISY, NOISY[..., 0]]), np.dstack([CLEAN, CLEAN[..., 1]])) == expected
    assert compare(NOISY * 1e-9, CLEAN * 1e-9) == pytest.approx(compare(NOISY * 1e9, CLEAN * 1e9))


def test_unknown_samples_are_left_out():
    image = NOISY.copy()
    image[50:] = np.nan
    assert compare(image, CLEAN) == pytest.approx(compare(NOISY[:50], CLEAN[:50]))


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2), (6, 5)])
def test_identical_images_of_any_size(shape):
    image = CLEAN[: shape[0], : shape[1]]
    assert compare(image, image) == pytest.approx((np.inf, 1, 0))


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (CLEAN[1:], r"reference has shape \(82, 70, 3\)"),
        ((CLEAN * 255).astype(np.uint8), "same units"),
        (CLEAN * np.nan, "no finite sample"),
    ],
)
def test_unfit_reference_is_explained(reference, message):
    with pytest.raises(ValueError, match=message):
        compare(NOISY, reference)


def test_change_without_a_reference():
    axes = Axes.of(CLEAN.shape)
    restored = CLEAN * (1.1, 1, 0.8)
    change = measure_change(restored, CLEAN, axes, Monitor())
    assert change.removed == pytest.approx(np.sqrt(np.mean((CLEAN - restored) ** 2)))
    assert change.gamma == pytest.approx(gamma_map(restored).mean() / gamma_map(CLEAN).mean() - 1)
    assert change.totals == pytest.approx((0.1, 0, -0.2))


@pytest.mark.parametrize(("width", "expected"), [(0, 0), (1, np.exp(-1 / 4))])
def test_structure_is_the_correlation_of_neighbors(width, expected):
    noise = np.random.default_rng(0).standard_normal(CLEAN.shape)
    removed = ndimage.gaussian_filter(noise, (width, width, 0), mode="wrap")
    change = measure_change(CLEAN, CLEAN + removed, Axes.of(CLEAN.shape), Monitor())
    assert change.structure == pytest.approx(expected, abs=0.02)
