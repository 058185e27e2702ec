"""The noise of one channel, taken by itself."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise import white
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.gaps import line_from_residuals
from napari_colorvtv.solver.noise.line import Line

Limits = tuple[float | None, float | None]

FEWEST_BLOCKS = 48
_RESOLUTION = 3e-7  # Of the largest value, which is about 1: below it lies float32's rounding.
_MOST_CLIPPED = 0.6  # The share of a block that may be clipped for it to be measured.
_SPARSE = 0.7  # The share of a block that is black, from which on its photons count as single.

_DARK_COUNTS = 2.0
"""With less noise at the lower limit than that of so many photons, nothing was clipped there.
Rounding leaves up to 1.3 in a scanner's counts, on all scenes of the stress benchmark."""


class ChannelBlocks(NamedTuple):
    """What the blocks of one channel show. Only those that are `usable` hold meaningful values."""

    usable: NDArray[np.bool_]
    level: Floats
    coefficients: NDArray[np.float32]
    line: Line
    """The noise, if it is white."""

    def standardized(self, blocks: NDArray[np.bool_]) -> NDArray[np.float32]:
        deviation = np.sqrt(self.line.at(self.level[blocks]), dtype=np.float32)
        return np.divide(self.coefficients[blocks], deviation[:, None])


def measure_channel(windows: NDArray[np.float32], limits: Limits, coverage: float) -> ChannelBlocks:
    values = windows.reshape(len(windows), -1)
    usable = np.isfinite(values.sum(axis=1)) & (windows.shape[1:] == (BLOCK, BLOCK))
    if usable.sum() < FEWEST_BLOCKS:
        return _without_blocks(line_from_residuals(windows), len(windows))
    level, coefficients = white.cosine_coefficients(windows)
    bands = white.bands_of(level, coefficients)
    if (line := _sparse_line(values[usable], bands.of(usable), coverage)) is not None:
        return ChannelBlocks(usable, level, coefficients, line)
    line = white.white_line(bands.of(usable), coverage)

    if (amplified := _amplified_line(bands.of(usable), line)) is not None:
        return ChannelBlocks(usable, level, coefficients, amplified)
    restored = _before_clipping(values, usable, bands, limits, coverage)
    if limits[0] is not None and counts_from(limits[0], line):
        # Even noise that was cut off fades toward black as counts do, but stops growing above it.
        spared = np.count_nonzero(usable & (values.min(axis=1) > limits[0]))
        if not restored or restored.line.gain > 0 or spared < FEWEST_BLOCKS:
            restored = _before_clipping(values, usable, bands, (None, limits[1]), coverage)
    if restored:
        usable, loss, line = restored
        coefficients /= np.sqrt(loss, dtype=np.float32)[:, None]
    if line.variance <= _RESOLUTION**2:
        return _without_blocks(line, len(windows))
    return ChannelBlocks(usable, level, coefficients, line)


class _Unclipped(NamedTuple):
    usable: NDArray[np.bool_]
    loss: Floats
    """The share of each block's variance that clipping has left."""
    line: Line


def _before_clipping(
    values: NDArray[np.float32],
    usable: NDArray[np.bool_],
    bands: white.Bands,
    limits: Limits,
    coverage: float,
) -> _Unclipped | None:
    """The noise as it was before these limits cut it off. None if no block is cut, or all are."""
    cut = np.zeros((2, len(values)))
    for share, limit in zip(cut, limits, strict=True):
        if limit is not None:
            share += np.count_nonzero(values == limit, axis=1) / values.shape[1]
    clipped, rest = usable & cut.any(axis=0), usable & (cut.sum(axis=0) < _MOST_CLIPPED)
    if not clipped.any() or rest.sum() < FEWEST_BLOCKS:
        return None
    loss = np.ones(len(values))
    loss[clipped] = white.clipping_loss(*cut[:, clipped])
    restored = white.Bands(bands.level, bands.middle / loss, bands.high / loss)
    return _Unclipped(rest, loss, white.white_line(restored.of(rest), coverage))


def _sparse_line(values: NDArray[np.float32], bands: white.Bands, coverage: float) -> Line | None:
    """The noise of single photons on black, if most samples are that.

    Such noise is far from Gaussian: the flattest blocks are simply those that no photon has hit.
    But each photon adds as much to the variance as to the mean, whatever the scene.
    """
    black = float(values.min())
    dark = np.count_nonzero(values == black, axis=1) > _SPARSE * values.shape[1]
    light = bands.level - black
    if dark.mean() < 0.25 or not light[dark].any():
        return None
    # Outlines and small spots on black have less in the high band.
    if bands.high[dark].sum() < 0.4 * bands.middle[dark].sum():
        return None
    gain = float(bands.high[dark].sum() / light[dark].sum())
    # Objects on a background that was set to black have outlines too, but no such noise within.
    within = np.minimum(bands.high[~dark] / (gain * light[~dark]), 5)
    if len(within) > FEWEST_BLOCKS * coverage and not 0.6 < within.mean() < 1.5:
        return None
    return Line(float(bands.level.mean()), gain * float(light.mean()), gain)


def _amplified_line(bands: white.Bands, robust: Line) -> Line | None:
    """The same for photons that an EMCCD or a multiplier lifts far above its read noise.

    The `robust` fit has passed over them as outliers. Unlike hot pixels they are in many blocks,
    and are most of what makes one block brighter than another.
    """
    expected = robust.at(bands.level)
    if bands.high.mean() < max(1.5 * expected.mean(), 0.6 * bands.middle.mean()):
        return None
    if np.mean(bands.high > 3 * expected) < 0.1 or np.corrcoef(bands.level, bands.high)[0, 1] < 0.5:
        return None
    darkest = bands.level <= np.quantile(bands.level, 0.25)
    light = bands.level.mean() - bands.level[darkest].mean()
    gain = (bands.high.mean() - bands.high[darkest].mean()) / light
    return Line(robust.level, float(bands.high.mean()), float(gain)) if gain > 0 else None


def counts_from(limit: float, line: Line) -> bool:
    """Whether the samples at the lower limit are pixels without a photon, rather than clipped."""
    return (
        line.variance + line.gain * (limit - line.level) < _DARK_COUNTS * line.gain**2
        and line.gain > 0
    )


def _without_blocks(line: Line, count: int) -> ChannelBlocks:
    line = line if line.variance > _RESOLUTION**2 else line.times(0)
    return ChannelBlocks(
        np.zeros(count, bool), np.empty(0), np.empty((0, BLOCK**2), np.float32), line
    )
