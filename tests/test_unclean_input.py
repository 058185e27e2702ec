"""One test for each kind of input that is not clean."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_colorvtv as vtv
from napari_colorvtv.core import memory
from napari_colorvtv.pipeline import restoring, tiles
from tests.measures import portrait, rms, with_noise

MAIN = [None, vtv.ChannelTV(), vtv.VectorialTV(), vtv.DecorrelatedTV(), vtv.OpponentTV()]
OTHERS = [
    vtv.VectorialTV("nuclear"),
    vtv.VectorialTV("blomgren-chan"),
    vtv.OpponentTV((2, 1), (2, 1), p=0.6),
    vtv.TGV(),
    vtv.Beltrami(),
    vtv.SurfaceTV(),
    vtv.ColorBregman(),
    vtv.ColorBregman(form="infimal"),
    vtv.ChromaticityBrightness(),
    vtv.WaveletShrinkage(),
]
LEVELS = (with_noise(portrait(64), 0.05).clip(0.02, 0.98) * 100).round().astype(np.float32)
DEGENERATE = {
    "constant": np.full((9, 9, 3), 7.0),
    "zero": np.zeros((9, 9, 3)),
    "row": LEVELS[:1],
    "column": LEVELS[:, :1],
    "pixel": LEVELS[:1, :1],
    "gray pixel": np.ones((1, 1)),
    "empty channel": LEVELS[:20, :20] * np.float32([1, 0, 1]),
}
CLEAN = portrait(64).clip(0.02, 0.98) * 100
TRUTHS = {
    "row": CLEAN[:1],
    "column": CLEAN[:, :1],
    "empty channel": CLEAN[:20, :20] * np.float32([1, 0, 1]),
}


def name(method):
    return getattr(method, "key", "automatic")


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", ">u2", "i4", "u4", "i8", "u8", "f2", ">f4", "f8", "g"]
)
@pytest.mark.parametrize("method", [None, vtv.OpponentTV()], ids=name)
def test_any_dtype_gives_the_float_result_in_that_dtype(dtype, method):
    result, expected = vtv.denoise(LEVELS.astype(dtype), method), vtv.denoise(LEVELS, method)
    assert result.dtype == np.dtype(dtype)
    np.testing.assert_array_equal(
        result, (np.rint(expected) if result.dtype.kind != "f" else expected).astype(dtype)
    )


def test_bool_stays_bool():
    clean = np.indices((20, 20))[1] > 9
    speckled = clean.copy()
    speckled[5, 3] = True
    np.testing.assert_array_equal(
        vtv.denoise(speckled, vtv.ChannelTV(), weight=0.5), clean, strict=True
    )


@pytest.mark.parametrize("method", MAIN, ids=name)
def test_read_only_and_strided_arrays_are_not_written_to(method):
    strided = np.asfortranarray(np.repeat(LEVELS[::-1], 2, axis=1))[::-1, ::2]
    strided.flags.writeable = False
    np.testing.assert_allclose(vtv.denoise(strided, method), vtv.denoise(LEVELS, method), atol=1e-2)
    np.testing.assert_array_equal(strided, LEVELS)


@pytest.mark.parametrize("method", MAIN, ids=name)
@pytest.mark.parametrize(("scale", "shift"), [(1e-11, 0), (1e7, 0), (40, 0), (1, -500), (1, 1e9)])
def test_scale_and_offset_carry_through(method, scale, shift):
    result = (vtv.denoise(LEVELS.astype(float) * scale + shift, method) - shift) / scale
    assert rms(result - vtv.denoise(LEVELS, method)) < 0.05


def test_results_are_clipped_to_the_dtype_and_do_not_wrap():
    image = np.array([[-300.0, 10.4, 1e5, 1e20]])
    for dtype, expected in ("u1", [0, 10, 255, 255]), ("f2", [-300, 10.4, 65504, 65504]):
        result = vtv.denoise(image, vtv.ChannelTV(), weight=0, dtype=dtype)
        np.testing.assert_array_equal(result[0], np.array(expected, dtype))
    assert vtv.denoise(image, vtv.ChannelTV(), weight=0, dtype="i8")[0, 3] > 9e18


@pytest.mark.parametrize("method", MAIN + OTHERS, ids=name)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nan_and_infinity_stay_where_they_are(method, dtype):
    broken = LEVELS.astype(dtype)
    broken[0, 0], broken[10:14, 20:24], broken[30, 30, 1], broken[40, 5, 0] = (
        np.nan,
        np.nan,
        np.inf,
        -np.inf,
    )
    result, bad = vtv.denoise(broken, method, noise=5), ~np.isfinite(broken)
    np.testing.assert_array_equal(np.isnan(result), bad)
    assert rms((result - vtv.denoise(LEVELS, method, noise=5))[~bad]) < 5 / 4


def test_nan_returns_from_deblurring_but_not_from_inpainting():
    broken = LEVELS.copy()
    broken[10, 20] = np.nan
    np.testing.assert_array_equal(
        np.isnan(vtv.deblur(broken, vtv.GaussianPSF(1))), np.isnan(broken)
    )
    for mask in "nan", np.zeros((64, 64), bool):
        assert abs(vtv.inpaint(broken, mask) - LEVELS).max() < 25


def test_a_frame_of_nothing_but_nan_comes_back():
    series = np.stack([np.full_like(LEVELS, np.nan), LEVELS])
    result = vtv.denoise(series, vtv.OpponentTV(), axes="TYXS")
    assert np.isnan(result[0]).all()
    np.testing.assert_allclose(result[1], vtv.denoise(LEVELS, vtv.OpponentTV()), atol=1e-3)


@pytest.mark.parametrize("method", MAIN + OTHERS, ids=name)
@pytest.mark.parametrize("options", [{}, {"weight": 1.0}, {"noise": 3.0}], ids=list)
def test_degenerate_images_give_a_sensible_result(method, options):
    for label, image in DEGENERATE.items():
        result = vtv.denoise(image, method, **options)
        if np.ptp(image) == 0 or image.size == 3:
            np.testing.assert_allclose(result, image, atol=1e-4, err_msg=label)
        else:
            assert_denoised(result, label, chosen="weight" not in options)


def assert_denoised(result, label, chosen=True):
    """Smoother, not flat, as bright, and unless a weight was forced on it closer to the truth."""
    image, truth, within = DEGENERATE[label], TRUTHS[label], (0, 1)
    assert not chosen or rms(result - truth) < rms(image - truth), label
    assert rms(result - image) < 0.9 * rms(image - image.mean(within)), label
    assert roughness(result) < roughness(image), label
    np.testing.assert_allclose(result.mean(within), image.mean(within), atol=1, err_msg=label)


def roughness(image):
    return rms(np.diff(image, axis=np.argmax(image.shape[:2])))


@pytest.mark.parametrize("label", DEGENERATE)
def test_degenerate_images_go_through_every_task(label):
    image = DEGENERATE[label]
    hole = np.eye(*image.shape[:2], k=1, dtype=bool)
    deblurred, filled = vtv.deblur(image, np.ones((3, 3))), vtv.inpaint(image, hole)
    parts, enhanced = vtv.decompose(image), vtv.enhance_detail(image)
    kinds = vtv.Impulse(), vtv.Poisson(), vtv.NoiseBall()
    denoised = [vtv.denoise(image, fidelity=kind) for kind in kinds]
    if label not in TRUTHS:
        for result in deblurred, filled, parts.cartoon, enhanced, *denoised:
            np.testing.assert_allclose(result, image, atol=1e-2)
        return
    noise = rms(image - TRUTHS[label])
    assert rms(deblurred - TRUTHS[label]) < 1.2 * noise
    np.testing.assert_array_equal(filled[~hole], image[~hole])
    assert not hole.any() or rms((filled - TRUTHS[label])[hole]) < 1.5 * noise
    np.testing.assert_allclose(sum(parts), image, atol=1e-3)
    assert roughness(parts.cartoon) < roughness(image) < roughness(enhanced)
    assert rms(enhanced - image) < noise
    for result in denoised:
        assert_denoised(result, label)


@pytest.mark.parametrize("method", MAIN, ids=name)
@pytest.mark.parametrize("channels", [1, 2, 40])
def test_any_number_of_channels(method, channels):
    clean = np.multiply.outer(np.linspace(1, 0.6, channels), portrait(40)[..., 1])
    noisy = with_noise(clean, 0.1)
    assert rms(vtv.denoise(noisy, method, axes="CYX") - clean) < 0.06


@pytest.mark.parametrize("method", OTHERS, ids=name)
def test_gray_works_with_every_method(method):
    clean = portrait(40)[..., 1]
    assert rms(vtv.denoise(with_noise(clean, 0.1), method) - clean) < 0.07


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: vtv.denoise(np.zeros((5, 8, 8))), r'axes is needed.*\(5, 8, 8\).*axes="CYX"'),
        (lambda: vtv.denoise(LEVELS, axes="YX"), "axes='YX' names 2 axes.*3"),
        (lambda: vtv.denoise(LEVELS, axes="YYS"), "repeats Y"),
        (lambda: vtv.denoise(LEVELS, axes="SYX"), "use C"),
        (lambda: vtv.denoise(LEVELS, axes=(0, 1)), "axes must be a string"),
        (lambda: vtv.denoise(LEVELS + 0j), "real numbers.*complex"),
        (lambda: vtv.denoise("cells.tif"), "image must be an array.*cells.tif"),
        (lambda: vtv.denoise(np.zeros((0, 4))), r"image has shape \(0, 4\)"),
        (lambda: vtv.denoise(np.eye(4) * 1e300), "beyond"),
        (lambda: vtv.denoise(LEVELS, "tv"), "method must be an instance"),
        (lambda: vtv.denoise(LEVELS, vtv.ChannelTV), "method must be an instance"),
        (lambda: vtv.denoise(LEVELS, weight=-1), "weight.*at least 0.*-1"),
        (lambda: vtv.denoise(LEVELS, strength=np.nan), "strength.*finite"),
        (lambda: vtv.denoise(LEVELS, noise=(1, 2)), "noise describes 2 channels"),
        (lambda: vtv.denoise(LEVELS, noise=-1), "noise.*at least 0"),
        (lambda: vtv.denoise(LEVELS, bounds=(2, 1)), "bounds"),
        (lambda: vtv.denoise(LEVELS, spacing=(1, 1, 1)), "spacing has 3 entries; it needs 2"),
        (lambda: vtv.denoise(LEVELS, spacing=(0, 1)), "spacing.*above 0"),
        (lambda: vtv.denoise(LEVELS, dtype=complex), "dtype"),
        (lambda: vtv.denoise(LEVELS, max_iter=0.5), "max_iter must be a whole number"),
        (lambda: vtv.denoise(LEVELS, callback=3), "callback"),
        (lambda: vtv.denoise(LEVELS, fidelity=vtv.Poisson((1, 2))), "gain has 2 entries"),
        (lambda: vtv.denoise(LEVELS, fidelity=vtv.NoiseBall(1), bounds=(0, 9)), "widen the bounds"),
        (lambda: vtv.deblur(LEVELS, np.ones(3)), r"psf has shape \(3,\).*2 axes"),
        (lambda: vtv.deblur(LEVELS, [[1, -1]]), "psf sums to zero"),
        (lambda: vtv.deblur(LEVELS, None), "psf"),
        (lambda: vtv.deblur(LEVELS, [[1]], mask="nan"), "unexpected keyword argument 'mask'"),
        (lambda: vtv.inpaint(LEVELS, np.ones((3, 3))), r"mask has shape \(3, 3\).*\(64, 64\)"),
        (lambda: vtv.inpaint(LEVELS, np.ones((64, 64))), "mask hides every sample"),
        (lambda: vtv.inpaint(LEVELS * np.nan, "nan"), "every sample"),
        (lambda: vtv.inpaint(LEVELS, LEVELS * [0, 1, 0], axes="YXT"), r"frame \(1,\)"),
        (
            lambda: vtv.inpaint(LEVELS, LEVELS * [0, 1, 0], vtv.Automatic(separate_channels=True)),
            "channel 1",
        ),
        (lambda: vtv.decompose(LEVELS, dtype="u1"), "dtype must be a float"),
        (lambda: vtv.enhance_detail(LEVELS, fidelity=vtv.Impulse()), "fidelity"),
        (lambda: vtv.inpaint(LEVELS, "holes"), "mask must be"),
        (lambda: vtv.decompose(LEVELS, vtv.WaveletShrinkage()), "method must be a prior"),
        (lambda: vtv.OpponentTV(p=2), "p must be.*below 2"),
        (lambda: vtv.OpponentTV((1, 1), (1, 1, 1)), "alpha has 2, beta has 3"),
        (lambda: vtv.OpponentTV(0, 0), "all zero"),
        (lambda: vtv.VectorialTV("l2"), "norm must be one of 'frobenius'"),
        (lambda: vtv.TGV(vtv.VectorialTV("nuclear")), "prior needs"),
        (lambda: vtv.TGV(balance=1), "balance"),
        (lambda: vtv.Impulse(0), "s must be"),
    ],
)
def test_bad_input_is_named(call, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        call()


def test_a_result_that_cannot_fit_is_refused_with_its_size():
    huge = np.broadcast_to(np.uint8(0), (10**6, 10**6, 3))
    with pytest.raises(MemoryError, match=r"3,000\.0 GB"):
        vtv.denoise(huge)


def test_short_memory_means_tiles_or_else_a_refusal(monkeypatch):
    image = np.tile(LEVELS[..., 0], (12, 12))
    whole = vtv.denoise(image, vtv.ChannelTV(), weight=4)
    blocks, restore_block = [], tiles.restore_block
    monkeypatch.setattr(restoring, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 2.2e7)
    monkeypatch.setattr(tiles, "restore_block", lambda *a: blocks.append(a) or restore_block(*a))
    assert rms(vtv.denoise(image, vtv.ChannelTV(), weight=4) - whole) < 0.1
    assert len(blocks) > 1
    with pytest.raises(MemoryError, match=r"needs.*NoiseBall"):
        vtv.denoise(image, vtv.ChannelTV(), fidelity=vtv.NoiseBall(4))


def test_the_iteration_limit_gives_the_result_so_far_and_a_warning():
    with pytest.warns(vtv.ConvergenceWarning, match="max_iter=3") as caught:
        result = vtv.denoise(LEVELS, vtv.OpponentTV(), weight=5, max_iter=3)
    assert caught[0].filename == __file__
    final = vtv.denoise(LEVELS, vtv.OpponentTV(), weight=5)
    assert 0 < rms(result - final) < rms(LEVELS - final)


@given(st.permutations("TCYX"), st.integers(0, 99))
def test_the_order_of_the_axes_does_not_matter(order, seed):
    image, letters = np.random.default_rng(seed).random((2, 3, 6, 7)), "".join(order)
    positions, options = ["TCYX".index(letter) for letter in letters], {"weight": 0.1, "tol": 1e-5}
    result = vtv.denoise(image.transpose(positions), vtv.OpponentTV(), axes=letters, **options)
    frames = [vtv.denoise(frame, vtv.OpponentTV(), axes="CYX", **options) for frame in image]
    np.testing.assert_allclose(result, np.transpose(frames, positions), atol=1e-3)


def test_missing_samples_cost_a_large_pedestal_no_precision():
    raised, hole = LEVELS.astype(float) + 1e9, np.eye(64, dtype=bool)
    filled = vtv.inpaint(np.where(hole[..., None], 0, raised), hole) - 1e9
    assert rms(filled - vtv.inpaint(LEVELS, hole)) < 0.01
    raised[0, 0] = np.inf
    smooth = vtv.denoise(raised, vtv.ChannelTV(), weight=3) - 1e9
    assert rms((smooth - vtv.denoise(LEVELS, vtv.ChannelTV(), weight=3))[8:]) < 0.1


@pytest.mark.parametrize("corner", [(768, 768), (0, 1800), (1500, 300)])
@pytest.mark.parametrize("padding", [0, np.nan])
def test_a_small_section_on_a_large_blank_slide_is_found(corner, padding):
    slide = np.full((2048, 2048), padding, np.float32)
    slide[corner[0] :, corner[1] :][:240, :240] = with_noise(np.full((240, 240), 128), 20)
    assert vtv.estimate_noise(slide).sigma[0] == pytest.approx(20, rel=0.05)


def test_an_image_that_is_all_saturated_stays_white():
    assert (vtv.inpaint(np.full((9, 9), 255, np.uint8), "saturated") == 255).all()


def test_a_noise_ball_without_noise_still_deblurs():
    square = np.pad(np.ones((8, 8)), 8)
    psf = vtv.GaussianPSF(0.7).kernel()
    blurred = ndimage.convolve(square, psf)
    assert rms(vtv.deblur(blurred, psf, fidelity=vtv.NoiseBall(0), tol=0.01) - square) < 0.01
