"""Measure `denoise(image)` on real and simulated noise, and its speed against BM3D.

    python benchmarks/automatic.py DATA [--only quality harm estimates speed] [--limit N] [--peers]

DATA is the folder of public image sets. `speed` and `--peers` need the `bm3d` package. `--peers`
adds BM3D's quality, given the true noise, which takes about ten minutes on two cores.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage

from napari_colorvtv import Automatic, denoise, estimate_noise

Pair = tuple[np.ndarray, np.ndarray]
Noise = Callable[[np.ndarray, np.random.Generator], np.ndarray]

LEAST_SPEEDUP = 80


def read(path: Path) -> np.ndarray:
    image = tifffile.imread(path) if path.suffix == ".tif" else iio.imread(path)
    if image.ndim == 2:
        return image.astype(np.float32)
    image = image if image.shape[-1] <= 4 else np.moveaxis(image, 0, -1)
    return image[..., :3].astype(np.float32)


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / max(np.mean((image - clean.astype(float)) ** 2), 1e-9)))


def white(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return clean + rng.normal(0, sigma, clean.shape)


def clipped(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return white(sigma, clean, rng).round().clip(0, 255)


def photons(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gain = sigma**2 / clean.mean(axis=(0, 1))
    return gain * rng.poisson(clean / gain)


def between_pixels(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), (0.8, 0.8, 0))
    return clean + sigma / noise.std() * noise


def between_channels(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return clean + rng.multivariate_normal([0] * 3, sigma**2 * (1 + np.eye(3)) / 2, clean.shape[:2])


def chrominance(sigma: float, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """σ is that of each of the two opponent color components."""
    noise = rng.normal(0, sigma, clean.shape)
    return (clean + noise - noise.mean(axis=2, keepdims=True)).clip(0, 255)


def simulated(paths: list[Path], noise: Noise) -> Iterator[Pair]:
    for seed, path in enumerate(paths):
        clean = read(path)
        yield noise(clean, np.random.default_rng(seed)).astype(np.float32), clean


def recorded(paths: list[Path]) -> Iterator[Pair]:
    for path in paths:
        (clean,) = path.parent.glob(path.stem.replace("noisy", "clean") + ".*")
        yield read(path), read(clean)


def color_bm3d(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    import bm3d

    return 255 * bm3d.bm3d_rgb(noisy / 255, np.std(noisy - clean) / 255)


def stabilized_bm3d(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Each channel through the generalized Anscombe transform, fitted to the true noise."""
    import bm3d

    planes = []
    for values, truth in zip(noisy.T.astype(float), clean.T.astype(float), strict=True):
        levels, squares = truth.ravel(), (values - truth).ravel() ** 2
        gain, rest = np.polyfit(levels, squares, 1, w=1 / (levels.clip(0) + 10))
        even = 2 / gain * np.sqrt(np.maximum(gain * values + rest + 3 / 8 * gain**2, 0))
        smooth = bm3d.bm3d(even, 1.0)
        planes.append(((smooth * gain / 2) ** 2 - rest - gain**2 / 8) / gain)
    return np.array(planes).T


