"""The widgets for those who think by task, and want the method chosen for them."""

from magicgui.widgets import Widget

from napari_colorvtv.core.typing import Pixels
from napari_colorvtv.pipeline.recipe import Recipe, Result
from napari_colorvtv.pipeline.tasks import DEBLUR, DECOMPOSE, DENOISE, ENHANCE, INPAINT, task_of
from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.solver.priors import Prior
from napari_colorvtv.widgets.kit.plot import Series
from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.restore.base import RestorationWidget
from napari_colorvtv.widgets.restore.catalog import registered
from napari_colorvtv.widgets.restore.explanation import noise_curves
from napari_colorvtv.widgets.restore.results import Output


@registered
class DenoiseWidget(RestorationWidget):
    title = "Denoise"
    about = "Measures the noise, and removes it in the way that suits this image."
    method = Automatic
    takes_damage = False

    def measure(self, result: Result, array: Pixels, image: LayerImage) -> list[Series]:
        return noise_curves(result.report, array, image)

    @classmethod
    def handles(cls, recipe: Recipe) -> bool:
        return super().handles(recipe) or (task_of(recipe) is DENOISE and recipe.method is None)


@registered
class DeblurWidget(RestorationWidget):
    title = "Deblur"
    about = "Undoes a known blur, without ringing at the edges and without amplifying noise."
    task = DEBLUR

    def main_widgets(self) -> list[Widget]:
        return [self.psf, *super().main_widgets()]


@registered
class InpaintWidget(RestorationWidget):
    title = "Inpaint"
    about = "Fills scratches, dust and missing samples from what surrounds them."
    task = INPAINT
    main_settings = ("denoise_known",)
    parameter_settings = ("strength", "weight")

    def main_widgets(self) -> list[Widget]:
        return [self.mask, *super().main_widgets()]


@registered
class DecomposeWidget(RestorationWidget):
    title = "Cartoon and texture"
    about = "Splits an image into flat shapes, fine texture and a residual, which add up to it."
    task = DECOMPOSE
    method_choices = (Prior,)
    takes_damage = False
    parameter_settings = ("weight", "texture_weight")
    noise_settings = ()
    solver_settings = ("tol", "max_iter")

    def outputs(self, result: Result) -> list[Output]:
        cartoon, texture, residual = result.image
        return [
            Output("residual", residual, signed=True, visible=False),
            Output("texture", texture, signed=True, visible=False),
            Output("cartoon", cartoon),
        ]


@registered
class DetailWidget(RestorationWidget):
    title = "Enhance detail"
    about = "Magnifies fine detail, or color detail alone, without halos at edges."
    task = ENHANCE
    method_choices = (Prior,)
    takes_damage = False
    main_settings = ("detail", "gain", "strength")
    noise_settings = ()
