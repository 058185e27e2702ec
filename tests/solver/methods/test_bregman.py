from itertools import count

import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import fftconvolve

import napari_colorvtv as vtv
from napari_colorvtv.imaging import examples
from napari_colorvtv.solver.iteration.primal_dual import PrimalDual
from napari_colorvtv.solver.methods.bregman_search import BregmanSearch
from tests.measures import portrait, psnr, rms, with_noise
from tests.solver.priors.test_optimality import TIGHT, scene
from tests.solver.reference import derivatives, lengths

COUPLING = np.array([[0.5, 0.3, 0.2], [0.1, 0.9, 0.0], [0.3, 0.3, 0.4]])
FORMS = ["subgradient", "residual", "infimal"]


def all_steps(data, weight, tol=1e-5, **parameters):
    recipe = vtv.Recipe(method=vtv.ColorBregman(**parameters), weight=weight, axes="CYX", tol=tol)
    return recipe.steps(data).image


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize(
    "prior", [vtv.ChannelTV(), vtv.ChannelTV(False), vtv.VectorialTV(), vtv.TGV()], ids=str
)
def test_each_step_is_a_plain_solve_with_the_mixed_residuals_added(form, prior):
    data, added = scene((10, 12)), 0
    for step in all_steps(data, 0.2, prior=prior, steps=3, coupling=COUPLING, form=form):
        expected = vtv.denoise(data + added, prior, weight=0.2, axes="CYX", **TIGHT)
        np.testing.assert_allclose(step, expected, atol=3e-3)
        added = np.tensordot(COUPLING, added + data - expected, 1)


def test_the_second_infimal_step_agrees_with_cvxpy(monkeypatch):
    # A subgradient is not unique where the image is flat, so take the solver's, and check it.
    # Shrunk a little on both sides, since with an exact one the best z lies at infinity.
    pulls, subgradient, shrink = [], PrimalDual.subgradient, 0.9
    monkeypatch.setattr(
        PrimalDual, "subgradient", lambda *a: pulls.append(subgradient(*a)) or shrink * pulls[-1]
    )
    data, weight = scene((6, 7)), 0.1
    steps = all_steps(data, weight, 1e-4, steps=2, coupling=COUPLING, form="infimal")
    first, second = steps.reshape(2, 3, -1)
    flat, gradient = data.reshape(3, -1), derivatives((6, 7), (1, 1))
    p = np.reshape(pulls, (3, -1)) / COUPLING.diagonal()[:, None] * np.ptp(data) / weight
    p -= p.mean(axis=1, keepdims=True)  # Or rounding would make a constant z pay without end.
    for slope, u in zip(p, first, strict=True):
        assert slope @ u == pytest.approx(np.hypot(*(m @ u for m in gradient)).sum(), rel=5e-3)

    def distance(u, slope):
        return cp.sum(lengths([matrix @ u for matrix in gradient])) - shrink * slope @ u

    for i, row in enumerate(COUPLING):
        u, z = cp.Variable(42), cp.Variable((3, 42))
        others = (
            row[j] * (distance(u - z[j], p[j]) + distance(z[j], -p[j])) for j in range(3) if j != i
        )
        prior = row[i] * distance(u, p[i]) + sum(others)
        cp.Problem(cp.Minimize(cp.sum_squares(u - flat[i]) / 2 + weight * prior)).solve(cp.CLARABEL)
        assert rms(second[i] - u.value) < 0.03 * rms(second[i] - first[i])


@pytest.mark.filterwarnings("ignore::napari_colorvtv.ConvergenceWarning")
def test_only_the_subgradient_form_closes_the_gaps_in_the_bar():
    toy = examples.bar_gaps()
    closed, left_open = (
        vtv.inpaint(
            toy.image, toy.mask, vtv.ColorBregman(steps=60, form=form), weight=1, max_iter=50
        )
        for form in FORMS[:2]
    )
    assert psnr(closed, toy.clean) > 60
    assert psnr(left_open, toy.clean) < 25


def test_a_weak_channel_borrows_the_edges_of_the_others():
    def least_error(coupling, sample):
        recipe = vtv.Recipe(
            method=vtv.ColorBregman(steps=8, coupling=coupling), weight=2.0, axes="XS"
        )
        return min(
            rms(step[:, 2] - sample.clean[:, 2]) for step in recipe.steps(sample.image).image
        )

    ratios = [least_error(1, s) / least_error(0, s) for s in map(examples.weak_steps, range(8))]
    assert np.mean(ratios) < 0.9


def test_the_infimal_form_wins_where_edges_point_in_opposite_directions():
    toy = examples.nested_squares(64)

    def best(form):
        recipes = (
            vtv.Recipe(method=vtv.ColorBregman(steps=5, form=form), weight=w) for w in (0.25, 0.5)
        )
        return max(psnr(step, toy.clean) for r in recipes for step in r.steps(toy.image).image)

    assert best("infimal") > best("subgradient") + 1


