from dataclasses import replace
from functools import cache

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_colorvtv as cv
from napari_colorvtv.imaging.beads import half_widths
from napari_colorvtv.pipeline import tiles
from tests.measures import psnr, rms
from tests.stacks import VOXEL, record, threads

STATED = cv.OpticalPSF(1.3, 520)
DEEP = replace(STATED, sample=1.38, depth=8)
SCENE = threads((20, 40, 40))


def resolved(image, psf=STATED, axes="ZYX"):
    """A named method with its iterations leaves only the optics open."""
    recipe = cv.Recipe("deblur", cv.RichardsonLucy(1), psf=psf, axes=axes, spacing=VOXEL)
    return recipe.resolve(image)


def distance(psf, true):
    """Between the middles of two kernels, relative to the second, at the better focus."""
    ours, theirs = (own.kernel(VOXEL) for own in (psf, true))

    def middle(kernel, shift):
        z, y, x = np.array(kernel.shape) // 2
        part = kernel[z - 8 + shift : z + 9 + shift, y - 12 : y + 13, x - 12 : x + 13]
        return part / np.linalg.norm(part)

    return min(np.linalg.norm(middle(ours, z) - middle(theirs, 0)) for z in (-1, 0, 1))


@cache
def aberrated():
    return record(SCENE, DEEP, 1000)


def test_an_aberration_that_nobody_stated_is_found_and_stored():
    image, truth = aberrated()
    recipe = cv.Recipe("deblur", psf=STATED, axes="ZYX", spacing=VOXEL)
    result, report = recipe.run(image)
    assert distance(report.recipe.psf, DEEP) < 0.5 * distance(STATED, DEEP)
    assert "spherical aberration" in report.summary
    nominal = replace(recipe, psf=replace(STATED, fit=False)).run(image).image
    assert psnr(result, truth) > psnr(nominal, truth) + 1.5
    stored = cv.Recipe.from_toml(report.recipe.to_toml())
    assert stored.psf == report.recipe.psf
    np.testing.assert_array_equal(stored.run(image).image, result)


def test_each_channel_gets_its_own_sign_and_sound_optics_stay():
    image = aberrated()[0]
    channels = np.stack([image, image[::-1], record(SCENE, STATED, 1000)[0]])
    found = resolved(channels, axes="CZYX").psf
    assert np.sign(found.fitted_depth).tolist() == [1, -1, 0]
    assert found.fitted_na[2] == STATED.na


def test_an_aperture_that_is_not_filled_is_found():
    image = record(SCENE, replace(STATED, na=1.0), 1000)[0]
    assert resolved(image, replace(STATED, depth=0)).psf.fitted_na[0] == pytest.approx(1, abs=0.07)


def test_what_the_user_gives_is_kept_and_the_rest_is_fitted():
    found = resolved(aberrated()[0], replace(STATED, sample=1.38)).psf
    assert (found.fitted_sample[0], found.fitted_depth[0]) == (1.38, pytest.approx(8, abs=1.5))
    found = resolved(aberrated()[0], replace(STATED, depth=8)).psf
    assert (found.fitted_sample[0], found.fitted_depth[0]) == (pytest.approx(1.38, abs=0.03), 8)


def test_a_recipe_saved_without_the_setting_keeps_its_optics():
    text = cv.Recipe("deblur", psf=STATED).to_toml()
    assert cv.Recipe.from_toml(text).psf.fit
    assert not cv.Recipe.from_toml(text.replace("fit = true", "")).psf.fit


def test_a_light_sheet_is_as_thick_as_given_or_as_the_stack_shows():
    sheet = cv.OpticalPSF(0.8, 520, 1.333, kind="light-sheet", depth=0, sheet=1.5)
    light = sheet.kernel((0.05, 0.1, 0.1)).sum(axis=(1, 2))
    assert 0.05 * half_widths(light)[0] == pytest.approx(1.5, 0.05)
    found = resolved(record(SCENE, sheet, 1000)[0], replace(sheet, sheet=None)).psf
    assert found.sheet == pytest.approx(1.5, 0.35)


