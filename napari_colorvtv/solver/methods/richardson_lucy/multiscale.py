"""The default for a microscope's blur, and how its settings are found."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Number, parameter
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.methods.richardson_lucy.base import (
    EarlyStopping,
    listed,
    recordings,
    run,
)
from napari_colorvtv.solver.methods.richardson_lucy.ladder import COARSEST
from napari_colorvtv.solver.methods.richardson_lucy.layers import Layers, background_of
from napari_colorvtv.solver.methods.richardson_lucy.recording import (
    Recording,
    core_radii,
    photon_law,
)
from napari_colorvtv.solver.methods.richardson_lucy.validation import HoldOut

# Fitted on the tuning stacks of the deconvolution benchmark.
_HALF, _NEARLY = 0.55, 0.9
"""Shares of the ladder's first blur, for a scene's finest layer."""
_SHARP, _GENTLE, _FIRM = 0.08, 0.15, 0.6
"""The smoothing for single voxels, for threads and spots, and for filled shapes."""
_LEADS = 12.0, 500.0
"""Half a level is tried if single voxels lead by a log-likelihood between these. A smaller lead
means too little light to judge it, and a larger one a scene that is sharper still."""
_TRIED, _TRIED_SHARP = 60, 52
"""Iterations of a trial. Single voxels get as far in fewer. One that needs all is given twice."""
_LATER = 1.5
"""The scene is best after so many times the iterations that predict the image best."""
_FEWEST = 4
_WEAKEST = 1 / 16
"""A lower strength adds no more iterations."""


class _Fit(NamedTuple):
    loss: float
    iterations: int
    finest: float
    smoothing: float
    background: float


class MultiscaleRichardsonLucy(EarlyStopping, key="multiscale-richardson-lucy"):
    """What the automatic method resolves to for a microscope's blur."""

    title = "Multiscale Richardson–Lucy"
    iterations: tuple[int, ...] | None = parameter(
        Number("For each channel.", low=0, integer=True, many=True, optional=True, hidden=True),
        default=None,
    )
    finest: tuple[float, ...] | None = parameter(
        Number(
            "The level of its finest layer.",
            low=0,
            high=COARSEST,
            many=True,
            optional=True,
            hidden=True,
        ),
        default=None,
    )
    smoothing: tuple[float, ...] | None = parameter(
        Number("Its total variation over the noise.", low=0, many=True, optional=True, hidden=True),
        default=None,
    )
    background: tuple[float, ...] | None = parameter(
        Number("Its level over the noise's offset.", many=True, optional=True, hidden=True),
        default=None,
    )

    def _validate(self) -> None:
        shapes = {np.shape(values) for values in self._hidden().values()}
        if shapes and (len(shapes) > 1 or () in shapes or len(self._hidden()) < 4):
            raise ValueError(
                "iterations, finest, smoothing and background must describe the same channels"
            )

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple[Method, Settings]:
        self._check(settings)
        if len(self.iterations or ()) == settings.channels:
            return self, settings
        fits, count = [], settings.channels
        for channel in range(count):
            with monitor.part(channel / count, (channel + 1) / count, "Trying settings"):
                blocks = recordings(sample, channel, settings)
                fits.append(_best_fit(blocks, settings.spacing, monitor))
        _, *found = zip(*fits, strict=True)
        return MultiscaleRichardsonLucy(*found), settings

    def _deconvolve(
        self, recording: Recording, channel: int, settings: Settings, monitor: Monitor
    ) -> Planes:
        _, finest, smoothing, found = (values[channel] for values in self._hidden().values())
        # Another frame or file may be darker than the one that was measured.
        background = min(found / recording.unit, background_of(recording))
        smoothing *= settings.strength
        layers = Layers(
            recording, recording.convolver(), finest, smoothing, background, settings.spacing
        )
        run(layers.iterate(), self._iterations(settings)[channel], settings, monitor)
        return layers.result()

    def _iterations(self, settings: Settings) -> list[int]:
        factor = max(settings.strength, _WEAKEST) ** -0.5
        return [max(round(count * factor), _FEWEST) for count in self.iterations or ()]

    def _describe(self, settings: Settings) -> str:
        levels = [own + photon_law(settings, c)[1] for c, own in enumerate(self.background or ())]
        return (
            f"{self.title} undid the blur in {listed(self._iterations(settings))} iterations, "
            f"on a background of {listed(levels, '.4g')}, which the result keeps."
        )


def _best_fit(blocks: list[Recording], spacing: tuple[float, ...], monitor: Monitor) -> _Fit:
    """Start from what suits the PSF's width, and go on in whichever direction is better."""
    trial, level = HoldOut(blocks), min(map(background_of, blocks))
    recording = trial.recording
    background = recording.unit * level

    def attempt(finest: float, smoothing: float = _GENTLE) -> _Fit:
        smoothing = smoothing if finest >= 1 else _SHARP
        width = _NEARLY if (finest, smoothing) == (1, _GENTLE) else finest
        layers = Layers(recording, recording.convolver(), width, smoothing, level, spacing)
        predictions = (image + np.float32(level) for image in layers.iterate())
        most = _TRIED if finest else _TRIED_SHARP
        loss, best = trial.best_stop(predictions, most, monitor)
        iterations = 2 * most if best > most - 4 else round(_LATER * best) + 1
        return _Fit(loss, iterations, width, smoothing, background)

    start = int(np.clip(np.log2(core_radii(recording.psf).max() + 0.5), 1, COARSEST))
    best, finer = parallel_map(attempt, (start, start - 1))
    while finer.loss < best.loss and finer.finest:
        best, finer = finer, attempt(math.ceil(finer.finest) - 1)
    if finer.loss < best.loss:
        is_open = _LEADS[0] < best.loss - finer.loss < _LEADS[1]
        return min(finer, attempt(_HALF)) if is_open else finer
    best = min(best, attempt(rung := math.ceil(best.finest), _FIRM))
    while start <= rung < COARSEST and best.iterations < _TRIED / 2:
        if (coarser := attempt(rung := rung + 1, best.smoothing)).loss >= best.loss:
            break
        best = coarser
    return best
