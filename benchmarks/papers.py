"""The tables and claims of the five papers, with the paper's figure beside ours."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from common import center, climb, heading, noisy, parse, photographs, psnr, row
from scipy import ndimage
from skimage import data as samples

import napari_colorvtv as vtv
from napari_colorvtv.imaging import examples

NORMS = ["frobenius", "spectral", "nuclear", "max"]


def kodak(arguments: Namespace) -> None:
    """Moeller et al., table 1."""
    sigma, images = 0.05, photographs(arguments.data, "kodak", arguments.images)
    pairs = [(noisy(clean, sigma, seed), clean) for seed, clean in enumerate(images)]

    def mean(method: object, **options: float) -> float:
        return float(
            np.mean([psnr(vtv.denoise(f, method, **options), clean) for f, clean in pairs])
        )

    heading("Kodak, σ = 0.05, PSNR", "method", "paper", "one setting", "λ/σ", "nothing given")
    for label, paper, method, weight in [
        ("channel TV, anisotropic", 31.60, vtv.ChannelTV(isotropic=False), 0.5),
        ("channel TV", 31.59, vtv.ChannelTV(), 0.6),
        ("vectorial TV", 32.16, vtv.VectorialTV(), 1.05),
        ("double-opponent, α = 1, β = 5/6", "–", vtv.OpponentTV(1, 5 / 6), 0.3),
        ("decorrelated", "–", vtv.DecorrelatedTV(), 1.15),
    ]:
        unaided = vtv.OpponentTV() if isinstance(method, vtv.OpponentTV) else method
        row(label, paper, mean(method, weight=weight * sigma), weight, mean(unaided))
    heading("The same, with only σ given", "method", "paper", "ours")
    boxy = vtv.ChannelTV(isotropic=False)
    for label, paper, method in [
        ("channel Bregman, anisotropic", 31.07, vtv.ColorBregman(boxy, coupling=0)),
        ("channel Bregman", 31.38, vtv.ColorBregman(coupling=0)),
        ("infimal-convolution Bregman", 32.41, vtv.ColorBregman(form="infimal")),
        ("color Bregman, anisotropic", 32.63, vtv.ColorBregman(boxy)),
        ("color Bregman", 32.95, vtv.ColorBregman()),
    ]:
        row(label, paper, mean(method, noise=sigma))


def unseen_pictures(arguments: Namespace) -> dict[str, list[np.ndarray]]:
    """None is a Kodak image, on which Color Bregman's search was designed."""
    count = arguments.images or 6
    bsds = photographs(arguments.data, "bsds", None)[-4 * count :]
    crops = [center(image, 256) for image in bsds[count:]]
    names = "astronaut", "chelsea", "coffee", "hubble_deep_field", "retina", "rocket"
    grays = [crop.mean(axis=-1, keepdims=True) for crop in crops[count : 2 * count]]
    return {
        "BSDS, whole": bsds[:count],
        "BSDS, crops": crops[:count],
        "histology": photographs(arguments.data, "histology", count, 256),
        "scikit-image's samples": [
            center(getattr(samples, name)(), 256) / np.float32(255) for name in names[:count]
        ],
        "saturation tripled": [
            (3 * crop - 2 * gray).clip(0, 1)
            for crop, gray in zip(crops[count:], grays, strict=False)
        ],
        "channels scrambled": [
            np.dstack([crop[..., 2], 1 - crop[..., 0], crop[::-1, :, 1]])
            for crop in crops[2 * count :]
        ],
    }


def best_bregman(data: np.ndarray, clean: np.ndarray, sigma: float) -> float:
    """The highest PSNR over the weight, to an eighth of an octave, and over up to 60 steps."""

    def score(octave: float) -> float:
        weight = sigma * 2**octave
        steps = min(round(2 * weight / sigma) + 2, 60)
        while True:
            images = vtv.Recipe(method=vtv.ColorBregman(steps=steps), weight=weight).steps(data)
            scores = [psnr(image, clean) for image in images.image]
            if scores[-1] < max(scores) or steps == 60:
                return max(scores)
            steps = min(2 * steps, 60)

    # With few steps, each number of them has a peak of its own, so the grid is finer there.
    found = {octave: score(octave) for octave in np.arange(-2, 2.1, 0.25)}
    for octave in sorted(found, key=found.__getitem__)[-2:]:
        found |= {near: score(near) for near in (octave - 0.125, octave + 0.125)}
    for octave in np.arange(2.5, 5.6, 0.5):
        if found[octave - 0.5] < max(found.values()) - 0.2:
            break
        found[octave] = score(octave)
    return max(found.values())


