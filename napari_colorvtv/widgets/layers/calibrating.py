"""Giving layers a voxel size that the user has typed."""

from collections.abc import Sequence

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_colorvtv.core.axes import SPATIAL
from napari_colorvtv.imaging.sizes import MICROMETER, in_micrometers, is_measured
from napari_colorvtv.widgets.layers.heritage import heritage_of
from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.layers.lineage import results_of

TYPED_KEY = "colorvtv_typed_scale"
"""In the metadata of a layer whose voxel size is not its file's."""
_ROUNDING = 1e-5
"""A form shows six digits."""


def calibrate(viewer: ViewerModel, image: LayerImage, spacing: Sequence[float]) -> bool:
    """Set the scale in µm of an image and of what lies on it. False if it had that already."""
    own = image.spacing
    if is_measured(own) and np.allclose(in_micrometers(own), spacing, rtol=_ROUNDING, atol=0):
        return False
    source = image.layers[0]
    axes = [axis - source.ndim for axis, letter in enumerate(image.letters) if letter in SPATIAL]
    step = viewer.dims.current_step
    own_layers = [*image.layers, *results_of(list(image.layers), viewer.layers)]
    for layer in [x for x in viewer.layers if x in own_layers or _lies_on(x, source)]:
        scale, translate, units = np.array(layer.scale), np.array(layer.translate), [*layer.units]
        for axis, size in zip(axes, spacing, strict=True):
            if -axis <= layer.ndim:
                factor = size / abs(scale[axis])
                translate[axis] *= factor
                scale[axis], units[axis] = np.copysign(size, scale[axis]), MICROMETER
        layer.scale, layer.translate, layer.units = scale, translate, units
        layer.metadata[TYPED_KEY] = True
    viewer.dims.current_step = step
    viewer.reset_view()
    return True


def _lies_on(layer: Layer, source: Image) -> bool:
    """Drawings and other channels follow it. Any other image has a size of its own."""
    shared = min(layer.ndim, source.ndim)
    if not np.allclose(layer.scale[-shared:], source.scale[-shared:]):
        return False
    if not isinstance(layer, Image):
        return True
    header = heritage_of(layer).header
    return header is not None and header is heritage_of(source).header
