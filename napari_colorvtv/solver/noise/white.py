"""White noise, measured at the highest frequencies of the blocks that hold nothing else.

Blocks are chosen by one band of frequencies and measured in another. In pure noise the two are
independent, so choosing the flattest blocks does not bias the measurement.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise.frequencies import BLOCK, COSINES, Floats
from napari_colorvtv.solver.noise.line import Line, fit_line

_TRANSFORM = np.kron(COSINES, COSINES).astype(np.float32)

RADIUS = np.hypot(*np.divmod(np.arange(BLOCK**2), BLOCK))
"""How high each of a block's 64 frequencies is."""
HIGH = RADIUS > 6.5
_MIDDLE = (RADIUS > 1.9) & ~HIGH

_LEAST_SHARE = 0.04  # Of the blocks, which count as flat however textured they are.
_TEXTURE_FALL = 0.25  # The energy of fine texture in the high band, relative to the middle one.


class Bands(NamedTuple):
    """For each block, its mean and its mean square in two bands."""

    level: Floats
    middle: Floats
    high: Floats

    def of(self, blocks: NDArray[np.bool_]) -> "Bands":
        return Bands(*(values[blocks] for values in self))


def cosine_coefficients(windows: NDArray[np.float32]) -> tuple[Floats, NDArray[np.float32]]:
    """The mean of each block, and the 64 coefficients of the rest."""
    values = windows.reshape(*windows.shape[:-2], BLOCK**2)
    level = band_mean(values, RADIUS >= 0)
    return level, (values - level[..., None].astype(np.float32)) @ _TRANSFORM.T


def band_mean(values: NDArray[np.float32], band: NDArray[np.bool_]) -> Floats:
    return (values @ band.astype(np.float32)).astype(float) / band.sum()


def bands_of(level: Floats, coefficients: NDArray[np.float32]) -> Bands:
    energy = np.square(coefficients)
    return Bands(level, band_mean(energy, _MIDDLE), band_mean(energy, HIGH))


def _flatness(bands: Bands, line: Line) -> Floats:
    """Near 1 for blocks whose middle band holds no more than this noise, else near 0."""
    excess = bands.middle / line.at(bands.level)
    limit = max(1.0, np.quantile(excess, max(_LEAST_SHARE, min(0.5, 20 / len(excess)))))
    return 1 / (1 + np.square(np.square(np.square(np.minimum(excess / limit, 1e3)))))


def white_line(bands: Bands, coverage: float, *, even: bool = False) -> Line:
    """Fit the white noise of one channel. `even` rules out a dependence on the intensity."""
    center = float(bands.level.mean())
    line = Line(center, float(np.median(bands.high)), 0.0)
    freedom = HIGH.sum() / 2 / coverage
    weights = _flattest_by_level(bands) if not even else np.ones_like(bands.level)
    for _ in range(5):
        levels = np.full_like(bands.level, center) if even else bands.level
        line = fit_line(levels, bands.high, weights * freedom, center)
        if line.variance <= 0:
            return line
        weights = _flatness(bands, line)
    # Where even the flattest blocks are textured, some of that texture is in the high band.
    excess = np.average(bands.middle / line.at(bands.level), weights=weights) - 1
    return line.times(float(np.clip(1 - _TEXTURE_FALL * excess, 0.4, 1)))


def clipping_loss(below: Floats, above: Floats) -> Floats:
    """The variance left of a unit Gaussian when these shares of it are cut off at either end."""
    from scipy import special

    shares = np.clip([below, above], 1e-9, 0.9)
    limits = special.ndtri(shares)
    densities = np.exp(-(limits**2) / 2) / np.sqrt(2 * np.pi)
    means = densities + limits * shares
    squares = limits * densities + (limits**2 - 1) * shares
    return np.maximum(1 + squares.sum(axis=0) - (means[0] - means[1]) ** 2, 0.05)


def _flattest_by_level(bands: Bands) -> Floats:
    """1 for the flatter blocks at every intensity: a start that presumes no line."""
    weights = np.zeros_like(bands.level)
    for part in np.array_split(np.argsort(bands.level, kind="stable"), 8):
        weights[part[np.argsort(bands.middle[part], kind="stable")[: len(part) // 4 + 1]]] = 1
    return weights
