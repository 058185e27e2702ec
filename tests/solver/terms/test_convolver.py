import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from napari_colorvtv.solver.terms.convolver import Convolver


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
