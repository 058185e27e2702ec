"""Denoise seeded images of many scenes, kinds of noise and levels, and show the worst results.

    python benchmarks/stress.py DATA [--scenes held-out] [--channels 300] [--seed 0]

Each channel is scored by its PSNR over the clean channel's range, against its input and against
the Gaussian blur that is best for it. Constants are tuned on the "tuning" scenes only.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import tifffile
from common import heading, row
from scipy import ndimage

from napari_colorvtv import Recipe

SIDE = 192
PHOTONS = 1, 20_000
SOURCES = (
    "fmd/*_clean.png",
    "fluorescence_noise/*_clean.*",
    "exposure_pairs/*_clean.tif",
    "histology/*.png",
    "kodak/*.png",
    "microscopy/hela-cells.tif",
    "microscopy/xyc_*.tif",
)
OPTICS = 0.7
"""The width of a blur that each scene gets, so that little of its own noise counts as truth."""
BLURS = np.geomspace(0.25, 32, 29)

Generator = np.random.Generator


def counts(light: np.ndarray, rng: Generator) -> np.ndarray:
    return rng.poisson(light).astype(float)


def camera(light: np.ndarray, rng: Generator) -> np.ndarray:
    return counts(light, rng) + rng.normal(0, rng.uniform(0.7, 3), light.shape)


def striped(light: np.ndarray, rng: Generator) -> np.ndarray:
    """A CMOS camera, whose rows and columns each have an offset."""
    rows, columns = rng.normal(0, rng.uniform(0.2, 0.8), (2, SIDE))
    return camera(light, rng) + rows[:, None] + columns


def multiplied(light: np.ndarray, rng: Generator) -> np.ndarray:
    """An EMCCD, whose gain varies from photon to photon."""
    return rng.gamma(counts(light, rng)) + rng.normal(0, 0.1, light.shape)


def scanned(light: np.ndarray, rng: Generator) -> np.ndarray:
    """A scanner, whose amplifier carries some noise over into the next pixel."""
    noise, share = counts(light, rng) - light, rng.uniform(0.1, 0.3)
    return light + (1 - share) * noise + share * np.roll(noise, 1, axis=-1)


KINDS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    kind.__name__: kind for kind in (counts, camera, striped, multiplied, scanned)
}
SHARES = 0.3, 0.4, 0.1, 0.1, 0.1


class Draw(NamedTuple):
    seed: int
    kind: str
    scenes: list[str]
    photons: list[float]
    clean: np.ndarray
    noisy: np.ndarray


class Score(NamedTuple):
    label: str
    kind: str
    photons: float
    over_input: float
    over_blur: float
    warned: bool


def scenes_of(data: Path, part: str) -> dict[str, np.ndarray]:
    """Channels first. A checksum of its name puts a scene in one half, for good."""
    scenes = {}
    for pattern in SOURCES:
        for path in sorted(data.glob(pattern)):
            if part in ("all", ("tuning", "held-out")[zlib.crc32(path.name.encode()) % 2]):
                image = np.atleast_3d((tifffile if path.suffix == ".tif" else iio).imread(path))
                image = image if image.shape[0] <= 4 else np.moveaxis(image, -1, 0)
                name = f"{path.parent.name}/{path.stem.removesuffix('_clean')}"
                scenes[name] = ndimage.gaussian_filter(image[:3], OPTICS, output="f4", axes=(1, 2))
    if not scenes:
        raise SystemExit(f"no scenes in {data}")
    return scenes


def draw(scenes: dict[str, np.ndarray], seed: int) -> Draw:
    """One to three channels, of one scene or of unrelated ones. Each folder is as likely."""
    rng, names, planes = np.random.default_rng(seed), [], []
    folders = [name.partition("/")[0] for name in scenes]
    odds = 1 / np.array([folders.count(folder) for folder in folders])
    channels, related = rng.integers(1, 4), rng.random() < 0.5
    while len(planes) < channels:
        scene = scenes[name := str(rng.choice(list(scenes), p=odds / odds.sum()))]
        top, left = rng.integers(np.subtract(scene.shape[1:], SIDE - 1))
        taken = rng.permutation(len(scene))[: channels - len(planes) if related else 1]
        planes += list(scene[taken, top : top + SIDE, left : left + SIDE])
        names += [f"{name}[{channel}]" for channel in taken]
    photons = np.exp(rng.uniform(*np.log(PHOTONS), 1 if related else channels)) * np.ones(channels)
    kind = str(rng.choice(list(KINDS), p=SHARES))
    light = [peak * plane / plane.max() for peak, plane in zip(photons, planes, strict=True)]
    gain, offset = (
        (1, 0) if kind == "counts" else (rng.choice([1, 2, 3]), rng.choice([0, 100, 100]))
    )
    noisy = [gain * KINDS[kind](own, rng) + offset for own in light]
    stored = np.rint(noisy).clip(0, 65535).astype(np.uint16)
    return Draw(seed, kind, names, photons.tolist(), gain * np.array(light) + offset, stored)


def draws(scenes: dict[str, np.ndarray], seed: int, channels: int) -> Iterator[Draw]:
    for own in count(seed * 10_000):
        if channels <= 0:
            return
        yield (drawn := draw(scenes, own))
        channels -= len(drawn.clean)


def error(image: np.ndarray, clean: np.ndarray) -> float:
    """In dB."""
    return float(10 * np.log10(np.mean(np.square(image - clean)) + 1e-30))


def best_blur(noisy: np.ndarray, clean: np.ndarray) -> float:
    return min(error(ndimage.gaussian_filter(noisy, width, output="f4"), clean) for width in BLURS)


def scores(drawn: Draw) -> Iterator[Score]:
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = Recipe(axes="CYX", dtype="float32").run(drawn.noisy).image
    for channel, (clean, noisy) in enumerate(zip(drawn.clean, drawn.noisy, strict=True)):
        ours, label = error(result[channel], clean), f"{drawn.seed}: {drawn.scenes[channel]}"
        gains = error(noisy, clean) - ours, best_blur(noisy, clean) - ours
        yield Score(label, drawn.kind, drawn.photons[channel], *gains, bool(warned))


def overstated(chosen: list[Draw]) -> bool:
    """Whether every run warns that is given four times the true noise."""
    warned = 0
    for drawn in chosen:
        noise = 4 * (drawn.noisy - drawn.clean).std(axis=(1, 2))
        with warnings.catch_warnings(action="ignore"):
            report = Recipe(axes="CYX", dtype="float32", noise=noise).run(drawn.noisy).report
        warned += any("far above" in sentence for sentence in report.warnings)
    print(f"\nGiven four times the noise, {warned} of {len(chosen)} runs warn.")
    return warned == len(chosen)


def report(found: list[Score]) -> bool:
    groups = {kind: [score for score in found if score.kind == kind] for kind in KINDS}
    for low, high in (1, 10), (10, 100), (100, 1000), (1000, 20_000):
        groups[f"{low} to {high:,} photons"] = [s for s in found if low <= s.photons < high]
    titles = (
        "channels",
        "mean over input",
        "worst",
        "mean over blur",
        "worst",
        "0.5 below",
        "warned",
    )
    heading("Gain in dB", "", *titles)
    for name, group in (groups | {"all": found}).items():
        if group:
            *_, plain, blurred, warned = map(np.array, zip(*group, strict=True))
            figures = plain.mean(), plain.min(), blurred.mean(), blurred.min()
            row(name, len(group), *figures, np.sum(blurred < -0.5), warned.sum())
    heading("The worst", "seed: scene", "noise", "photons", "over input", "over blur", "warned")
    for score in sorted(found, key=lambda score: min(score.over_input, score.over_blur))[:10]:
        row(*score)
    harmless = plain.min() >= -0.5 and np.mean(blurred < -0.5) <= 0.02
    return bool(harmless and blurred.mean() >= 1 and warned.mean() <= 0.03)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public images")
    parser.add_argument("--scenes", choices=["tuning", "held-out", "all"], default="held-out")
    parser.add_argument("--channels", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chosen = list(draws(scenes_of(options.data, options.scenes), options.seed, options.channels))
    harmless = report([score for drawn in chosen for score in scores(drawn)])
    if not (overstated(chosen) and harmless):
        sys.exit("missed")


if __name__ == "__main__":
    main()
