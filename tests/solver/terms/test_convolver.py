import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from napari_colorvtv.solver.terms.convolver import Convolver
from napari_colorvtv.solver.terms.depth_convolver import DepthConvolver
from napari_colorvtv.solver.terms.forward import ByDepth


def triples(low, high):
    return st.tuples(*[st.integers(low, high)] * 3)


@given(triples(1, 40), triples(0, 9), triples(0, 4))
def test_it_is_a_linear_convolution_and_its_adjoint(shape, reach, margins):
    rng = np.random.default_rng(0)
    psf = rng.random(2 * np.array(reach) + 1, np.float32)
    psf /= psf.sum()
    convolver = Convolver(psf, shape, margins)
    scene, image = rng.random(convolver.scene_shape, np.float32), rng.random(shape, np.float32)
    blurred = convolver.apply(scene, np.empty_like(image))
    expected = signal.convolve(scene.astype(float), psf, "same")[convolver.window]
    np.testing.assert_allclose(blurred, expected, atol=1e-5)
    back = convolver.adjoint(image, np.empty_like(scene))
    padded = np.pad(image.astype(float), np.c_[margins, margins])
    np.testing.assert_allclose(back, signal.convolve(padded, np.flip(psf), "same"), atol=1e-5)


def test_a_point_is_blurred_by_a_blend_of_the_two_nearest_psfs():
    rng, shape, margins = np.random.default_rng(0), (12, 9, 10), (2, 1, 3)
    blur = ByDepth((-9.0, -5.0, 3.0, 8.0), rng.random((4, 7, 5, 5), np.float32))
    convolver = DepthConvolver(blur, shape, margins)
    scene, image = (rng.random(own, np.float32) for own in (convolver.scene_shape, shape))
    expected = np.zeros(scene.shape)
    for z in range(len(scene)):
        plane = scene * (np.arange(len(scene)) == z)[:, None, None]
        psf = np.apply_along_axis(lambda own, z=z: np.interp(z - 2, blur.planes, own), 0, blur.psfs)
        expected += signal.fftconvolve(plane, psf, "same")
    blurred = convolver.apply(scene, np.empty_like(image))
    np.testing.assert_allclose(blurred, expected[convolver.window], rtol=1e-4)
    back = convolver.adjoint(image, np.empty_like(scene))
    assert np.vdot(back, scene) == pytest.approx(np.vdot(blurred, image), rel=1e-4)