def test_a_spinning_disk_passes_haze_by_the_share_of_it_that_is_open():
    kernel = cv.OpticalPSF(1.2, 520, 1.333, kind="spinning-disk").kernel(VOXEL)
    light, middle = kernel.sum(axis=(1, 2)), len(kernel) // 2
    open_share = np.pi / 4 / (5**2 * 3**0.5 / 2)
    in_focus = 0.84**2  # Both Airy patterns lie within their first dark rings.
    assert light[middle + 14] / light[middle] == pytest.approx(open_share / in_focus, 0.35)


def test_a_spinning_disk_shows_how_far_apart_its_pinholes_are():
    disk = cv.OpticalPSF(1.2, 520, 1.333, kind="spinning-disk", depth=0)
    scene = ndimage.gaussian_filter(SCENE, 2) ** 2
    for pitch in 5, 10:
        assert resolved(record(scene, replace(disk, pitch=pitch), 2000)[0], disk).psf.pitch == pitch


def test_a_smooth_specimen_does_not_pass_for_less_aberration():
    true, scene = replace(DEEP, kind="confocal"), ndimage.gaussian_filter(SCENE, 1)
    found = resolved(record(scene, true, 300)[0], replace(true, sample=1.38, depth=None)).psf
    assert found.fitted_depth[0] == pytest.approx(8, rel=0.25)


def test_a_specimen_with_a_flat_underside_does_not_pass_for_an_aberration():
    scene = ndimage.gaussian_filter(SCENE, 2)
    scene[:9] = 0
    stated = replace(STATED, kind="confocal")
    assert resolved(record(scene, stated, 300)[0], stated).psf.fitted_depth == (0,)


THICK = replace(STATED, kind="confocal")


@cache
def thick(changes):
    """Two layers of threads, 3 and 11 µm deep, and the scene."""
    layers = [np.pad(threads((20, 40, 40), z), [(z, 32 - z), (0, 0), (0, 0)]) for z in (0, 32)]
    psfs = [replace(THICK, sample=1.38, depth=d if changes else 7).kernel(VOXEL) for d in (3, 11)]
    light = sum(map(signal.fftconvolve, layers, psfs, ["same"] * 2))
    return record(light, np.ones((1, 1, 1)), 500)[0], sum(layers) * 500 / light.max() + 100


@pytest.mark.parametrize("way", [1, -1])
def test_the_psf_of_a_thick_stack_follows_the_depth(way):
    image, truth = (own[::way] for own in thick(True))
    result, report = cv.Recipe("deblur", psf=THICK, axes="ZYX", spacing=VOXEL).run(image)
    assert "follows the depth" in report.summary
    one = replace(report.recipe.psf, fitted_top=None, fitted_slope=None)
    single = cv.deblur(image, one, axes="ZYX", spacing=VOXEL)
    assert psnr(result, truth) > psnr(single, truth) + 1.5


def test_a_thick_stack_keeps_one_psf_if_it_shows_no_other():
    assert resolved(thick(False)[0], THICK).psf.fitted_slope is None


def test_stored_optics_follow_the_depth_in_tiles_too(monkeypatch):
    monkeypatch.setattr(tiles, "_SIDES", {3: {"": 64, "Z": 16}})
    monkeypatch.setattr(tiles, "_SIDE_IN_MARGINS", 0)
    image, truth = thick(True)
    whole, report = cv.Recipe("deblur", psf=THICK, axes="ZYX", spacing=VOXEL).run(image)
    lazy = cv.Recipe.from_toml(report.recipe.to_toml()).run(da.from_array(image)).image
    assert lazy.numblocks[0] > 1
    assert rms(lazy.compute() - whole) < 0.25 * rms(whole - truth)
