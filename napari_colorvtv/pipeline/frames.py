"""One block of an image, frame by frame: to float32 planes, through the solver, and back."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.arrays import cast, pedestal_of, to_planes
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.rounding import rounded
from napari_colorvtv.core.typing import Planes, Region
from napari_colorvtv.imaging.masks import crop_mask
from napari_colorvtv.pipeline.plan import Plan, shifted
from napari_colorvtv.solver.method import Clip, Settings


class _Solved(NamedTuple):
    frame: tuple[int, ...]
    data: Planes
    pedestal: float
    parts: Iterable[Planes] | None
    """None if the frame has no known sample."""


def restore_block(
    plan: Plan,
    block: NDArray[Any],
    origin: tuple[int, ...],
    monitor: Monitor,
    core: Region | None = None,
) -> list[NDArray[Any]]:
    """The parts of the result for the block of the image that starts at `origin`.

    Frames that lie outside its `core`, if there is one, only help the others, and are left blank.
    """
    axes, results = Axes(plan.axes.letters, block.shape), list[NDArray[Any]]()
    settings = replace(plan.settings, origin=tuple(origin[axis] for axis in axes.zyx))
    if (time := plan.time_axis) is None:
        solved = _frame_by_frame(plan, block, origin, settings, monitor)
    else:
        wanted = range(block.shape[time])[core[time] if core else slice(None)]
        solved = _movie_by_movie(plan, block, origin[time], wanted, settings, monitor)
    for frame, data, pedestal, parts in solved:
        values = axes.arrange(block)[frame]
        pairs = zip([data] * len(plan.parts) if parts is None else parts, plan.parts, strict=True)
        for number, (planes, (_, signed)) in enumerate(pairs):
            offset = 0.0 if signed else pedestal
            done = _finish(planes, values, data, offset, settings, plan.dtype, signed)
            if plan.dtype.kind in "iu":
                exact, done = done, to_integers(done, values, plan, settings.origin)
                if not plan.is_photograph:
                    monitor.casting = monitor.casting.plus(plan.casting_loss(values, exact, done))
            if axes.frame_count == 1 and not axes.has_alpha:
                results.append(axes.unarrange(done.reshape(axes.series_shape + done.shape)))
                continue
            if number == len(results):
                results.append(with_alpha(block, axes, plan.dtype, signed))
            axes.arrange(results[number])[frame] = done
    return results


def _frame_by_frame(
    plan: Plan, block: NDArray[Any], origin: tuple[int, ...], settings: Settings, monitor: Monitor
) -> Iterator[_Solved]:
    axes, recipe, hidden = Axes(plan.axes.letters, block.shape), plan.recipe, None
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
        empty = _is_empty(data)
        if empty and (settings.operator.fills_holes or mask is not None):
            place = tuple(origin[axis] + at for axis, at in zip(axes.series, frame, strict=True))
            where = f" of frame {place}" if place else ""
            raise ValueError(
                f"every sample{where} is masked or NaN; filling needs some that are known"
            )
        monitor.tick()
        with monitor.part(index / axes.frame_count, (index + 1) / axes.frame_count):
            time = 0 if (t := axes.time) is None else origin[t] + frame[axes.series.index(t)]
            lowered = shifted(replace(settings, background=plan.background_at(time)), -pedestal)
            yield _Solved(
                frame, data, pedestal, None if empty else plan.solve(data, lowered, monitor)
            )


def _movie_by_movie(
    plan: Plan, block: NDArray[Any], first: int, wanted: range, settings: Settings, monitor: Monitor
) -> Iterator[_Solved]:
    """`first` is the number of the block's first frame. `wanted` counts from it."""
    axes = Axes(plan.axes.letters, block.shape)
    place = axes.series.index(axes.letters.index("T"))
    movies = np.moveaxis(axes.arrange(block), place, len(axes.series) - 1)
    others = list(np.ndindex(movies.shape[: len(axes.series) - 1]))
    for index, other in enumerate(others):
        pedestal = pedestal_of(movies[other])
        read = partial(_read_frame, movies[other], first, pedestal)
        clip = Clip(range(first + wanted.start, first + wanted.stop), settings.frames, read)
        with monitor.part(index / len(others), (index + 1) / len(others)):
            solved = plan.method._restore_clip(clip, shifted(settings, -pedestal), monitor)
            for number, planes in zip(wanted, solved, strict=True):
                data, frame = read(first + number), (*other[:place], number, *other[place:])
                parts = None if _is_empty(data) else [planes.reshape(data.shape)]
                yield _Solved(frame, data, pedestal, parts)


def _read_frame(movie: NDArray[Any], first: int, pedestal: float, number: int) -> Planes:
    return to_planes(movie[number - first], pedestal)


def _is_empty(data: Planes) -> bool:
    return bool(np.isnan(data.flat[0]) and np.isnan(data).all())


def _finish(
    part: Planes,
    values: NDArray[Any],
    data: Planes,
    pedestal: float,
    settings: Settings,
    dtype: np.dtype[Any],
    signed: bool,
) -> NDArray[Any]:
    """A result with NaN where it was, and untouched samples exactly as they were.

    It has the `dtype`, except that an integer type is left to `to_integers`.
    """
    result: NDArray[Any] = part + np.float64(pedestal) if pedestal else part
    if dtype.kind != "f" and np.isnan(part.flat[0]):
        result = np.nan_to_num(result)
    if settings.bounds is not None and dtype.itemsize > 4 and not signed:
        result = np.clip(result, *settings.bounds, dtype=np.float64)
    unrounded = np.result_type(dtype, values.dtype, np.float32) if dtype.kind in "iu" else dtype
    result = cast(result, unrounded)
    if settings.operator.keeps_known or not (signed or np.can_cast(values.dtype, np.float32)):
        untouched = ~np.isnan(data) if settings.operator.keeps_known else part == data
        with np.errstate(invalid="ignore"):
            np.copyto(result, cast(values, unrounded), where=untouched)
    if (
        dtype.kind == values.dtype.kind == "f"
        and not settings.operator.fills_holes
        and not np.may_share_memory(values, data)
    ):
        result[~np.isfinite(values)] = np.nan
    return result


def to_integers(
    exact: NDArray[Any], values: NDArray[Any], plan: Plan, origin: Sequence[int]
) -> NDArray[Any]:
    """The result for the `values` of a frame, in the plan's type."""
    dtype = plan.dtype
    result = cast(exact, dtype) if plan.is_photograph else rounded(exact, values, dtype, origin)
    if dtype.itemsize > 4 and values.dtype.kind in "iu":  # No float holds all such integers.
        np.copyto(result, cast(values, dtype), where=exact == values)
    return result


def with_alpha(array: NDArray[Any], axes: Axes, dtype: np.dtype[Any], signed: bool) -> NDArray[Any]:
    """An array for a result, which holds the image's alpha. Signed parts add nothing to it."""
    result = np.zeros(array.shape, dtype)
    if axes.has_alpha and not signed:
        alpha = (slice(None),) * axes.letters.index("S") + (-1,)
        result[alpha] = cast(array[alpha], dtype)
    return result
