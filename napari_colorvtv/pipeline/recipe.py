"""A whole run as one value, and what running it returns."""

import inspect
import time
import warnings
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_colorvtv._version import __version__
from napari_colorvtv.core.arrays import is_lazy, open_image, wrap_like
from napari_colorvtv.core.axes import Axes
from napari_colorvtv.core.heartbeat import Callback, watch
from napari_colorvtv.core.monitor import ConvergenceWarning, Monitor
from napari_colorvtv.core.parameters import Choice, Flag, Nested, Number, Value, parameter
from napari_colorvtv.imaging.masks import Mask
from napari_colorvtv.imaging.psf import GeneratedPSF
from napari_colorvtv.pipeline import frames, options, recipe_format
from napari_colorvtv.pipeline.resolving import describe, resolve
from napari_colorvtv.solver.method import DEFAULT_MAX_ITER, DEFAULT_TOL, Method
from napari_colorvtv.solver.noise import NoiseModel
from napari_colorvtv.solver.terms.fidelities import Fidelity, Gaussian, NoiseBall

TASKS = ("denoise", "deblur", "inpaint", "decompose", "enhance_detail")


_PACKAGE = __name__.partition(".")[0] + "."


class Decomposition(NamedTuple):
    """The parts of an image, which sum to it."""

    cartoon: Any
    texture: Any
    residual: Any


@dataclass(frozen=True)
class Report:
    """What a run found and did. For a lazy result, nothing has been iterated yet."""

    recipe: "Recipe"
    """With every choice filled in: it makes the same result again."""
    noise: NoiseModel | None
    iterations: int
    converged: bool
    seconds: float
    summary: str
    version: str = __version__


class Result(NamedTuple):
    image: Any
    report: Report


