"""Movies with a known truth, in photons. Each is made from a still scene with a mean of 1."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

Generator = np.random.Generator

FRAMES, SIDE, PHOTONS = 24, 160, 10
BORDER = 16
"""What a scene has beyond the field on each side, to drift in."""
FIELD = (slice(BORDER, BORDER + SIDE),) * 2
TIMES = np.arange(FRAMES)[:, None, None]


def still(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """It bleaches by a third."""
    return PHOTONS * scene[FIELD] * np.exp(-TIMES / 60)


def drifting(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """It drifts by half a pixel a frame, and deforms by as much at the most."""
    angle, grid = rng.uniform(0, 2 * np.pi), np.mgrid[FIELD].astype(float)
    swell = ndimage.gaussian_filter(rng.normal(size=grid.shape), (0, 24, 24))
    step = 0.5 * (
        np.array([np.sin(angle), np.cos(angle)])[:, None, None] + swell / abs(swell).max()
    )
    frames = [ndimage.map_coordinates(scene, grid + step * (t - FRAMES / 2)) for t in range(FRAMES)]
    return PHOTONS * np.clip(frames, 0, None)


def tracks(count: int, rng: Generator) -> np.ndarray:
    """(frames, count, 2) positions, 2.5 pixels apart from frame to frame."""
    angles = rng.uniform(0, 2 * np.pi, (FRAMES, count))
    steps = 2.5 * np.stack([np.sin(angles), np.cos(angles)], axis=-1)
    return rng.uniform(0, SIDE, (count, 2)) + np.cumsum(steps, axis=0)


def spots_at(places: np.ndarray) -> np.ndarray:
    """Gaussians of σ = 1.4 and height 1."""
    rows, columns = np.exp(-np.square(np.arange(SIDE) - places.T[..., None]) / (2 * 1.4**2))
    return np.einsum("nty,ntx->tyx", rows, columns)


def spots(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """They diffuse over the scene, which has a third of their light."""
    return PHOTONS * (scene[FIELD] / 3 + spots_at(tracks(40, rng)))


def bare_spots(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """On an even background, where there is nothing still to gain from."""
    return PHOTONS * (0.2 + spots_at(tracks(40, rng)))


KINDS: dict[str, Callable[[np.ndarray, Generator], np.ndarray]] = {
    "still, bleaching": still,
    "drifting and deforming": drifting,
    "spots over a scene": spots,
    "spots alone": bare_spots,
}


def cut(image: np.ndarray, rng: Generator) -> np.ndarray:
    """A scene from one channel of an image: the one with the most contrast among a few."""
    side, parts = SIDE + 2 * BORDER, []
    for _ in range(3):
        top, left = rng.integers(np.subtract(image.shape[1:], side - 1))
        parts.append(image[rng.integers(len(image)), top : top + side, left : left + side])
    part = max(parts, key=np.std).astype(float)
    part -= 0.9 * part.min()
    return part / part.mean()


def discs(radius: float) -> np.ndarray:
    """A label image of 25."""
    rows, columns = np.divmod(np.indices((SIDE, SIDE)), SIDE // 5)
    inside = np.hypot(*(columns - SIDE // 10)) <= radius
    return inside * (1 + 5 * rows[0] + rows[1])


def transients(labels: np.ndarray, decay: float, rise: float, rng: Generator) -> np.ndarray:
    """The light that each disc adds: it rises at a frame of its own, and decays."""
    since = TIMES - rng.integers(2, FRAMES // 2, labels.max() + 1)[labels]
    return rise * (labels > 0) * (since >= 0) * np.exp(-since.clip(0) / decay)
