"""Runs a resolved recipe on an array, frame by frame, or hands it to the tiles."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.arrays import Planes, cast, is_lazy, pedestal_of, to_planes
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.memory import free_bytes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.imaging.masks import crop_mask
from napari_colorvtv.pipeline.resolving import method_of, settings_of, shifted
from napari_colorvtv.solver.method import NotTileableError, Settings
from napari_colorvtv.solver.methods.bregman import ColorBregman
from napari_colorvtv.solver.methods.decomposition import Decompose
from napari_colorvtv.solver.terms.blur import scene_margins

if TYPE_CHECKING:
    from napari_colorvtv.pipeline.recipe import Recipe

Arrays = tuple[NDArray[Any], ...]

_ALWAYS_FITS = 1 << 23
"""Samples for which the memory is not worth asking about."""
_USABLE_SHARE = 0.8
_BLUR_OVERLAP = 3
"""In PSF radii: undoing a blur reaches farther than the blur."""


def run_whole(recipe: "Recipe", array: Any, monitor: Monitor) -> tuple[Any, ...]:
    """One array for each output: lazy for a lazy image, and made in tiles if memory is short."""
    from napari_colorvtv.pipeline import restoring

    if is_lazy(array):
        return restoring.run_lazy(recipe, array, monitor)
    axes = Axes.of(array.shape, recipe.axes)
    if recipe.psf is None and array.size * axes.channel_count <= _ALWAYS_FITS:
        needed = 0.0
    else:
        needed = working_bytes(recipe, axes) + _result_bytes(recipe, array)
    if not needed or needed <= _free_bytes():
        return tuple(map(np.ascontiguousarray, run_block(recipe, array, monitor)))
    try:
        return restoring.run_tiled(recipe, array, monitor)
    except NotTileableError as error:
        raise MemoryError(f"{_shortage(needed)}, and tiles cannot help: {error}") from None


def run_steps(recipe: "Recipe", array: Any, monitor: Monitor) -> Arrays:
    """One array for each step of a Bregman iteration."""
    method = method_of(recipe)
    if not isinstance(method, ColorBregman):
        raise TypeError(f"method must be ColorBregman to have steps, got {recipe.method}")
    count, axes = method.steps or 1, Axes.of(array.shape, recipe.axes)
    needed = working_bytes(recipe, axes) + 2 * count * _result_bytes(recipe, array)
    if needed > _free_bytes():
        raise MemoryError(_shortage(needed))
    dtypes = output_dtypes(recipe, array.dtype) * count
    return _run_frames(recipe, np.asarray(array), monitor, None, method._steps, dtypes)


def run_block(
    recipe: "Recipe", array: NDArray[Any], monitor: Monitor, origin: tuple[int, ...] | None = None
) -> Arrays:
    """The outputs for a block that starts at `origin`, one offset for each axis of the whole."""
    method = method_of(recipe)

    def solve(data: Planes, settings: Settings, monitor: Monitor) -> Iterable[Planes]:
        if isinstance(method, Decompose):
            return method._parts(data, settings, monitor)
        return [method._restore(data, settings, monitor)]

    return _run_frames(recipe, array, monitor, origin, solve, output_dtypes(recipe, array.dtype))


def output_dtypes(recipe: "Recipe", dtype: np.dtype[Any]) -> tuple[np.dtype[Any], ...]:
    if recipe.task != "decompose":
        return (np.dtype(recipe.dtype or dtype),)
    # Texture is signed, and rounded parts would not sum to the image.
    return (np.dtype(recipe.dtype or np.result_type(dtype, np.float32)),) * 3


def overlap(recipe: "Recipe", axes: Axes) -> tuple[int, ...]:
    """The margin that a tile needs along each spatial axis."""
    settings = settings_of(recipe, axes)
    margin = method_of(recipe)._overlap(settings)
    radii = (0,) * len(axes.spatial) if settings.psf is None else settings.psf.shape[1:]
    pairs = zip(settings.spacing, radii, strict=True)
    margins = [math.ceil(margin / step) + _BLUR_OVERLAP * (size // 2) for step, size in pairs]
    if method_of(recipe)._wraps_around:
        margins[-1] = axes.spatial_shape[-1]
    return tuple(margins)


def working_bytes(recipe: "Recipe", axes: Axes) -> float:
    """The peak memory for one frame."""
    settings, shape = settings_of(recipe, axes), np.array(axes.spatial_shape, float)
    if settings.psf is not None:
        shape += np.sum(scene_margins(settings.psf), axis=1)
    per_sample = method_of(recipe)._bytes_per_sample(axes.channel_count, settings)
    return per_sample * axes.channel_count * float(shape.prod())


def check_room_for_result(recipe: "Recipe", array: NDArray[Any]) -> None:
    if array.size > _ALWAYS_FITS and (needed := _result_bytes(recipe, array)) > _free_bytes():
        raise MemoryError(f"{_shortage(needed)}; pass a dask array to get a lazy result")


def warm_up() -> None:
    """Compile the kernels of the one-click methods, so that the first real run starts at once."""
    from napari_colorvtv.pipeline.recipe import Recipe
    from napari_colorvtv.solver.priors import OpponentTV

    image = np.random.default_rng(0).normal(128, 20, (96, 96, 3)).astype(np.uint8)
    for method in OpponentTV(), None:
        Recipe(method=method).run(image)


def _run_frames(
    recipe: "Recipe",
    array: NDArray[Any],
    monitor: Monitor,
    origin: tuple[int, ...] | None,
    solve: Callable[[Planes, Settings, Monitor], Iterable[Planes]],
    dtypes: tuple[np.dtype[Any], ...],
) -> Arrays:
    axes, origin = Axes.of(array.shape, recipe.axes), origin or (0,) * array.ndim
    settings = replace(settings_of(recipe, axes), origin=tuple(origin[a] for a in axes.spatial))
    hidden = None
    if isinstance(recipe.mask, np.ndarray):
        hidden = axes.arrange(crop_mask(recipe.mask, origin, array.shape))
    elif recipe.saturation is not None:
        hidden = axes.arrange(array >= np.float64(recipe.saturation))
    lower, outputs = method_of(recipe)._ignores_constants, []
    for index, frame in enumerate(axes.frames()):
        values, mask = axes.arrange(array)[frame], None if hidden is None else hidden[frame]
        if mask is not None and isinstance(recipe.mask, str) and mask.all():
            mask = None  # All saturated: there is nothing better to put there.
        pedestal = pedestal_of(values, mask) if lower else 0.0
        data = to_planes(values, pedestal, mask)
        empty = np.isnan(data.flat[0]) and np.isnan(data).all()
        if empty and (settings.inpainting or mask is not None):
            where = f" of frame {frame}" if frame else ""
            raise ValueError(
                f"every sample{where} is masked or NaN; filling needs some that are known"
            )
        monitor.tick()
        with monitor.part(index / axes.frame_count, (index + 1) / axes.frame_count):
            parts = (
                [data] * len(dtypes)
                if empty
                else solve(data, shifted(settings, -pedestal), monitor)
            )
            for number, (part, dtype) in enumerate(zip(parts, dtypes, strict=True)):
                signed = recipe.task == "decompose" and number > 0
                done = _finish(
                    part, values, data, 0.0 if signed else pedestal, settings, dtype, signed
                )
                if axes.frame_count == 1 and not axes.has_alpha:
                    outputs.append(axes.unarrange(done.reshape(axes.series_shape + done.shape)))
                    continue
                if index == 0:
                    outputs.append(_with_alpha(array, axes, dtype, signed))
                axes.arrange(outputs[number])[frame] = done
    return tuple(outputs)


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
    result: Any = part + np.float64(pedestal) if pedestal else part
    if dtype.kind != "f" and np.isnan(part.flat[0]):
        result = np.nan_to_num(result)
    if settings.bounds is not None and dtype.itemsize > 4 and not signed:
        result = np.clip(result, *settings.bounds, dtype=np.float64)
    result = cast(result, dtype)
    if settings.keep_known or not (signed or np.can_cast(values.dtype, np.float32)):
        untouched = ~np.isnan(data) if settings.keep_known else part == data
        with np.errstate(invalid="ignore"):
            np.copyto(result, cast(values, dtype), where=untouched)
    if (
        dtype.kind == values.dtype.kind == "f"
        and not settings.inpainting
        and not np.may_share_memory(values, data)
    ):
        result[~np.isfinite(values)] = np.nan
    return result


def _with_alpha(array: NDArray[Any], axes: Axes, dtype: np.dtype[Any], signed: bool) -> Any:
    """An array for a result, which holds the image's alpha. Signed parts add nothing to it."""
    result = np.zeros(array.shape, dtype)
    if axes.has_alpha and not signed:
        alpha = (slice(None),) * axes.letters.index("S") + (-1,)
        result[alpha] = cast(array[alpha], dtype)
    return result


def _result_bytes(recipe: "Recipe", array: Any) -> int:
    return array.size * sum(dtype.itemsize for dtype in output_dtypes(recipe, array.dtype))


def _free_bytes() -> float:
    return _USABLE_SHARE * free_bytes()


def _shortage(needed: float) -> str:
    return f"this needs {needed / 1e9:,.1f} GB of memory, and {_free_bytes() / 1e9:,.1f} GB is free"
