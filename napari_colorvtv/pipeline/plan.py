"""A recipe laid over one image: what the solver is given, and what that takes."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.casting import CastingLoss, channel_peaks
from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Pixels, Planes
from napari_colorvtv.core.voxels import VoxelSize, relative
from napari_colorvtv.imaging.measured_psf import Remarks
from napari_colorvtv.imaging.optics import NO_SPACING, OpticalPSF
from napari_colorvtv.imaging.psf import describe_psf, prepare_psf
from napari_colorvtv.imaging.sizes import is_measured
from napari_colorvtv.pipeline.fields import RecipeFields
from napari_colorvtv.pipeline.tasks import DENOISE, Part, Task, task_of
from napari_colorvtv.solver.method import Method, Settings
from napari_colorvtv.solver.methods import light
from napari_colorvtv.solver.methods.bregman import ColorBregman
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.noise.defects import without_defects
from napari_colorvtv.solver.priors import Prior
from napari_colorvtv.solver.terms.fidelities import Impulse, Poisson
from napari_colorvtv.solver.terms.forward import Convolution, Identity

if TYPE_CHECKING:  # The file libraries are slow to import.
    from napari_colorvtv.files import Header


@dataclass(frozen=True, eq=False)
class Plan:
    """It holds no pixels, so it can be sent to the workers of a cluster."""

    recipe: RecipeFields
    axes: Axes
    dtype: np.dtype[Any]
    """Of the result."""
    method: Method
    settings: Settings
    psf_remarks: Remarks
    every_step: bool = False
    """The parts are the steps of a Bregman iteration."""
    is_photograph: bool = False
    """And it keeps its integer type. Its white is a limit of the picture, and no loss."""
    type_note: str = ""
    """Why the `dtype` is not the image's, if no one asked for that."""
    backgrounds: Mapping[int, tuple[float, ...]] | None = None
    """Of each channel at rising time points, for a series that is done in parts."""

    @classmethod
    def of(cls, recipe: RecipeFields, image: "Pixels | Header", every_step: bool = False) -> "Plan":
        axes, task = Axes.of(image.shape, recipe.axes), task_of(recipe)
        remarks = Remarks()
        method, settings = task.method(recipe), _settings(recipe, axes, task, remarks)
        if recipe.method is not None:
            recipe.method._check_size(axes.channel_count, len(axes.spatial))
        if recipe.method is not None and recipe.method._spans_time(settings):
            _check_movie(axes, task)
        if every_step and not isinstance(method, ColorBregman):
            raise TypeError(f"method must be ColorBregman to have steps, got {recipe.method}")
        return cls(
            recipe, axes, task.dtype(recipe, image.dtype), method, settings, remarks, every_step
        )

    @property
    def parts(self) -> tuple[Part, ...]:
        if self.every_step and isinstance(self.method, ColorBregman):
            return task_of(self.recipe).parts * (self.method.steps or 1)
        return task_of(self.recipe).parts

    @property
    def time_axis(self) -> int | None:
        """The axis along which frames help each other, if they do."""
        is_used = self.method._spans_time(self.settings) and self.settings.frames > 1
        return self.axes.time if is_used else None

    def frames_needed(self, wanted: slice) -> slice:
        """Along the `time_axis`."""
        needed = self.method._frames_needed(range(wanted.start, wanted.stop), self.settings.frames)
        return slice(needed.start, needed.stop)

    def background_at(self, time: int) -> tuple[float, ...] | None:
        if self.backgrounds is None:
            return None
        times, levels = list(self.backgrounds), np.transpose(list(self.backgrounds.values()))
        return tuple(float(np.interp(time, times, own)) for own in levels)

    def solve(self, data: Planes, settings: Settings, monitor: Monitor) -> Iterable[Planes]:
        """One array for each of the `parts`."""
        solve: Callable[[Planes, Settings, Monitor], Iterable[Planes]] = self.method._parts
        if self.every_step and isinstance(self.method, ColorBregman):
            solve = self.method._steps
        sound, psf = mended(data, settings), self.recipe.psf
        parts = solve(sound, settings, monitor)
        if self._refits:
            parts = [light.with_light(part, sound, settings) for part in parts]
        if isinstance(psf, OpticalPSF) and psf._transmitted:
            return (_with_channels_of(data, part, psf._transmitted) for part in parts)
        return parts

    def margins(self) -> list[int]:
        """Along each axis of the image, how much of its surroundings a part needs.

        Along a series it is 0, but see `frames_needed`. Raises `NotTileableError`.
        """
        margins = [0] * len(self.axes.shape)
        for axis, margin in zip(self.axes.zyx, self.method._margins(self.settings), strict=True):
            margins[axis] = margin + self._refits * light.REACH * (axis in self.axes.zyx[-2:])
        if self.method._wraps_around:
            margins[self.axes.zyx[-1]] = self.axes.spatial_shape[-1]
        return margins

    def working_bytes(self, shape: tuple[int, ...]) -> int:
        """The peak memory for one frame of a block with this shape."""
        spatial = Axes(self.axes.letters, shape).spatial_shape
        return self.method._working_bytes(spatial, self.settings)

    @property
    def result_bytes(self) -> int:
        return math.prod(self.axes.shape) * self.dtype.itemsize * len(self.parts)

    @property
    def may_widen(self) -> bool:
        """Whether the `dtype` gives way to float32 if it cannot hold the result."""
        return self.recipe.dtype is None and self.dtype.kind in "iu" and not self.is_photograph

    @property
    def _refits(self) -> bool:
        return self.settings.refit is not None and isinstance(self.method, Prior)

    @property
    def only_smooths(self) -> bool:
        return task_of(self.recipe).restores and isinstance(self.settings.operator, Identity)

    def casting_loss(
        self, source: NDArray[Any], exact: NDArray[Any], stored: NDArray[Any]
    ) -> CastingLoss:
        """Each has the channels first. What denoising adds to the highest sample is no peak."""
        highest = channel_peaks(source) if self.only_smooths else math.inf
        return CastingLoss.of(exact, stored, highest)

    def describe(self, unchanged: Collection[int] = ()) -> str:
        """What noise was found and what is done. The recipe must be resolved."""
        done, noise = self.method._describe_changes(self.settings, unchanged), self.settings.noise
        if self._refits and self.settings.refit == "spots":
            done += " Faint spots were given back their light."
        if self.recipe.psf is not None:
            done = " ".join([done, describe_psf(self.recipe.psf), *self.psf_remarks.notes])
        if self.type_note:
            done += f" {self.type_note}"
        return done if noise is None else f"{noise.describe()} {done}"


