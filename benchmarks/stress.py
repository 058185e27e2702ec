"""Denoise seeded crossings of specimens, cameras, defects and earlier processing.

    python benchmarks/stress.py DATA [--kinds held-out] [--images 400] [--seed 0]

Each result's error is set against that of its input, and of the Gaussian blur that is best for it.
A raw, sound image is also denoised with its true noise given, and a processed one before the
processing. Constants are tuned on the "tuning" kinds and scenes only.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import heading, row
from crossing import Crossed, cross, scenes_of
from scipy import ndimage

from napari_colorvtv import NoiseModel, Recipe, denoise

BLURS = 0, *np.geomspace(0.3, 24, 20)
UNDONE = "registered", "rotated", "enlarged", "flat_fielded", "stitched"
"""After these, the result should be nearly as good as from denoising first."""


class Score(NamedTuple):
    """Each gain is in dB, and NaN where it does not apply."""

    case: Crossed
    over_input: float
    over_blur: float
    over_told: float
    over_first: float
    warned: bool


def error(image: np.ndarray, clean: np.ndarray) -> float:
    """In dB."""
    return float(10 * np.log10(np.mean(np.square(image - clean)) + 1e-30))


def best_blur(noisy: np.ndarray, clean: np.ndarray) -> float:
    return min(error(ndimage.gaussian_filter(noisy, width, output="f4"), clean) for width in BLURS)


def told(case: Crossed) -> NoiseModel:
    gain, offset = case.law
    return NoiseModel(np.sqrt(gain * (case.truth.mean() - offset)), gain, offset)


def score(case: Crossed) -> Score:
    result, report = Recipe(axes="YX").run(case.image)
    ours, over_told, over_first = error(result, case.truth), np.nan, np.nan
    if case.defect == "sound" and case.processing == "raw" and np.isfinite(case.law[0]):
        over_told = error(denoise(case.image, noise=told(case)), case.truth) - ours
    if case.defect == "sound" and case.processing in UNDONE:
        over_first = error(case.step(denoise(case.before)), case.truth) - ours
    gains = error(case.image, case.truth) - ours, best_blur(case.image, case.truth) - ours
    return Score(case, *gains, over_told, over_first, bool(report.warnings))


def summary(name: str, scores: list[Score]) -> None:
    _, plain, blurred, *others, warned = zip(*scores, strict=True)
    harmed, behind = np.sum(np.less(plain, -0.5)), np.sum(np.less(blurred, -1))
    figures = np.mean(plain), min(plain), harmed, np.mean(blurred), min(blurred), behind
    known = [[gain for gain in gains if not np.isnan(gain)] for gains in others]
    pairs = (of(gains) if gains else "" for gains in known for of in (np.mean, min))
    row(name, len(scores), *figures, *pairs, sum(warned))


def report(scores: list[Score]) -> bool:
    titles = "images", "over input", "worst", "harmed", "over blur", "worst", "1 dB behind"
    titles += "over told", "worst", "over first", "worst", "warned"
    heading("Gain in dB", "", *titles)
    for axis in "specimen", "camera", "defect", "processing":
        for kind in sorted({getattr(score.case, axis) for score in scores}):
            summary(kind, [score for score in scores if getattr(score.case, axis) == kind])
    summary("all", scores)
    titles = "seed", "specimen", "camera", "defect", "processing", "photons"
    heading("The worst", *titles, "over input", "over blur")
    for worst in sorted(scores, key=lambda s: min(3 * s.over_input, s.over_blur))[:12]:
        row(*worst.case[:6], worst.over_input, worst.over_blur)
    plain, blurred, over_told, over_first = np.transpose([score[1:5] for score in scores])
    harmless = np.mean(plain < -0.5) <= 2 / 400 and np.mean(blurred < -1) <= 0.05
    near = np.nanmean(over_told) >= -0.3 and np.nanmean(over_first) >= -1
    return bool(harmless and near and blurred.mean() >= 1.5)


def overstated(cases: list[Crossed]) -> bool:
    """Whether every raw, sound image warns that is given four times its true noise."""
    cases = [case for case in cases if (case.defect, case.processing) == ("sound", "raw")]
    warned = 0
    for case in cases:
        recipe = Recipe(axes="YX", noise=4 * np.std(case.image - case.truth))
        warned += any("far above" in text for text in recipe.run(case.image).report.warnings)
    print(f"\nGiven four times the noise, {warned} of {len(cases)} runs warn.")
    return warned == len(cases)


def crossings(data: Path, kinds: str, seed: int) -> Callable[..., Crossed]:
    scenes = scenes_of(data, kinds)
    return lambda number, **fixed: cross(scenes, seed * 10_000 + number, kinds, **fixed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public images")
    parser.add_argument("--kinds", choices=["tuning", "held-out"], default="held-out")
    parser.add_argument("--images", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases = list(map(crossings(options.data, options.kinds, options.seed), range(options.images)))
    warnings.simplefilter("ignore")
    harmless = report(list(map(score, cases)))
    if not (overstated(cases) and harmless):
        sys.exit("missed")


if __name__ == "__main__":
    main()
