"""Cross-validation: how well an iteration predicts samples that it was not given."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.richardson_lucy.ladder import local_mean
from napari_colorvtv.solver.methods.richardson_lucy.recording import Recording, core_radii

# These bound the cost of a trial. The rest was fitted on the tuning stacks of the benchmark.
_VOXELS, _DEEPEST, _WIDEST = 80_000, 40, 256
_HELD_OUT = 0.15
_AS_GOOD = 1.5
"""A difference in log-likelihood that does not count."""
_PATIENCE, _GRACE = 1.5, 7
"""A trial ends after so many times the iterations of its best, and so many more."""


class BestStop(NamedTuple):
    loss: float
    """The negative log-likelihood of the samples that were held out, up to a constant."""
    iterations: int
    """The fewest that do about as well."""


class HoldOut:
    """The part of a channel that shows most, with some samples held out."""

    def __init__(self, blocks: Sequence[Recording]) -> None:
        voxels = int(np.clip(sum(block.data.size for block in blocks) // 3, _VOXELS // 2, _VOXELS))
        scored = [(*_richest(block.data, voxels), block) for block in blocks]
        _, box, block = max(scored, key=lambda entry: entry[0])
        whole = block.part(box)
        hidden = np.random.default_rng(0).random(whole.data.shape) < _HELD_OUT
        self.recording = whole.without(hidden)
        # At the border the fit goes on improving for long, as the scene beyond it takes shape.
        rims = np.minimum(core_radii(whole.psf) + 2, np.array(hidden.shape) // 8)
        inner = np.pad(np.ones(hidden.shape - 2 * rims, bool), np.c_[rims, rims])
        self._places = np.flatnonzero(hidden & inner & (whole.data < whole.ceiling))
        self._values = whole.data.ravel()[self._places].astype(float)

    def best_stop(self, predictions: Iterator[Planes], most: int, monitor: Monitor) -> BestStop:
        """`predictions` are the images that the scene makes after 0, 1, 2, … iterations."""
        losses: list[float] = []
        for predicted in islice(predictions, most + 1):
            monitor.tick()
            losses.append(self._loss(predicted.ravel()[self._places]))
            if len(losses) > _PATIENCE * np.argmin(losses) + _GRACE:
                break
        return BestStop(min(losses), int(np.argmax(np.less_equal(losses, min(losses) + _AS_GOOD))))

    def _loss(self, means: Planes) -> float:
        recording = self.recording
        if not recording.gain:
            return float(np.square(self._values - means).sum() / (2 * recording.dark))
        expected = recording.variance(means).astype(float)
        found = recording.dark + recording.gain * self._values
        return float((expected - found * np.log(expected)).sum() / recording.gain**2)


def _richest(data: Planes, voxels: int) -> tuple[float, tuple[slice, ...]]:
    """The box in which the most light stands out from its surroundings, after its score."""
    depth = min(len(data), _DEEPEST)
    height = min(data.shape[1], _WIDEST, math.isqrt(voxels // depth))
    width = min(data.shape[2], _WIDEST**2 // height, voxels // (depth * height))
    contrast = np.nan_to_num(np.square(local_mean(data, 2) - local_mean(data, 5)))
    top = _densest(contrast.sum(axis=(1, 2)), (depth,))
    plane = contrast[top].sum(axis=0)
    box = _densest(plane, (height, width))
    return float(plane[box].sum()), (*top, *box)


def _densest(values: Planes, shape: tuple[int, ...]) -> tuple[slice, ...]:
    whole = tuple(
        slice(side // 2, side // 2 + size - side + 1)
        for size, side in zip(values.shape, shape, strict=True)
    )
    sums = scipy.ndimage.uniform_filter(values, shape)[whole]
    starts = np.unravel_index(sums.argmax(), sums.shape)
    return tuple(slice(start, start + side) for start, side in zip(starts, shape, strict=True))
