"""Choosing λ without the clean image.

The start is the weight at which the prior's subgradient at pure noise balances that noise, which
holds for any prior. Denoising then refines it by Stein's unbiased risk estimate (SURE).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import scipy

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.threads import parallel_map
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.iteration.settings import (
    DEFAULT_TOL,
    AnySettings,
    ProblemSettings,
    Solve,
)
from napari_colorvtv.solver.iteration.variational import minimize
from napari_colorvtv.solver.noise.model import NoiseModel
from napari_colorvtv.solver.noise.roughness import mean_mtf, scene_gradient
from napari_colorvtv.solver.terms.energy import Regularizer
from napari_colorvtv.solver.terms.fidelities import Fidelity, Impulse, Poisson, per_channel
from napari_colorvtv.solver.terms.forward import Convolution, Identity
from napari_colorvtv.solver.terms.missing import completed

_BALANCE = 1.15
"""λ·⟨∂J(n), n⟩ over ‖n‖² for pure noise n, at the starting weight. No fit is recorded."""
_DEBLUR_FACTOR, _NOISE_POWER, _MTF_POWER, _LARGEST_DEBLUR_FACTOR = 2.1, 0.53, 0.65, 1.5
"""The factor on that weight behind a blur: a power law in σ over the scene's rms gradient and in
the mean MTF, and a cap on its first part. Fitted to the best weights for shake, defocus and mild
blurs at three noise levels, on Kodak crops."""
_LEAST_MTF = 0.03
"""Below this mean MTF the best weight falls no further, as found on volumes and wide defocus."""
_BLURRED_OUTLIERS = 0.25
"""Replaces the power of σ for the impulse fidelity. Tuned; on which images is not recorded."""

# The cost and the precision of the search by SURE. No fit is recorded.
_TRIAL_ITERATIONS = 600
"""The most iterations of one trial solve."""
_MOSAIC_SAMPLES = 200_000
"""The size of the image on which weights are tried."""
_PATCH = {1: (1024,), 2: (48, 64), 3: (12, 32, 32)}
"""The shape of its patches, by the number of spatial axes."""
_SEED = 0x5EED_C0105
"""No seed that a user would pick: a probe equal to simulated noise would mislead."""
_PERTURBATION = 0.2
"""The finite-difference step of Monte Carlo SURE, relative to the noise."""
_STEP, _STEPS = math.sqrt(2), range(-4, 6)
"""The ratio between weights that are tried, and the powers of it that may be."""


class SureTrial:
    """A small image on which a method's error can be estimated without the clean one."""

    def __init__(self, data: Planes, fidelity: Fidelity | None, noise: NoiseModel | None) -> None:
        self.data, self.known, self.filled = data, ~np.isnan(data), completed(data)
        self.noise = _draw_noise(self.filled, fidelity, noise)
        self.sigma = _rms(self.noise)
        self.perturbed = data + np.float32(_PERTURBATION) * self.noise

    def risk(self, result: Planes, perturbed_result: Planes) -> float:
        """The squared error of `result`, up to a constant (Ramani, Blu and Unser's estimate)."""
        residual, response = (
            (result - self.filled) / self.sigma,
            (perturbed_result - result) / self.sigma,
        )
        errors = residual**2 + 2 / (_PERTURBATION * self.sigma) * self.noise * response
        return float(np.sum(errors, where=self.known, dtype=np.float64))

    def best_weight(
        self, restore: Solve[AnySettings], start: float, settings: AnySettings, monitor: Monitor
    ) -> float:
        """The weight of least risk, within a few octaves of `start`."""

        def risk(step: int) -> float:
            weight = start * _STEP**step
            trial = replace(settings, weight=weight, max_iter=_TRIAL_ITERATIONS, tol=DEFAULT_TOL)
            inputs = self.data, self.perturbed
            return self.risk(*parallel_map(lambda f: restore(f, trial, monitor.aside()), inputs))

        return start * _STEP ** _lowest(risk) if start else 0.0


def choose_weight(
    prior: Regularizer,
    sample: Sequence[Planes],
    noise: NoiseModel | None,
    settings: ProblemSettings,
    monitor: Monitor,
) -> float:
    trial, fidelity = SureTrial(mosaic(sample), settings.fidelity, noise), settings.fidelity
    if isinstance(settings.operator, Convolution):
        return _deblurring_weight(prior, sample, trial, settings.operator, settings)
    if trial.sigma == 0:
        return 0.0
    weight = _for_fidelity(balancing_weight(prior, trial.noise, settings), trial.sigma, fidelity)
    if isinstance(fidelity, Impulse):  # SURE needs noise of zero mean.
        return weight
    return trial.best_weight(partial(minimize, prior), weight, settings, monitor)


