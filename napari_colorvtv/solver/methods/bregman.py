"""The color Bregman iteration of Moeller, Brinkmann, Burger and Seybold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.digits import three_digits
from napari_colorvtv.core.limits import MOST_BREGMAN_STEPS
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Array, Choice, Nested, Number, parameter
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.minimization import Minimization
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.iteration.settings import DEFAULT_MAX_ITER
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.methods.bregman_forms import infimal_steps, summed_steps
from napari_colorvtv.solver.noise.weight import SureTrial, choose_weight, mosaic
from napari_colorvtv.solver.priors import TGV, ChannelTV, VectorialTV
from napari_colorvtv.solver.terms.blur import BlurCanvas
from napari_colorvtv.solver.terms.fidelities import Gaussian
from napari_colorvtv.solver.terms.forward import Convolution, Identity

_OVERSMOOTHING = 3.0, 4.5
"""The weight over the best one for a single solve: for separate channels, and for coupled ones.
Fitted to the coupling; on which images is not recorded."""
_TRIAL_SAMPLES, _TRIAL_BIAS = 400_000, 0.95
"""The trial's size, and how much too early it stops. Fitted on the Kodak images at σ = 0.05."""
_IN_DENOISING = {True: 7.0, False: 3.5}
"""The second of those for isotropic and anisotropic channel TV. Fitted on the Kodak images."""

# No fit is recorded for the rest.
_TRIAL_TOL = 0.02
"""The relative duality gap of the trial run that chooses the number of steps."""
_MOST_STEPS = 60
"""The limit of that choice, and the number of steps that fill holes."""
_STEPS_PAST_NOISE = 3
"""Steps after the discrepancy principle would stop, which behind a blur is too early."""
_HOLE_WEIGHT = 0.5
"""Where there is no noise to go by: the weight as a share of the value range."""


