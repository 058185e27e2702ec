"""Measure the noise of an image from the image alone."""

from collections.abc import Sequence

import numpy as np

from napari_colorvtv.solver.method import Planes
from napari_colorvtv.solver.monitor import Monitor
from napari_colorvtv.solver.noise.model import Floats, NoiseModel


def estimate(sample: Sequence[Planes], monitor: Monitor) -> NoiseModel:
    """Fit a model to blocks of one image or series. NaN marks missing samples."""
    monitor.tick()
    sigma = []
    for channel in zip(*sample, strict=True):
        steps = np.concatenate([np.diff(block[np.isfinite(block)], 2) for block in channel])
        sigma.append(float(np.median(np.abs(steps))) / (0.6745 * 6**0.5) if steps.size else 0.0)
    return NoiseModel(tuple(sigma))


def measured_curve(sample: Sequence[Planes], model: NoiseModel) -> list[tuple[Floats, Floats]]:
    """For each channel, rising intensities and the σ measured at them. Both may be empty."""
    curves = []
    for channel in range(len(model.sigma)):
        rows = [row[None] for block in sample for row in np.atleast_2d(block[channel])]
        rows = sorted((row for row in rows if np.isfinite(row).any()), key=np.nanmean)
        parts = [rows[start : start + 32] for start in range(0, len(rows), 32)]
        levels = [np.nanmean(part[len(part) // 2]) for part in parts]
        sigma = [estimate(part, Monitor()).sigma[0] for part in parts]
        curves.append((np.array(levels, float), np.array(sigma)))
    return curves
