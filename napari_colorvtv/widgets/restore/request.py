"""What a widget asks to be computed, in a form that any thread can carry out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from napari_colorvtv.core.axes import SPATIAL, Axes
from napari_colorvtv.core.monitor import Monitor, Progress
from napari_colorvtv.pipeline.frames import overlap, run_block
from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.solver.method import NotTileableError
from napari_colorvtv.solver.priors import Prior
from napari_colorvtv.solver.terms.fidelities import NoiseBall
from napari_colorvtv.widgets.kit.background import Job
from napari_colorvtv.widgets.layers.image import LayerImage, Region, crop, within

_LARGEST_UNTILED = 2048**2
"""The most pixels that are restored in order to show a few of them."""


@dataclass(frozen=True, eq=False)
class Request:
    image: LayerImage
    settings: Recipe
    """All but the task, the axes, the spacing and what `readers` give."""
    task: str = "denoise"
    readers: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    """For the settings that are slow to get, such as a mask that must be drawn."""

    def recipe(self) -> Recipe:
        """The whole recipe. Call it off the GUI thread."""
        read = {name: reader() for name, reader in self.readers.items()}
        axes, spacing = self.image.axes, self.image.spacing
        return replace(self.settings, task=self.task, axes=axes, spacing=spacing, **read)


def restore_region(
    image: LayerImage, resolved: Recipe, region: Region, job: Job
) -> tuple[LayerImage, np.ndarray]:
    """Restore a region of the layers' arrays as a run on all of `image` would.

    Returns the part that was restored and its pixels. Where every pixel depends on all others,
    that is more than was asked for.
    """
    try:
        margins = overlap(resolved, Axes.of(image.shape, image.axes))
        padded = _pad(image, region, margins)
    except NotTileableError as error:
        region = padded = _pad(image, region, [max(image.shape)] * len(image.spacing))
        part = replace(image, region=region)
        if np.prod(Axes.of(part.shape, part.axes).spatial_shape) > _LARGEST_UNTILED:
            raise ValueError(f"Only Run can show this on so large an image: {error}") from None
    origin = [part.start for part in within(image.region, padded)]
    block = np.asarray(replace(image, region=padded).read())
    restored, *_ = run_block(
        resolved, block, Monitor(job.cancelled), origin=(0,) * image.stacked + tuple(origin)
    )
    return replace(image, region=region), crop(restored, padded, region)


def _pad(image: LayerImage, region: Region, margins: Any) -> Region:
    padded = list(region)
    spatial = [axis for axis, letter in enumerate(image.letters) if letter in SPATIAL]
    for axis, margin in zip(spatial, margins, strict=True):
        part, whole = region[axis], image.region[axis]
        start = max(part.start - margin, whole.start)
        padded[axis] = slice(start, min(part.stop + margin, whole.stop))
    return tuple(padded)


class Resolver:
    """Resolves recipes for one image, mask and PSF, and keeps what the next one can reuse."""

    def __init__(self, request: Request) -> None:
        readers = {name: cache(reader) for name, reader in request.readers.items()}
        self._request = replace(request, readers=readers)
        self._read = cache(request.image.read)
        self._noise: Any = None
        self._last: tuple[Recipe, Recipe] | None = None

    def draft(self, settings: Recipe) -> Recipe | None:
        """A prior with new parameters at the last weight, which is quicker than choosing anew."""
        if self._last is None or not self._is_scalable(settings):
            return None
        asked, resolved = self._last
        only_the_method = replace(settings, method=asked.method, strength=1.0) == asked
        same_kind = isinstance(settings.method, Prior) and type(settings.method) is type(
            asked.method
        )
        if only_the_method and same_kind and settings.method != asked.method == resolved.method:
            return _scaled(replace(resolved, method=settings.method), settings.strength)
        return None

    def resolve(self, settings: Recipe, callback: Callable[[Progress], None]) -> Recipe:
        """What a run with these settings would decide."""
        scalable = self._is_scalable(settings)
        key = replace(settings, strength=1.0) if scalable else settings
        if self._last is None or self._last[0] != key:
            known = key if key.noise is not None else replace(key, noise=self._noise)
            recipe = replace(self._request, settings=known).recipe()
            self._last = key, recipe.resolve(self._read(), callback=callback)
            if key.noise is None:
                self._noise = self._last[1].noise
        return _scaled(self._last[1], settings.strength) if scalable else self._last[1]

    def _is_scalable(self, settings: Recipe) -> bool:
        """Whether strength is a plain factor, so that a move of its slider measures nothing."""
        return (
            self._request.task in ("denoise", "deblur", "inpaint")
            and settings.weight is None
            and not isinstance(settings.fidelity, NoiseBall)
        )


def _scaled(resolved: Recipe, strength: float) -> Recipe:
    if resolved.weight is None:
        return replace(resolved, strength=strength)
    return replace(resolved, weight=strength * resolved.weight)