@pytest.mark.parametrize("form", FORMS)
def test_it_stops_itself_near_the_best_step(form):
    clean = portrait()
    noisy = with_noise(clean, 0.05)
    image, report = vtv.Recipe(method=vtv.ColorBregman(form=form), noise=0.05).run(noisy)
    longer = vtv.ColorBregman(steps=2 * report.recipe.method.steps + 4, form=form)
    steps = vtv.Recipe(method=longer, weight=report.recipe.weight).steps(noisy).image
    np.testing.assert_array_equal(steps[report.recipe.method.steps - 1], image)
    assert psnr(image, clean) > max(psnr(step, clean) for step in steps) - 0.15
    assert psnr(image, clean) > psnr(vtv.denoise(noisy, vtv.ChannelTV(), noise=0.05), clean)


def recolored(kind):
    image = portrait(128)
    if kind == "scrambled":
        return np.dstack([image[..., 2], 1 - image[..., 0], image[::-1, :, 1]])
    gray = image.mean(axis=-1, keepdims=True)
    return (gray + {"pale": 0.1, "saturated": 3}[kind] * (image - gray)).clip(0, 1)


@pytest.mark.parametrize("kind", ["pale", "saturated", "scrambled"])
def test_its_own_weight_and_steps_are_nearly_the_best(kind):
    clean, sigma = recolored(kind), 0.05
    noisy = with_noise(clean, sigma)
    recipes = (
        vtv.Recipe(method=vtv.ColorBregman(steps=round(2 * ratio) + 2), weight=ratio * sigma)
        for ratio in [*2 ** np.arange(-1.5, 2, 0.25), 4, 8, 16, 29]
    )
    best = max(psnr(step, clean) for recipe in recipes for step in recipe.steps(noisy).image)
    assert psnr(vtv.denoise(noisy, vtv.ColorBregman(), noise=sigma), clean) > best - 0.1


def test_a_risk_that_levels_off_does_not_hold_the_search():
    def risks(weight):
        """As with unrelated channels at little noise: all steps after the first are worse."""
        for step in count(1):
            yield np.log(weight) ** 2 + (0 if step == 1 and weight < 2 else 1 + 1e-3 / step)

    weight, steps = BregmanSearch(risks, 0.9).best()
    assert (weight, steps) == (pytest.approx(1, abs=0.1), 1)


def test_the_search_goes_on_past_a_best_step_that_rounds_down():
    def risks(weight):
        """At the first weight the best is 2.4 steps, and of all whole numbers it is 3."""
        for step in count(1):
            yield (step / weight - 0.6) ** 2 + 0.01 * np.log(weight / 5) ** 2

    assert BregmanSearch(risks, 1.0).best()[1] == 3


@pytest.mark.parametrize("steps", [1, 3, 20])
def test_the_weight_suits_the_steps_that_are_given(steps):
    clean, method = portrait(), vtv.ColorBregman(steps=steps)
    noisy = with_noise(clean, 0.05)
    image, report = vtv.Recipe(method=method, noise=0.05).run(noisy)
    others = (vtv.denoise(noisy, method, weight=report.recipe.weight * f) for f in (0.8, 1.25))
    assert psnr(image, clean) > max(psnr(other, clean) for other in others)


def test_a_given_weight_is_kept_and_stopped_at_its_best_step():
    clean = portrait()
    noisy = with_noise(clean, 0.05)
    image, report = vtv.Recipe(method=vtv.ColorBregman(), weight=0.3, noise=0.05).run(noisy)
    steps = vtv.Recipe(method=vtv.ColorBregman(steps=16), weight=0.3).steps(noisy).image
    assert report.recipe.weight == 0.3
    assert psnr(image, clean) > max(psnr(step, clean) for step in steps) - 0.1


@pytest.mark.parametrize("form", FORMS)
def test_it_deblurs(form):
    psf = vtv.MotionPSF(7, 30).kernel()
    clean = portrait(64)
    blurred = fftconvolve(
        np.pad(clean, ((9, 9), (9, 9), (0, 0)), "reflect"), psf[..., None], "same"
    )
    blurred = with_noise(blurred[9:-9, 9:-9], 0.01)
    result = vtv.deblur(blurred, psf, vtv.ColorBregman(form=form), noise=0.01, tol=0.01)
    assert psnr(result, clean) > psnr(blurred, clean) + 3


def test_the_infimal_form_takes_tgv():
    clean = portrait(48)
    noisy = with_noise(clean, 0.05)
    method = vtv.ColorBregman(vtv.TGV(vtv.ChannelTV()), form="infimal")
    assert psnr(vtv.denoise(noisy, method, noise=0.05, tol=0.01), clean) > psnr(noisy, clean) + 3


@pytest.mark.parametrize(
    "coupling", [1.5, [[1, 1], [0, 1]], [[2, -1], [0, 1]], [0.5, 0.5], np.eye(2)]
)
def test_a_wrong_coupling_is_named(coupling):
    with pytest.raises(ValueError, match="coupling"):
        vtv.denoise(portrait(8), vtv.ColorBregman(coupling=coupling))
