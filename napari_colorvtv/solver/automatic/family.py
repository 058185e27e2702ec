"""Denoise one family of related channels, in components whose noise is independent."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_colorvtv.solver.automatic import scales
from napari_colorvtv.solver.automatic.clipping import Clipping
from napari_colorvtv.solver.automatic.refinement import refine
from napari_colorvtv.solver.method import Planes, Settings
from napari_colorvtv.solver.monitor import Monitor
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.noise.frequencies import BLOCK, Floats
from napari_colorvtv.solver.priors import MixedTV
from napari_colorvtv.solver.variational import minimize

T = dict(lam=0.7, p=0.2, margin=1.3, cv=0.15, d0=0.3, d1=0.05, n_tv=2, n_ref=1, cv2=.03, tol=1e-3, lamc=1)


class Family:
    """The channels of an image that are smoothed together, and their noise."""

    def __init__(
        self, noise: NoiseModel, spectrum: Floats, components: Floats, contrasts: Floats, settings: Settings
    ) -> None:
        self._noise, self._settings, self._contrasts = noise, settings, contrasts
        self._analysis = components / noise.sigma
        self._shares = components**2 / np.sum(components**2, axis=1, keepdims=True)
        self._components = components
        margin = 1 if noise.spectrum is None else T["margin"] if noise.correlation is not None else T.get("margin1",1.1)
        self._spectrum = spectrum * (settings.strength * margin) ** 2

    def denoise(self, data: Planes, refined: bool, monitor: Monitor) -> Planes:
        noise = self._noise
        declip = noise.spectrum is None and np.isfinite(noise._limits()).any()
        clipping = Clipping(data, noise) if declip else None
        spills = clipping is not None and np.sum(self._components**2, axis=1).max() > 10
        estimate = _local_mean(data) if declip or any(noise.gain) else data
        if clipping:
            data = data.copy()
            for _ in range(2):
                data[clipping.pixels] = clipping.expected(estimate, T["d0"])
                estimate = _local_mean(data)
        for index in range(T["n_tv"] if spills else 1):
            with monitor.part(0, 0.2 if refined else 1, "Smoothing"):
                signals = _mix(self._analysis, data)
                variance = self._variance(estimate, clipping if spills else None, T["cv"])
                smooth = self._smooth(signals, variance, monitor)
                estimate = self._image(data, signals, smooth)
                if clipping:
                    data[clipping.pixels] = clipping.expected(estimate, T["d1"])
        if not refined:
            return estimate
        for index in range(T["n_ref"] if spills else 1):
            with monitor.part(0.2, 1, "Refining"):
                signals = _mix(self._analysis, data)
                variance = self._variance(estimate, clipping if spills else None, T["cv2"])
                smooth = refine(signals, smooth, monitor, spectrum=self._spectrum, variance=variance)
                if spills:
                    around = scales.box_means(variance, BLOCK, -BLOCK // 2) if data.ndim > 2 else variance
                    smooth += (signals - smooth) * np.maximum(1 - 2 * variance / around, 0)
                estimate = self._image(data, signals, smooth)
                if spills:
                    data[clipping.pixels] = clipping.expected(estimate, T["d1"])
        return estimate

    def _image(self, data: Planes, signals: Planes, smooth: Planes) -> Planes:
        return data + _mix(np.linalg.inv(self._analysis), smooth - signals)

    def _variance(self, estimate: Planes, clipping: Clipping | None, cv: float) -> Planes | None:
        """The noise variance of each component at each sample, unless that is 1 everywhere."""
        noise = self._noise
        if not any(noise.gain) and noise.curve is None and clipping is None:
            return None
        variance = _mix(self._shares / np.square(noise.sigma), noise.variance(estimate))
        if clipping:
            spill = np.einsum("kc,cn->kn", self._components**2, clipping.clipped)
            variance[clipping.pixels] += cv * spill
        return variance

    def _smooth(self, signals: Planes, variance: Planes | None, monitor: Monitor) -> Planes:
        count = len(signals)
        level = np.sqrt(self._spectrum[:, :3, :3].mean(axis=(1, 2)))
        weights = level * T["lam"] * np.clip(self._contrasts, 0.1, 30) ** -T["p"]
        if self._noise.spectrum is not None: weights *= T["lamc"]
        if count > 1:
            weights[1] = np.sqrt(np.sum(weights[1:] ** 2))
        prior = MixedTV(np.eye(count), (0, *[1] * (count - 1)), tuple(weights[:2]))
        settings = replace(self._settings, channels=count, weight=1.0, bounds=None, value_range=None, noise=None, fidelity=None, tol=T["tol"])
        confidence = None if variance is None else variance**-0.5
        return minimize(prior, signals, settings, monitor, confidence=confidence)


def _mix(matrix: Floats, planes: Planes) -> Planes:
    return np.einsum("kc,c...->k...", matrix.astype(np.float32), planes)


def _local_mean(data: Planes) -> Planes:
    return scales.box_means(np.atleast_3d(data), 5, -2).reshape(data.shape)
