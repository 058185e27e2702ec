"""Measure the noise of an image from the image alone."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.method import Planes
from napari_colorvtv.solver.monitor import Monitor
from napari_colorvtv.solver.noise import white
from napari_colorvtv.solver.noise.blocks import clipping_limits, cut_windows
from napari_colorvtv.solver.noise.colored import LOWEST, Floor, measure_floor
from napari_colorvtv.solver.noise.gaps import line_from_residuals
from napari_colorvtv.solver.noise.line import Line, fit_line
from napari_colorvtv.solver.noise.model import BLOCK, Floats, NoiseModel
from napari_colorvtv.solver.noise.outliers import find_outliers

_FEWEST_BLOCKS = 48
_FEWEST_FOR_SPECTRUM = 150  # Blocks that do not overlap.
_CORRELATED = 0.15
_RESOLUTION = 1e-6  # Of the largest value: below it lies the rounding error of float32.
_SOURCE_RATIO = 6.0  # Demosaicing leaves at most this much more coarse noise in gray than in color.
DEBUG = False


class _Channel(NamedTuple):
    """What the blocks of one channel show. Those that are not `whole` hold zeros."""

    whole: NDArray[np.bool_]
    level: Floats
    coefficients: NDArray[np.float32]
    line: Line
    flatness: Floats

    def standardized(self, blocks: NDArray[np.bool_]) -> NDArray[np.float32]:
        deviation = np.sqrt(self.line.at(self.level[blocks]), dtype=np.float32)
        return self.coefficients[blocks] / deviation[:, None]


class _Fit(NamedTuple):
    lines: list[Line]
    sources: Floats
    """Its rows have unit length."""
    spectrum: Floats | None = None


def estimate(sample: Sequence[Planes], monitor: Monitor) -> NoiseModel:
    """Fit a model to blocks of one image or series. NaN marks missing samples."""
    monitor.tick()
    windows, coverage, unit = _normalized_windows(sample)
    limits = clipping_limits(windows)
    channels = [_measure_channel(channel, limits, coverage) for channel in windows]
    monitor.tick(0.5)
    lines = [channel.line for channel in channels]
    sources, spectrum = np.eye(len(channels)), np.ones((len(channels), BLOCK**2))
    noisy = [n for n, channel in enumerate(channels) if channel.whole.any()]
    if noisy:
        fit = _fit_together([channels[n] for n in noisy], windows[noisy], limits, coverage)
        sources[np.ix_(noisy, noisy)] = fit.sources
        spectrum[noisy] = 1 if fit.spectrum is None else fit.spectrum
        for n, line in zip(noisy, fit.lines, strict=True):
            lines[n] = line
    lines = [line if line.variance > _RESOLUTION**2 else line.times(0) for line in lines]
    correlated = not np.array_equal(sources, np.eye(len(sources)))
    colored = bool((spectrum != 1).any())
    model = NoiseModel(
        sigma=tuple(np.sqrt([line.variance for line in lines])),
        gain=tuple(line.gain for line in lines),
        offset=tuple(line.level - (line.gain and line.variance / line.gain) for line in lines),
        correlation=sources @ sources.T if correlated else None,
        clipped_below=None if limits[0] is None or _counts_from(limits[0], lines) else limits[0],
        clipped_above=limits[1],
        spectrum=spectrum.reshape(-1, BLOCK, BLOCK) if colored else None,
        sources=sources if correlated and colored else None,
    )
    model = dataclasses.replace(model, hot_pixels=_outlier_share(windows, model, coverage))
    return model._shifted(0.0, unit)


def measured_curve(sample: Sequence[Planes], model: NoiseModel) -> list[tuple[Floats, Floats]]:
    """For each channel, rising intensities and the σ measured at them. Both may be empty."""
    windows, _, unit = _normalized_windows(sample)
    curves = []
    for index, channel in enumerate(windows):
        blocks = channel[np.isfinite(channel).all(axis=(1, 2))]
        if blocks.shape[1:] != (BLOCK, BLOCK) or len(blocks) < _FEWEST_BLOCKS:
            curves.append((np.empty(0), np.empty(0)))
            continue
        level, coefficients = white.cosine_coefficients(blocks)
        if (spectrum := model._of_channels([index]).spectrum) is not None:
            coefficients /= np.sqrt(spectrum.ravel())
        bands = white.bands_of(level, coefficients)
        parts = np.array_split(np.argsort(level), min(16, len(level) // _FEWEST_BLOCKS))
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


def _measure_channel(
    windows: NDArray[np.float32], limits: tuple[float | None, float | None], coverage: float
) -> _Channel:
    values = windows.reshape(len(windows), -1)
    cut = np.zeros((2, len(values)))
    for share, limit in zip(cut, limits, strict=True):
        if limit is not None:
            share += np.count_nonzero(values == limit, axis=1) / values.shape[1]
    whole = np.isfinite(values).all(axis=1) & (windows.shape[1:] == (BLOCK, BLOCK))
    level, flatness = np.zeros((2, len(values)))
    coefficients = np.zeros((len(values), BLOCK**2), np.float32)
    if whole.sum() < _FEWEST_BLOCKS:
        line = line_from_residuals(windows)
        return _Channel(np.zeros_like(whole), level, coefficients, line, flatness)

    level[whole], coefficients[whole] = white.cosine_coefficients(windows[whole])
    bands = white.bands_of(level[whole], coefficients[whole])
    line = white.white_line(bands, coverage)
    if limits[0] is not None and _counts_from(limits[0], [line]):
        cut[0] = 0
    if cut.any() and (usable := cut.sum(axis=0)[whole] < 0.6).sum() >= _FEWEST_BLOCKS:
        whole[whole] = usable
        coefficients[whole] /= np.sqrt(white.clipping_loss(*cut[:, whole]))[:, None]
        bands = white.bands_of(level[whole], coefficients[whole])
        line = white.white_line(bands, coverage)
    if line.variance <= _RESOLUTION**2:
        return _Channel(np.zeros_like(whole), level, coefficients, line, flatness)
    flatness[whole] = white.flatness(bands, line)
    return _Channel(whole, level, coefficients, line, flatness)


def _counts_from(limit: float, lines: list[Line]) -> bool:
    """Whether the samples at the lower limit are pixels without a photon, rather than clipped."""
    return any(line.at(np.array(limit)) < 0.5 * line.gain**2 for line in lines)


def _fit_together(
    channels: list[_Channel],
    windows: NDArray[np.float32],
    limits: tuple[float | None, float | None],
    coverage: float,
) -> _Fit:
    """Find what the channels' noise has in common, with each other and with its neighbors."""
    shared = np.logical_and.reduce([channel.whole for channel in channels])
    if shared.sum() < _FEWEST_BLOCKS:
        return _fit_apart(channels, coverage)
    standardized = np.stack([channel.standardized(shared) for channel in channels])
    flat = np.argsort(white.band_mean(np.square(standardized), ~white.HIGH).sum(axis=0))
    flat = flat[: max(len(flat) // 5, _FEWEST_BLOCKS)]
    samples = standardized[:, flat][..., white.RADIUS > 2.1].reshape(len(channels), -1)
    moments = _moments(samples)
    chance = 4 * np.sqrt(coverage / samples.shape[1])
    if _largest_correlation(moments) < max(_CORRELATED, chance):
        return _fit_apart(channels, coverage)
    if shared.sum() >= _FEWEST_FOR_SPECTRUM * coverage and (
        fit := _fit_colored(channels, shared, flat)
    ):
        return fit

    directions = np.linalg.eigh(moments)[1]
    variances = []
    for source in np.tensordot(directions.T.astype(np.float32), standardized, 1):
        bands = white.bands_of(np.zeros(len(source)), source)
        variances.append(white.white_line(bands, coverage, even=True).variance)
    if limits != (None, None) and variances[0] < 0.4 * variances[-1]:
        # Clipping spills noise into a direction that had none. Unclipped pixels show the truth.
        deviations = np.sqrt([channel.line.variance for channel in channels])
        directions, variances[0] = _quietest(windows, limits, deviations, directions, variances)
    sources = directions * np.sqrt(variances)
    lengths = np.linalg.norm(sources, axis=1)
    lines = [channel.line.times(size**2) for channel, size in zip(channels, lengths, strict=True)]
    if lengths.min() <= 0 or _largest_correlation(sources @ sources.T) < _CORRELATED:
        return _Fit(lines, np.eye(len(lines)))
    return _Fit(lines, sources / lengths[:, None])


def _quietest(
    windows: NDArray[np.float32],
    limits: tuple[float | None, float | None],
    deviations: Floats,
    directions: Floats,
    variances: list[float],
) -> tuple[Floats, float]:
    """Measure the first direction again, on the pixels that are clipped in no channel."""
    clipped = np.isin(windows, [limit for limit in limits if limit is not None])
    values = np.where(clipped, np.nan, windows) / deviations[:, None, None, None].astype(np.float32)
    steps = np.diff(values).reshape(len(values), -1)
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if steps.shape[1] < _FEWEST_BLOCKS * BLOCK:
        return directions, variances[0]
    for _ in range(2):  # Edges would tilt the direction.
        across = np.abs(directions[:, 0] @ steps)
        quietest = np.linalg.eigh(_moments(steps[:, across <= 3 * np.median(across)]))[1][:, :1]
        directions = np.linalg.qr(np.hstack([quietest, directions[:, 1:]]))[0]
    source = np.tensordot(directions[:, 0].astype(np.float32), values, 1)
    return directions, min(variances[0], line_from_residuals(source, even=True).variance)


def _fit_apart(channels: list[_Channel], coverage: float) -> _Fit:
    lines, spectrum = [], np.ones((len(channels), BLOCK**2))
    for index, channel in enumerate(channels):
        line, level = channel.line, channel.level[channel.whole]
        if len(level) >= _FEWEST_FOR_SPECTRUM * coverage:
            floor = measure_floor(level, channel.standardized(channel.whole))
            if DEBUG: print('   apart', floor.rise, floor.is_colored(minor=False))
            if floor.is_colored(minor=False):
                power = floor.spectrum() / np.sqrt(floor.rise)
                spectrum[index] = power / power.mean()
                line = _line_of_floor(floor, line, power.mean())
        lines.append(line)
    return _Fit(lines, np.eye(len(channels)), spectrum)


def _line_of_floor(floor: Floor, guess: Line, power: float) -> Line:
    """Correct the line by which the blocks were standardized to what their floor shows."""
    heights = floor.heights / np.exp(np.average(np.log(floor.heights), weights=floor.trust))
    variances = power * heights * guess.at(floor.levels)
    return fit_line(floor.levels, variances, 8 * floor.trust, guess.level)


def _fit_colored(
    channels: list[_Channel], shared: NDArray[np.bool_], flat: NDArray[np.intp]
) -> _Fit | None:
    """Noise as a camera leaves it: gray and color each have a spectrum of their own."""
    coefficients = np.stack([channel.coefficients[shared] for channel in channels])
    samples = coefficients[:, flat][..., white.RADIUS > 2.1].reshape(len(channels), -1)
    sizes, directions = np.linalg.eigh(_moments(samples))
    present = sizes > 1e-4 * sizes[-1]
    level = np.mean([channel.level[shared] for channel in channels], axis=0)
    sources = np.tensordot(directions[:, present].T.astype(np.float32), coefficients, 1)
    floors = [measure_floor(level, source) for source in sources]
    if DEBUG: print('   rises', np.array([f.rise for f in floors]), [int(f.is_colored(minor=f is not floors[-1])) for f in floors], np.array([f.spectrum()[LOWEST].mean() for f in floors])**.5*256)
    if not any(floor.is_colored(minor=floor is not floors[-1]) for floor in floors):
        return None
    # The rise that all sources share comes from uneven noise. What one has beyond it is texture.
    common = min(floor.rise for floor in floors) ** (1 if len(floors) > 1 else 0.5)
    spectra = np.array([floor.spectrum() * common / floor.rise for floor in floors])
    if len(floors) > 1 and floors[-1].rise > 1.15:
        coarse = spectra[:, LOWEST].mean(axis=1)
        spectra[-1] *= min(1, _SOURCE_RATIO * coarse[:-1].max() / coarse[-1])
    power, spectrum = np.zeros(len(channels)), np.ones((len(channels), BLOCK**2))
    power[present] = spectra.mean(axis=1)
    spectrum[present] = spectra / power[present, None]
    mixing = directions * np.sqrt(power)
    sigma = np.linalg.norm(mixing, axis=1)
    if sigma.min() <= 0:
        return None
    lines = [Line(c.line.level, s**2, 0.0) for c, s in zip(channels, sigma, strict=True)]
    return _Fit(lines, mixing / sigma[:, None], spectrum)


def _moments(samples: NDArray[np.float32]) -> Floats:
    # einsum adds in a fixed order, whatever threads the linear algebra library has.
    return np.einsum("an,bn->ab", samples, samples, dtype=float) / samples.shape[1]


def _largest_correlation(covariance: Floats) -> float:
    deviations = np.sqrt(np.diag(covariance)) + 1e-30
    return float(np.abs(np.triu(covariance / np.outer(deviations, deviations), 1)).max())


def _outlier_share(windows: NDArray[np.float32], model: NoiseModel, coverage: float) -> float:
    if windows.shape[2:] != (BLOCK, BLOCK) or not any(model.sigma):
        return 0.0
    count = len(find_outliers(windows, model)[1])
    share = count / (windows[..., 1:-1, 1:-1].size)
    return share if count >= 4 * coverage and share > 2e-5 else 0.0
