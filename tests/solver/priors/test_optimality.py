"""Every convex combination reaches the optimum that CVXPY finds, within 0.1 %."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

import napari_colorvtv as vtv
from tests.solver.reference import Energy

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "ignore:.*too many subexpressions"
)

TIGHT = {"tol": 1e-5, "max_iter": 50_000}
PRIORS = [
    vtv.ChannelTV(),
    vtv.VectorialTV(),
    vtv.DecorrelatedTV(),
    vtv.OpponentTV(0.5, 0.3),
    vtv.ChannelTV(isotropic=False),
    vtv.VectorialTV("spectral"),
    vtv.VectorialTV("nuclear"),
    vtv.VectorialTV("max"),
    vtv.VectorialTV("blomgren-chan"),
    vtv.Beltrami(0.05),
    vtv.OpponentTV((0.3, 0.2), (0.2, 0.1)),
    vtv.OpponentTV((0.3, 0.1, 0.05), 0.05, isotropic=False),
    vtv.OpponentTV((0.6, 0.3), 0.3, p=1.5, q=(1.25, 1.0)),
    vtv.TGV(),
    vtv.TGV(vtv.ChannelTV(), 0.4),
    vtv.TGV(vtv.VectorialTV()),
    vtv.TGV(vtv.VectorialTV("max"), 0.6),
    vtv.TGV(vtv.DecorrelatedTV(0.7), second_luminance=0.2),
]
FIDELITIES = [
    (vtv.Gaussian(), 0.05),
    (vtv.Impulse(), 0.6),
    (vtv.Impulse(1.25), 0.3),
    (vtv.Poisson(0.02, -0.1), 4.0),
    (vtv.NoiseBall(0.08, 0.9), None),
]
OPERATORS = ["identity", "blur", "mask"]
PSF = np.array([[1.0, 4.0], [2.0, 9.0], [0.5, 1.0]])


def scene(shape, channels=3):
    rng = np.random.default_rng(1)
    smooth = ndimage.gaussian_filter(rng.standard_normal((channels, *shape)), 1)
    clean = 0.25 + 0.4 * (smooth > 0) + 0.5 * smooth
    return (
        (clean + 0.08 * rng.standard_normal(clean.shape)).clip(0).astype(np.float32).astype(float)
    )


def assert_optimal(energy, result):
    assert energy.value(result) == pytest.approx(energy.optimum(), rel=1e-3)


def pairwise():
    """Each prior meets each fidelity once, and the operators rotate, so every pair is covered."""
    for (i, method), (j, (kind, weight)) in itertools.product(
        enumerate(PRIORS), enumerate(FIDELITIES)
    ):
        operator = OPERATORS[(i + j) % len(OPERATORS)]
        yield pytest.param(method, kind, weight, operator, id=f"{i}-{method.key}-{kind}-{operator}")


@pytest.mark.parametrize(("method", "kind", "weight", "operator"), list(pairwise()))
def test_each_pair_of_prior_fidelity_and_operator(method, kind, weight, operator):
    data = scene((5, 6))
    options = {"weight": weight, "fidelity": kind, "axes": "CYX", **TIGHT}
    if operator == "blur":
        result = vtv.deblur(data, PSF, method, **options)
        energy = Energy(data, method, weight, kind, psf=PSF)
    elif operator == "mask":
        mask = np.random.default_rng(2).random(data.shape) < 0.3
        result = vtv.inpaint(data, mask, method, **options)
        energy = Energy(data, method, weight, kind, mask=mask)
    else:
        result, energy = vtv.denoise(data, method, **options), Energy(data, method, weight, kind)
    assert_optimal(energy, result)


@pytest.mark.parametrize("method", PRIORS[:4], ids=str)
@pytest.mark.parametrize(
    ("shape", "channels"), [((14, 19), 3), ((40,), 3), ((7, 8), 2), ((6, 5), 5)]
)
def test_denoising_with_any_channel_count(method, shape, channels):
    data = scene(shape, channels)
    result = vtv.denoise(data, method, weight=0.08, axes="C" + "YX"[-len(shape) :], **TIGHT)
    assert_optimal(Energy(data, method, 0.08), result)


@pytest.mark.parametrize("method", [*PRIORS[:11], vtv.TGV()], ids=str)
def test_denoising_a_volume_with_unequal_spacing(method):
    data, spacing = scene((3, 4, 5)), (0.5, 0.2, 0.3)
    result = vtv.denoise(data, method, weight=0.06, axes="CZYX", spacing=spacing, **TIGHT)
    assert_optimal(Energy(data, method, 0.06, spacing=spacing), result)


@pytest.mark.parametrize("method", [vtv.ChannelTV(), PRIORS[8], PRIORS[12], vtv.TGV()], ids=str)
def test_inpainting_that_keeps_the_known_samples(method):
    data = scene((7, 8))
    mask = np.random.default_rng(3).random(data.shape) < 0.6
    result = vtv.inpaint(data, mask, method, axes="CYX", **TIGHT)
    np.testing.assert_array_equal(result[~mask], data[~mask])
    assert_optimal(Energy(data, method, 1, mask=mask, exact=True), result)


@pytest.mark.parametrize("psf", [None, PSF])
@pytest.mark.parametrize(("kind", "weight"), FIDELITIES[:4], ids=str)
def test_bounds_are_a_constraint_and_not_a_clip(kind, weight, psf):
    data, method, bounds = scene((6, 7)), vtv.OpponentTV(0.3, 0.4), (0.2, 0.6)
    options = {"weight": weight, "fidelity": kind, "bounds": bounds, "axes": "CYX", **TIGHT}
    result = (
        vtv.denoise(data, method, **options)
        if psf is None
        else vtv.deblur(data, psf, method, **options)
    )
    assert (result.min(), result.max()) == pytest.approx(bounds)
    assert_optimal(Energy(data, method, weight, kind, psf=psf, bounds=bounds), result)


@pytest.mark.parametrize("size", [(2, 3, 2), (5, 4, 7)], ids=["small", "larger than the image"])
def test_deblurring_a_volume(size):
    data, psf, spacing = scene((3, 4, 4), 2), np.random.default_rng(4).random(size) ** 8, (2, 1, 1)
    options = {"weight": 0.01, "axes": "CZYX", "spacing": spacing, **TIGHT}
    result = vtv.deblur(data, psf, vtv.VectorialTV(), **options)
    assert_optimal(Energy(data, vtv.VectorialTV(), 0.01, psf=psf, spacing=spacing), result)
