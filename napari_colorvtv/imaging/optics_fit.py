"""The spherical aberration and the effective aperture, from the stack itself.

A wrong PSF can explain a stack only by a scene that is negative in places. So the optics are those
with which a short Richardson–Lucy run best predicts samples that it was not given.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.imaging.diffraction import Lens
from napari_colorvtv.imaging.optics import OpticalPSF
from napari_colorvtv.solver.method import Settings
from napari_colorvtv.solver.methods.richardson_lucy.base import recordings
from napari_colorvtv.solver.methods.richardson_lucy.blur_trial import CLEAR, BlurTrial, Score

Tried = TypeVar("Tried")

_FEWEST_PLANES, _FEWEST_PIXELS = 7, 16
_WIDEST_PIXEL = 0.8
"""In Airy radii. Finer pixels are binned up to this, so that a trial sees more of the specimen."""
_ERRORS = 0.004, 0.011, 0.023, 0.045, 0.075, 0.12, 0.18, 0.27, 0.4
"""Wavefront errors to try, in waves. The search starts in the middle."""
_NEARBY = 1.25 ** np.arange(-5.0, 6)
_INNER = 0.85
"""They are measured within this share of the aperture, where the sample's index matters little."""
_INDICES = 1.333, 1.365, 1.4, 1.44, 1.475
_APERTURES = 0.5, 0.6, 0.7, 0.8, 0.9, 1.0
_SHEETS = 0.25, 0.5, 1, 2, 4, 8
"""A light sheet's thickness, over the usual one."""
_LASTING = 0.4
"""The share of a smaller aperture's lead that must outlast a longer trial."""
_SLIGHT = 5.0
"""The gain in log-likelihood over the stated optics, which have a head start by being sharper."""
_DEEPEST = 2000


def left_open(psf: object, shape: Sequence[int]) -> OpticalPSF | None:
    """The `psf`, if it is optics that are yet to be fitted to an image of this spatial shape."""
    if not isinstance(psf, OpticalPSF) or not psf.fit or psf.deconvolved or psf._hidden():
        return None
    is_stack = len(shape) == 3 and shape[0] >= _FEWEST_PLANES
    return psf if is_stack and min(shape[1:]) >= _FEWEST_PIXELS else None