def bregman(arguments: Namespace) -> None:
    """Color Bregman's own weight and steps, against the best by the truth."""
    title = "Color Bregman, given σ = 0.02, 0.05 and 0.1: PSNR, and dB below the best"
    heading(title, "pictures", "cases", "automatic", "best", "mean", "worst")
    every = []
    for kind, images in unseen_pictures(arguments).items():
        pairs = []
        for seed, (clean, sigma) in enumerate(product(images, (0.02, 0.05, 0.1))):
            data = noisy(clean, sigma, seed)
            own = psnr(vtv.denoise(data, vtv.ColorBregman(), noise=sigma), clean)
            pairs.append((own, max(own, best_bregman(data, clean, sigma))))
        row(kind, len(pairs), *np.mean(pairs, axis=0), np.diff(pairs).mean(), np.diff(pairs).max())
        every += pairs
    row("all", len(every), *np.mean(every, axis=0), np.diff(every).mean(), np.diff(every).max())


def tuned(restore: Callable[..., np.ndarray], clean: np.ndarray, start: float) -> np.ndarray:
    """The result at the best weight."""
    return restore(weight=climb(lambda weight: psnr(restore(weight=weight), clean), start))


def scores(result: np.ndarray, clean: np.ndarray) -> tuple[float, ...]:
    return tuple(vtv.compare(result.clip(0, 1), clean))


def chrominance(arguments: Namespace) -> None:
    """Åström and Schnörr 2016."""
    images = photographs(arguments.data, "bsds", arguments.images or 20)
    title = "BSDS, clipped noise in the chrominance, best weight per image: PSNR / SSIM / ΔE2000"
    heading(title, "σ", "paper", "`OpponentTV(0.1, 1)`", "`DecorrelatedTV(0)`")
    for level, paper in (
        (20, "31.6 / 0.89 / 2.79"),
        (50, "27.2 / 0.78 / 5.71"),
        (80, "24.0 / 0.69 / 8.07"),
    ):
        cells = []
        for method, share in (vtv.OpponentTV(0.1, 1), 0.7), (vtv.DecorrelatedTV(0), 1.5):
            figures = []
            for seed, clean in enumerate(images):
                noise = noisy(0 * clean, level / 255, seed)
                data = (clean + noise - noise.mean(axis=-1, keepdims=True)).clip(0, 1)
                result = tuned(partial(vtv.denoise, data, method), clean, share * level / 255)
                figures.append(scores(result, clean))
            cells.append("{:.1f} / {:.2f} / {:.2f}".format(*np.mean(figures, axis=0)))
        row(level, paper, *cells)


def decorrelated(arguments: Namespace) -> None:
    """Ono and Yamada: ahead of every vectorial norm, by about 1 dB and 0.7 ΔE when denoising."""
    images, sigma = photographs(arguments.data, "bsds", arguments.images or 20, crop=256), 0.1
    psf = vtv.GaussianPSF(2).kernel()[4:-4, 4:-4]
    psf /= psf.sum()

    def restore(task: str, method: object, clean: np.ndarray, seed: int) -> np.ndarray:
        ball = vtv.NoiseBall(sigma)
        if task == "denoising":
            return vtv.denoise(noisy(clean, sigma, seed), method, fidelity=ball)
        if task == "5 × 5 blur":
            blurred = noisy(ndimage.convolve(clean, psf[..., None]), sigma / 10, seed)
            return vtv.deblur(blurred, psf, method, fidelity=vtv.NoiseBall(sigma / 10), tol=0.01)
        return vtv.inpaint(clean, np.random.default_rng(seed).random(clean.shape) < 0.7, method)

    heading("256 × 256 BSDS crops: PSNR / ΔE2000", "task", "decorrelated", *NORMS, "lead")
    for task in "denoising", "5 × 5 blur", "70 % missing":
        means = np.array(
            [
                np.mean(
                    [scores(restore(task, method, c, i), c)[::2] for i, c in enumerate(images)], 0
                )
                for method in (vtv.DecorrelatedTV(), *map(vtv.VectorialTV, NORMS))
            ]
        )
        lead = means[0, 0] - means[1:, 0].max(), means[1:, 1].min() - means[0, 1]
        row(task, *(f"{quality:.2f} / {error:.2f}" for quality, error in (*means, lead)))


