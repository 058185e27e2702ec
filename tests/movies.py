"""Small movies in photons, and the two ways to denoise them."""

import numpy as np
from scipy import ndimage

import napari_colorvtv as cv

ACROSS, APART = (cv.Automatic(across_time=choice) for choice in (True, False))


def texture(*shape, seed=0, photons=10):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.8)
    light = np.exp(0.55 * field / field.std())
    return photons * light / light.mean()


def still(frames=16, side=64, **how):
    return np.repeat(texture(side, side, **how)[None], frames, axis=0)


def moved(shifts, side=64):
    scene = texture(side + 48, side + 48)
    return np.array([ndimage.shift(scene, shift)[24:-24, 24:-24] for shift in shifts]).clip(0)


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


def across(movie, axes="TYX", **options):
    return cv.denoise(movie, ACROSS, axes=axes, **options)


def apart(movie, axes="TYX", **options):
    return cv.denoise(movie, APART, axes=axes, **options)


def gain(light, noisy=None, axes="TYX", over=None):
    """In dB over frame by frame: in all, or along the axes that `over` leaves."""
    noisy = counted(light) if noisy is None else noisy
    results = apart(noisy, axes), across(noisy, axes)
    alone, together = (np.square(result - light).mean(axis=over) for result in results)
    return 10 * np.log10(alone / together)
