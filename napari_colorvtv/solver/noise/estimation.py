"""Measure the noise of an image from the image alone."""

import dataclasses
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise.blocks import clipping_limits, cut_windows, halved
from napari_colorvtv.solver.noise.channel import FEWEST_BLOCKS, counts_from, measure_channel
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.levels import relative_levels
from napari_colorvtv.solver.noise.lost_lines import find_lost_value, without_lost_lines
from napari_colorvtv.solver.noise.model import NoiseModel
from napari_colorvtv.solver.noise.outliers import outlier_share
from napari_colorvtv.solver.noise.sources import fit_sources
from napari_colorvtv.solver.noise.stripes import measure_stripes
from napari_colorvtv.solver.noise.white import bands_of, cosine_coefficients

_FRAMES = 8  # How many sampled blocks of a series are compared.


def estimate(sample: Sequence[Planes], monitor: Monitor, *, white: bool = False) -> NoiseModel:
    """Fit a model to blocks of one image or series. NaN marks missing samples.

    `white` rules out noise that neighboring pixels share, which a blurred texture can resemble.
    """
    lost_value = find_lost_value(sample)
    sample = [without_lost_lines(block, lost_value) for block in sample]
    model = _pixel_noise(sample, monitor, white)
    if not any(model.sigma):
        return model
    # Where a camera has mixed the channels, straight steps are the borders of its JPEG blocks.
    rows, columns = measure_stripes(sample, model) if model.correlation is None else (None, None)
    return dataclasses.replace(
        model, row_offsets=rows, column_offsets=columns, lost_value=lost_value
    )


def for_series(sample: Sequence[Planes], model: NoiseModel) -> tuple[NoiseModel, float]:
    """The model for a series, and the ratio of its noisiest sampled frame to its quietest."""
    if model.spectrum is not None and model.correlation is not None:
        return model, 1.0  # What a camera has processed cannot be measured at the finest scale.
    blocks = sample[:: -(-len(sample) // _FRAMES)]
    levels = [relative_levels(block, model) for block in blocks]
    spread = float(np.max(np.max(levels, axis=0) / np.min(levels, axis=0)))
    return dataclasses.replace(model, by_frame=True), spread


def _pixel_noise(sample: Sequence[Planes], monitor: Monitor, white: bool) -> NoiseModel:
    monitor.tick()
    windows, coverage, unit = _normalized_windows(sample)
    limits = clipping_limits(windows)
    channels = parallel_map(lambda channel: measure_channel(channel, limits, coverage), windows)
    monitor.tick(0.5)
    lines = [channel.line for channel in channels]
    sources, spectrum = np.eye(len(channels)), np.ones((len(channels), BLOCK**2))
    noisy = [n for n, channel in enumerate(channels) if channel.usable.any()]
    curve = None
    if noisy:
        coarse = (
            None
            if white
            else cache(lambda: cut_windows([halved(b) / unit for b in sample])[0][noisy])
        )
        fit = fit_sources([channels[n] for n in noisy], windows[noisy], limits, coverage, coarse)
        sources[np.ix_(noisy, noisy)] = fit.sources
        spectrum[noisy] = fit.spectrum
        for n, line in zip(noisy, fit.lines, strict=True):
            lines[n] = line
        if fit.curve is not None:
            curve = np.zeros((len(channels), *fit.curve.shape[1:]))
            curve[:, 1] = [[line.variance] for line in lines]
            curve[noisy] = fit.curve
    low, high = limits
    if low is not None and any(counts_from(low, line) for line in lines):
        low = None
    correlated = not np.array_equal(sources, np.eye(len(sources)))
    colored = bool((spectrum != 1).any())
    model = NoiseModel(
        sigma=tuple(np.sqrt([line.variance for line in lines])),
        gain=tuple(line.gain for line in lines),
        offset=tuple(line.level - (line.gain and line.variance / line.gain) for line in lines),
        correlation=sources @ sources.T if correlated else None,
        clipped_below=low,
        clipped_above=high,
        curve=curve,
        spectrum=spectrum.reshape(-1, BLOCK, BLOCK) if colored else None,
        sources=sources if correlated and colored else None,
    )
    model = dataclasses.replace(model, hot_pixels=outlier_share(windows, model, coverage))
    return model._shifted(0.0, unit)


def measured_curve(sample: Sequence[Planes], model: NoiseModel) -> list[tuple[Floats, Floats]]:
    """For each channel, rising intensities and the σ measured at them. Both may be empty."""
    windows, _, unit = _normalized_windows(
        [without_lost_lines(b, model.lost_value) for b in sample]
    )
    curves = []
    for index, channel in enumerate(windows):
        blocks = channel[np.isfinite(channel).all(axis=(1, 2))]
        if blocks.shape[1:] != (BLOCK, BLOCK) or len(blocks) < FEWEST_BLOCKS:
            curves.append((np.empty(0), np.empty(0)))
            continue
        level, coefficients = cosine_coefficients(blocks)
        if (spectrum := model._of_channels([index]).spectrum) is not None:
            coefficients /= np.sqrt(spectrum.ravel())
        bands = bands_of(level, coefficients)
        parts = np.array_split(np.argsort(level), min(16, len(level) // FEWEST_BLOCKS))
        flattest = [part[np.argsort(bands.middle[part])[: len(part) // 4]] for part in parts]
        points = [(level[part].mean(), np.sqrt(bands.high[part].mean())) for part in flattest]
        intensities, sigmas = unit * np.transpose(points)
        curves.append((intensities, sigmas))
    return curves


def _normalized_windows(sample: Sequence[Planes]) -> tuple[NDArray[np.float32], float, float]:
    """The windows in a unit that keeps squares within float32, their coverage, and that unit."""
    windows, coverage = cut_windows(sample)
    windows[np.isinf(windows)] = np.nan
    _, exponent = np.frexp(np.fmax.reduce(np.abs(windows), axis=None, initial=0))
    half = int(exponent) // 2  # All of it could be beyond float32.
    windows *= np.float32(2.0**-half)
    windows *= np.float32(2.0 ** (half - int(exponent)))
    return windows, coverage, 2.0 ** int(exponent)
