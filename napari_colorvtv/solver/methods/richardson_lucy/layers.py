"""The iteration behind the default: a scene that is the sum of three blurred, positive layers.

Each step is Richardson and Lucy's, with Nesterov's momentum and a little total variation. A fine
layer gains on the coarse ones only where the data keep asking for it, so that detail comes first
where there is light enough for it.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.methods.richardson_lucy import kernels
from napari_colorvtv.solver.methods.richardson_lucy.ladder import local_mean, over_planes, widen
from napari_colorvtv.solver.methods.richardson_lucy.recording import Recording, core_radii
from napari_colorvtv.solver.terms.convolver import Convolver

# Fitted on the tuning stacks of the deconvolution benchmark.
_SHARES = np.array([1.0, 1.0, 0.3]) / 2.3
"""Of the light at the start, from the finest layer on."""
_MOMENTUM_LAG = 2
_DARKEST, _AMBIENT = 0.05, 4
"""The background is at most that quantile of the local means at that level of the ladder."""
_SETTLING = 4
"""Iterations before the background is fitted."""
_FAINT = 5.0
"""Light below so many σ of the background takes steps as though it were that bright."""
_UNSEEN = 1e-4
"""Keeps the scene from moving where the image gets next to nothing of it."""


def highest_background(recording: Recording) -> float:
    means = local_mean(recording.data, _AMBIENT)[:, ::3, ::3]
    known = means[~np.isnan(means)]
    return float(np.quantile(known, _DARKEST)) if known.size else 0.0


class Layers:
    """`finest` is a level of the ladder. `smoothing` weighs total variation against the noise."""

    def __init__(
        self,
        recording: Recording,
        convolver: Convolver,
        finest: int,
        smoothing: float,
        background: float,
        spacing: tuple[float, ...],
    ) -> None:
        self.background = background
        self._recording, self._convolver, self._finest = recording, convolver, finest
        widths = np.log2(core_radii(recording.psf) + 0.5)
        self._delays = np.floor(widths.max() - widths).astype(int).tolist()
        flat = np.equal(convolver.scene_shape, 1)
        self._by_axis = (~flat / np.array((1.0, 1.0, *spacing)[-3:])).astype(np.float32)
        self._scratch = list(np.empty((3, *convolver.scene_shape), np.float32))
        self._sensitivity = self._step_scale()
        means = local_mean(recording.data, _AMBIENT)
        noise = np.float32(np.linalg.norm(recording.psf)) / np.sqrt(recording.variance(means))
        self._weights: Planes = np.pad(
            smoothing * noise, [(m, m) for m in convolver.margins], "edge"
        )
        light = max(float(np.nansum(means)) / means.size - background, 0.03)
        self._layers = [np.full_like(self._weights, light * share) for share in _SHARES]
        self._ahead = [layer.copy() for layer in self._layers]

    def iterate(self, fit_background: bool = False) -> Iterator[Planes]:
        """Before each step, the image that is predicted without the background."""
        recording, convolver, highest = self._recording, self._convolver, self.background
        image = np.empty_like(recording.data)
        sums = np.empty((len(image), 2), np.float32)
        noise = recording.dark, recording.gain, recording.least_variance, recording.ceiling
        for done in count():
            scene, step, spare = self._summed(self._ahead)
            yield convolver.apply(scene, image)
            model = np.array([self.background, *noise], np.float32)
            over_planes(kernels.weigh_residual, image, recording.data, model, sums)
            slope, curvature = sums.sum(axis=0, dtype=float)
            if fit_background and done >= _SETTLING and curvature:
                self.background = min(self.background + 0.25 * slope / curvature, highest)
                self.background = max(self.background, 0.0 if recording.gain else -math.inf)
            convolver.adjoint(image, step)
            over_planes(kernels.diffusivity, scene, self._weights, self._by_axis, spare)
            over_planes(kernels.relative_step, scene, spare, self._by_axis, self._sensitivity, step)
            momentum = np.float32(done / (done + _MOMENTUM_LAG))
            for level in range(self._finest + len(_SHARES)):
                if level:
                    step, spare = widen(step, level - 1, spare, self._delays), step
                if (own := level - self._finest) >= 0:
                    over_planes(
                        kernels.advance, step, self._layers[own], self._ahead[own], momentum
                    )

    def result(self) -> Planes:
        """The scene within the image, on its background."""
        scene = self._summed(self._layers)[0]
        return scene[self._convolver.window] + np.float32(self.background)

    def _summed(self, layers: list[Planes]) -> list[Planes]:
        """The scene, and the two scratch arrays that do not hold it."""
        scene, (first, second, third) = layers[-1], self._scratch
        for level in reversed(range(self._finest + len(layers) - 1)):
            own = layers[level - self._finest :][:1] if level >= self._finest else []
            scene = widen(scene, level, first, self._delays, *own)
            first, second = second, first
        return [scene, first, third]

    def _step_scale(self) -> Planes:
        """How much of each sample's light the image gets, times that light over its variance.

        For photons alone the second factor is constant, which gives Richardson and Lucy's step. On
        a bright background, that would hardly move.
        """
        recording, background = self._recording, np.float32(self.background)
        faint = np.float32(_FAINT) * np.sqrt(recording.variance(np.asarray(background)))
        light = np.fmax(1.2 * (local_mean(recording.data, 1) - background), faint)
        light /= recording.variance(light + background)
        light[np.isnan(recording.data)] = 0
        scale = self._convolver.adjoint(light, np.empty_like(self._scratch[0]))
        return np.maximum(scale, np.float32(_UNSEEN * (scale.max() or 1)), out=scale)
