"""Volumes with a known truth, and what a microscope makes of them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from scipy import ndimage, signal, spatial

Generator = np.random.Generator
Shape = tuple[int, ...]

OFFSET = 100
BEYOND = 12
"""Voxels of a specimen that lie outside the field on each side, where it goes on at all."""


def _points(shape: Shape, positions: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
    inside = ((positions >= 0) & (positions < shape)).all(axis=1)
    volume = np.zeros(shape)
    np.add.at(volume, tuple(positions[inside].astype(int).T), (heights * inside)[inside])
    return volume


def filaments(shape: Shape, rng: Generator) -> np.ndarray:
    """Bent threads and a few spots, all finer than the PSF."""
    volume, count = np.zeros(shape), int(np.prod(shape[1:]) // 1200)
    for _ in range(count):
        heading = rng.normal(size=3) + np.cumsum(rng.normal(0, 0.04, (500, 3)), axis=0)
        heading[:, 0] *= 0.15
        steps = 0.3 * heading / np.linalg.norm(heading, axis=1, keepdims=True)
        start = rng.uniform((0.25, 0, 0), (0.75, 1, 1)) * shape
        volume += _points(shape, start + np.cumsum(steps, axis=0), rng.uniform(0.1, 0.3))
    places = rng.uniform((0.2, 0, 0), (0.8, 1, 1), (3 * count, 3)) * shape
    volume += _points(shape, places, rng.uniform(2, 8, len(places)))
    return ndimage.gaussian_filter(volume, rng.uniform(0.5, 1.1))


def nuclei(shape: Shape, rng: Generator) -> np.ndarray:
    """Ellipsoids of mottled chromatin."""
    grid, inside = np.ogrid[tuple(map(slice, shape))], np.zeros(shape, bool)
    for _ in range(int(np.prod(shape[1:]) // 4500)):
        center = rng.uniform((0.4, 0.1, 0.1), (0.6, 0.9, 0.9)) * shape
        radii = rng.uniform((7, 16, 16), (11, 28, 28))
        inside |= sum(((g - c) / r) ** 2 for g, c, r in zip(grid, center, radii, strict=True)) < 1
    grain = rng.uniform(1.3, 2.5)
    texture = ndimage.gaussian_filter(rng.standard_normal(shape), (grain / 2, grain, grain))
    return ndimage.gaussian_filter(inside * (1 + 0.45 * texture / texture.std()).clip(0), 0.6)


def membranes(shape: Shape, rng: Generator) -> np.ndarray:
    """The walls of cells that fill a layer."""
    centers = rng.uniform(0, shape, (int(np.prod(shape) // 15000), 3))
    places = np.indices(shape).reshape(3, -1).T
    nearest, second = spatial.KDTree(centers * (2, 1, 1)).query(places * (2, 1, 1), 2)[0].T
    walls = (second - nearest < 1.5) & (np.abs(places[:, 0] / shape[0] - 0.5) < 0.3)
    return ndimage.gaussian_filter(1.0 * walls.reshape(shape), 0.7)


def recorded(data: Path, name: str, index: tuple[slice | int, ...]) -> np.ndarray:
    """A real stack, taken off its background and rid of most of its own noise."""
    volume = ndimage.gaussian_filter(tifffile.imread(data / name)[index].astype(float), 0.7)
    return (volume - np.quantile(volume, 0.1)).clip(0)


def bars(data: Path) -> np.ndarray:
    return tifffile.imread(data / "deconvolution/bars_clean.tif").astype(float)


class Stack(NamedTuple):
    image: np.ndarray
    truth: np.ndarray
    """Without the offset."""


def record(
    specimen: np.ndarray, psf: np.ndarray, photons: float, rng: Generator, beyond: int = 0
) -> Stack:
    """So many photons at the peak, with read noise of 1.5, on the camera's offset."""
    field = (slice(None), *(slice(beyond, size - beyond) for size in specimen.shape[1:]))
    light = signal.fftconvolve(specimen, psf, "same")[field].clip(0)
    scale = photons / light.max()
    image = rng.poisson(scale * light) + rng.normal(OFFSET, 1.5, light.shape)
    return Stack(np.rint(image, dtype=np.float32), (scale * specimen[field]).astype(np.float32))
