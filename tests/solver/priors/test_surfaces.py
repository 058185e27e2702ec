"""Curved surfaces, and a user's own operator."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import fractional_matrix_power
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import napari_colorvtv as vtv
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.imaging import examples
from napari_colorvtv.pipeline import frames
from napari_colorvtv.pipeline.plan import Plan
from tests.measures import psnr, rms
from tests.solver.priors.test_optimality import PSF, TIGHT, scene
from tests.solver.reference import derivatives, lengths

SHAPE = (8, 10)
GRADIENT = sparse.vstack(derivatives(SHAPE, (1, 1)))
FLAT = [
    vtv.SurfaceTV(vtv.Metric(np.eye(2))),
    vtv.SurfaceTV(vtv.Metric(np.broadcast_to(np.eye(2), (*SHAPE, 2, 2)))),
    vtv.SurfaceTV(vtv.HeightMap(np.full(SHAPE, 7.0))),
    vtv.OperatorTV(aslinearoperator(GRADIENT)),
    vtv.OperatorTV(sparse.block_diag([GRADIENT] * 3)),
]


@pytest.mark.parametrize("method", FLAT, ids=range(len(FLAT)))
@pytest.mark.parametrize(
    "task", [{}, {"psf": PSF}, {"fidelity": vtv.Poisson(0.02, -0.1)}], ids=list
)
def test_what_is_flat_gives_vectorial_tv(method, task):
    if "psf" in task and isinstance(method, vtv.OperatorTV):
        task = {"psf": np.ones((1, 1))}  # The operator says nothing of the scene beyond the border.
    data, weight = scene(SHAPE) + 2, 0.1
    actual, expected = (
        vtv.Recipe(method=m, weight=weight, axes="CYX", **task, **TIGHT).run(data).image
        for m in (method, vtv.VectorialTV())
    )
    np.testing.assert_allclose(actual, expected, atol=2e-3)


def test_a_flat_level_set_gives_vectorial_tv_in_its_band_and_nothing_outside():
    data = scene((7, *SHAPE))
    level = 2.5 * (np.indices(data.shape[1:])[0] - 3)
    method = vtv.SurfaceTV(vtv.LevelSet(level, band=1))
    result = vtv.denoise(data, method, weight=0.1, axes="CZYX", **TIGHT)
    slices = vtv.denoise(data, vtv.VectorialTV(), weight=0.1, axes="CTYX", **TIGHT)
    np.testing.assert_allclose(result[:, 2:5], slices[:, 2:5], atol=1e-3)
    np.testing.assert_allclose(result[:, [0, 1, 5, 6]], data[:, [0, 1, 5, 6]], atol=1e-6)


def curved():
    rng = np.random.default_rng(0)
    y, x = ((np.indices(SHAPE).T + 0.5 - np.divide(SHAPE, 2)) / (min(SHAPE) / 2)).T
    yield vtv.Paraboloid(), np.array([[1 + 4 * y * y, 4 * x * y], [4 * x * y, 1 + 4 * x * x]])
    height = 4 * rng.random(SHAPE)
    slopes = (GRADIENT @ height.ravel()).reshape(2, *SHAPE)
    yield vtv.HeightMap(height), np.eye(2)[..., None, None] + slopes[:, None] * slopes[None]
    width = np.cos(y * np.pi / 2) * (2 * np.pi / SHAPE[1]) / (np.pi / SHAPE[0])
    yield vtv.Panorama(), np.array([[1 + 0 * y, 0 * y], [0 * y, width**2]])
    root = rng.standard_normal((*SHAPE, 2, 2))
    tensor = root @ root.swapaxes(-1, -2) + 0.3 * np.eye(2)
    yield vtv.Metric(tensor), np.moveaxis(tensor, (2, 3), (0, 1))


@pytest.mark.parametrize(
    ("geometry", "metric"), list(curved()), ids=["mirror", "height", "panorama", "any"]
)
def test_a_curved_metric_agrees_with_cvxpy(geometry, metric):
    data, tensors = scene(SHAPE), np.moveaxis(metric.reshape(2, 2, -1), -1, 0)
    area = np.sqrt(np.linalg.det(tensors))
    roots = np.stack([fractional_matrix_power(g, -0.5).real for g in tensors], axis=-1)
    u, (dy, dx) = cp.Variable((3, area.size)), derivatives(SHAPE, (1, 1))
    if isinstance(geometry, vtv.Panorama):
        dx = sparse.kron(np.eye(SHAPE[0]), np.roll(np.eye(SHAPE[1]), 1, axis=1) - np.eye(SHAPE[1]))
    entries = [
        cp.multiply(a, dy @ u[c]) + cp.multiply(b, dx @ u[c]) for c in range(3) for a, b in roots
    ]
    energy = area @ (cp.sum((u - data.reshape(3, -1)) ** 2, axis=0) / 2 + 0.1 * lengths(entries))
    optimum = cp.Problem(cp.Minimize(energy)).solve(cp.CLARABEL)
    u.value = vtv.denoise(data, vtv.SurfaceTV(geometry), weight=0.1, axes="CYX", **TIGHT).reshape(
        3, -1
    )
    assert energy.value == pytest.approx(optimum, rel=1e-3)


def test_a_painted_sphere_is_denoised_along_its_shell():
    sample = examples.sphere(32)
    shell = abs(sample.geometry) < 2
    result = vtv.denoise(
        sample.image, vtv.SurfaceTV(vtv.LevelSet(sample.geometry)), noise=0.1, axes="ZYXS"
    )
    assert (
        psnr(result[shell], sample.clean[shell])
        > psnr(sample.image[shell], sample.clean[shell]) + 6
    )


def test_a_tile_lies_on_its_own_part_of_the_surface():
    image = examples.terrain(128).image
    whole, report = vtv.Recipe(method=vtv.SurfaceTV(vtv.Paraboloid(3)), weight=0.1, tol=1e-4).run(
        image
    )
    plan = Plan.of(report.recipe, image)
    (tile,) = frames.restore_block(plan, image[64:, 48:], (64, 48, 0), Monitor())
    assert rms(tile[16:, 16:] - whole[80:, 64:]) < 5e-4


def test_an_operator_gets_a_weight_that_suits_its_size():
    data = scene(SHAPE)
    actual = vtv.denoise(data, vtv.OperatorTV(50 * GRADIENT), noise=0.08, axes="CYX")
    assert rms(actual - vtv.denoise(data, vtv.VectorialTV(), noise=0.08, axes="CYX")) < 3e-3


def test_an_operator_that_sees_constants_is_soft_thresholding():
    data = scene(SHAPE)[0] + 1
    result = vtv.denoise(data, vtv.OperatorTV(sparse.eye(data.size)), weight=1.3, **TIGHT)
    energies = (np.sum((u - data) ** 2 / 2 + 1.3 * abs(u)) for u in (result, (data - 1.3).clip(0)))
    assert next(energies) == pytest.approx(next(energies), rel=2e-5)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (
            lambda: vtv.SurfaceTV(vtv.HeightMap(np.zeros((3, 3)))),
            r"height has shape \(3, 3\).*\(8, 10\)",
        ),
        (lambda: vtv.SurfaceTV(vtv.Metric([[1, 2], [2, 1]])), "positive definite"),
        (lambda: vtv.SurfaceTV(vtv.Metric(np.eye(3))), r"tensor has shape"),
        (lambda: vtv.OperatorTV(sparse.eye(7)), "multiple of 80 rows"),
        (lambda: vtv.OperatorTV(LinearOperator((80, 80), lambda x: x)), "no adjoint"),
        (lambda: vtv.OperatorTV(LinearOperator((80, 80), np.cumsum, np.cumsum)), "the adjoint"),
    ],
)
def test_what_does_not_fit_is_named(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        vtv.denoise(scene(SHAPE), make(), weight=0.1, axes="CYX")


def test_a_lazy_panorama_wraps_around_too():
    image, method = scene((16, 1100)), vtv.SurfaceTV(vtv.Panorama())
    lazy = vtv.denoise(da.from_array(image), method, weight=0.01, axes="CYX")
    np.testing.assert_array_equal(lazy, vtv.denoise(image, method, weight=0.01, axes="CYX"))
