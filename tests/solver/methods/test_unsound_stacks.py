"""Stacks and PSFs as they really come."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal
from skimage.feature import peak_local_max

import napari_colorvtv as cv
from napari_colorvtv.files import read_header
from napari_colorvtv.pipeline.recipe import warnings_in_report_only
from napari_colorvtv.solver.methods.richardson_lucy.continuation import continued
from napari_colorvtv.solver.methods.richardson_lucy.ladder import widen
from napari_colorvtv.solver.noise.unrecorded import unrecorded
from tests.measures import rms
from tests.stacks import CONFOCAL, OFFSET, VOXEL, record, threads

WIDEFIELD = cv.OpticalPSF(1.4, 520, fit=False)
BELL = cv.GaussianPSF((2.2, 1.4, 1.4)).kernel((1, 1, 1))


def run(image, psf, **options):
    with warnings_in_report_only():
        return cv.Recipe("deblur", psf=psf, **{"axes": "ZYX"} | options).run(image)


def blobs(shape=(20, 56, 56)):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    return ndimage.gaussian_filter(np.where(field > field.std(), 1, 0.03), 0.7)


@pytest.mark.parametrize("gap", [np.s_[:, 36:, 36:], np.s_[-2:], np.s_[..., :2]], ids=str)
def test_a_region_that_was_never_recorded_shapes_nothing_and_stays(gap):
    image, truth = record(blobs(), BELL, 200)
    kept = np.ones(image.shape, bool)
    kept[gap] = False
    whole, result = (run(own, BELL).image for own in (image, image * kept))
    assert rms((result - truth)[kept]) < 1.2 * rms((whole - truth)[kept])
    assert not result[gap].any()


@pytest.mark.parametrize("background", [0, 0.05, 0.5])
def test_darkness_in_which_no_photon_arrived_is_data(background):
    light = signal.fftconvolve(100 * threads(), BELL, "same").clip(0) + background
    counts = np.random.default_rng(0).poisson(light).astype("f4")
    assert unrecorded(counts, np.sqrt) is None


def test_slices_that_jitter_come_out_no_worse_and_with_a_warning():
    scene, rng = 200 * blobs(), np.random.default_rng(0)
    light = ndimage.gaussian_filter(scene, (2.2, 1.4, 1.4))
    moved = [ndimage.shift(own, rng.normal(0, 1.2, 2), order=1, mode="nearest") for own in light]
    assert not run(rng.poisson(light).astype("f4"), BELL).report.warnings
    result, report = run(image := rng.poisson(moved).astype("f4"), BELL)
    assert rms(result - scene) <= rms(image - scene)
    assert "does not explain" in report.warnings[0]


def test_a_stack_that_was_deconvolved_is_not_torn_apart():
    image, truth = record(blobs())
    once = run(image, CONFOCAL.kernel(VOXEL), method=cv.RichardsonLucy(30)).image
    twice, report = run(once, CONFOCAL.kernel(VOXEL))
    assert rms(twice - truth) < 1.1 * rms(once - truth)
    assert "only denoised" in " ".join(report.warnings)


def test_optics_that_say_so_are_not_undone_again():
    image = record(blobs())[0]
    result, report = run(image, replace(CONFOCAL, deconvolved=True), spacing=VOXEL)
    assert rms(result - image) < 1.1 * report.noise.sigma[0]
    assert "deconvolved before" in report.warnings[0]


@pytest.mark.parametrize("name", ["toxo.dv", "CellDivision_T3_Z6_CH1_X300_Y200_DCV_ZSTD.czi"])
def test_a_file_says_that_it_was_deconvolved(name, data_dir):
    assert read_header(data_dir / "vendor" / name).metadata.optics["deconvolved"]


def test_a_cone_is_continued_as_diffraction_has_it():
    whole = WIDEFIELD.kernel(VOXEL).astype("f4")
    middle = len(whole) // 2
    longer = continued(whole[middle - 10 : middle + 11], 20)
    ours, theirs = (
        ndimage.gaussian_filter(own[len(own) // 2 + 19] / own.max(), 4) for own in (longer, whole)
    )
    assert rms(ours - theirs) < 0.15 * rms(theirs)


def test_a_short_psf_is_continued_only_if_the_stack_shows_its_cone():
    z, y, x = np.indices((36, 40, 40))
    ball = 1.0 * ((2.5 * z - 45) ** 2 + (y - 20) ** 2 + (x - 20) ** 2 < 49)
    whole = WIDEFIELD.kernel(VOXEL)
    short = whole[len(whole) // 2 - 8 :][:17]
    planes = (run(record(ball, whole, 2000)[0], short).image - OFFSET).sum(axis=(1, 2))
    assert planes[abs(np.arange(36) - 18) > 5].sum() < 0.05 * planes.sum()
    assert "continued" not in run(record(ball, short, 2000)[0], short).report.summary


def test_each_time_point_has_its_own_background():
    scene, rng, fading = np.zeros((12, 64, 64)), np.random.default_rng(0), np.array([1, 0.5])
    scene[6, 12::20, 12::20] = 1
    light = signal.fftconvolve(ndimage.gaussian_filter(scene, 0.7), WIDEFIELD.kernel(VOXEL), "same")
    series = rng.poisson(np.multiply.outer(fading, 400 * light / light.max() + 60)).astype("f4")
    result = run(series, WIDEFIELD, axes="TZYX", spacing=VOXEL).image
    levels, near = np.median(result, (1, 2, 3)), ndimage.maximum_filter(scene, 7) > 0
    np.testing.assert_allclose(levels, 60 * fading, rtol=0.05)
    first, last = (result[:, near] - levels[:, None]).sum(axis=1)
    assert last / first == pytest.approx(0.5, abs=0.025)


@pytest.mark.parametrize("shape", [(96, 96), (12, 64, 64)], ids=["plane", "stack"])
def test_a_stain_gains_no_ghosts_from_another(shape):
    rng, psf = np.random.default_rng(0), cv.GaussianPSF(1.4).kernel((1,) * len(shape))
    bright = np.zeros(shape)
    bright[(*[6] * (len(shape) - 2), slice(8, -4, 12), slice(8, -4, 12))] = 1
    places = rng.permutation(np.argwhere(bright))
    alone, paired = (tuple(own.T) for own in np.array_split(places, [len(places) // 3]))
    dim = np.zeros(shape)
    dim[paired] = 0.15
    light = [signal.fftconvolve(own, psf, "same").clip(0) / psf.max() for own in (bright, dim)]
    image = rng.poisson(200 * np.array(light) + 2).astype("f4")
    result, report = run(image, psf, axes="C" + "ZYX"[-len(shape) :])
    assert "Richardson–Lucy" in report.summary
    heights = result[1] - np.median(result[1])
    assert heights[alone].mean() < 0.05 * heights[paired].mean()


@pytest.mark.parametrize("level", [0, 2, 4])
def test_the_ladder_is_a_separable_filter_with_repeated_borders(level):
    volume = np.random.default_rng(0).random((5, 9, 7), np.float32)
    expected, stride = volume, 2 ** max(level - 1, 0)
    taps = np.zeros(2 * stride + 1)
    taps[::stride] = (0.25, 0.5, 0.25) if level else (0.19, 0.62, 0.19)
    for axis in range(3):
        expected = ndimage.correlate1d(expected, taps, axis, mode="nearest")
    np.testing.assert_allclose(widen(volume, level), expected, atol=1e-6)


def test_a_real_bead_stays_one(data_dir):
    image = tifffile.imread(data_dir / "deconvolution/bead_widefield.tif")[:, 88:168, 92:172]
    result = run(image, cv.OpticalPSF(0.85, 520, 1.0), spacing=(0.3, 0.13, 0.13)).image
    assert len(peak_local_max(result - np.median(result), threshold_rel=0.1)) == 1
