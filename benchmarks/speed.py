"""Time and memory of the solver, as ratios to scikit-image and to the simplest prior."""

import tracemalloc
from argparse import Namespace
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
from common import center, heading, noisy, parse, photographs, row, seconds
from skimage.restoration import denoise_tv_chambolle

import napari_colorvtv as vtv

ACCURACY = 0.5
"""In gray levels, root mean square, from the exact minimizer."""
PRIORS = [
    (vtv.VectorialTV(), 0.13),
    (vtv.ChannelTV(), 0.08),
    (vtv.ChannelTV(isotropic=False), 0.06),
    (vtv.VectorialTV("spectral"), 0.14),
    (vtv.VectorialTV("nuclear"), 0.11),
    (vtv.VectorialTV("max"), 0.13),
    (vtv.VectorialTV("blomgren-chan"), 0.14),
    (vtv.DecorrelatedTV(), 0.14),
    (vtv.OpponentTV(), 0.035),
    (vtv.OpponentTV(p=1.3), 0.08),
    (vtv.Beltrami(), 0.13),
    (vtv.OpponentTV((2, 1), (2, 1)), 0.009),
    (vtv.OpponentTV((2, 1), (2, 1), p=1.3), 0.02),
    (vtv.TGV(), 0.28),
    (vtv.TGV(vtv.ChannelTV()), 0.16),
    (vtv.TGV(vtv.VectorialTV()), 0.26),
    (vtv.TGV(vtv.VectorialTV("max")), 0.26),
]


def photograph(arguments: Namespace, side: int) -> np.ndarray:
    """Four photographs, two by two, mirrored outward as far as needed, with noise of σ = 0.1."""
    a, b, c, d = (center(image, 512) for image in (photographs(arguments.data, "kodak", 4) * 4)[:4])
    clean = np.vstack([np.hstack([a, b]), np.hstack([c, d])])
    return noisy(np.pad(clean, [(0, side), (0, side), (0, 0)], "symmetric")[:side, :side], 0.1, 0)


def distance(result: np.ndarray, exact: np.ndarray) -> float:
    return 255 * float(np.sqrt(np.mean(np.square(result - exact, dtype=float))))


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def headline(arguments: Namespace) -> None:
    image, large = photograph(arguments, 1024), photograph(arguments, 3238)
    ours = partial(vtv.denoise, method=vtv.ChannelTV(), weight=0.08)
    exact = ours(image, tol=2e-6)

    def peer(iterations: int) -> np.ndarray:
        return denoise_tv_chambolle(image, 0.08, eps=0, max_num_iter=iterations, channel_axis=-1)

    def needed_for(accuracy: float) -> int:
        return bisect_left(range(256), True, 1, key=lambda n: distance(peer(n), exact) <= accuracy)

    reached = distance(ours(image), exact)
    counts = {"as close as ours": needed_for(reached), f"within {ACCURACY}": needed_for(ACCURACY)}
    # Taking turns, since a shared machine changes its pace.
    turns = [(partial(ours, image), partial(peer, n)) for n in counts.values()]
    rounds = np.array([[(seconds(a, 21), seconds(b, 1)) for a, b in turns] for _ in range(7)])
    own = float(np.median(rounds[..., 0]))
    opponent = seconds(partial(vtv.denoise, image, vtv.OpponentTV(), weight=0.03), 21)
    heading("1024 × 1024 RGB, σ = 0.1, the whole call", "figure", "value")
    row("`ChannelTV`, weight 0.08, ms", 1e3 * own)
    row("its distance from the exact minimizer, gray levels", reached)
    for (aim, iterations), times in zip(counts.items(), rounds.swapaxes(0, 1), strict=True):
        (mine, other), ratios = np.median(times, axis=0), times[:, 1] / times[:, 0]
        row(f"scikit-image, {iterations} iterations to come {aim}, ms", 1e3 * other)
        row("times faster than that", other / mine)
        row("the same in the worst and the best round", f"{min(ratios):.0f}, {max(ratios):.0f}")
    row("`OpponentTV`, weight 0.03, over `ChannelTV`", opponent / own)
    row("time at ten times the pixels, ratio", seconds(partial(ours, large), 9) / own)
    row("peak memory over the float32 image", peak_bytes(partial(ours, large)) / large.nbytes)


def priors(arguments: Namespace) -> None:
    image, baseline = photograph(arguments, 1024), None
    heading(f"To {ACCURACY} gray levels", "prior", "weight", "iterations", "ms", "over Frobenius")
    for prior, weight in PRIORS:
        exact = vtv.denoise(image, prior, weight=weight, tol=5e-5)
        for step in count():
            recipe = vtv.Recipe(method=prior, weight=weight, tol=0.05 * 0.6**step)
            result, report = recipe.run(image)
            if distance(result, exact) <= ACCURACY:
                break
        time = seconds(partial(recipe.run, image))
        baseline = baseline or time
        row(f"`{prior}`", str(weight), report.iterations, round(1e3 * time), time / baseline)


def bregman(arguments: Namespace) -> None:
    image = noisy(photographs(arguments.data, "kodak", 1)[0], 0.05, 0)
    heading("Color Bregman over one `ChannelTV` call, σ = 0.05", "given", "ms", "ratio")
    for label, method, own, other in [
        ("the noise, to both", vtv.ColorBregman(), {"noise": 0.05}, {"noise": 0.05}),
        (
            "the noise; the weight to `ChannelTV`",
            vtv.ColorBregman(),
            {"noise": 0.05},
            {"weight": 0.03},
        ),
        ("5 steps, and the weights", vtv.ColorBregman(steps=5), {"weight": 0.15}, {"weight": 0.03}),
    ]:
        time = seconds(partial(vtv.denoise, image, method, **own), 9)
        single = seconds(partial(vtv.denoise, image, vtv.ChannelTV(), **other), 9)
        row(label, round(1e3 * time), time / single)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, priors, bregman)}
    given = parse(__doc__, list(parts))
    for name in given.only:
        parts[name](given)
