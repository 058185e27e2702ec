"""How well a blur explains a small, rich part of a stack, if the scene cannot be negative."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.richardson_lucy.layers import Layers, background_of
from napari_colorvtv.solver.methods.richardson_lucy.recording import (
    Recording,
    is_hazy,
    scene_margins,
)
from napari_colorvtv.solver.methods.richardson_lucy.validation import HoldOut
from napari_colorvtv.solver.terms.convolver import Convolver

# Fitted on the tuning stacks of the benchmark of fitted optics.
_ITERATIONS, _ITERATIONS_IN_HAZE, _SMOOTHING = 48, 30, 0.02
_PATIENCE = 3
_VOXELS, _HELD_OUT = 64_000, 0.2
CLEAR = 25.0
"""The gain in log-likelihood for which the stated blur is left."""


class Score(NamedTuple):
    """Negative log-likelihoods, up to a constant."""

    held_out: float
    """Of the samples that were held out. A wide blur gains here by smoothing the noise."""
    seen: float
    """Of the others. A narrow blur gains here by following the noise."""


class BlurTrial:
    """All blurs get the same samples, margins and number of steps."""

    def __init__(
        self, blocks: Sequence[Recording], binning: int, spacing: tuple[float, ...]
    ) -> None:
        """`spacing` is that of the binned voxels."""
        blocks = [block.binned(binning) for block in blocks]
        self._part = HoldOut(blocks, _VOXELS, _HELD_OUT)
        self._background = min(map(background_of, blocks))
        self._spacing = tuple(step / min(spacing) for step in spacing)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._part.recording.data.shape

    def score(
        self, psf: Planes, stated: Planes, monitor: Monitor, *, patient: bool = False
    ) -> Score:
        """The `stated` blur sets all that is common to the trials."""
        recording, level = replace(self._part.recording, psf=stated), self._background
        convolver = Convolver(psf, self.shape, scene_margins(stated))
        layers = Layers(recording, convolver, 0, _SMOOTHING, self._background, self._spacing)
        losses, count = [], _ITERATIONS_IN_HAZE if is_hazy(stated) else _ITERATIONS
        for image in islice(layers.iterate(), count * (_PATIENCE if patient else 1) + 1):
            monitor.tick()
            losses.append(self._part.loss(image, level))
        return Score(min(losses), self._part.loss_of_seen(image, level))
