"""Tools that are built from a prior's denoiser: cartoon and texture, and detail magnification."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_colorvtv.core.arrays import Planes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Flag, Nested, Number, parameter
from napari_colorvtv.solver.iteration.minimization import Minimization
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.noise.weight import balancing_weight, mosaic
from napari_colorvtv.solver.priors import DecorrelatedTV, Prior, VectorialTV
from napari_colorvtv.solver.terms.fidelities import NoiseBall
from napari_colorvtv.solver.terms.missing import completed

_TEXTURE_SCALE = 3.0
"""Texture is what a Gaussian filter this many pixels wide takes away."""
_TEXTURE_MARGIN = 2.5
_WEIGHT_RATIO = 20.0
"""μ over λ."""
_DETAIL_SHARE = math.sqrt(2.55) / 255
"""Ono and Yamada's distance between image and base, as a share of the value range."""


class Task(Method):
    prior: Prior = parameter(Nested("The prior.", kinds=(Prior,)))

    @staticmethod
    def _prior(method: Method | None, default: Prior) -> Prior:
        if method is not None and not isinstance(method, Prior):
            raise TypeError(f"method must be a prior such as VectorialTV for this, got {method}")
        return method or default

    @property
    def _ignores_constants(self) -> bool:
        return self.prior._ignores_constants

    @property
    def _wraps_around(self) -> bool:
        return self.prior._wraps_around

    def _needs_noise(self, settings: Settings) -> bool:
        return settings.fidelity is not None and settings.fidelity._needs_noise

    def _needs_range(self, settings: Settings) -> bool:
        return self.prior._needs_range(settings)

    def _overlap(self, settings: Settings) -> int:
        return self.prior._overlap(settings)

    def _bytes_per_sample(self, channels: int, settings: Settings) -> float:
        return self.prior._bytes_per_sample(channels, settings) + 12

    def _with_prior_resolved(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple[Method, Settings]:
        prior, settings = self.prior._resolve(sample, settings, monitor)
        assert isinstance(prior, Prior)
        return replace(self, prior=prior), settings


class Decompose(Task):
    """Bresson and Chan's vectorial form of the decomposition of Aujol and others."""

    texture_weight: float | None = parameter(Number("μ", low=0, optional=True))

    @classmethod
    def around(cls, method: Method | None, texture_weight: float | None) -> "Decompose":
        return cls(cls._prior(method, VectorialTV()), texture_weight)

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple[Method, Settings]:
        weight, texture_weight = settings.weight, self.texture_weight
        if texture_weight is None and weight is not None:
            texture_weight = _WEIGHT_RATIO * weight
        elif texture_weight is None:
            widths = [0, *(_TEXTURE_SCALE / step for step in settings.spacing)]
            blocks = map(completed, sample)
            fine = mosaic([block - ndimage.gaussian_filter(block, widths) for block in blocks])
            balance = balancing_weight(self.prior._surrogate, fine, settings)
            balance *= self.prior._over_surrogate(settings)
            texture_weight = settings.strength * _TEXTURE_MARGIN * balance
        settings = replace(
            settings, weight=texture_weight / _WEIGHT_RATIO if weight is None else weight
        )
        return replace(self, texture_weight=texture_weight)._with_prior_resolved(
            sample, settings, monitor
        )

    def _parts(self, data: Planes, settings: Settings, monitor: Monitor) -> list[Planes]:
        """Both denoisers stay warm, and take turns until the cartoon stops moving."""
        data = completed(data)
        if not settings.weight or not self.texture_weight:
            weight = settings.weight or self.texture_weight
            cartoon = self.prior._restore(data, replace(settings, weight=weight), monitor)
            others = [data - cartoon, np.zeros_like(data)]
            return [cartoon, *(others[::-1] if settings.weight else others)]
        outer = Minimization(Problem(self.prior, data, settings), monitor)
        for_texture = replace(settings, weight=self.texture_weight, fidelity=None, bounds=None)
        inner = Minimization(Problem(self.prior, data, for_texture), monitor)
        with monitor.part(0, 0.4):
            cartoon = inner.run()
        texture = data - cartoon
        for turn in range(settings.max_iter):
            with monitor.part(1 - 0.6 * 0.7**turn, 1 - 0.6 * 0.7 ** (turn + 1)):
                before, cartoon = cartoon, outer.rerun(data - texture)
                rest = data - cartoon
                texture = rest - inner.rerun(rest)
            moved = np.square(cartoon - before, dtype=float).sum()
            if moved <= max(settings.tol, 1e-6) ** 1.5 * np.square(rest, dtype=float).sum():
                break
        return [cartoon, texture, rest - texture]

    def _overlap(self, settings: Settings) -> int:
        return 2 * super()._overlap(replace(settings, weight=self.texture_weight))

    def _bytes_per_sample(self, channels: int, settings: Settings) -> float:
        return 2 * super()._bytes_per_sample(channels, settings)

    def _describe(self, settings: Settings) -> str:
        weights = f"weight {settings.weight:.3g} and texture weight {self.texture_weight:.3g}"
        return f"{self.prior.title} split the image, with {weights}."


class EnhanceDetail(Task):
    """Ono and Yamada's detail magnification."""

    gain: float = parameter(Number("β", low=0))
    color_only: bool = parameter(Flag("Leave lightness as it is."))

    @classmethod
    def around(cls, method: Method | None, gain: float, color_only: bool) -> "EnhanceDetail":
        default = DecorrelatedTV(0.01) if color_only else DecorrelatedTV()
        return cls(cls._prior(method, default), gain, color_only)

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple[Method, Settings]:
        if settings.weight is None and not isinstance(settings.fidelity, NoiseBall):
            settings = replace(
                settings, weight=self._weight(sample, settings, monitor), fidelity=None
            )
        return self._with_prior_resolved(sample, settings, monitor)

    def _weight(self, sample: Sequence[Planes], settings: Settings, monitor: Monitor) -> float:
        """The weight that meets the paper's constraint. Unlike the constraint, it can be tiled."""
        low, high = settings.value_range or (0, 0)
        data = sample[0] if len(sample) == 1 else np.concatenate(sample, axis=1)
        radius = min(settings.strength * _DETAIL_SHARE * (high - low), _deviation(data) / 2)
        if radius == 0:
            return 0.0
        ball = replace(settings, fidelity=NoiseBall(radius), bounds=None)
        search = Minimization(Problem(self.prior._surrogate, data, ball), monitor.aside())
        search.run()
        return search.weight * search.problem.units.scale * self.prior._over_surrogate(settings)

    def _restore(self, data: Planes, settings: Settings, monitor: Monitor) -> Planes:
        base = self.prior._restore(data, replace(settings, bounds=None), monitor)
        data = np.where(np.isnan(data), base, data)
        detail = data - base
        if self.color_only:
            detail -= detail.mean(axis=0)
        enhanced = data + np.float32(self.gain - 1) * detail
        return enhanced if settings.bounds is None else enhanced.clip(*settings.bounds)

    def _describe(self, settings: Settings) -> str:
        kind = "Color detail" if self.color_only else "Detail"
        return f"{kind} was magnified {self.gain:g} times, over a base by {self.prior.title}."


def _deviation(data: Planes) -> float:
    """The root mean square distance from the channels' means."""
    variances = completed(data).var(axis=tuple(range(1, data.ndim)), dtype=np.float64)
    return math.sqrt(variances.mean())
