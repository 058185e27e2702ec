"""What the public functions and recipes promise, whatever the method."""

import dataclasses
import pickle
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import napari_colorvtv as vtv
from napari_colorvtv.core.threads import limit_threads
from napari_colorvtv.imaging import examples
from tests.measures import portrait, psnr, rms, with_noise
from tests.test_unclean_input import MAIN, OTHERS, name

NOISY = with_noise(portrait(), 0.05)


def test_neither_napari_nor_qt_is_loaded():
    program = """
import sys, numpy as np, napari_colorvtv as vtv
image = np.random.default_rng(0).random((40, 40, 3))
vtv.compare(vtv.denoise(image), image), vtv.gamma_map(image)
print(sorted({name.split(".")[0] for name in sys.modules} & {"napari", "qtpy", "magicgui"}))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


@pytest.mark.parametrize("method", MAIN[1:] + OTHERS, ids=name)
def test_a_method_is_a_frozen_value(method):
    assert {pickle.loads(pickle.dumps(method)), dataclasses.replace(method)} == {method}
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(method, next(iter(method.parameters())), 1)


@pytest.mark.parametrize("method", MAIN + OTHERS, ids=name)
def test_the_recipe_in_the_report_makes_the_same_image(method):
    image, report = vtv.Recipe(method=method, strength=1.3).run(NOISY[:48, :48])
    again = vtv.Recipe.from_toml(report.recipe.to_toml()).run(NOISY[:48, :48])
    np.testing.assert_array_equal(again.image, image)
    assert again.report.recipe == report.recipe
    assert report.converged
    assert report.summary.startswith(report.noise.describe())


@pytest.mark.parametrize("method", [vtv.ChannelTV(), vtv.ColorBregman(steps=2)], ids=str)
def test_a_summary_writes_a_16_bit_weight_without_an_exponent(method):
    report = vtv.Recipe(method=method, weight=1024).run(60_000 * NOISY[:16, :16]).report
    assert "with weight 1020." in report.summary


@pytest.mark.parametrize(
    "recipe",
    [
        vtv.Recipe("deblur", psf=vtv.DiscPSF(2)),
        vtv.Recipe("inpaint", mask=NOISY > 0.8),
        vtv.Recipe("inpaint", mask=NOISY > 0.8, denoise_known=True),
        vtv.Recipe("decompose", strength=2),
        vtv.Recipe("enhance_detail", detail="color", strength=2),
        vtv.Recipe(fidelity=vtv.NoiseBall(), strength=0.9),
        vtv.Recipe(fidelity=vtv.Poisson(), bounds=(0, None)),
    ],
    ids=lambda recipe: recipe.task,
)
def test_every_task_can_be_made_again(recipe, tmp_path):
    image, report = recipe.run(NOISY)
    report.recipe.save(tmp_path / "recipe.toml")
    np.testing.assert_array_equal(vtv.Recipe.load(tmp_path / "recipe.toml").run(NOISY).image, image)


@pytest.mark.parametrize(
    "recipe", [vtv.Recipe(method=vtv.OpponentTV()), vtv.Recipe(psf=vtv.DiscPSF(2), tol=0.05)]
)
def test_threads_change_no_bit(recipe):
    image, results = with_noise(portrait(300), 0.05), []
    for threads in 1, 3:
        with limit_threads(threads):
            results.append(recipe.run(image).image)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("method", MAIN + OTHERS[-4:], ids=name)
def test_more_strength_is_smoother(method):
    results = (vtv.denoise(NOISY, method, strength=s) for s in (0, 0.5, 1, 2, 4))
    roughness = [rms(np.diff(result, axis=0)) for result in results]
    assert roughness[0] == pytest.approx(rms(np.diff(NOISY, axis=0)), rel=1e-3)
    assert (np.diff(roughness) < 0).all()


@given(st.sampled_from(MAIN[1:]), st.floats(0.001, 3), st.integers(0, 99))
def test_each_channel_keeps_its_total(method, weight, seed):
    image = np.random.default_rng(seed).random((9, 11, 3))
    result = vtv.denoise(image, method, weight=weight)
    np.testing.assert_allclose(result.sum(axis=(0, 1)), image.sum(axis=(0, 1)), rtol=1e-5)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_alpha_passes_through_and_affects_nothing(dtype):
    colors = (NOISY.clip(0, 1) * 255).astype(dtype)
    alpha = np.random.default_rng(0).integers(0, 255, (96, 96, 1)).astype(dtype)
    result = vtv.denoise(np.dstack([colors, alpha]), vtv.OpponentTV())
    np.testing.assert_array_equal(result, np.dstack([vtv.denoise(colors, vtv.OpponentTV()), alpha]))


@pytest.mark.parametrize("dtype", ["u8", "f8"])
def test_untouched_samples_keep_every_bit(dtype):
    image = np.random.default_rng(0).uniform(0, 2.0**60, (20, 20, 3)).astype(dtype) + 1
    np.testing.assert_array_equal(vtv.denoise(image, weight=0), image)
    mask = np.eye(20, dtype=bool)
    np.testing.assert_array_equal(vtv.inpaint(image, mask, weight=3)[~mask], image[~mask])


def test_what_lies_under_the_mask_does_not_matter():
    mask = np.random.default_rng(0).random(NOISY.shape) < 0.3
    results = [vtv.inpaint(np.where(mask, junk, NOISY), mask) for junk in (0, 1e35, np.nan)]
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_known_samples_are_denoised_on_request():
    mask = np.random.default_rng(0).random((96, 96)) < 0.3
    exact, denoised = (vtv.inpaint(NOISY, mask, denoise_known=flag) for flag in (False, True))
    assert psnr(denoised, portrait()) > psnr(exact, portrait()) + 3


@pytest.mark.parametrize(
    "shape", [(2, 8, 9, 4), (2, 8, 9, 3), (2, 8, 9), (8, 9), (8, 9, 4), (1, 8, 9, 1)]
)
def test_a_mask_may_leave_out_channels_and_series(shape):
    image = np.random.default_rng(0).random((2, 8, 9, 4))
    mask = np.zeros(shape, bool)
    np.moveaxis(mask, (shape.index(8), shape.index(9)), (0, 1))[3, 4] = True
    changed = vtv.inpaint(image, mask, axes="TYXS") != image
    assert changed[:, 3, 4, :3].all()
    assert changed.sum() == 6


def test_saturated_samples_are_filled_from_their_surroundings():
    y, x = np.indices((40, 40)) - 20
    clean = 290 * np.exp(-(y**2 + x**2) / 120)
    clipped = clean.clip(0, 255).round().astype(np.uint8)
    result = vtv.inpaint(clipped, "saturated", dtype=float)
    np.testing.assert_array_equal(result[clipped < 255], clipped[clipped < 255])
    assert result[20, 20] > 265
    np.testing.assert_array_equal(vtv.inpaint(NOISY, "saturated"), NOISY)


def test_a_vector_field_is_an_image_with_signed_channels():
    flow = examples.flow()
    result = vtv.denoise(flow.image, vtv.VectorialTV(), axes="CYX")
    assert rms(result - flow.clean) < 0.6 * rms(flow.image - flow.clean)


def test_an_xarray_keeps_its_coordinates_and_names_its_axes():
    image = xr.DataArray(
        NOISY.T,
        {"c": list("rgb"), "x": np.arange(96) * 0.2},
        ("c", "x", "y"),
        "dapi",
        {"unit": "e"},
    )
    result = vtv.denoise(image, vtv.ChannelTV(), weight=0.1)
    xr.testing.assert_identical(
        result, image.copy(data=vtv.denoise(NOISY.T, vtv.ChannelTV(), weight=0.1, axes="CXY"))
    )


def test_with_a_weight_a_lazy_image_is_not_read():
    def unreadable(block):
        raise AssertionError("a chunk was computed")

    lazy = da.from_array(NOISY, (40, 40, 3)).map_blocks(unreadable, meta=NOISY[:0, :0, :0])
    assert isinstance(vtv.denoise(lazy, vtv.OpponentTV(), weight=0.1), da.Array)
    stored = vtv.denoise(zarr.array(NOISY), vtv.OpponentTV())
    np.testing.assert_array_equal(stored.compute(), vtv.denoise(NOISY, vtv.OpponentTV()))


def test_a_masked_array_is_missing_where_it_is_masked():
    mask = np.random.default_rng(0).random(NOISY.shape) < 0.1
    result = vtv.denoise(np.ma.array(np.where(mask, 99, NOISY), mask=mask), vtv.ChannelTV())
    np.testing.assert_array_equal(result.mask, mask)
    assert result.max() < 1.2


def test_progress_rises_to_one_on_the_calling_thread():
    seen = []
    vtv.denoise(
        NOISY, vtv.TGV(), callback=lambda p: seen.append((p.fraction, threading.get_ident()))
    )
    fractions, threads = zip(*seen, strict=True)
    assert (fractions[0], fractions[-1], set(threads)) == (0, 1, {threading.get_ident()})
    assert sorted(fractions) == list(fractions)


def test_a_callback_stops_the_run_by_raising():
    def stop(progress):
        if progress.iterations:
            raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        vtv.denoise(portrait(300), vtv.TGV(), weight=5, tol=0, max_iter=10**9, callback=stop)
    for thread in set(threading.enumerate()) - before:
        if thread.name == "colorvtv-run":
            thread.join(30)
            assert not thread.is_alive()
