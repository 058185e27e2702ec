"""PSFs from the `psfmodels` package, which is under the GPL and is a peer only."""

import numpy as np
from scipy import ndimage

EMISSION, LASER = 0.52, 0.489


def peer_psf(
    kind: str, na: float, immersion: float, sample: float, depth: float, voxel: tuple, planes: int
) -> np.ndarray:
    """Centered on its peak. A widefield one reaches so many planes, and 4.5 µm to the side."""
    import psfmodels

    step, pixel, _ = voxel
    optics = {"NA": na, "ni": immersion, "ni0": immersion, "ns": sample}

    def model(heights: np.ndarray, side: int, wavelength: float) -> np.ndarray:
        return psfmodels.vectorial_psf(
            heights, nx=side, dxy=pixel, pz=depth, wvl=wavelength, params=optics
        )

    heights = np.linspace(-0.5, 2 * depth + 0.5, 401)
    focus = heights[model(heights, 3, EMISSION)[:, 1, 1].argmax()]
    reach, side = (planes, int(9 / pixel) | 1) if kind == "widefield" else (16, 41)
    heights = focus + step * np.arange(-reach, reach + 1)
    psf = model(heights, side, EMISSION)
    if kind == "confocal":
        y, x = np.ogrid[-10:11, -10:11]
        pinhole = (0.61 * EMISSION / na / pixel + 0.5 - np.hypot(y, x)).clip(0, 1)
        psf = ndimage.convolve(psf, pinhole[None], mode="constant") * model(heights, side, LASER)
    return psf / psf.sum()
