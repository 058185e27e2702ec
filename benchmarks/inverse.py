"""`deblur` and `inpaint` with nothing else given, against scikit-image."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
from common import center, climb, heading, noisy, parse, photographs, psnr, row, seconds
from scipy import ndimage, signal
from skimage import draw, restoration
from speed import peak_bytes

import napari_colorvtv as vtv
from napari_colorvtv.files import read_image


def shake_kernels(arguments: Namespace) -> list[np.ndarray]:
    kernels = map(np.loadtxt, sorted((arguments.data / "kernels").glob("*.txt")))
    return [(kernel / kernel.sum()).astype(np.float32) for kernel in kernels]


def by_channel(restore: Callable[..., np.ndarray], image: np.ndarray, margin: int) -> np.ndarray:
    """A peer on each channel, mirrored at the border."""
    padded = np.pad(image, [(margin, margin), (margin, margin), (0, 0)], "symmetric")
    result = np.dstack(
        [restore(np.ascontiguousarray(plane)) for plane in np.moveaxis(padded, -1, 0)]
    )
    return result[margin : margin + image.shape[0], margin : margin + image.shape[1]]


def deblurring_scores(scene: np.ndarray, psf: np.ndarray, seed: int) -> list[float]:
    blurred = noisy(signal.fftconvolve(scene, psf[..., None], "valid"), 0.01, seed)
    clean = scene[tuple(slice(size // 2, -(size // 2)) for size in psf.shape)]

    def wiener(balance: float) -> float:
        peer = partial(restoration.wiener, psf=psf, balance=balance)
        return psnr(by_channel(peer, blurred, len(psf)), clean)

    def lucy(iterations: float) -> float:
        peer = partial(restoration.richardson_lucy, psf=psf, num_iter=round(iterations))
        return psnr(by_channel(peer, blurred.clip(0), 2 * len(psf)), clean)

    ours = psnr(vtv.deblur(blurred, psf), clean)
    return [psnr(blurred, clean), wiener(climb(wiener, 0.03)), lucy(climb(lucy, 16)), ours]


def deblurring(arguments: Namespace) -> None:
    kernels, crops = (
        shake_kernels(arguments),
        photographs(arguments.data, "kodak", arguments.images, 256),
    )
    scores = [deblurring_scores(crop, kernels[i % len(kernels)], i) for i, crop in enumerate(crops)]
    heading(
        "256 × 256 Kodak crops, camera shake, σ = 0.01, PSNR",
        "blurred",
        "Wiener",
        "Richardson–Lucy",
        "ours",
    )
    row(*np.mean(scores, axis=0))


def scratches(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    mask = np.zeros(shape, bool)
    for _ in range(12):
        mask[draw.line(*rng.integers(0, shape * 2))] = True
    return ndimage.binary_dilation(mask, np.ones((3, 3)))


def biharmonic(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if mask.ndim == 2:
        return restoration.inpaint_biharmonic(image, mask, channel_axis=-1)
    return np.dstack(
        [
            restoration.inpaint_biharmonic(image[..., c].copy(), mask[..., c].copy())
            for c in range(3)
        ]
    )


def inpainting(arguments: Namespace) -> None:
    crops, rng = (
        photographs(arguments.data, "kodak", arguments.images, 256),
        np.random.default_rng(0),
    )
    heading("256 × 256 Kodak crops, PSNR", "missing", "biharmonic", "ours", "least lead")
    for label, make in [
        ("70 % of the samples", lambda shape: rng.random(shape) < 0.7),
        ("85 % of the pixels", lambda shape: rng.random(shape[:2]) < 0.85),
        ("3-pixel scratches", lambda shape: scratches(shape[:2], rng)),
    ]:
        cases = ((crop, make(crop.shape)) for crop in crops)
        scores = np.array(
            [[psnr(fill(c, mask), c) for fill in (biharmonic, vtv.inpaint)] for c, mask in cases]
        )
        row(label, *scores.mean(axis=0), np.diff(scores).min())


def timing(arguments: Namespace) -> None:
    clean, psf = photographs(arguments.data, "kodak", 1, 512)[0], shake_kernels(arguments)[0]
    blurred = noisy(ndimage.convolve(clean, psf[..., None]), 0.01, 0)
    mask = np.random.default_rng(0).random(clean.shape[:2]) < 0.85
    lucy = partial(restoration.richardson_lucy, psf=psf, num_iter=30)
    heading("512 × 512 RGB", "task", "peer", "peer, s", "ours, s", "times faster")
    for task, name, peer, ours in [
        (
            "deblur",
            "30 Richardson–Lucy iterations",
            partial(by_channel, lucy, blurred, 0),
            partial(vtv.deblur, blurred, psf),
        ),
        (
            "85 % missing",
            "biharmonic",
            partial(biharmonic, clean, mask),
            partial(vtv.inpaint, clean, mask),
        ),
    ]:
        other, own = seconds(peer, 3), seconds(ours, 3)
        row(task, name, other, own, other / own)
    heading("Peak memory of `inpaint` over the float32 image", "256 × 256", "512 × 512")
    pairs = ((center(clean, side), center(mask, side)) for side in (256, 512))
    row(*(peak_bytes(partial(vtv.inpaint, image, holes)) / image.nbytes for image, holes in pairs))


def stack(arguments: Namespace) -> None:
    folder = arguments.data / "microscopy"
    image = read_image(folder / "DeconvolutionSampleVerticalGrid1AU-crop.tif")
    psf = read_image(folder / "Bead_Image1_crop.tif").data
    recipe = vtv.Recipe(
        "deblur", psf=psf, axes="ZYX", spacing=image.metadata.spacing, dtype="float32"
    )
    result, report = recipe.run(image.data)

    def sharpness(volume: np.ndarray) -> float:
        """The steepest slopes, after smoothing away what noise adds to them."""
        slopes = ndimage.gaussian_gradient_magnitude(volume.astype(float), (0.5, 3, 3))
        return float(np.quantile(slopes, 0.99))

    heading("A z-stack and its measured PSF", "smallest value", "edge steepness, ratio", "seconds")
    row(result.min(), sharpness(result) / sharpness(image.data), report.seconds)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (deblurring, inpainting, timing, stack)}
    given = parse(__doc__, list(parts))
    for name in given.only:
        parts[name](given)
