"""Split the noise of all channels into independent sources, each with a spectrum of its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.solver.engine.mixing import mixed
from napari_colorvtv.solver.noise import white
from napari_colorvtv.solver.noise.blocks import Coarse, lattice_step
from napari_colorvtv.solver.noise.channel import FEWEST_BLOCKS, ChannelBlocks, Limits
from napari_colorvtv.solver.noise.colored import (
    LEAST_FALL,
    LOWEST,
    Floor,
    measure_floor,
    turns_white,
)
from napari_colorvtv.solver.noise.compression import compressed_noise
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.noise.gaps import line_from_residuals
from napari_colorvtv.solver.noise.line import Line, fit_line
from napari_colorvtv.solver.noise.ranking import ranked
from napari_colorvtv.solver.noise.scanning import scan_spectrum

_PROCESSED = 4.0
"""Color detail below this many times the variance of rounding has been through a camera."""
# That is a judgment. The rest was tuned on parts of the public sets, none held out.
_FEWEST_FOR_SPECTRUM = 150  # Blocks that do not overlap.
_CORRELATED = 0.15  # The least correlation coefficient between channels that counts.
_UNEVEN = 1.4  # The ratio of variances from which on a camera's noise gets a curve.
_ABOVE_SHADING = white.RADIUS > 2.1
_SHARP_FLOOR = 1.1  # The rise below which a source is taken for noise alone.
# A sensor's channels are independent, and demosaicing keeps them so at low frequencies. There,
# gray has at most this many times the noise of color, and color this many times that of gray.
_GRAY_EXCESS, _COLOR_EXCESS = 5.0, 2.0


class Fit(NamedTuple):
    lines: list[Line]
    sources: Floats
    """A row of unit length for each channel, and a column for each source."""
    spectrum: Floats
    """(sources, 64), with a mean of 1."""
    curve: Floats | None = None
    """(channels, 2, knots): intensities, and the variances at them."""


def fit_sources(
    channels: list[ChannelBlocks],
    windows: NDArray[np.float32],
    limits: Limits,
    coverage: float,
    coarse: Coarse | None,
) -> Fit:
    """`coarse` gives the windows of the image at half its size. Without it, spectra are white."""
    fewest = _FEWEST_FOR_SPECTRUM * coverage if coarse else np.inf
    shared = np.logical_and.reduce([channel.usable for channel in channels])
    if len(channels) == 1 or shared.sum() < FEWEST_BLOCKS:
        return _fit_apart(channels, coverage, coarse)
    fit = _fit_together(channels, windows, limits, coverage, coarse)
    if coarse and shared.sum() >= fewest:
        compressed = compressed_noise(windows, coarse, lattice_step(windows))
        if compressed and _coarse_power(guess := _fit_of(channels, *compressed)) > _coarse_power(
            fit
        ):
            return guess
    return fit


def _fit_of(channels: list[ChannelBlocks], directions: Floats, variances: Floats) -> Fit:
    """For sources along orthogonal directions, with these 64 variances each."""
    power = variances.mean(axis=1)
    mixing = directions * np.sqrt(power)
    sigma = np.linalg.norm(mixing, axis=1)
    lines = [Line(c.line.level, size**2, 0.0) for c, size in zip(channels, sigma, strict=True)]
    return Fit(lines, mixing / sigma[:, None], variances / power[:, None])


def _coarse_power(fit: Fit) -> float:
    shares = fit.sources**2 @ fit.spectrum[:, LOWEST].mean(axis=1)
    return float(shares @ [line.variance for line in fit.lines])


def _fit_together(
    channels: list[ChannelBlocks],
    windows: NDArray[np.float32],
    limits: Limits,
    coverage: float,
    coarse: Coarse | None,
) -> Fit:
    shared = np.logical_and.reduce([channel.usable for channel in channels])
    fewest = _FEWEST_FOR_SPECTRUM * coverage
    standardized = np.stack([channel.standardized(shared) for channel in channels])
    flat, moments = _flattest(standardized)
    # Texture is correlated between channels too. Where there is some, it is set apart by
    # measuring each direction alone, and so cannot cancel a correlation of the opposite sign.
    broad = _moments(standardized[:, flat][..., _ABOVE_SHADING])
    chance = 4 * np.sqrt(coverage / (len(flat) * white.HIGH.sum()))
    if max(map(_largest_correlation, (moments, broad))) < max(_CORRELATED, chance):
        return _fit_apart(channels, coverage, coarse, independent=True)
    if coarse and shared.sum() >= fewest:
        rounding = lattice_step(windows) ** 2 / 12
        if fit := _fit_colored(channels, shared, flat, coarse, rounding):
            return fit
    if _largest_correlation(_moments(standardized[:, flat][..., white.CORNER])) < max(
        _CORRELATED, chance
    ):
        # Whatever the channels share has faded before the highest frequencies: it is texture.
        return _fit_apart(channels, coverage, coarse)

    directions, variances = np.linalg.eigh(moments)[1], np.zeros(len(channels))
    for index, source in enumerate(_project(directions, standardized)):
        bands = white.bands_of(np.zeros(len(source)), source)
        variances[index] = white.white_line(bands, coverage, even=True).variance
    if variances[0] < 0.4 * variances[-1] and limits != (None, None):
        known = windows[:, shared]
        clipped = np.logical_or.reduce([known == limit for limit in limits if limit is not None])
        if clipped.mean() > 1e-3:
            known[clipped] = np.nan
            known /= np.sqrt([channel.line.variance for channel in channels])[:, None, None, None]
            directions, variances[0] = _quietest(known, flat, directions, variances[0])
    sources = directions * np.sqrt(variances)
    lengths = np.linalg.norm(sources, axis=1)
    lines = [channel.line.times(size**2) for channel, size in zip(channels, lengths, strict=True)]
    correlated = _largest_correlation(sources @ sources.T) >= max(_CORRELATED, chance)
    sources = sources / lengths[:, None] if correlated and lengths.all() else np.eye(len(lines))
    return Fit(lines, sources, np.ones((len(lines), BLOCK**2)))


def _flattest(coefficients: NDArray[np.float32]) -> tuple[NDArray[np.intp], Floats]:
    """The flattest fifth of the blocks, and the moments of their highest frequencies.

    A second round weighs each direction by its noise, so that texture shows in a quiet one.
    """
    count, whitened = max(coefficients.shape[1] // 5, FEWEST_BLOCKS), coefficients
    for last in (False, True):
        energy = white.band_mean(np.square(whitened), ~white.HIGH).sum(axis=0)
        flat = ranked(energy)[:count]
        moments = _moments(coefficients[:, flat][..., white.HIGH])
        sizes, directions = np.linalg.eigh(moments)
        if last or sizes[0] >= 0.7 * sizes[-1]:
            break
        whitened = _project(directions / np.sqrt(np.maximum(sizes, 0.02 * sizes[-1])), coefficients)
    return flat, moments


def _quietest(
    unclipped: NDArray[np.float32], flat: NDArray[np.intp], directions: Floats, variance: float
) -> tuple[Floats, float]:
    """Measure the first direction again without the clipped pixels, which spill noise into it."""
    steps = np.diff(unclipped[:, flat]).reshape(len(unclipped), -1)
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if steps.shape[1] < FEWEST_BLOCKS * BLOCK:
        return directions, variance
    for _ in range(2):  # Edges would bias the direction.
        across = np.abs(_project(directions[:, :1], steps)[0])
        quietest = np.linalg.eigh(_moments(steps[:, across <= 3 * np.median(across)]))[1][:, :1]
        directions = np.linalg.qr(np.hstack([quietest, directions[:, 1:]]))[0]
    source = _project(directions[:, :1], unclipped)[0]
    return directions, min(variance, line_from_residuals(source, even=True).variance)


def _fit_apart(
    channels: list[ChannelBlocks],
    coverage: float,
    coarse: Coarse | None,
    *,
    independent: bool = False,
) -> Fit:
    def fit(index: int) -> tuple[Line, Floats]:
        channel = channels[index]
        line, level = channel.line, channel.level[channel.usable]
        if coarse and len(level) >= _FEWEST_FOR_SPECTRUM * coverage:
            standardized = channel.standardized(channel.usable)
            if (power := scan_spectrum(standardized, coverage)) is not None:
                return line.times(power.mean()), power / power.mean()
            floor = measure_floor(level, standardized)
            if floor.is_colored(independent=independent) and turns_white(
                floor, _floor_of(coarse()[index]), line.at(floor.levels)
            ):
                power = floor.spectrum(pointed=True) / np.sqrt(floor.rise)
                return _line_of_floor(floor, line, power.mean()), power / power.mean()
        return line, np.ones(BLOCK**2)

    lines, spectra = zip(*parallel_map(fit, range(len(channels))), strict=True)
    return Fit(list(lines), np.eye(len(channels)), np.array(spectra))


def _floor_of(windows: NDArray[np.float32]) -> Floor | None:
    blocks = windows[np.isfinite(windows).all(axis=(1, 2))]
    if blocks.shape[1:] != (BLOCK, BLOCK) or len(blocks) < FEWEST_BLOCKS:
        return None
    return measure_floor(*white.cosine_coefficients(blocks))


def _line_of_floor(floor: Floor, guess: Line, power: float) -> Line:
    """Correct the line by which the blocks were standardized to what their floor shows."""
    variances = power * floor.heights / floor.height * guess.at(floor.levels)
    return fit_line(floor.levels, variances, 8 * floor.precision, guess.level)


def _fit_colored(
    channels: list[ChannelBlocks],
    shared: NDArray[np.bool_],
    flat: NDArray[np.intp],
    coarse: Coarse,
    rounding: float,
) -> Fit | None:
    """Noise as a camera leaves it, if it is such: gray and color differ in their spectra."""
    coefficients = np.stack([channel.coefficients[shared] for channel in channels])
    sizes, directions = np.linalg.eigh(_moments(coefficients[:, flat][..., _ABOVE_SHADING]))
    present = sizes > 1e-4 * sizes[-1]
    level = np.mean([channel.level[shared] for channel in channels], axis=0)
    *sources, strongest = _project(directions[:, present], coefficients)
    main = measure_floor(level, strongest)
    if main.fall() < LEAST_FALL:  # Beside plainly white noise, whatever falls is texture.
        return None
    minors = [measure_floor(level, source) for source in sources]
    if not (main.is_colored() or any(floor.is_colored(minor=True) for floor in minors)):
        return None
    # A camera's processing leaves nothing but rounding in the finest color detail.
    processed = bool(minors) and minors[0].measured()[white.CORNER].mean() < _PROCESSED * rounding
    if not processed:
        halves = _project(directions[:, present], coarse())
        if not any(
            floor.is_colored(minor=floor is not main) and turns_white(floor, _floor_of(half))
            for floor, half in zip((*minors, main), halves, strict=True)
        ):
            return None
    spectra = np.array([*(floor.spectrum(minor=True) for floor in minors), main.spectrum()])
    # The rise that all sources share comes from uneven noise. What one has beyond it is texture.
    common = min(floor.rise for floor in (main, *minors)) if minors else np.sqrt(main.rise)
    measured, spectra[-1] = spectra[-1].copy(), spectra[-1] * (common / main.rise) ** 2
    if minors and main.rise > _SHARP_FLOOR:
        lowest = spectra[:, LOWEST].mean(axis=1)
        spectra[-1] *= min(1, _GRAY_EXCESS * np.exp(np.log(lowest[:-1]).mean()) / lowest[-1])
        # Whatever was put down to texture, gray has no less noise than color.
        spectra[-1] = np.maximum(spectra[-1], np.minimum(measured, spectra[:-1].min(axis=0)))
        spectra[:-1] = np.minimum(spectra[:-1], _COLOR_EXCESS * spectra[-1].max())
    power, spectrum = np.zeros(len(channels)), np.ones((len(channels), BLOCK**2))
    power[present] = spectra.mean(axis=1)
    spectrum[present] = spectra / power[present, None]
    mixing = directions * np.sqrt(power)
    sigma = np.linalg.norm(mixing, axis=1)
    if not sigma.all():
        return None
    lines = [Line(c.line.level, size**2, 0.0) for c, size in zip(channels, sigma, strict=True)]
    floors = [measure_floor(c.level[shared], c.coefficients[shared]) for c in channels]
    profiles = np.array([floor.profile() for floor in floors])
    if (profiles.max(axis=1) < _UNEVEN * profiles.min(axis=1)).all():
        return Fit(lines, mixing / sigma[:, None], spectrum)
    curve = np.stack([[floor.levels for floor in floors], profiles * sigma[:, None] ** 2], axis=1)
    return Fit(lines, mixing / sigma[:, None], spectrum, curve)


def _project(directions: Floats, values: NDArray[np.float32]) -> NDArray[np.float32]:
    return mixed(directions.T, values)


def _moments(values: NDArray[np.float32]) -> Floats:
    # einsum adds in a fixed order, whatever threads the linear algebra library has.
    samples = values.reshape(len(values), -1).astype(float)
    return np.einsum("an,bn->ab", samples, samples) / samples.shape[1]


def _largest_correlation(covariance: Floats) -> float:
    deviations = np.sqrt(np.diag(covariance)) + 1e-30
    return float(np.abs(np.triu(covariance / np.outer(deviations, deviations), 1)).max())