def _with_channels_of(data: Planes, part: Planes, channels: list[int]) -> Planes:
    part = part.copy()  # A method may go on from it.
    part[channels] = np.where(np.isnan(data[channels]), part[channels], data[channels])
    return part


def _check_movie(axes: Axes, task: Task) -> None:
    if task is not DENOISE:
        raise ValueError(f"across_time is for plain denoising, not for {task.name}")
    if axes.letters.count("T") != 1:
        raise ValueError(
            f"across_time needs one axis T, but the axes are {axes.letters!r}; name the axis of "
            'time, as in axes="TYX", or leave across_time off'
        )


def _settings(recipe: RecipeFields, axes: Axes, task: Task, remarks: Remarks) -> Settings:
    voxel, channels = VoxelSize.along_zyx(recipe.spacing, axes), axes.channel_count
    psf = None
    if recipe.psf is not None:
        if isinstance(recipe.psf, OpticalPSF) and not is_measured(recipe.spacing):
            raise ValueError(NO_SPACING)
        own = None
        if recipe.psf_spacing is not None and recipe.spacing is not None:
            own = VoxelSize.along_zyx(recipe.psf_spacing, axes, "psf_spacing")
        psf = prepare_psf(recipe.psf, axes, voxel, own, remarks)
    operator = task.operator(recipe, psf)
    if isinstance(recipe.psf, OpticalPSF) and isinstance(operator, Convolution):
        usual = recipe.psf._shape(recipe.psf._steps(voxel))[0] if len(voxel) == 3 else 0
        operator = replace(operator, usual_planes=usual, by_depth=recipe.psf._by_depth(axes, voxel))
    noise = None if recipe.noise is None else NoiseModel._given(recipe.noise, channels)
    low, high = recipe.bounds or (None, None)
    bounds = (-math.inf if low is None else low, math.inf if high is None else high)
    return Settings(
        spacing=relative(voxel),
        zyx_order=axes.zyx_order,
        channels=channels,
        shape=axes.spatial_shape,
        frames=1 if axes.time is None else axes.shape[axes.time],
        weight=recipe.weight,
        refit=recipe.refit,
        strength=recipe.strength,
        noise=noise and oriented(noise, axes),
        fidelity=recipe.fidelity,
        operator=operator,
        bounds=None if low is None and high is None else bounds,
        value_range=recipe.value_range,
        tol=recipe.tol,
        max_iter=recipe.max_iter,
    )


def mended(data: Planes, settings: Settings) -> Planes:
    """Before a blur is undone, without the sensor's defects, unless the fidelity expects them."""
    noise, operator = settings.noise, settings.operator
    if noise is None or isinstance(settings.fidelity, Impulse):
        return data
    return without_defects(data, noise, operator.psf) if isinstance(operator, Convolution) else data


def oriented(noise: NoiseModel, axes: Axes) -> NoiseModel:
    """To the solver's order of a plane's axes from the image's, which users see, or back."""
    *_, rows, columns = (-1, *axes.zyx)
    return noise._transposed() if rows > columns else noise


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
        background=moved(settings.background),
        bounds=moved(settings.bounds),
        value_range=moved(settings.value_range),
    )