def _deblurring_weight(
    prior: Regularizer,
    sample: Sequence[Planes],
    trial: SureTrial,
    blur: Convolution,
    settings: ProblemSettings,
) -> float:
    noise, sigma, span = trial.noise, trial.sigma, float(np.ptp(trial.filled))
    if sigma < blur.least_noise * span:
        sigma = blur.least_noise * span
        noise = sigma * np.random.default_rng(_SEED).standard_normal(noise.shape, np.float32)
    if sigma == 0:
        return 0.0
    weight = balancing_weight(prior, noise, settings)
    weight *= max(mean_mtf(blur.psf), _LEAST_MTF) ** _MTF_POWER
    weight = _for_fidelity(weight, sigma, settings.fidelity)
    if isinstance(settings.fidelity, Impulse):
        return weight * _BLURRED_OUTLIERS
    roughness = scene_gradient(sample, blur.psf, sigma, settings.spacing)
    roughness = min(roughness, span or sigma)  # A PSF that is too wide.
    return weight * min(
        _DEBLUR_FACTOR * (sigma / roughness) ** _NOISE_POWER, _LARGEST_DEBLUR_FACTOR
    )


def _for_fidelity(weight: float, sigma: float, fidelity: Fidelity | None) -> float:
    """From the weight for a Gaussian fidelity, by this one's curvature at the noise level."""
    if isinstance(fidelity, Impulse):
        return weight * sigma ** (fidelity.s - 2)
    return weight / sigma**2 if isinstance(fidelity, Poisson) else weight


def balancing_weight(prior: Regularizer, noise: Planes, settings: ProblemSettings) -> float:
    """λ such that λ·⟨∂J(n), n⟩ is a little over ‖n‖², with the derivative taken numerically."""
    plain = replace(settings, weight=1.0, fidelity=None, operator=Identity(), bounds=None)
    values = []
    for factor in 0.9, 1.1:
        problem = Problem(prior, noise * np.float32(factor), plain)
        values.append(
            problem.energy.value(problem.solver(Monitor()).reweight().terms) * problem.units.scale
        )
    slope = (values[1] - values[0]) / 0.2
    return _BALANCE * noise.size * _rms(noise) ** 2 / slope if slope > 0 else 0.0


def _draw_noise(image: Planes, fidelity: Fidelity | None, noise: NoiseModel | None) -> Planes:
    """Noise like that of the image, by what the fidelity or else the noise model says of it."""
    rng = np.random.default_rng(_SEED)
    if isinstance(fidelity, Impulse):
        outliers = image - scipy.ndimage.median_filter(image, 3, axes=range(1, image.ndim))
        return np.float32(_rms(outliers)) * rng.standard_normal(image.shape, np.float32)
    if isinstance(fidelity, Poisson):
        gain = per_channel("gain", fidelity.gain or 1.0, len(image))
        offset = per_channel("offset", fidelity.offset or 0.0, len(image))
        # Taking single photons away keeps the estimate right where there are only a few.
        counts, share = (
            np.maximum((image.T - offset) / gain, 0).round().astype(np.int64),
            _PERTURBATION**2,
        )
        taken = rng.binomial(counts, share) - share * counts
        return (-gain / _PERTURBATION * taken).T.astype(np.float32)
    assert noise is not None
    return noise._simulate(image, rng)


def mosaic(sample: Sequence[Planes], size: int = _MOSAIC_SAMPLES) -> Planes:
    """A small image that stands for the sample: evenly spread patches, one after the other."""
    if len(sample) == 1 and sample[0].size <= size:
        return sample[0]
    shape = np.min([_PATCH[sample[0].ndim - 1], *(block.shape[1:] for block in sample)], axis=0)
    patches = [
        block[:, *(slice(start, start + side) for start, side in zip(corner, shape, strict=True))]
        for block in sample
        for corner in product(*map(range, [0] * len(shape), block.shape[1:] - shape + 1, shape))
    ]
    patches = [patch for patch in patches if not np.isnan(patch).all()] or patches
    count = min(len(patches), max(1, size // patches[0].size))
    # Steps of the golden ratio cover rows and columns alike, whatever the image's width.
    order = np.argsort(np.arange(len(patches)) * (math.sqrt(5) - 1) / 2 % 1)
    return np.concatenate([patches[index] for index in order[:count]], axis=1)


def _lowest(function: Callable[[int], float]) -> float:
    """Walk downhill from 0, and interpolate the minimum with a parabola."""
    function, at = cache(function), 0
    direction = 1 if function(1) < function(0) else -1
    while at + direction in _STEPS and function(at + direction) < function(at):
        at += direction
    if at + direction not in _STEPS:
        return at
    before, middle, after = (function(at + step) for step in (-1, 0, 1))
    curvature = before - 2 * middle + after
    return at + (before - after) / (2 * curvature) if curvature > 0 else at


def _rms(values: Planes) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))
