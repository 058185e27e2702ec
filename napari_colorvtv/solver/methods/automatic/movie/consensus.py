"""What the frames around a key agree on: their mean along the motion, place by place."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import parallel_map, thread_count
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.automatic.movie import activity, cells
from napari_colorvtv.solver.methods.automatic.movie.alignment import aligned
from napari_colorvtv.solver.methods.automatic.movie.thumbnails import (
    Comparison,
    Thumbnail,
    compared,
)
from napari_colorvtv.solver.methods.automatic.movie.warping import inverted, warped
from napari_colorvtv.solver.methods.automatic.scales import double, halve_positive, spline

_FAINT = np.float32(1e-3)
"""A weight that decides only where no other does."""
_BENEFIT_OF_DOUBT = np.float32(0.02)
"""The trust in a frame that disagrees with the mean, as a spot on a still scene does."""

Variance = Callable[[Planes], Planes]
"""That of the noise, for a smooth image."""


class Consensus(NamedTuple):
    """Its images lie as the key frame does."""

    mean: Planes
    worth: Planes
    """How many frames the mean is worth."""
    footprint: Planes
    certainty: Planes
    lasting: Planes
    """As in `Activity`. Like the worth, they have the size of a thumbnail."""
    flows: Planes
    """For each frame, where it shows what the mean shows."""
    trust: list[Planes]
    """In each frame's thumbnail."""

    def predicted(self, index: int, frame: Planes, variance: Variance) -> tuple[Planes, Planes]:
        """A frame as the mean and the footprints explain it, and how many frames vouch for it."""
        shape = frame.shape[1:]
        back, trust = inverted(self.flows[index]), double(self.trust[index], shape)
        moved, inside = warped(np.concatenate([self.mean, self.footprint]), back)
        mean, footprint = moved[: len(frame)], moved[len(frame) :]
        small = np.concatenate([self.worth, self.certainty, self.lasting, self.trust[index]])
        small = double(warped(small, back, 2)[0].clip(0), shape)
        worth, certainty, lasting, trust = np.split(small, len(frame) * np.arange(1, 4))
        noise = variance(spline(mean, 2))
        offset, gain = cells.matched(mean, frame, np.divide((trust + _FAINT) * inside, noise), 1)
        still = cells.applied(offset, gain, mean, 1)
        change = activity.fitted(footprint, lasting, frame - still, noise)
        support = inside * worth * (trust + certainty + _BENEFIT_OF_DOUBT)
        return still + certainty * change, support


def consensus(
    read: Callable[[int], Planes],
    thumbnails: Sequence[Thumbnail],
    key: int,
    mix: Planes,
    monitor: Monitor,
) -> Consensus:
    """`mix` is the sum of channels in which motion shows best."""
    flows, model = aligned(thumbnails, key, mix, monitor)
    indices, own = range(len(thumbnails)), read(key)
    shape = own.shape[1:]

    def compare(index: int) -> Comparison:
        monitor.tick()
        return compared(model, 1 / len(indices), thumbnails[index], flows[index])

    comparisons = parallel_map(compare, indices)
    traces, certainty, lasting = activity.find_activity(
        [found.change for found in comparisons], model.variance
    )

    def terms(index: int) -> tuple[Planes, ...]:
        monitor.tick()
        found, (moved, inside) = comparisons[index], warped(read(index), flows[index])
        signal, gain = (
            moved - cells.spread(found.offset, shape, 1),
            cells.spread(found.gain, shape, 1),
        )
        weight = double(found.trust, shape) * inside * np.minimum(gain, 1)
        trace = double(traces[index], shape) * inside
        # A dim frame has less noise, but a dark one still has the camera's.
        noise = weight * weight * np.maximum(gain, 0.5)
        return weight * signal, weight * gain, noise, trace * signal, trace * gain

    sums = np.zeros((5, *own.shape), np.float32)
    for start in indices[:: thread_count()]:
        for found in parallel_map(terms, indices[start : start + thread_count()]):
            for total, term in zip(sums, found, strict=True):
                total += term
    signal, weight, noise, traced, traced_gain = sums
    mean = (signal + _FAINT * own) / (weight + _FAINT)
    worth = halve_positive(np.square(weight + _FAINT) / (noise + _FAINT**2))
    footprint = activity.cleaned(traced - traced_gain * mean, 4 * double(model.variance, shape))
    trust = [found.trust for found in comparisons]
    return Consensus(mean, worth, footprint, certainty, lasting, flows, trust)
