"""One block of an image, frame by frame: to float32 planes, through the solver, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.arrays import cast, pedestal_of, to_planes
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.imaging.masks import crop_mask
from napari_colorvtv.pipeline.plan import Plan, shifted
from napari_colorvtv.solver.method import Settings


def restore_block(
    plan: Plan, block: NDArray[Any], origin: tuple[int, ...], monitor: Monitor
) -> list[NDArray[Any]]:
    """The parts of the result for the block of the image that starts at `origin`."""
    axes, recipe, results = Axes(plan.axes.letters, block.shape), plan.recipe, []
    settings = replace(plan.settings, origin=tuple(origin[axis] for axis in axes.zyx))
    hidden = None
    if isinstance(recipe.mask, np.ndarray):
        hidden = axes.arrange(crop_mask(recipe.mask, origin, block.shape))
    elif recipe.saturation is not None:
        hidden = axes.arrange(block >= np.float64(recipe.saturation))
    for index, frame in enumerate(axes.frames()):
        values, mask = axes.arrange(block)[frame], None if hidden is None else hidden[frame]
        if mask is not None and recipe.saturation is not None and mask.all():
            mask = None  # All saturated: there is nothing better to put there.
        pedestal = pedestal_of(values, mask) if plan.method._ignores_constants else 0.0
        data = to_planes(values, pedestal, mask)
        empty = np.isnan(data.flat[0]) and np.isnan(data).all()
        if empty and (settings.operator.fills_holes or mask is not None):
            place = tuple(origin[axis] + at for axis, at in zip(axes.series, frame, strict=True))
            where = f" of frame {place}" if place else ""
            raise ValueError(
                f"every sample{where} is masked or NaN; filling needs some that are known"
            )
        monitor.tick()
        with monitor.part(index / axes.frame_count, (index + 1) / axes.frame_count):
            lowered = shifted(settings, -pedestal)
            solved = [data] * len(plan.parts) if empty else plan.solve(data, lowered, monitor)
            for number, (planes, (_, signed)) in enumerate(zip(solved, plan.parts, strict=True)):
                offset = 0.0 if signed else pedestal
                done = _finish(planes, values, data, offset, settings, plan.dtype, signed)
                if plan.dtype.kind in "iu" and not empty:
                    exact = planes + np.float64(offset) if offset else planes
                    monitor.casting = monitor.casting.plus(plan.casting_loss(values, exact, done))
                if axes.frame_count == 1 and not axes.has_alpha:
                    results.append(axes.unarrange(done.reshape(axes.series_shape + done.shape)))
                    continue
                if index == 0:
                    results.append(_with_alpha(block, axes, plan.dtype, signed))
                axes.arrange(results[number])[frame] = done
    return results


def _finish(
    part: Planes,
    values: NDArray[Any],
    data: Planes,
    pedestal: float,
    settings: Settings,
    dtype: np.dtype[Any],
    signed: bool,
) -> NDArray[Any]:
    """A result in its dtype, with NaN where it was, and untouched samples exactly as they were."""
    result: NDArray[Any] = part + np.float64(pedestal) if pedestal else part
    if dtype.kind != "f" and np.isnan(part.flat[0]):
        result = np.nan_to_num(result)
    if settings.bounds is not None and dtype.itemsize > 4 and not signed:
        result = np.clip(result, *settings.bounds, dtype=np.float64)
    result = cast(result, dtype)
    if settings.operator.keeps_known or not (signed or np.can_cast(values.dtype, np.float32)):
        untouched = ~np.isnan(data) if settings.operator.keeps_known else part == data
        with np.errstate(invalid="ignore"):
            np.copyto(result, cast(values, dtype), where=untouched)
    if (
        dtype.kind == values.dtype.kind == "f"
        and not settings.operator.fills_holes
        and not np.may_share_memory(values, data)
    ):
        result[~np.isfinite(values)] = np.nan
    return result


def _with_alpha(
    array: NDArray[Any], axes: Axes, dtype: np.dtype[Any], signed: bool
) -> NDArray[Any]:
    """An array for a result, which holds the image's alpha. Signed parts add nothing to it."""
    result = np.zeros(array.shape, dtype)
    if axes.has_alpha and not signed:
        alpha = (slice(None),) * axes.letters.index("S") + (-1,)
        result[alpha] = cast(array[alpha], dtype)
    return result
