"""Images that a test for photographs could confuse. All have the channels first."""

import numpy as np
from scipy import ndimage


def puncta(partners, photons=40, count=400, side=256, seed=0):
    """Three stains. This share of the first one's spots also shows in the other two."""
    rng = np.random.default_rng(seed)
    y, x = rng.integers(0, side, (2, count))
    light = np.zeros((3, side, side))
    light[0, y, x] = 80
    light[1:, y[: int(partners * count)], x[: int(partners * count)]] = photons
    light = 2 * np.pi * 1.4**2 * ndimage.gaussian_filter(light, 1.4, axes=(1, 2))
    return rng.poisson(light + 10).astype(np.float32)


def at_night(photograph, seed=0):
    """An eighth as bright, on the scale 0 to 255, with a few warm lamps."""
    rng = np.random.default_rng(seed)
    lamps = np.zeros(photograph.shape[1:])
    lamps[tuple(rng.integers(0, lamps.shape, (25, 2)).T)] = 30_000
    lamps = np.multiply.outer([1, 0.8, 0.5], ndimage.gaussian_filter(lamps, 3))
    return rng.normal(photograph / 8 + lamps, 2).clip(0, 255).round().astype(np.float32)
