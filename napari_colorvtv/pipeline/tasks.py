"""What a run is for. All that differs between the tasks is said here."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from napari_colorvtv.core.casting import LIKE_INPUT
from napari_colorvtv.core.typing import Pixels, Planes
from napari_colorvtv.imaging.optics import OpticalPSF
from napari_colorvtv.pipeline.fields import RecipeFields
from napari_colorvtv.solver.method import Method
from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.solver.methods.decomposition import Decompose
from napari_colorvtv.solver.methods.detail import EnhanceDetail
from napari_colorvtv.solver.methods.prior_tool import PriorTool
from napari_colorvtv.solver.terms.fidelities import Fidelity, Gaussian, NoiseBall
from napari_colorvtv.solver.terms.forward import Convolution, ForwardOperator, Identity, Masking


class Decomposition(NamedTuple):
    """The parts of an image, which sum to it.

    Parameters
    ----------
    cartoon : array
        Flat shapes with sharp edges.
    texture : array
        Fine, oscillating patterns, around zero.
    residual : array
        What is left, mostly noise, around zero.
    """

    cartoon: Pixels
    texture: Pixels
    residual: Pixels


class Part(NamedTuple):
    """One of the images that a task gives."""

    name: str
    signed: bool = False
    """It is a difference of images, and so lies around zero whatever the image's offset."""


class Task:
    name: ClassVar[str]
    parts: ClassVar[tuple[Part, ...]]
    needs: ClassVar[tuple[str, ...]] = ()
    """The fields of a recipe that it cannot do without."""
    own_settings: ClassVar[tuple[str, ...]] = ()
    """The fields that mean nothing to the other tasks."""
    restores: ClassVar[bool] = True
    """It estimates the scene with the recipe's method, and strength is a factor on the weight."""
    needs_floats: ClassVar[bool] = False

    def validate(self, recipe: RecipeFields) -> None:
        for name in self.needs:
            if getattr(recipe, name) is None:
                raise ValueError(f"{name} is None, but {self.name} needs one")

    def method(self, recipe: RecipeFields) -> Method:
        """What the solver runs."""
        return recipe.method or Automatic()

    def fields_of(self, method: Method) -> dict[str, Any]:
        """The inverse of `method`."""
        return {"method": method}

    def operator(self, recipe: RecipeFields, psf: Planes | None) -> ForwardOperator:
        return Identity() if psf is None else Convolution(psf, isinstance(recipe.psf, OpticalPSF))

    def dtype(self, recipe: RecipeFields, source: np.dtype[Any]) -> np.dtype[Any]:
        """Of every part, unless the run finds that it needs float32."""
        if recipe.dtype == LIKE_INPUT:
            return source
        usual = np.result_type(source, np.float32) if self.needs_floats else source
        return np.dtype(recipe.dtype or usual)

    def result(self, parts: Sequence[Pixels]) -> Pixels | Decomposition:
        """What the caller of the public function gets."""
        return parts[0]


class Denoising(Task):
    name, parts = "denoise", (Part("denoised"),)


class Deblurring(Task):
    name, parts, needs = "deblur", (Part("deblurred"),), ("psf",)


class Inpainting(Task):
    name, parts, needs = "inpaint", (Part("inpainted"),), ("mask",)
    own_settings = ("denoise_known",)

    def operator(self, recipe: RecipeFields, psf: Planes | None) -> ForwardOperator:
        if psf is None:
            return Masking(keeps_known=not recipe._denoises_known)
        return Convolution(psf, fills_holes=True)


class _ToolTask(Task):
    """The recipe's method is the prior within a tool."""

    restores = False
    fidelities: ClassVar[tuple[type[Fidelity], ...]]

    def validate(self, recipe: RecipeFields) -> None:
        if recipe.psf is not None:
            raise ValueError(f"psf has no meaning for {self.name}; deblur the image first")
        if recipe.fidelity is not None and not isinstance(recipe.fidelity, self.fidelities):
            raise ValueError(f"fidelity {recipe.fidelity} has no meaning for {self.name}")

    def fields_of(self, method: Method) -> dict[str, Any]:
        assert isinstance(method, PriorTool)
        return {"method": method.prior}

    @staticmethod
    def _named(recipe: RecipeFields) -> Method | None:
        return None if isinstance(recipe.method, Automatic) else recipe.method


class Decomposing(_ToolTask):
    name = "decompose"
    parts = Part("cartoon"), Part("texture", signed=True), Part("residual", signed=True)
    own_settings, fidelities = ("texture_weight",), (Gaussian,)
    needs_floats = True  # Texture is signed, and rounded parts would not sum to the image.

    def validate(self, recipe: RecipeFields) -> None:
        super().validate(recipe)
        if recipe.dtype == LIKE_INPUT or np.dtype(recipe.dtype).kind != "f":
            raise ValueError(f"dtype must be a float type for the signed parts, got {recipe.dtype}")

    def method(self, recipe: RecipeFields) -> Method:
        return Decompose.around(self._named(recipe), recipe.texture_weight)

    def fields_of(self, method: Method) -> dict[str, Any]:
        assert isinstance(method, Decompose)
        return super().fields_of(method) | {"texture_weight": method.texture_weight}

    def result(self, parts: Sequence[Pixels]) -> Decomposition:
        return Decomposition(*parts)


class Enhancing(_ToolTask):
    name, parts = "enhance_detail", (Part("enhanced"),)
    own_settings, fidelities = ("gain", "detail"), (Gaussian, NoiseBall)

    def method(self, recipe: RecipeFields) -> Method:
        return EnhanceDetail.around(self._named(recipe), recipe.gain, recipe.detail == "color")


DENOISE, DEBLUR, INPAINT = Denoising(), Deblurring(), Inpainting()
DECOMPOSE, ENHANCE = Decomposing(), Enhancing()
TASKS = {task.name: task for task in (DENOISE, DEBLUR, INPAINT, DECOMPOSE, ENHANCE)}


def task_of(recipe: RecipeFields) -> Task:
    return TASKS[recipe.task]


def foreign_settings(recipe: RecipeFields) -> dict[str, Task]:
    """The fields that only another task heeds, each with that task."""
    others = (task for task in TASKS.values() if task is not task_of(recipe))
    return {name: task for task in others for name in task.own_settings}


def idle_settings(recipe: RecipeFields) -> list[str]:
    """A sentence for each setting that differs from its default, and has no effect."""
    found = [
        f"{name} has no effect, as it belongs to the task {task.name}"
        for name, task in foreign_settings(recipe).items()
        if getattr(recipe, name) != recipe._defaults()[name]
    ]
    weighted = recipe.weight is not None and not isinstance(recipe.fidelity, NoiseBall)
    if task_of(recipe).restores and weighted and recipe.strength != 1:
        found.append("strength has no effect beside a weight; change the weight, or leave it out")
    return found
