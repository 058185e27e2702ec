"""Measure the noise of an image from the image alone."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.noise.blocks import clipping_limits, cut_windows
from napari_colorvtv.solver.noise.channel import FEWEST_BLOCKS, counts_from, measure_channel
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.model import NoiseModel
from napari_colorvtv.solver.noise.outliers import outlier_share
from napari_colorvtv.solver.noise.sources import fit_sources
from napari_colorvtv.solver.noise.white import bands_of, cosine_coefficients


def estimate(sample: Sequence[Planes], monitor: Monitor, *, white: bool = False) -> NoiseModel:
    """Fit a model to blocks of one image or series. NaN marks missing samples.

    `white` rules out noise that neighboring pixels share, which a blurred texture can resemble.
    """
    monitor.tick()
    windows, coverage, unit = _normalized_windows(sample)
    limits = clipping_limits(windows)
    channels = [measure_channel(channel, limits, coverage) for channel in windows]
    monitor.tick(0.5)
    lines = [channel.line for channel in channels]
    sources, spectrum = np.eye(len(channels)), np.ones((len(channels), BLOCK**2))
    noisy = [n for n, channel in enumerate(channels) if channel.usable.any()]
    curve = None
    if noisy:
        fit = fit_sources([channels[n] for n in noisy], windows[noisy], limits, coverage, not white)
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
    windows, _, unit = _normalized_windows(sample)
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
    return np.ldexp(windows, -exponent), coverage, 2.0 ** int(exponent)
