from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import fftconvolve

import napari_colorvtv as vtv
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.solver.iteration.minimization import Minimization
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.iteration.stages import SMOOTHING
from napari_colorvtv.solver.method import Settings
from tests.solver.priors.test_optimality import scene
from tests.solver.reference import lengths, opponent_terms


def smoothed(size, exponent):
    return np.sum((size + SMOOTHING * (exponent < 1)) ** exponent)


def energy(image, data, method, weight, s):
    scale, shape = np.ptp(data), data.shape[1:]
    channels = [cp.Constant(channel.ravel() / scale) for channel in image.astype(float)]
    parts = opponent_terms(method, channels, shape, (1, 1))
    prior = scale * sum(w * smoothed(lengths(entries).value, p) for w, p, entries in parts)
    return scale**s * smoothed(abs(image - data) / scale, s) / s + weight * prior


@pytest.mark.parametrize(
    ("method", "weight", "s"),
    [
        *((vtv.OpponentTV((2, 1), (2, 1), p), 0.01 * p**2, 2) for p in (0.3, 0.6, 0.9)),
        (vtv.OpponentTV(p=1.4, q=0.5, isotropic=False), 0.02, 2),
        (vtv.OpponentTV(p=0.7), 0.2, 0.6),
        (vtv.OpponentTV(), 0.4, 0.5),
    ],
    ids=str,
)
def test_the_smoothed_energy_never_rises(method, weight, s):
    data = scene((24, 20))
    fidelity = None if s == 2 else vtv.Impulse(s)
    settings = Settings(spacing=(1, 1), weight=weight, fidelity=fidelity, tol=1e-4)
    steps = Minimization(Problem(method, data.astype(np.float32), settings), Monitor()).descend()
    energies = [energy(image, data, method, weight, s) for image in steps]
    assert len(energies) > 3
    assert all(later <= earlier * (1 + 1e-6) for earlier, later in pairwise(energies))
    assert energies[-1] < 0.995 * energies[0]


@pytest.mark.parametrize("p", [0.5, 1.5])
@pytest.mark.parametrize("scale", [255.0, 1e-6])
def test_units_do_not_matter(p, scale):
    data, method = scene((24, 20)), vtv.OpponentTV(p=p)
    expected = vtv.denoise(data, method, weight=0.01, axes="CYX")
    actual = vtv.denoise(data * scale, method, weight=0.01 * scale, axes="CYX") / scale
    assert np.sqrt(np.mean((actual - expected) ** 2)) < 1e-3


def test_a_small_exponent_undoes_a_blurred_edge_better():
    clean = np.zeros((30, 30, 3))
    clean[12:18, 12:18] = 1, 0.5, 0.2
    psf = vtv.GaussianPSF(1.0).kernel()
    data = fftconvolve(clean, psf[..., None], "same")
    convex, concave = (vtv.deblur(data, psf, vtv.OpponentTV(p=p), weight=0.01) for p in (1, 0.5))
    assert np.linalg.norm(concave - clean) < 0.7 * np.linalg.norm(convex - clean)
