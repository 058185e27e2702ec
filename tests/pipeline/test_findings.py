"""What a run measured and chose holds only as long as the choices behind it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import napari_colorvtv as cv
from tests.measures import portrait, with_noise

IMAGE = with_noise(100 * portrait(64) + 50, 5).round().astype(np.uint8)
IMAGE[20:40, 20:40] = 255
HOLE = np.eye(64, dtype=bool)


@pytest.mark.parametrize("method", [None, cv.ChannelTV()], ids=str)
@pytest.mark.parametrize("saved", [False, True])
def test_a_saturation_level_goes_with_its_mask(method, saved):
    resolved = cv.Recipe("inpaint", method, mask="saturated").resolve(IMAGE)
    assert resolved.run(IMAGE).image[30, 30].max() < 200
    if saved:
        resolved = cv.Recipe.from_toml(resolved.to_toml())
    assert replace(resolved, task="denoise", mask=None).run(IMAGE).image[30, 30].min() >= 254


def test_a_file_with_a_stray_saturation_level_leaves_white_alone():
    recipe = cv.Recipe.from_toml("version = 1\nsaturation = 255.0")
    assert recipe.run(IMAGE).image[30, 30].min() >= 254


@pytest.mark.parametrize(
    ("asked", "change"),
    [
        (cv.Recipe(), {"noise": 9.0}),
        (cv.Recipe(), {"task": "inpaint", "mask": HOLE}),
        (cv.Recipe(fidelity=cv.Poisson(0.1)), {"mask": HOLE}),
        (cv.Recipe(method=cv.Beltrami(), strength=2), {"fidelity": cv.Impulse()}),
        (cv.Recipe(method=cv.ColorBregman()), {"noise": 9.0}),
        (cv.Recipe("deblur", psf=np.eye(3)), {"task": "denoise", "psf": None}),
        (cv.Recipe("inpaint", mask=HOLE), {"denoise_known": True}),
        (cv.Recipe("decompose"), {"task": "denoise"}),
    ],
)
def test_changing_a_choice_afterward_is_like_asking_for_it(asked, change):
    resolved = pickle.loads(pickle.dumps(asked.resolve(IMAGE).resolve(IMAGE)))
    assert replace(resolved, **change).resolve(IMAGE) == replace(asked, **change).resolve(IMAGE)


def test_other_changes_keep_the_findings():
    resolved = cv.Recipe(method=cv.Beltrami()).resolve(IMAGE)
    edited = replace(resolved, method=cv.Beltrami(3), dtype="float32", tol=0.01)
    assert None not in (edited.weight, edited.noise, edited.value_range)
    assert replace(edited, method=resolved.method, dtype=None, tol=resolved.tol) == resolved


def test_what_was_asked_is_never_dropped():
    resolved = cv.Recipe(method=cv.ChannelTV(), noise=4.0).resolve(IMAGE)
    changed = replace(resolved, weight=7.0, task="deblur", psf=np.eye(3))
    assert (changed.weight, changed.noise, changed.value_range) == (7.0, 4.0, None)


def test_the_coupling_in_a_file_goes_with_the_noise_also_when_the_method_is_edited():
    loaded = cv.Recipe.from_toml(cv.Recipe().resolve(IMAGE).to_toml())
    edited = replace(loaded.method, refine=False)
    assert replace(loaded, method=edited).method.components is not None
    assert replace(loaded, method=edited, noise=9.0).method == cv.Automatic(refine=False)


def test_an_edited_weight_keeps_the_energy_that_it_belongs_to():
    counts = np.random.default_rng(0).poisson(200 * portrait(128) ** 2)
    resolved = cv.Recipe("deblur", psf=cv.GaussianPSF(1)).resolve(counts)
    assert isinstance(resolved.fidelity, cv.Poisson)
    edited = replace(resolved, mask=np.eye(128, dtype=bool), weight=2 * resolved.weight)
    assert (edited.method, edited.fidelity) == (resolved.method, resolved.fidelity)
