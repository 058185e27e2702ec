"""However a volume is stored, it is the same volume."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import napari_colorvtv as cv
from tests.measures import portrait, psnr, rms, with_noise

CLEAN = np.stack([portrait(80)[shift : shift + 56, :64, 1] for shift in range(6)])
NOISY = with_noise(CLEAN, 0.1)
each_order = pytest.mark.parametrize("letters", ["YXZ", "YZX", "XYZ"])


def stored(array, letters):
    return np.ascontiguousarray(array.transpose(["ZYX".index(letter) for letter in letters]))


@each_order
@pytest.mark.parametrize("method", [None, cv.ChannelTV(), cv.WaveletShrinkage()], ids=str)
def test_denoising(letters, method):
    expected = cv.denoise(NOISY, method, axes="ZYX", spacing=(2, 1, 1.25))
    assert psnr(expected, CLEAN) > psnr(NOISY, CLEAN) + 4
    spacing = [{"Z": 2, "Y": 1, "X": 1.25}[letter] for letter in letters]
    for image in stored(NOISY, letters), da.from_array(stored(NOISY, letters), 20):
        result = cv.denoise(image, method, axes=letters, spacing=spacing)
        assert rms(np.asarray(result) - stored(expected, letters)) < 1e-5


@each_order
def test_a_psf_and_a_mask_follow_the_order_of_the_image(letters):
    rng = np.random.default_rng(0)
    psf, mask, small = rng.random((2, 3, 4)), rng.random((6, 20, 24)) < 0.2, NOISY[:, :20, :24]
    expected = cv.Recipe("inpaint", psf=psf, mask=mask, axes="ZYX").run(small).image
    recipe = cv.Recipe(
        "inpaint", psf=stored(psf, letters), mask=stored(mask, letters), axes=letters
    )
    assert rms(recipe.run(stored(small, letters)).image - stored(expected, letters)) < 1e-5


@each_order
@pytest.mark.parametrize("kind", ["height", "level", "metric", "operator"])
def test_the_arrays_of_a_prior_follow_it_too(letters, kind):
    rng, small = np.random.default_rng(0), NOISY[:5, :8, :11]
    field, factors = rng.random(small.shape), rng.random((*small.shape, 3, 3))
    tensor = np.eye(3) + factors @ factors.swapaxes(-1, -2)

    def restored(letters):
        order = ["ZYX".index(letter) for letter in letters]
        # Differences along X, weighted by the field.
        index = stored(np.arange(small.size).reshape(small.shape), letters).ravel()
        along_x = sparse.diags(field.ravel()) @ sparse.kron(
            sparse.eye(40), sparse.eye(11) - sparse.eye(11, k=1)
        )
        method = {
            "height": cv.SurfaceTV(cv.HeightMap(stored(field, letters))),
            "level": cv.SurfaceTV(cv.LevelSet(stored(field - 0.5, letters))),
            "metric": cv.SurfaceTV(
                cv.Metric(tensor.transpose(*order, 3, 4)[..., order, :][..., order])
            ),
            "operator": cv.OperatorTV(along_x.tocsr()[index][:, index]),
        }[kind]
        return cv.denoise(stored(small, letters), method, weight=0.1, axes=letters, tol=1e-5)

    expected = restored("ZYX")
    assert rms(restored(letters) - stored(expected, letters)) < 1e-3 < rms(expected - small) / 10


def test_the_summary_claims_no_refinement_that_did_not_run():
    for image, refined in (NOISY, True), (NOISY[:, :6], False):
        summary = cv.Recipe(axes="ZYX").run(image).report.summary
        assert ("won back" in summary) == refined
