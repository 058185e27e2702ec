"""White noise, measured at the highest frequencies of the blocks that hold nothing else.

Blocks are chosen by one band of frequencies and measured in another. In pure noise the two are
independent, so choosing the flattest blocks does not bias the measurement.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.engine.mixing import mixed
from napari_colorvtv.solver.noise.frequencies import BLOCK, COSINES, Floats
from napari_colorvtv.solver.noise.line import Line, fit_line
from napari_colorvtv.solver.noise.ranking import ranked
from napari_colorvtv.solver.noise.tails import quantiles

_TRANSFORM = np.kron(COSINES, COSINES).astype(np.float32)
"""As one product. A faster, factored one leaves exact zeros in a JPEG's emptied blocks, which
`measure_floor` takes for a sharp floor: that costs the PolyU crops up to 1 dB."""

RADIUS = np.hypot(*np.divmod(np.arange(BLOCK**2), BLOCK))
"""How high each of a block's 64 frequencies is."""
HIGH = RADIUS > 6.5
_MIDDLE = (RADIUS > 3.1) & ~HIGH
# Edges and shading leak into the frequencies along the two axes, however smooth they are.
CORNER = HIGH & (np.minimum(*np.divmod(np.arange(BLOCK**2), BLOCK)) >= 3)

_LEAST_SHARE = 0.04  # Of the blocks, which count as flat however textured they are.
# Fitted on the tuning scenes of the stress benchmark, and on every second Kodak image.
_TEXTURED = 3.0
"""Blocks with this many times the noise in the middle band show how texture falls off."""
_LEAKAGES, _LEAKAGE_MARGIN = (0.005, 0.35), 2.0
"""The range of that fall, and a factor on it, since faint texture is finer than strong edges."""
_TOLERATED = 0.03
"""The texture that a block may have in the high band, relative to the noise."""
_WHITE, _OUTLYING = 1.1, 6.0
"""Below the first ratio of the bands an image is all noise, apart from blocks over the second."""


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
    centered = values - level[..., None].astype(np.float32)
    return level, mixed(centered.reshape(-1, BLOCK**2), _TRANSFORM.T).reshape(values.shape)


def band_mean(values: NDArray[np.float32], band: NDArray[np.bool_]) -> Floats:
    return np.einsum("...k,k", values, band.astype(np.float32)).astype(float) / band.sum()


def bands_of(level: Floats, coefficients: NDArray[np.float32]) -> Bands:
    energy = np.square(coefficients)
    return Bands(level, band_mean(energy, _MIDDLE), band_mean(energy, CORNER))


def white_line(bands: Bands, coverage: float, *, even: bool = False) -> Line:
    """Fit the white noise of one channel. `even` rules out a dependence on the intensity."""
    center = float(bands.level.mean())
    levels = np.full_like(bands.level, center) if even else bands.level
    freedom = CORNER.sum() / 2 / coverage
    weights = np.ones_like(levels) if even else _flattest_by_level(bands)
    line = fit_line(levels, bands.high, weights * freedom, center)
    for _ in range(5):
        if line.variance <= 0:
            return line
        noise = line.at(bands.level)
        leakage = _leakage(bands, noise)
        weights = _flatness(bands.middle / noise, leakage)
        texture = leakage * (bands.middle - noise)
        # Where flat blocks abound, they were chosen for a dip of the noise, which is no texture.
        texture *= np.average(texture / noise, weights=weights) > 0
        line = fit_line(
            levels, np.maximum(bands.high - texture, 0.4 * bands.high), weights * freedom, center
        )
    if line.variance > 0:
        usual = bands.high < _OUTLYING * line.at(bands.level)
        if bands.middle[usual].sum() < _WHITE * bands.high[usual].sum():
            # No texture to avoid. Choosing flat blocks would only bias noise that is not Gaussian.
            return fit_line(levels, bands.high, usual * freedom, center)
    return line


def _leakage(bands: Bands, noise: Floats) -> float:
    """The energy that this image's texture has in the high band, relative to the middle one.

    It is a quarter in a sharp photograph, and next to nothing behind a microscope's optics.
    """
    textured = bands.middle > _TEXTURED * noise
    if textured.sum() < 20:
        return _LEAKAGES[1]
    ratios = (bands.high - noise)[textured] / (bands.middle - noise)[textured]
    return float(np.clip(_LEAKAGE_MARGIN * np.median(ratios), *_LEAKAGES))


def _flatness(excess: Floats, leakage: float) -> Floats:
    """Near 1 for blocks whose texture adds little to the high band, else near 0."""
    flattest = np.quantile(excess, max(_LEAST_SHARE, min(0.5, 20 / len(excess))))
    limit = max(1 + _TOLERATED * (1 / leakage - 1 / _LEAKAGES[1]), flattest)
    return 1 / (1 + np.square(np.square(np.square(np.minimum(excess / limit, 1e3)))))


def clipping_loss(below: Floats, above: Floats) -> Floats:
    """The variance left of a unit Gaussian when these shares of it are cut off at either end."""
    shares = np.clip([below, above], 1e-9, 0.9)
    limits = quantiles(shares)
    densities = np.exp(-(limits**2) / 2) / np.sqrt(2 * np.pi)
    means = densities + limits * shares
    squares = limits * densities + (limits**2 - 1) * shares
    return np.maximum(1 + squares.sum(axis=0) - (means[0] - means[1]) ** 2, 0.05)


def _flattest_by_level(bands: Bands) -> Floats:
    """1 for the flatter blocks at every intensity: a start that presumes no line."""
    weights = np.zeros_like(bands.level)
    for part in np.array_split(ranked(bands.level), 8):
        weights[part[ranked(bands.middle[part])[: len(part) // 4 + 1]]] = 1
    return weights