def fitted(
    psf: OpticalPSF,
    sample: Sequence[Planes],
    settings: Settings,
    voxel: Sequence[float],
    monitor: Monitor,
) -> OpticalPSF:
    """With a lens for each channel."""
    lenses, count = [], settings.channels
    for channel in range(count):
        wavelength = psf._colors[channel % len(psf._colors)][psf.kind == "two-photon"]
        with monitor.part(channel / count, (channel + 1) / count, "Fitting the optics"):
            if channel in psf._transmitted:
                lenses.append(psf._lens)
                continue
            binning = int(_WIDEST_PIXEL * psf._lens.airy_radius(wavelength) / max(voxel[1:]))
            binning = max(min(binning, min(sample[0].shape[-2:]) // _FEWEST_PIXELS), 1)
            steps = voxel[0], binning * voxel[1], binning * voxel[2]
            trial = BlurTrial(recordings(sample, channel, settings), binning, steps)
            if psf.kind == "light-sheet" and psf.sheet is None:
                psf = _with_sheet(psf, channel, trial, steps, monitor)
            score = _scorer(psf, channel, trial, steps, monitor)
            lenses.append(_Search(psf, wavelength, score).best())
    return psf._with_lenses(lenses)


def _with_sheet(
    psf: OpticalPSF, channel: int, trial: BlurTrial, steps: tuple[float, ...], monitor: Monitor
) -> OpticalPSF:
    """With the thickness that suits this channel, which the others then share."""

    @cache
    def loss(own: OpticalPSF) -> float:
        return _scorer(own, channel, trial, steps, monitor, psf)(own._lens).held_out

    def at(factor: float) -> OpticalPSF:
        return replace(psf, sheet=float(f"{factor * psf._sheet:.2g}"))

    return _descend(at, loss, _SHEETS, 1)


def _scorer(
    psf: OpticalPSF,
    channel: int,
    trial: BlurTrial,
    steps: tuple[float, ...],
    monitor: Monitor,
    reference: OpticalPSF | None = None,
) -> Callable[..., Score]:
    """Scores with the same `reference` can be compared."""
    # An aberration lengthens the PSF. Light that goes farther than the part is wide meets nothing.
    usual = np.array(psf._shape(steps)) // 2 * (3, 1.5, 1.5)
    shape = tuple(
        (2 * np.minimum(usual, np.add(trial.shape, (2, -2, -2))).astype(int) + 1).tolist()
    )

    def kernel(lens: Lens) -> Planes:
        return psf._with_lenses([lens])._kernel_of(channel, steps, shape).astype(np.float32)

    stated = (reference or psf)._kernel_of(channel, steps, shape).astype(np.float32)

    @cache
    def score(lens: Lens, *, patient: bool = False) -> Score:
        return trial.score(kernel(lens), stated, monitor, patient=patient)

    return score


class _Search:
    """One quantity at a time, among those that the user has left open."""

    def __init__(self, psf: OpticalPSF, wavelength: float, score: Callable[..., Score]) -> None:
        self._psf, self._score, self._wavelength = psf, score, wavelength
        others = [index for index in _INDICES if abs(index - psf.immersion) > 0.037]
        self._indices = others if psf.sample is None else [psf.sample]

    def best(self) -> Lens:
        stated, aberrated = self._psf._lens, self._aberrated()
        best = aberrated or stated
        # Only a cone of light tells a small aperture from a small aberration.
        has_cone = self._psf.kind == "widefield"
        rivals = [
            self._narrowed(own)
            for own in dict.fromkeys((stated, best))
            if has_cone or not aberrated
        ]
        if not (rivals := sorted((own for own in rivals if own.na < stated.na), key=self._loss)):
            return best
        # A small aperture also gains by converging sooner, which a longer trial makes up for.
        rival = rivals[0]
        wide, narrow = parallel_map(lambda own: self._score(own, patient=True), (best, rival))
        needed = max(CLEAR, _LASTING * (self._loss(best) - self._loss(rival)))
        return rival if min(np.subtract(wide, narrow)) > needed else best

    def _aberrated(self) -> Lens | None:
        psf, stated = self._psf, self._psf._lens
        if psf.depth == 0 or psf.sample == psf.immersion:
            return None
        lens = stated._replace(sample=min(self._indices, key=lambda index: abs(index - 1.4)))
        lens = lens if psf.depth else self._with_error(lens, _ERRORS[3])
        pair = [lens, _mirrored(lens)]
        lens = pair[int(np.argmin(parallel_map(self._loss, pair)))]
        lens = self._best_index(self._best_error(lens, _ERRORS))
        lens = self._best_error(lens, self._error(lens) * _NEARBY)
        # The mirror image is as wide, so it cannot lose merely by being sharper.
        plain, mirrored = parallel_map(self._loss, (stated, _mirrored(lens)))
        return lens if self._loss(lens) < min(plain - _SLIGHT, mirrored - CLEAR) else None

    def _best_error(self, lens: Lens, errors: Sequence[float] | np.ndarray) -> Lens:
        if self._psf.depth is not None:
            return lens
        return _descend(
            lambda error: self._with_error(lens, error), self._loss, errors, self._error(lens)
        )

    def _best_index(self, lens: Lens) -> Lens:
        def at(index: float) -> Lens:
            other = lens._replace(sample=round(index, 3))
            if self._psf.depth is not None:
                return other
            flips = (index > lens.immersion) != (lens.sample > lens.immersion)
            return self._with_error(_mirrored(other) if flips else other, self._error(lens))

        if self._psf.depth:
            return _descend(at, self._loss, self._indices, lens.sample)
        lenses = list(map(at, self._indices))  # The loss can have two minima here.
        return lenses[int(np.argmin(parallel_map(self._loss, lenses)))]

    def _narrowed(self, lens: Lens) -> Lens:
        """By the samples that were seen: a smooth specimen would pass for a small aperture."""

        def at(share: float) -> Lens:
            return lens._replace(na=min(round(share * self._psf.na, 3), self._psf.na))

        best = _descend(at, lambda own: self._score(own).seen, _APERTURES, 1)
        return best if min(np.subtract(self._score(lens), self._score(best))) > CLEAR else lens

    def _loss(self, lens: Lens) -> float:
        return self._score(lens).held_out

    def _error(self, lens: Lens) -> float:
        inner = _INNER * min(self._psf.na, *self._indices)
        return lens.wavefront_error(inner) / self._wavelength

    def _with_error(self, lens: Lens, error: float) -> Lens:
        """At the depth that gives it, with the same sign."""
        depth = min(error / self._error(lens._replace(depth=1)), _DEEPEST)
        return lens._replace(depth=math.copysign(float(f"{depth:.3g}"), lens.depth))


def _mirrored(lens: Lens) -> Lens:
    return lens._replace(depth=-lens.depth)


def _descend(
    make: Callable[[float], Tried],
    loss: Callable[[Tried], float],
    values: Sequence[float] | np.ndarray,
    start: float,
) -> Tried:
    """Walk downhill along the values, then try the vertex of a parabola through the last three."""
    tried, at = [make(float(x)) for x in values], int(np.abs(np.subtract(values, start)).argmin())
    while True:
        near = range(max(at - 1, 0), min(at + 2, len(tried)))
        losses = parallel_map(loss, [tried[index] for index in near])
        if min(losses) >= loss(tried[at]):
            break
        at = near[int(np.argmin(losses))]
    if len(near) < 3 or max(losses) - min(losses) < 1:
        return tried[at]
    bend, slope, _ = np.polyfit(
        [values[index] for index in near], np.subtract(losses, losses[1]), 2
    )
    return min(tried[at], make(float(-slope / (2 * bend))), key=loss)
