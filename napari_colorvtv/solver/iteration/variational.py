"""Minimize F(Ku; f) + λ·J(u), for any prior, fidelity, blur and missing samples."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.minimization import Minimization
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.iteration.settings import AnySettings, ProblemSettings, Solve
from napari_colorvtv.solver.iteration.streamed import streamed_solution
from napari_colorvtv.solver.terms.energy import Regularizer
from napari_colorvtv.solver.terms.forward import Masking
from napari_colorvtv.solver.terms.missing import hole_boxes, range_of


def minimize(
    prior: Regularizer,
    data: Planes,
    settings: ProblemSettings,
    monitor: Monitor,
    *,
    confidence: NDArray[Any] | None = None,
) -> Planes:
    """The minimizer. `confidence` is a factor on the fidelity of each sample."""
    if settings.operator.keeps_known and not prior._is_global:
        return fill_holes(partial(_minimize, prior), prior._hole_margin, data, settings, monitor)
    return _minimize(prior, data, settings, monitor, confidence)


def _minimize(
    prior: Regularizer,
    data: Planes,
    settings: ProblemSettings,
    monitor: Monitor,
    confidence: Planes | None = None,
) -> Planes:
    problem = Problem(prior, data, settings, confidence)
    if problem.weight == 0 and settings.operator.is_pointwise:
        if problem.known is None:
            return np.clip(problem.data.target, *(settings.bounds or (-np.inf, np.inf)))
        return minimize(prior, data, replace(settings, operator=Masking()), monitor)
    if (flat := _flat_within_ball(problem)) is not None and prior._ignores_constants:
        return flat
    if (image := streamed_solution(problem, monitor)) is None:
        image = Minimization(problem, monitor).run()
    # Rescaling rounds, and so could leave the bounds by a hair.
    return image if settings.bounds is None else np.clip(image, *settings.bounds, out=image)


def fill_holes(
    solve: Solve[AnySettings],
    margin: int,
    data: Planes,
    settings: AnySettings,
    monitor: Monitor,
) -> Planes:
    """With the known samples fixed, holes that lie apart are separate problems."""
    result, holes = data.copy(order="K"), np.isnan(data.min(axis=0))
    boxes = hole_boxes(holes, margin) if holes.any() else []
    value_range = settings.value_range or range_of(data)
    for index, (box, own) in enumerate(boxes):
        origin = np.add([part.start for part in box], settings.origin or 0)
        local = replace(settings, value_range=value_range, origin=tuple(origin.tolist()))
        with monitor.part(index / len(boxes), (index + 1) / len(boxes)):
            piece = data[:, *box]
            filled = solve(piece, local, monitor).clip(*(settings.bounds or (-np.inf, np.inf)))
            np.copyto(result[:, *box], filled, where=own & np.isnan(piece))
    return result


def _flat_within_ball(problem: Problem) -> Planes | None:
    """The channels' means, if the noise ball holds them: no finite weight would get there."""
    if problem.radius is None:
        return None
    target, confidence = problem.data.target, problem.data.confidence
    weights = np.broadcast_to(1.0 if confidence is None else confidence, target.shape)
    axes = tuple(range(1, target.ndim))
    means = (weights * target).sum(axes, keepdims=True) / (weights.sum(axes, keepdims=True) + 1e-30)
    means = np.clip(means, *(problem.settings.bounds or (-np.inf, np.inf)))
    error = np.sum(weights * (target - means) ** 2) / problem.units.scale**2
    if error > problem.radius**2 * problem.samples:
        return None
    return np.broadcast_to(means, target.shape).astype(np.float32)
