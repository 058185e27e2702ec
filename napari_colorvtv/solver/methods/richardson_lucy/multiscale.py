"""The default for a microscope's blur, and how its settings are found."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Number, parameter
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.methods.richardson_lucy.base import (
    EarlyStopping,
    listed,
    recordings,
    run,
)
from napari_colorvtv.solver.methods.richardson_lucy.ladder import COARSEST
from napari_colorvtv.solver.methods.richardson_lucy.layers import Layers, highest_background
from napari_colorvtv.solver.methods.richardson_lucy.recording import Recording, core_radii
from napari_colorvtv.solver.methods.richardson_lucy.validation import Trial

# Fitted on the tuning stacks of the deconvolution benchmark.
_SHARP, _GENTLE, _FIRM = 0.04, 0.15, 0.7
"""The smoothing for single voxels, for threads and spots, and for filled shapes."""
_TRIED, _MOST = 60, 110
"""A trial that still improves after the first number of iterations is given the second."""
_LATER = 1.3
"""The scene is best after so many times the iterations that predict the image best."""
_FEWEST = 4
_EVIDENCE = 60.0
"""The log-likelihood that single voxels must gain, since the blur hides most of their noise."""
_WEAKEST = 1 / 16
"""A lower strength adds no more iterations."""


class _Fit(NamedTuple):
    loss: float
    iterations: int
    finest: int
    smoothing: float
    background: float


class MultiscaleRichardsonLucy(EarlyStopping, key="multiscale-richardson-lucy"):
    """What the automatic method resolves to for a microscope's blur."""

    title = "Multiscale Richardson–Lucy"
    iterations: tuple[int, ...] | None = parameter(
        Number("For each channel.", low=0, integer=True, many=True, optional=True, hidden=True),
        default=None,
    )
    finest: tuple[int, ...] | None = parameter(
        Number(
            "The level of its finest layer.",
            low=0,
            high=COARSEST,
            integer=True,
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
        Number("Its value without a specimen.", many=True, optional=True, hidden=True),
        default=None,
    )

    @property
    def _ignores_constants(self) -> bool:
        return False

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
        background = min((found - recording.origin) / recording.unit, highest_background(recording))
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
        return (
            f"{self.title} undid the blur in {listed(self._iterations(settings))} iterations, "
            f"on a background of {listed(self.background or (), '.4g')}, which the result keeps."
        )


def _best_fit(blocks: list[Recording], spacing: tuple[float, ...], monitor: Monitor) -> _Fit:
    """Start from what suits the PSF's width, and go on in whichever direction is better."""
    trial, highest = Trial(blocks), min(map(highest_background, blocks))
    recording = trial.recording

    def attempt(finest: int, smoothing: float) -> _Fit:
        layers, levels = Layers(recording, trial.convolver, finest, smoothing, highest, spacing), []

        def predictions() -> Iterator[Planes]:
            for image in layers.iterate(fit_background=True):
                levels.append(layers.background)
                yield image + np.float32(layers.background)

        loss, iterations = trial.best_stop(predictions(), _TRIED, monitor)
        background = recording.origin + recording.unit * levels[iterations]
        iterations = _MOST if iterations > 0.9 * _TRIED else round(_LATER * iterations)
        return _Fit(loss + _EVIDENCE * (finest == 0), iterations, finest, smoothing, background)

    start = int(np.clip(np.log2(core_radii(recording.psf).max() + 0.5), 1, COARSEST))
    best = min(attempt(start, _GENTLE), attempt(start, _FIRM))
    for finest in reversed(range(start)):
        if (finer := attempt(finest, best.smoothing if finest else _SHARP)).loss >= best.loss:
            break
        best = finer
    while start <= best.finest < COARSEST and best.iterations < _TRIED / 2:
        if (coarser := attempt(best.finest + 1, best.smoothing)).loss >= best.loss:
            break
        best = coarser
    return best
