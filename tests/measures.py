import numpy as np


def rms(difference):
    return float(np.sqrt(np.mean(np.square(difference, dtype=float))))


def psnr(image, clean, peak=1.0):
    return 20 * np.log10(peak / max(rms(np.subtract(image, clean, dtype=float)), 1e-12))


def with_noise(clean, sigma, seed=0):
    return (clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)).astype("f4")


def portrait(size=96):
    """A crop of a photograph, on the scale 0 to 1."""
    from skimage.data import astronaut

    return (astronaut()[60 : 60 + size, 170 : 170 + size] / 255).astype(np.float32)
