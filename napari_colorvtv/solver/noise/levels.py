"""How an image, or one frame of a series, compares with a noise model."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise import white
from napari_colorvtv.solver.noise.blocks import cut_windows
from napari_colorvtv.solver.noise.channel import FEWEST_BLOCKS
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.lost_lines import without_lost_lines
from napari_colorvtv.solver.noise.model import NoiseModel

_ALIKE, _DIFFERENT = np.log(1.15), np.log(1.4)
"""Up to the first ratio a frame keeps the model's level, so that its tiles agree and a series does
not flicker. From the second on it gets its own. A judgment."""


_FLAT_SHARE, _TEXTURED = 0.1, 2.0
"""An image has flat areas if this share of its blocks has less than this many times the noise."""


def relative_levels(frame: Planes, model: NoiseModel) -> Floats:
    """A factor on each channel's σ. It is 1 where the frame is too small or too dark to tell."""
    logs = np.zeros(len(frame))
    for channel, bands, coverage in _standardized_bands([frame], model):
        variance = white.white_line(bands, coverage, even=True).variance
        logs[channel] = np.log(max(variance, 1e-6)) / 2
    return np.exp(logs * np.interp(abs(logs), (_ALIKE, _DIFFERENT), (0, 1)))


def has_flat_areas(sample: Sequence[Planes], model: NoiseModel) -> NDArray[np.bool_]:
    """For each channel, whether some of it shows the noise alone, as far as that can be told."""
    flat = np.ones(len(model.sigma), bool)
    for channel, bands, _ in _standardized_bands(sample, model):
        flat[channel] = np.quantile(bands.middle, _FLAT_SHARE) < _TEXTURED
    return flat


def white_shares(sample: Sequence[Planes], model: NoiseModel) -> Floats:
    """The variance that the flat blocks show, relative to the model's. 0 where it is not white."""
    shares = np.zeros(len(model.sigma))
    for channel, bands, _ in _standardized_bands(sample, model):
        flat = bands.middle <= np.median(bands.middle)
        if bands.middle[flat].mean() < (high := bands.high[flat].mean()):
            shares[channel] = high
    return shares


def _standardized_bands(
    sample: Sequence[Planes], model: NoiseModel
) -> list[tuple[int, white.Bands, float]]:
    """For the channels that can be measured: the bands over the model's, and the coverage."""
    windows, coverage = cut_windows([without_lost_lines(b, model.lost_value) for b in sample])
    if windows.shape[2:] != (BLOCK, BLOCK):
        return []

    def measure(index: int) -> tuple[int, white.Bands, float] | None:
        channel = windows[index]
        own, blocks = model._of_channels([index]), channel.reshape(len(channel), -1)
        low, high = own._limits()
        # Clipped blocks have lost noise. In the darkest, single photons defeat the measurement.
        low = max(low, np.fmin.reduce(blocks, None))
        usable = (np.sum(blocks > low, axis=1) > 0.75 * BLOCK**2) & (blocks < high).all(axis=1)
        if own.sigma[0] and usable.sum() >= max(FEWEST_BLOCKS * coverage, len(usable) / 4):
            level, coefficients = white.cosine_coefficients(channel[usable])
            coefficients /= np.sqrt(own.variance(level[None]).T).astype(np.float32)
            if own.spectrum is not None:
                coefficients /= np.sqrt(own.spectrum.ravel()).astype(np.float32)
            return index, white.bands_of(level, coefficients), coverage
        return None

    return list(filter(None, parallel_map(measure, range(len(windows)))))
