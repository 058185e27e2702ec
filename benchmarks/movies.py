"""Denoise movies across time, against frame by frame and against BM4D, where that is installed.

    python benchmarks/movies.py DATA [--only quality trust cost memory] [--images 12]

The movies have 24 frames of 160 x 160 pixels and 10 photons on average. They are made from the
scenes that the stress benchmark holds out.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
import time_lapses as lapses
from common import heading, parse, row, run_command, seconds
from crossing import scenes_of
from scipy import optimize
from stress import error
from time_lapses import FIELD, FRAMES, PHOTONS

from napari_colorvtv import Automatic, denoise

PEER_MOVIES = 2
"""Of each kind. BM4D is slow."""

alone = partial(denoise, method=Automatic(across_time=False), axes="TYX")
across = partial(denoise, axes="TYX")


def counted(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(light).astype(np.float32)


def peer(noisy: np.ndarray) -> np.ndarray:
    """With T for Z, between Anscombe's transform and its unbiased inverse."""
    from bm4d import bm4d

    even = np.maximum(bm4d(2 * np.sqrt(noisy + 3 / 8), 1.0), 1.2248)
    return (
        even**2 / 4 + 1.5**0.5 * (1 / (4 * even) + 5 / (8 * even**3)) - 11 / (8 * even**2) - 1 / 8
    )


def scenes(images: list[np.ndarray], rng: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        for index in rng.permutation(len(images)):
            yield lapses.cut(images[index], rng)


def quality(images: list[np.ndarray], count: int) -> None:
    rng = np.random.default_rng(0)
    drawn = scenes(images, rng)

    def unrelated(*_: object) -> np.ndarray:
        return PHOTONS * np.array([next(drawn)[FIELD] for _ in range(FRAMES)])

    heading("dB over frame by frame", "", "mean", "worst", f"the first {PEER_MOVIES}", "BM4D there")
    for name, make in (lapses.KINDS | {"unrelated frames": unrelated}).items():
        ours, theirs = [], []
        for index in range(count):
            noisy = counted(light := make(next(drawn), rng), rng)
            base = error(alone(noisy), light)
            ours.append(base - error(across(noisy), light))
            if index < PEER_MOVIES and find_spec("bm4d"):
                theirs.append(base - error(peer(noisy), light))
        row(name, np.mean(ours), min(ours), np.mean(ours[:PEER_MOVIES]), np.mean(theirs or np.nan))


def trace(movie: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The mean of the discs from two frames before each one's rise, relative to that rise."""
    inside = added.max(axis=0) > 0
    frames = added.argmax(axis=0)[inside] + np.arange(-2, 13)[:, None]
    return np.take_along_axis(movie[:, inside], frames, axis=0).mean(axis=1) / added.max()


def time_constant(values: np.ndarray) -> float:
    times = np.arange(len(values))
    return optimize.curve_fit(lambda t, a, tau: a * np.exp(-t / tau), times, values, (1, 4))[0][1]


def misplacement(spots: np.ndarray, places: np.ndarray) -> float:
    """The rms error of a least-squares fit of each spot's position, in pixels along an axis."""
    window, nearest = np.indices((9, 9))[:, None] - 4, np.rint(places).astype(int)
    frames = np.repeat(np.arange(FRAMES), places.shape[1])[:, None, None]
    boxes = spots[frames, *(nearest.reshape(-1, 2).T[..., None, None] + window)]
    found = np.zeros((2, len(boxes), 1, 1))
    for _ in range(30):
        mass = boxes * np.exp(-np.square(window - found).sum(axis=0) / (2 * 1.4**2))
        found = ((window * mass).sum((2, 3)) / mass.sum((1, 2))).clip(-3, 3)[..., None, None]
    return float(np.sqrt(np.mean((found.squeeze().T - (places - nearest).reshape(-1, 2)) ** 2)))


def trust(images: list[np.ndarray], count: int) -> None:
    rng, ways = np.random.default_rng(1), (np.asarray, alone, across)
    heading("What is measured afterward", "", "noisy", "frame by frame", "across time")
    added = lapses.transients(lapses.discs(3), 0.01, 20, rng)
    noisy = counted(PHOTONS + added, rng)
    traces = [100 * trace(way(noisy) - PHOTONS, added) for way in ways]
    row("a flash of radius 3: % of its rise", *(each[2] for each in traces))
    row("the most in another frame, %", *(abs(np.delete(each, 2)).max() for each in traces))
    for radius, rise, decay in (3, 20, 4), (6, 20, 4), (3, 10, 6), (3, 5, 4), (12, 5, 5):
        errors = []
        for _ in range(3):
            added = lapses.transients(lapses.discs(radius), decay, rise, rng)
            noisy = counted(PHOTONS + added, rng)
            errors.append([time_constant(trace(way(noisy) - PHOTONS, added)[2:]) for way in ways])
        name = f"τ = {decay} frames, radius {radius}, rise {rise}: % off"
        row(name, *(100 * (np.mean(errors, axis=0) / decay - 1)))
    movies = [counted(lapses.still(lapses.cut(image, rng), rng), rng) for image in images[:count]]
    totals = [[way(m).sum((1, 2)) / m.sum((1, 2)) - 1 for m in movies] for way in ways]
    row("a frame's total: % off, at worst", *(100 * np.abs(each).max() for each in totals))
    for background in 2, 5, 10:
        walks = lapses.tracks(25, rng)
        corners = 6 + 32 * np.indices((5, 5)).reshape(2, -1).T
        places = corners + abs((walks - walks[0] - 10) % 40 - 20)  # Each stays in its own square.
        noisy = counted(background + PHOTONS * lapses.spots_at(places), rng)
        misses = (f"{misplacement(way(noisy) - background, places):.3f}" for way in ways)
        row(f"a spot's position on {background} photons: pixels off", *misses)


def memory(images: list[np.ndarray], count: int) -> None:
    rng = np.random.default_rng(2)
    scene = lapses.cut(images[0], rng)
    heading("The command on 320 x 320 pixels", "frames", "MB")
    light = PHOTONS * np.tile(scene[FIELD], (2, 2))
    with tempfile.TemporaryDirectory() as scratch:
        source, target = Path(scratch, "movie.tif"), Path(scratch, "result.tif")
        for frames in 60, 600:
            movie = (100 + 8 * rng.poisson(light, (frames, *light.shape))).astype(np.uint16)
            tifffile.imwrite(source, movie, imagej=True, metadata={"axes": "TYX"})
            _, peak, _ = run_command("denoise", source, target, "--overwrite")
            row(frames, round(peak / 1e6))


def cost(images: list[np.ndarray], count: int) -> None:
    rng = np.random.default_rng(2)
    scene = lapses.cut(images[0], rng)
    heading("Time over that of frame by frame", "", "160 x 160", "480 x 480")
    for name, make in lapses.KINDS.items():
        movies = [counted(np.tile(make(scene, rng), (1, n, n)), rng) for n in (1, 3)]
        row(name, *(seconds(partial(across, m), 1) / seconds(partial(alone, m), 1) for m in movies))


def main() -> None:
    parts = {part.__name__: part for part in (quality, trust, cost, memory)}
    options = parse(__doc__, list(parts))
    images = list(scenes_of(options.data, "held-out").values())
    for name in options.only:
        parts[name](images, options.images or 12)


if __name__ == "__main__":
    main()
