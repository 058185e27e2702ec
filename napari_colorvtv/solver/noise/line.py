"""Noise variance as a straight line in the intensity."""

from typing import NamedTuple

import numpy as np

from napari_colorvtv.solver.noise.frequencies import Floats

# Judgments, not fits.
_SIGNIFICANCE = 5.0  # Standard errors.
_RELEVANCE = 0.4  # The variance's range over the image, relative to its mean.


class Line(NamedTuple):
    level: float
    """The mean intensity of the channel."""
    variance: float
    """The variance at that level."""
    gain: float

    def at(self, level: Floats) -> Floats:
        return np.maximum(self.variance + self.gain * (level - self.level), 0.01 * self.variance)

    def times(self, factor: float) -> "Line":
        return Line(self.level, self.variance * factor, self.gain * factor)


def fit_line(level: Floats, variance: Floats, weights: Floats, center: float) -> Line:
    """Fit measured variances, whose relative errors are 1 / √weights.

    The line is flat unless a rise is both certain and large enough to matter.
    """
    flat = Line(center, float(np.average(variance, weights=weights)), 0.0)
    if flat.variance <= 0:
        return flat
    line = flat
    for _ in range(4):
        precision = weights / np.maximum(line.at(level) / flat.variance, 0.05) ** 2
        pivot, height = (
            (precision * values).sum() / precision.sum() for values in (level, variance)
        )
        leverage = np.sum(precision * (level - pivot) ** 2)
        rise = np.sum(precision * (level - pivot) * variance)
        if rise <= 0 or leverage <= 0:
            return flat
        gain = rise / leverage
        line = Line(center, float(height + gain * (center - pivot)), float(gain))
        if line.variance <= 0:
            return flat
    certain = gain * np.sqrt(leverage) > _SIGNIFICANCE * flat.variance
    return line if certain and gain * np.ptp(level) > _RELEVANCE * flat.variance else flat