def claims(arguments: Namespace) -> None:
    """What the papers show in pictures."""
    heading("Claims without a table, PSNR", "experiment", "without", "with")
    planes = examples.piecewise_affine()
    for label, methods in [
        (
            "slanted planes: second-order `OpponentTV`",
            (vtv.OpponentTV(), vtv.OpponentTV((2, 1), (2, 1))),
        ),
        ("slanted planes: `TGV`", (vtv.DecorrelatedTV(), vtv.TGV())),
    ]:
        results = (
            tuned(partial(vtv.denoise, planes.image, m), planes.clean, 0.03) for m in methods
        )
        row(label, *(psnr(result, planes.clean) for result in results))
    bar = examples.bar_gaps()
    forms = (vtv.ColorBregman(steps=60, form=form) for form in ("residual", "subgradient"))
    with warnings.catch_warnings(action="ignore", category=vtv.ConvergenceWarning):
        filled = [vtv.inpaint(bar.image, bar.mask, form, weight=1, max_iter=50) for form in forms]
    row("gaps in a bar: subgradient form", *(psnr(result, bar.clean) for result in filled))
    disc = examples.textured_disc()
    row(
        "disc under a pattern: `decompose`",
        *(psnr(u, disc.clean) for u in (disc.image, vtv.decompose(disc.image).cartoon)),
    )
    crops = photographs(arguments.data, "kodak", arguments.images, crop=256)
    figures = [
        list(photograph_claims(clean, np.random.default_rng(i))) for i, clean in enumerate(crops)
    ]
    for same in zip(*figures, strict=True):
        pairs = np.array([pair for _, *pair in same])
        row(
            f"{same[0][0]} (better on {np.sum(np.diff(pairs) > 0)} of {len(pairs)})",
            *pairs.mean(axis=0),
        )


def photograph_claims(
    clean: np.ndarray, rng: np.random.Generator
) -> list[tuple[str, float, float]]:
    photon = float(clean.max()) / 10
    draw, prior, found = rng.random(clean.shape), vtv.DecorrelatedTV(), []
    for label, data, fidelity in [
        (
            "10 % salt and pepper: `Impulse`",
            np.where(draw < 0.1, draw < 0.05, clean),
            vtv.Impulse(),
        ),
        (
            "peak of 10 photons: `Poisson`",
            rng.poisson(clean / photon) * photon,
            vtv.Poisson(photon),
        ),
    ]:
        gaussian = tuned(partial(vtv.denoise, data, prior), clean, 0.3)
        found.append(
            (
                f"{label}, against the best `Gaussian`",
                gaussian,
                vtv.denoise(data, prior, fidelity=fidelity),
            )
        )
    found.append(("the same, with no method", gaussian, vtv.denoise(data, fidelity=fidelity)))
    general = vtv.OpponentTV((2, 1), (2, 1), p=0.8)
    for share, method in (0.56, vtv.VectorialTV()), (0.79, vtv.VectorialTV()), (0.85, general):
        mask = draw[..., 0] < share
        label = f"{share:.0%} missing pixels: {method.title}"
        found.append((label, clean * ~mask[..., None], vtv.inpaint(clean, mask, method)))
    psf = vtv.MotionPSF(9, 10).kernel()
    blurred = noisy(ndimage.convolve(clean, psf[..., None]), 0.01, 0)
    found.append(
        ("9-pixel motion blur: `OpponentTV`", blurred, vtv.deblur(blurred, psf, vtv.OpponentTV()))
    )
    return [(label, psnr(before, clean), psnr(after, clean)) for label, before, after in found]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kodak, bregman, chrominance, decorrelated, claims)}
    given = parse(__doc__, list(parts))
    for name in given.only:
        parts[name](given)