def quality(find: Callable[[str], list[Path]], peers: bool) -> bool:
    kodak, bsds = find("kodak/*.png"), find("bsds/*.jpg")
    rows = [
        ("Kodak, σ = 25", simulated(kodak, partial(white, 25)), 31.8, color_bm3d),
        ("camera_noise", recorded(find("camera_noise/*_noisy.png")), 36.7, None),
        ("w2s", recorded(find("*/w2s_*_noisy.png")), 34.0, stabilized_bm3d),
        ("confocal_bpae", recorded(find("*/confocal*_noisy.png")), 36.1, stabilized_bm3d),
        ("widefield_bpae", recorded(find("*/widefield*_noisy.png")), 28.7, None),
        ("fmd", recorded(find("fmd/*_noisy.png")), 34.8, None),
        ("exposure_pairs", recorded(find("exposure_pairs/*_noisy.png")), 33.5, None),
        ("camera_jpeg", recorded(find("camera_jpeg/*_noisy.jpg")), 37.1, None),
        *(
            (
                f"BSDS, chrominance σ = {sigma}",
                simulated(bsds, partial(chrominance, sigma)),
                aim,
                None,
            )
            for sigma, aim in ((20, 36.8), (50, 31.2), (80, 26.3))
        ),
    ]
    print(
        f"{'mean PSNR, dB':28} input  TV only  automatic  at least  least gain  by half      BM3D"
    )
    passed = True
    for name, pairs, aim, peer in rows:
        scores = []
        for noisy, clean in pairs:
            results = [denoise(noisy, Automatic(refine=False)), denoise(noisy)]
            results += [peer(noisy, clean)] if peers and peer else []
            scores.append([psnr(noisy, clean), *(psnr(r.clip(0, 255), clean) for r in results)])
        before, first, ours, *theirs = np.mean(scores, axis=0)
        beside = "".join(f"{score:7.2f}" for score in theirs)
        gains = [own[2] - own[0] for own in scores]
        # Every second image, from the second on, is held out where a set has been split.
        halves = f"{np.mean(gains[::2]):+.2f} {np.mean(gains[1::2] or np.nan):+.2f}"
        figures = f"{before:5.2f} {first:8.2f} {ours:10.3f} {aim:9.2f} {min(gains):11.2f}"
        print(f"{name:28} {figures}  {halves}{beside}", flush=True)
        passed &= ours >= aim
    return passed


def harm(find: Callable[[str], list[Path]]) -> bool:
    passed = True
    for name, aim in ("kodak", 40), ("histology", 40), ("bsds", 38):
        scores = [psnr(denoise(clean), clean) for clean in map(read, find(f"{name}/*.*g"))]
        print(f"clean {name}: mean {np.mean(scores):.1f} dB, worst {min(scores):.1f} dB")
        passed &= np.mean(scores) > aim and min(scores) > 35
    return passed


def estimates(find: Callable[[str], list[Path]]) -> bool:
    """The photographs' own grain, of σ = 1 to 3, counts against the estimate here."""
    print(f"{'estimated σ / added σ':28} median  lowest  highest  within 10 %")
    passed = True
    for noise in white, clipped, photons, between_channels, chrominance, between_pixels:
        for sigma in 5, 10, 25:
            scale = 1.5**0.5 if noise is chrominance else 1
            pairs = simulated(find("kodak/*.png"), partial(noise, sigma * scale))
            ratios = np.array([np.mean(estimate_noise(noisy).sigma) / sigma for noisy, _ in pairs])
            name, within = f"{noise.__name__}, σ = {sigma}", np.sum(abs(ratios - 1) <= 0.1)
            figures = f"{np.median(ratios):6.2f} {ratios.min():7.2f} {ratios.max():8.2f}"
            print(f"{name:28} {figures}  {within} of {len(ratios)}", flush=True)
            passed &= abs(np.median(ratios) - 1) <= 0.1
    return passed


def speed(find: Callable[[str], list[Path]]) -> bool:
    def seconds(run: Callable[[], object]) -> float:
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    pairs = list(simulated(find("kodak/*.png")[::8], partial(white, 25)))
    denoise(pairs[0][0])
    color_bm3d(*(image[:64, :64] for image in pairs[0]))
    times = [
        (
            np.median([seconds(partial(denoise, noisy)) for _ in range(7)]),
            seconds(partial(color_bm3d, noisy, clean)),
        )
        for noisy, clean in pairs
    ]
    ours, theirs = np.mean(times, axis=0)
    print(f"denoise {ours:.2f} s, bm3d_rgb {theirs:.1f} s: {theirs / ours:.0f} times as fast")
    return bool(theirs / ours >= LEAST_SPEEDUP)


def main() -> None:
    names = ["quality", "harm", "estimates", "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--limit", type=int, help="use only this many images of each set")
    parser.add_argument("--peers", action="store_true", help="also measure BM3D's quality")
    options = parser.parse_args()

    def find(pattern: str) -> list[Path]:
        if not (paths := sorted(options.data.glob(pattern))):
            parser.error(f"{options.data} holds no {pattern}")
        return paths[: options.limit]

    parts = [partial(quality, peers=options.peers), harm, estimates, speed]
    chosen = [(name, part) for name, part in zip(names, parts, strict=True) if name in options.only]
    if missed := [name for name, part in chosen if not part(find)]:
        sys.exit(f"missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
