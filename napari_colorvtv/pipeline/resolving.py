"""From a recipe to the solver's settings, and the choices that are made once for a whole image."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.imaging.masks import fit_mask, saturation_level
from napari_colorvtv.imaging.psf import prepare_psf
from napari_colorvtv.pipeline.sampling import BlockSample
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.methods import decomposition
from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.solver.noise import NoiseModel, estimate
from napari_colorvtv.solver.terms.fidelities import Poisson

if TYPE_CHECKING:
    from napari_colorvtv.pipeline.recipe import Recipe


def resolve(recipe: "Recipe", array: Any, axes: Axes, monitor: Monitor) -> "Recipe":
    settings, method = settings_of(recipe, axes), method_of(recipe)
    mask = fit_mask(recipe.mask, axes) if isinstance(recipe.mask, np.ndarray) else recipe.mask
    saturation = recipe.saturation
    if isinstance(mask, str) and mask == "saturated" and saturation is None:
        saturation = saturation_level(array, axes)
    recipe = replace(recipe, axes=axes.letters, mask=mask, saturation=saturation)
    sample, pedestal = sample_of(recipe, array, axes), 0.0
    needs_noise = settings.noise is None and method._needs_noise(settings)
    if needs_noise or method._needs_range(settings):
        value_range, pedestal = settings.value_range or sample.value_range, sample.pedestal
        settings = shifted(replace(settings, value_range=value_range), -pedestal)
    if needs_noise:
        # A blurred scene looks like noise that neighbors share, so only white noise counts there.
        with monitor.part(0, 0.5):
            settings = replace(
                settings, noise=estimate(sample, monitor, white=settings.psf is not None)
            )
    with monitor.part(0.5, 1):
        method, settings = method._resolve(sample, settings, monitor)
    settings = shifted(settings, pedestal)
    chosen = ("weight", "strength", "noise", "fidelity", "bounds", "value_range")
    changes = {name: getattr(settings, name) for name in chosen}
    if isinstance(method, decomposition.Decompose):
        changes["texture_weight"] = method.texture_weight
    return replace(
        recipe, method=method.prior if isinstance(method, decomposition.Task) else method, **changes
    )


def sample_of(recipe: "Recipe", array: Any, axes: Axes) -> BlockSample:
    mask = recipe.mask if isinstance(recipe.mask, np.ndarray) else None
    return BlockSample(array, axes, mask, recipe.saturation, method_of(recipe)._ignores_constants)


def method_of(recipe: "Recipe") -> Method:
    """What the solver runs: the recipe's method, within its task if that is not a restoration."""
    named = None if isinstance(recipe.method, Automatic) else recipe.method
    if recipe.task == "decompose":
        return decomposition.Decompose.around(named, recipe.texture_weight)
    if recipe.task == "enhance_detail":
        return decomposition.EnhanceDetail.around(named, recipe.gain, recipe.detail == "color")
    return recipe.method or Automatic()


def settings_of(recipe: "Recipe", axes: Axes) -> Settings:
    spacing = _relative_spacing(recipe.spacing, axes)
    denoise_known = (
        recipe.fidelity is not None if recipe.denoise_known is None else recipe.denoise_known
    )
    low, high = recipe.bounds or (None, None)
    bounds = (-math.inf if low is None else low, math.inf if high is None else high)
    channels = axes.channel_count
    return Settings(
        spacing=spacing,
        channels=channels,
        shape=axes.spatial_shape,
        weight=recipe.weight,
        strength=recipe.strength,
        noise=None if recipe.noise is None else NoiseModel._given(recipe.noise, channels),
        fidelity=recipe.fidelity,
        psf=None if recipe.psf is None else prepare_psf(recipe.psf, axes, spacing),
        inpainting=recipe.task == "inpaint",
        keep_known=recipe.task == "inpaint" and not denoise_known and recipe.psf is None,
        bounds=None if low is None and high is None else bounds,
        value_range=recipe.value_range,
        tol=recipe.tol,
        max_iter=recipe.max_iter,
    )


def shifted(settings: Settings, delta: float) -> Settings:
    """The settings for the image plus a constant."""
    if not delta:
        return settings

    def moved(values: Any) -> Any:
        return None if values is None else tuple((np.atleast_1d(values) + delta).tolist())

    fidelity = settings.fidelity
    if isinstance(fidelity, Poisson) and (fidelity.gain or fidelity.offset) is not None:
        fidelity = replace(fidelity, offset=moved(fidelity.offset or 0.0))
    return replace(
        settings,
        noise=settings.noise and settings.noise._shifted(delta),
        fidelity=fidelity,
        bounds=moved(settings.bounds),
        value_range=moved(settings.value_range),
    )


def describe(resolved: "Recipe", axes: Axes) -> str:
    """What noise was found and what was done."""
    settings = settings_of(resolved, axes)
    done = method_of(resolved)._describe(settings)
    return done if settings.noise is None else f"{settings.noise.describe()} {done}"


def _relative_spacing(spacing: Any, axes: Axes) -> tuple[float, ...]:
    count = len(axes.spatial)
    if not isinstance(spacing, tuple):
        return (1.0,) * count
    if len(spacing) != count:
        letters = "".join(axes.letters[axis] for axis in axes.spatial)
        raise ValueError(f"spacing has {len(spacing)} entries; it needs {count}, for {letters}")
    # Rounded, so that voxel sizes that differ only in how a file stores them count as equal.
    return tuple(float(f"{size / min(spacing):.7g}") for size in spacing)