class ColorBregman(Method, key="bregman"):
    """Oversmooth, then give contrast back in steps, each channel using the others' edges.

    In the subgradient form, with p = 0 at first and W the coupling, each step is

        u ← argmin ½‖Ku − f‖² + λ·(J(u) − ⟨W p, u⟩)        p ← W p + Kᵀ(f − Ku)/λ

    The residual form adds the mixed residuals back to the data instead. The infimal form lets
    channels share an edge whatever its sign. The steps lead back to the noisy image, so they must
    stop: after `steps`, or by default where the noise level says that the error is least.

    References
    ----------
    M. Moeller, E.-M. Brinkmann, M. Burger and T. Seybold, "Color Bregman TV", 2014.
    """

    title = "Color Bregman"
    prior: ChannelTV | TGV | VectorialTV = parameter(
        Nested("The prior of each step.", kinds=(ChannelTV, TGV, VectorialTV)), default=ChannelTV()
    )
    steps: int | None = parameter(
        Number(
            "More steps bring back more detail, and in the end the noise. By default they stop "
            "by the noise level.",
            low=1,
            high=MOST_BREGMAN_STEPS,
            integer=True,
            optional=True,
        ),
        default=None,
    )
    coupling: float | np.ndarray | None = parameter(
        Array(
            "From 0, each channel alone, to 1, all alike (the default). Or a matrix with rows "
            "that sum to 1.",
            scalar=Number("", low=0, high=1),
            optional=True,
        ),
        default=None,
    )
    form: str = parameter(
        Choice(
            "Subgradient suits photographs. Infimal suits channels whose edges coincide but go "
            "in opposite directions.",
            choices=("subgradient", "residual", "infimal"),
        ),
        default="subgradient",
    )

    def _validate(self) -> None:
        matrix = self.coupling
        if isinstance(matrix, np.ndarray) and not (
            matrix.shape == (len(matrix),) * 2
            and matrix.min() >= 0
            and np.allclose(matrix.sum(axis=1), 1, atol=1e-4)
        ):
            raise ValueError(
                "coupling must be a square, non-negative matrix with rows that sum to 1, "
                f"got {matrix.tolist()!r:.80}"
            )
        if self.form == "infimal" and self.prior._is_global:
            raise ValueError(f"prior cannot be {self.prior} in the infimal form")

    def _needs_noise(self, settings: Settings) -> bool:
        return not settings.operator.keeps_known and (settings.weight is None or self.steps is None)

    def _needs_range(self, settings: Settings) -> bool:
        return settings.weight is None or self.steps is None

    def _resolve(
        self, sample: Sequence[Planes], settings: Settings, monitor: Monitor
    ) -> tuple[Method, Settings]:
        if not isinstance(settings.fidelity, Gaussian | None):
            raise ValueError(f"fidelity must be Gaussian for ColorBregman, got {settings.fidelity}")
        alone = self._matrix(settings.channels).diagonal().mean()
        strength, steps = settings.strength, self.steps
        chooses_weight = settings.weight is None
        if not chooses_weight:
            strength = 1.0
        elif settings.operator.keeps_known:
            low, high = settings.value_range or (0, 1)
            settings = replace(settings, weight=_HOLE_WEIGHT * (high - low))
        else:
            single = choose_weight(self.prior, sample, settings.noise, settings, monitor)
            factor = np.interp(1 - alone, (0, 0.5), self._oversmoothing(settings))
            settings = replace(settings, weight=float(factor) * single)
        if steps is None and settings.operator.keeps_known:
            steps = _MOST_STEPS
        elif steps is None:
            best = self._best_step(sample, settings, monitor)
            steps = round(best)
            # The smoothing that is left goes as the weight over the steps.
            strength *= _TRIAL_BIAS * steps / best if chooses_weight and best != steps else 1
        weight = strength * (settings.weight or 0.0)
        return replace(self, steps=steps), replace(settings, weight=weight, strength=1.0)

    def _restore(self, data: Planes, settings: Settings, monitor: Monitor) -> Planes:
        for image in self._steps(data, settings, monitor):  # noqa: B007
            pass
        return image

    def _steps(self, data: Planes, settings: Settings, monitor: Monitor) -> Iterator[Planes]:
        total, images = self.steps or 1, self._iterate(data, settings, monitor)
        for step in range(total):
            with monitor.part(step / total, (step + 1) / total):
                image = next(images)
            yield image if settings.bounds is None else image.clip(*settings.bounds)

    def _iterate(self, data: Planes, settings: Settings, monitor: Monitor) -> Iterator[Planes]:
        settings = replace(settings, operator=settings.operator.relaxed())
        if not settings.weight:
            return (self.prior._restore(data, settings, monitor) for _ in count())
        if self.form == "infimal":
            return infimal_steps(self.prior, self._matrix(len(data)), data, settings, monitor)
        problem = Problem(self.prior, data, settings)
        # With nothing missing and no blur the two forms are one, and the residual form is faster.
        has_linear_term = self.form == "subgradient" and not (
            problem.known is None and settings.operator.is_pointwise
        )
        return summed_steps(
            Minimization(problem, monitor, has_linear_term),
            self._matrix(len(data)),
            has_linear_term,
        )

    def _best_step(self, sample: Sequence[Planes], settings: Settings, monitor: Monitor) -> float:
        """Where Stein's estimate of the error is least, which may lie between two steps.

        Behind a blur it goes by the noise level.
        """
        operator = settings.operator
        data = mosaic(sample, _TRIAL_SAMPLES) if operator.is_pointwise else sample[len(sample) // 2]
        trial = SureTrial(data, settings.fidelity, settings.noise)
        if not (settings.weight and trial.sigma):
            return 1
        settings = replace(settings, tol=_TRIAL_TOL, max_iter=DEFAULT_MAX_ITER)
        images = islice(self._iterate(trial.data, settings, monitor.aside()), _MOST_STEPS)
        if isinstance(operator, Convolution):
            return _first_within_noise(images, trial, operator.psf) + _STEPS_PAST_NOISE
        risks = [math.inf, math.inf]
        for done, pair in enumerate(
            zip(images, self._iterate(trial.perturbed, settings, monitor.aside()), strict=False)
        ):
            risks.append(trial.risk(*pair))
            before, least, after = risks[-3:]
            if after >= least:
                if done == 1:
                    return done
                # The error is nearly a parabola in the logarithm of the steps.
                logs = np.log([done - 1, done, done + 1])
                bend, slope, _ = np.polyfit(logs, [before - least, 0, after - least], 2)
                return float(np.clip(np.exp(-slope / (2 * bend)), done - 0.49, done + 0.49))
        return _MOST_STEPS

    def _oversmoothing(self, settings: Settings) -> tuple[float, float]:
        plain = self.form != "infimal" and isinstance(settings.operator, Identity)
        if plain and isinstance(self.prior, ChannelTV):
            return _OVERSMOOTHING[0], _IN_DENOISING[self.prior.isotropic]
        return _OVERSMOOTHING

    def _matrix(self, channels: int) -> NDArray[np.float32]:
        coupling = 1.0 if self.coupling is None else self.coupling
        if not isinstance(coupling, np.ndarray):
            coupling = (1 - coupling) * np.eye(channels) + coupling / channels
        if len(coupling) != channels:
            raise ValueError(
                f"coupling has {len(coupling)} rows, but the image {channels} channels"
            )
        return np.asarray(coupling, np.float32)

    def _overlap(self, settings: Settings) -> int:
        return self.prior._overlap(replace(settings, operator=settings.operator.relaxed()))

    def _bytes_per_sample(self, channels: int, settings: Settings) -> float:
        copies = 2 * channels - 1 if self.form == "infimal" else 1
        return copies * self.prior._bytes_per_sample(channels, settings) + 20

    def _describe(self, settings: Settings) -> str:
        steps = "1 step" if self.steps == 1 else f"{self.steps} steps"
        weight = three_digits(settings.weight or 0)
        return f"{self.title} took {steps} of {self.prior.title}, with weight {weight}."


def _first_within_noise(images: Iterator[Planes], trial: SureTrial, psf: Planes) -> int:
    """The first step whose blurred image is as close to the data as the noise allows."""
    blur, counted = BlurCanvas(psf, trial.data.shape[1:]), np.zeros_like(trial.known)
    sizes = zip(blur.margins, counted.shape[1:], strict=True)
    inner = (
        slice(min(max(margin), size // 3), size - min(max(margin), size // 3))
        for margin, size in sizes
    )
    counted[:, *inner] = True  # Near the border the blur needs the scene beyond it.
    counted &= trial.known
    for step, image in enumerate(images, start=1):
        residual = blur.apply(blur.extend(image)[blur.scene]) - trial.filled
        if np.sum(np.square(residual / trial.sigma) - 1, where=counted) <= 0:
            return step
    return _MOST_STEPS