class Recipe(Value):
    """Everything about a run except the image. The fields are those of the public functions.

    Examples
    --------
    >>> import numpy as np
    >>> image, report = Recipe("denoise", strength=1.5).run(np.zeros((8, 8, 3), np.uint8))
    >>> Recipe.from_toml(report.recipe.to_toml()) == report.recipe
    True
    """

    task: str = parameter(Choice("What to do.", choices=TASKS), default="denoise")
    method: Method | None = parameter(
        Nested("How to do it. By default the best way.", kinds=(Method,), optional=True),
        default=None,
    )
    _: KW_ONLY
    weight: float | None = parameter(
        Number(
            "The weight λ of the prior. By default chosen from the noise.", low=0, optional=True
        ),
        default=None,
    )
    strength: float = parameter(
        Number("Multiplies the chosen weight: 1 is the best guess, more is smoother.", low=0),
        default=1.0,
    )
    noise: Any = parameter(
        options.NoiseLevel("The noise's σ, one for each channel, or a covariance.", optional=True),
        default=None,
    )
    fidelity: Fidelity | None = parameter(
        Nested("The kind of noise.", kinds=(Fidelity,), optional=True), default=None
    )
    bounds: tuple[float | None, float | None] | None = parameter(
        options.Interval("The lowest and the highest value allowed.", optional=True), default=None
    )
    axes: str | None = parameter(
        options.Letters("A letter for each axis, such as TZCYX.", optional=True), default=None
    )
    spacing: tuple[float, ...] | None = parameter(
        Number(
            "The voxel size along each spatial axis.",
            low=0,
            exclusive=True,
            many=True,
            optional=True,
        ),
        default=None,
    )
    dtype: str | None = parameter(
        options.DataType("The type of the result. By default the image's.", optional=True),
        default=None,
    )
    tol: float = parameter(
        Number("Stop when the duality gap is this share of the energy.", low=0), default=DEFAULT_TOL
    )
    max_iter: int = parameter(
        Number("Stop after this many iterations in any case.", low=1, integer=True),
        default=DEFAULT_MAX_ITER,
    )
    psf: np.ndarray | GeneratedPSF | None = parameter(
        options.PointSpread("The point-spread function.", optional=True), default=None
    )
    mask: np.ndarray | str | None = parameter(
        Mask("Where data is missing.", optional=True), default=None
    )
    denoise_known: bool | None = parameter(
        Flag("When inpainting, denoise the known samples too.", optional=True), default=None
    )
    gain: float = parameter(Number("How many times detail is magnified.", low=0), default=3.0)
    detail: str = parameter(
        Choice("Magnify all detail, or that in the color only.", choices=("all", "color")),
        default="all",
    )
    texture_weight: float | None = parameter(
        Number("The weight μ: the larger, the more counts as texture.", low=0, optional=True),
        default=None,
    )
    value_range: tuple[float, float] | None = parameter(
        options.Interval("The image's smallest and largest value.", optional=True, hidden=True),
        default=None,
    )
    saturation: float | None = parameter(
        Number("The value from which on a sample is saturated.", optional=True, hidden=True),
        default=None,
    )

    def _validate(self) -> None:
        for task, needed in ("deblur", "psf"), ("inpaint", "mask"):
            if self.task == task and getattr(self, needed) is None:
                raise ValueError(f"{needed} is None, but {task} needs one")
        if self.task in TASKS[3:] and self.psf is not None:
            raise ValueError(f"psf has no meaning for {self.task}; deblur the image first")
        allowed = {"decompose": Gaussian | None, "enhance_detail": Gaussian | NoiseBall | None}
        if not isinstance(self.fidelity, allowed.get(self.task, object)):
            raise ValueError(f"fidelity {self.fidelity} has no meaning for {self.task}")
        if self.task == "decompose" and np.dtype(self.dtype).kind != "f":
            raise ValueError(f"dtype must be a float type for the signed parts, got {self.dtype}")
        if self.value_range is not None and None in self.value_range:
            raise ValueError(f"value_range needs two finite numbers, got {self.value_range}")

    def run(self, image: Any, *, callback: Callback | None = None) -> Result:
        """Return the restored image, or a `Decomposition`, and a report."""
        outputs, report = self._run(image, callback, frames.run_whole)
        outputs = tuple(wrap_like(image, output) for output in outputs)
        return Result(Decomposition(*outputs) if self.task == "decompose" else outputs[0], report)

    def steps(self, image: Any, *, callback: Callback | None = None) -> Result:
        """Like `run` for `ColorBregman`, but with every step along a new first axis."""
        outputs, report = self._run(image, callback, frames.run_steps)
        return Result(np.stack(outputs), report)

    def resolve(self, image: Any, *, callback: Callback | None = None) -> "Recipe":
        """This recipe with every choice made for the image, from a sample of it."""
        array, axes = open_image(image, self.axes)
        return watch(lambda monitor: resolve(self, array, axes, monitor), callback)

    def to_toml(self) -> str:
        return recipe_format.dumps(self)

    @classmethod
    def from_toml(cls, text: str | bytes) -> "Recipe":
        return recipe_format.loads(text)

    def save(self, path: str | PathLike[str]) -> None:
        recipe_format.save(self, Path(path))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Recipe":
        """Read a recipe file, or the recipe inside a TIFF or Zarr result."""
        return recipe_format.load(Path(path))

    def _run(self, image: Any, callback: Callback | None, how: Any) -> tuple[Any, Report]:
        start = time.perf_counter()
        array, axes = open_image(image, self.axes)
        if not is_lazy(array):
            frames.check_room_for_result(self, array)

        def work(monitor: Monitor) -> tuple[Any, Report]:
            with monitor.part(0, 0.15, "Measuring the noise"):
                resolved = resolve(self, array, axes, monitor)
            with monitor.part(0.15, 1, "Restoring"):
                outputs = how(resolved, array, monitor)
            return outputs, _report(resolved, axes, monitor, time.perf_counter() - start)

        outputs, report = watch(work, callback)
        if not report.converged:
            message = f"not converged within max_iter={self.max_iter}; this is the result so far"
            warnings.warn(message, ConvergenceWarning, stacklevel=_user_level())
        return outputs, report


def _report(resolved: Recipe, axes: Axes, monitor: Monitor, seconds: float) -> Report:
    summary = describe(resolved, axes)
    return Report(resolved, resolved.noise, monitor.iterations, monitor.converged, seconds, summary)


def _user_level() -> int:
    """The stack level of the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level
