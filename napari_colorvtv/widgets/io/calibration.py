"""A file's voxel size, units and origin as those of a layer, and back."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image

from napari_colorvtv.core.axes import SPATIAL
from napari_colorvtv.files import Metadata, units
from napari_colorvtv.files.tiff.imagej import recalibrated
from napari_colorvtv.widgets.layers.heritage import Heritage

_LABELS = {"T": "t", "Z": "z", "Y": "y", "X": "x", "C": "channel", "S": "samples", "R": "position"}


class _Ruler(NamedTuple):
    """Along one axis of a layer."""

    step: float = 1.0
    start: float = 0.0
    unit: str = "pixel"


def layer_arguments(metadata: Metadata, letters: str) -> dict[str, Any]:
    """For a layer with these of the file's axes."""
    scale, translate, named = zip(*(_ruler(metadata, letter) for letter in letters), strict=True)
    labels = tuple(_LABELS.get(letter, "series") for letter in letters)
    return {"scale": scale, "translate": translate, "units": named, "axis_labels": labels}


def as_in_layer(metadata: Metadata, layer: Image, letters: str, heritage: Heritage) -> Metadata:
    """The very same metadata, unless the layer has another place or scale than it started with.

    `letters` are those under which its axes are saved.
    """
    scale, names, origin = dict(metadata.scale), dict(metadata.units), dict(metadata.origin)
    rulers = map(_Ruler, layer.scale.tolist(), layer.translate.tolist(), map(str, layer.units))
    # A run takes a layer's scale for all axes, once it has any.
    is_own = not heritage.is_calibrated and any(layer.scale != 1)
    for letter, was, (step, start, unit) in zip(
        letters, heritage.letters or letters, rulers, strict=False
    ):
        first = _ruler(metadata, was) if heritage.is_calibrated else _Ruler()
        if (step, unit) != (first.step, first.unit) or (is_own and letter in SPATIAL):
            scale[letter], origin[letter] = step, start
            names.pop(letter, None)
            names |= {letter: name} if (name := units.unit_name(unit)) else {}
        elif start != first.start:
            steps = (start - first.start) / step
            origin[letter] = origin.get(letter, 0.0) + steps * scale.get(letter, 1.0)
    if (scale, names, origin) == (metadata.scale, metadata.units, metadata.origin):
        return metadata
    origin = {letter: start for letter, start in origin.items() if start}
    return recalibrated(replace(metadata, scale=scale, units=names, origin=origin))


def is_turned(layer: Image) -> bool:
    """Whether it has a transform for which no file has a place."""
    matrices = layer.rotate, layer.affine.affine_matrix
    is_plain = all(np.allclose(matrix, np.eye(len(matrix))) for matrix in matrices)
    return not is_plain or bool(np.ndim(layer.shear) == 1 and np.any(layer.shear))


def _ruler(metadata: Metadata, letter: str) -> _Ruler:
    name = metadata.units.get(letter)
    is_known = letter in metadata.scale and (units.is_length(name) or units.is_time(name))
    unit = str(name) if is_known else "pixel"
    return _Ruler(metadata.scale.get(letter, 1.0), metadata.origin.get(letter, 0.0), unit)
