"""An image, and what has been measured on it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_colorvtv.core.arrays import is_lazy
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.chunk_graph import compute
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import same
from napari_colorvtv.core.typing import Pixels, Planes
from napari_colorvtv.imaging.masks import saturation_level
from napari_colorvtv.pipeline.holes import hole_margin
from napari_colorvtv.pipeline.plan import Plan, mended, shifted
from napari_colorvtv.pipeline.sampling import BlockSample
from napari_colorvtv.solver.methods.automatic.checking import checked
from napari_colorvtv.solver.methods.automatic.movie.camera import from_movie
from napari_colorvtv.solver.methods.stains import is_one_scene
from napari_colorvtv.solver.noise import NoiseModel, estimate
from napari_colorvtv.solver.noise.series import for_series

Measurement = TypeVar("Measurement")


class MeasuredNoise(NamedTuple):
    model: NoiseModel
    spread: float
    """The σ of the noisiest frame over that of the quietest, among those sampled."""


class Source:
    """Each measurement is made once, and serves only runs with the choices that it rests on.

    So a preview that keeps its source measures nothing twice, and never uses a stale figure.
    """

    def __init__(self, pixels: Pixels) -> None:
        self.pixels = pixels
        self._measured: list[tuple[tuple[Any, ...], Any]] = []

    def saturation(self, plan: Plan) -> float:
        premises = "saturation", plan.axes
        return self._once(premises, lambda: saturation_level(self.pixels, plan.axes))

    def sample(self, plan: Plan) -> BlockSample:
        recipe, lower = plan.recipe, plan.method._ignores_constants
        mask = recipe.mask if isinstance(recipe.mask, np.ndarray) else None
        how = plan.axes, mask, recipe.saturation, lower, plan.method._needs_depth(plan.settings)
        return self._once(("sample", *how), lambda: BlockSample(self.pixels, *how))

    def noise(self, plan: Plan, monitor: Monitor) -> MeasuredNoise:
        """Of the `sample`, and so without its pedestal."""
        # A blurred scene looks like noise that neighbors share, so only white noise counts there.
        sample, white = self.sample(plan), not plan.settings.operator.is_pointwise
        is_movie = plan.time_axis is not None and len(plan.axes.spatial) > 1

        def model_of(blocks: Sequence[Planes]) -> NoiseModel:
            model = estimate(blocks, monitor, white=white)
            if is_movie:
                model = from_movie(self._clips(plan), model, monitor)
            return model if white else checked(blocks, model, monitor)

        def measure() -> MeasuredNoise:
            model, is_series = model_of(sample), plan.axes.frame_count > 1
            return MeasuredNoise(*for_series(sample, model, model_of) if is_series else (model, 1))

        return self._once(("noise", sample, white, is_movie), measure)

    def _clips(self, plan: Plan) -> list[Planes]:
        """Blocks of consecutive frames, in the units of the `sample`. T takes the place of Z."""
        *planes, rows, columns = (plan.axes.letters[axis] for axis in plan.axes.zyx)
        renamed = str.maketrans({rows: "Y", columns: "X", "T": "Z"} | dict.fromkeys(planes, "Q"))
        clips = BlockSample(
            self.pixels, Axes(plan.axes.letters.translate(renamed), plan.axes.shape)
        )
        return [clip + np.float32(clips.pedestal - self.sample(plan).pedestal) for clip in clips]

    def background(self, plan: Plan, time: int) -> tuple[float, ...]:
        """Of each channel at one time point. The recipe must be resolved."""

        def measure() -> tuple[float, ...]:
            assert plan.axes.time is not None
            pixels = self.pixels[(slice(None),) * plan.axes.time + (slice(time, time + 1),)]
            sample = BlockSample(pixels, Axes(plan.axes.letters, pixels.shape), deep=True)
            settings = shifted(plan.settings, -sample.pedestal)
            levels = plan.method._background([mended(own, settings) for own in sample], settings)
            return tuple(level + sample.pedestal for level in levels)

        return self._once(("background", time, plan.axes, plan.recipe.noise), measure)

    def is_photograph(self, plan: Plan) -> bool:
        """Or a brightfield slide, as opposed to stains, which may be saved as RGB too."""
        axes = plan.axes
        if axes.channel is None or axes.letters[axes.channel] != "S" or axes.channel_count != 3:
            return False
        sample, noise = self.sample(plan), plan.settings.noise
        return self._once(("photograph", sample, noise), lambda: is_one_scene(sample, noise))

    def highest(self, plan: Plan, monitor: Monitor) -> float:
        """The highest sample. Reads all of the image."""

        def measure() -> float:
            values = plan.axes.arrange(self.pixels)
            if is_lazy(values):
                return float(compute([values.max()], lambda _: monitor.tick())[0])
            return float(values.max())

        return self._once(("highest", plan.axes), measure)

    def hole_margin(self, plan: Plan, monitor: Monitor) -> int:
        premises = "holes", plan.axes, plan.recipe.mask, plan.recipe.saturation
        return self._once(
            premises, lambda: hole_margin(plan.recipe, self.pixels, plan.axes, monitor)
        )

    def _once(self, premises: tuple[Any, ...], measure: Callable[[], Measurement]) -> Measurement:
        for known, measurement in self._measured:
            if same(known, premises):
                return measurement
        self._measured.append((premises, measurement := measure()))
        return measurement
