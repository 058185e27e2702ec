"""Noise that neighboring pixels share, and how it is told from fine texture.

Both have more energy at low frequencies than at high ones. But noise is everywhere: it puts a
floor under the energy of all blocks, and many blocks lie on that floor. Texture comes in every
strength, so the flattest blocks are much flatter than the next flattest. The ratio of the two,
the *rise*, is 1 for pure noise and 2 to 10 for a clean photograph. Dense texture has no rise
either, so the floor must also turn white at half the size.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.ranking import ranked
from napari_colorvtv.solver.noise.white import HIGH, RADIUS, band_mean

LOWEST = (RADIUS > 0) & (RADIUS < 2.1)
_LOW = (RADIUS > 2.1) & (RADIUS < 4.2)
_UPPER = (RADIUS > 4.2) & ~HIGH
_INNER, _OUTER = (RADIUS > 1.9) & (RADIUS < 2.9), (RADIUS > 2.9) & (RADIUS < 4.2)
_JUDGED = (RADIUS > 0) & (RADIUS < 5.1)
# Stationary noise is independent between these two halves of the frequencies.
_ODD = np.add(*np.divmod(np.arange(BLOCK**2), BLOCK)) % 2 == 1

LEAST_FALL = 0.2
"""A spectrum whose logarithm falls by less is white."""
# These four were fitted on all scenes of the stress benchmark, against FMD's widefield frames and
# photographs with blurred noise.
_COARSE_FALLS = {False: (1.35, 0.75), True: (1.9, 1.0)}
"""The most that log noise falls between the low bands at half size; more if even or demosaiced."""
_EVEN, _GROWING = 0.4, 0.2
"""The most that the logarithm of an even floor differs between the halves, and rises steadily."""
_DEMOSAICED = 1.3
"""The least fall of noise that ends in a white floor."""
_LEVEL = 1.22
"""The most that a white floor falls within the highest band, as a ratio."""
_BINS = 6  # Ranges of intensity.
_TINY = 1e-20


class Floor(NamedTuple):
    """The flattest blocks of one source, in each of a few ranges of intensity."""

    levels: Floats
    spectra: Floats
    """(ranges, 64) variances."""
    heights: Floats
    """Their size, relative to each other."""
    rises: Floats

    @property
    def precision(self) -> Floats:
        """Weights that favor the ranges with the least texture."""
        return 1 / (np.log(np.maximum(self.rises, 1)) + 0.15) ** 2

    @property
    def rise(self) -> float:
        return max(1.0, _geometric_mean(self.rises, self.precision))

    @property
    def height(self) -> float:
        return _geometric_mean(self.heights, self.precision)

    def profile(self) -> Floats:
        """The variance in each range relative to the typical one: smoothed, and within 2×."""
        logs = np.pad(np.log(self.heights / self.rises), 1, "edge")
        logs = np.convolve(logs, [0.25, 0.5, 0.25], "valid")
        return np.clip(np.exp(logs - np.average(logs, weights=self.precision)), 0.5, 2)

    def measured(self) -> Floats:
        shape = np.average(self.spectra / self.heights[:, None], axis=0, weights=self.precision)
        return shape * self.height

    def spectrum(self, *, minor: bool = False, pointed: bool = False) -> Floats:
        """What was measured, less the shading that even flat blocks hold at low frequencies.

        Noise of short reach has a Gaussian peak, so the fall between two bands bounds all below.
        The upper pair tells nothing where the noise has died out in it. In a `minor` source,
        such as chrominance, that marks a camera's smoothing, which leaves a sharper peak. So
        does demosaicing, and `pointed` allows for one in any case.
        """
        spectrum, mean = self.measured(), np.inf
        dies_out = self.fall() < 0.7 * np.log(spectrum[_LOW].mean() / spectrum[_UPPER].mean())
        pairs = [(_INNER, _OUTER)] if dies_out else [(_LOW, _UPPER), (_INNER, _OUTER)]
        reach = RADIUS if pointed or (minor and dies_out) else RADIUS**2
        for inner, outer in pairs:
            near, far = np.log(spectrum[inner]).mean(), np.log(spectrum[outer]).mean()
            start, stop = reach[inner].mean(), reach[outer].mean()
            limit = np.exp(near + max(near - far, 0) * (start - reach) / (stop - start))
            spectrum = np.where(reach < start, np.minimum(spectrum, limit), spectrum)
            mean = min(mean, limit[0])
        # The blocks' means are all structure, so their noise is only ever continued from above.
        lowest = spectrum[[1, BLOCK]].mean()
        spectrum[0] = max(lowest, min(mean, lowest**2 / spectrum[BLOCK + 1]))
        return spectrum

    def fall(self, *, minor: bool = False) -> float:
        """The logarithm of the factor by which the spectrum falls toward the highest band.

        Blurred structure under white noise falls too, but only at low frequencies. These count
        only in a `minor` source.
        """
        spectrum = self.measured()
        low, upper, high = (np.log(spectrum[band].mean()) for band in (_LOW, _UPPER, HIGH))
        return float(max(upper - high, (low - high) / 2) if minor else upper - high)

    def levels_off(self) -> bool:
        """Whether the spectrum has stopped falling within the highest band."""
        spectrum = self.measured()
        return bool(spectrum[HIGH & (RADIUS <= 8)].mean() < _LEVEL * spectrum[RADIUS > 8].mean())

    def is_colored(self, *, minor: bool = False, independent: bool = False) -> bool:
        """Whether the spectrum falls by more than texture with this rise would explain.

        Less is asked of a channel that is `independent` of the others, as texture seldom is.
        """
        return self.fall(minor=minor) > LEAST_FALL + (2 if independent else 4.5) * np.log(self.rise)


def turns_white(floor: Floor, coarse: Floor | None, scale: Floats | float = 1.0) -> bool:
    """Whether a floor that falls with frequency is noise, judged at half the size too (`coarse`).

    Noise reaches a pixel or two, and so is nearly white there. Texture, however dense, keeps
    growing toward the lowest frequencies. `scale` is the variance by which each range of `floor`
    was standardized.
    """
    even = _is_even(np.log(floor.heights * scale))
    # White noise just below it is a sensor's, read raw, and all else came through the optics. What
    # grows with the signal and meets no white noise at all is texture too. Between the two lies
    # the noise of a color camera after demosaicing.
    plausible = floor.fall() > _DEMOSAICED if floor.levels_off() else even
    if coarse is None or not plausible:
        return False
    spectrum = coarse.measured()
    lowest, low, upper = (np.log(spectrum[band].mean()) for band in (LOWEST, _LOW, _UPPER))
    most_at_lowest, most_at_low = _COARSE_FALLS[even or floor.levels_off()]
    return bool(
        lowest - low < most_at_lowest and low - upper < min(most_at_low, 0.75 * floor.fall())
    )


def _is_even(logs: Floats) -> bool:
    """Whether a floor is the same at all intensities, but for texture in a few of them."""
    darker, brighter = np.array_split(logs, 2)
    grows = np.all(np.diff(logs) > -0.05) and np.ptp(logs) > _GROWING
    return bool(len(brighter) and abs(brighter.min() - darker.min()) < _EVEN and not grows)


def measure_floor(level: Floats, coefficients: NDArray[np.float32]) -> Floor:
    """Rank the blocks by each half of the frequencies, and measure them in the other half."""
    energy = np.square(coefficients)
    bins = int(np.clip(len(level) // 300, 1, _BINS))
    members = ranked(level)[: len(level) // bins * bins].reshape(bins, -1)
    count = members.shape[1]
    typical = np.median(energy[:: len(energy) // 256 + 1], axis=0)
    relative = energy / (typical + np.float32(1e-6 * typical.max() + _TINY))
    odd, even = (band_mean(relative, _JUDGED & half) + 1e-9 for half in (_ODD, ~_ODD))
    spectra, logs = np.empty((bins, BLOCK**2)), np.zeros((3, bins))
    flattest = max(count // 14, min(count // 4, 16))
    for ranking, measured, half in ((odd, even, ~_ODD), (even, odd, _ODD)):
        order = np.take_along_axis(members, ranked(ranking[members]), axis=1)
        floor, following = order[:, : 2 * flattest], order[:, 2 * flattest : 5 * flattest]
        spectra[:, half] = energy[floor].mean(axis=1)[:, half]
        for row, blocks in enumerate((floor, order[:, :flattest], following)):
            logs[row] += np.log(measured[blocks]).mean(axis=1) / 2
    return Floor(
        level[members].mean(axis=1), spectra + _TINY, np.exp(logs[0]), np.exp(logs[2] - logs[1])
    )


def _geometric_mean(values: Floats, weights: Floats) -> float:
    return float(np.exp(np.average(np.log(values), weights=weights)))
