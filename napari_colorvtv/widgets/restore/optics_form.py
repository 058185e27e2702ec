"""The fields for a microscope's optics and voxel size, filled in from the image where it can."""

from typing import Any

from napari_colorvtv.core.axes import SPATIAL
from napari_colorvtv.core.parameters import Number
from napari_colorvtv.core.voxels import VoxelSize
from napari_colorvtv.imaging.optics import OpticalPSF
from napari_colorvtv.imaging.sizes import MICROMETER, in_micrometers, is_measured
from napari_colorvtv.widgets.kit.controls import Fold, Note
from napari_colorvtv.widgets.kit.forms import Field, NumberField, ValueForm, fields_for, label_for
from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.layers.layer_axes import optics_of

_MAIN = "kind", "na", "immersion", "wavelength", "pixel_size", "z_step"
_EMPTY = {"sample": "the immersion's", "excitation": "a usual one"}
_PIXEL = Number("In the specimen: one size, or Y and X.", low=0, exclusive=True, many=True)
_STEP = Number("The distance between two slices.", low=0, exclusive=True)


class OpticsForm(ValueForm):
    def __init__(self) -> None:
        fields = fields_for(OpticalPSF, ["kind"])
        for name, entry in OpticalPSF.parameters().items():
            if isinstance(entry, Number):
                empty = _EMPTY.get(name, "")
                fields[name] = field = NumberField(name, entry, empty=empty)
                if isinstance(default := OpticalPSF._defaults()[name], float):
                    field.starting_at(default)
        super().__init__(OpticalPSF, None, **fields)
        self.pixel_size = NumberField("pixel_size", _PIXEL)
        self.z_step = NumberField("z_step", _STEP)
        self._all: dict[str, Field] = fields | {
            "pixel_size": self.pixel_size,
            "z_step": self.z_step,
        }
        self.origin = Note(quiet=True)
        others = [field for name, field in fields.items() if name not in _MAIN]
        self.extend([*(self._all[name] for name in _MAIN), self.origin])
        self.append(Fold("More optics", *others))
        self._found: dict[str, Any] = {}
        for field in self.pixel_size, self.z_step:
            field.edited.connect(self._emit)

    def follow(self, image: LayerImage | None) -> None:
        """Show what an image says of itself. What the one before it had said is taken back."""
        found = {} if image is None else said_by(image)
        self.z_step.visible = image is None or "Z" in image.axes
        with self.edited.blocked():
            for name, field in self._all.items():
                if name in found and found[name] != self._found.get(name):
                    field.value = found[name]
                elif name not in found and name in self._found:
                    field.reset()
        listed = ", ".join(
            label_for(name).partition(" (")[0] for name in self._all if name in found
        )
        self.origin.say(listed and f"From the image: {listed}.")
        if found != self._found:
            self._found = found
            self._emit()

    def spacing(self, image: LayerImage) -> VoxelSize:
        letters = [letter for letter in image.axes if letter in SPATIAL]
        self._require("pixel_size", *["z_step"] * ("Z" in letters))
        pixel = self.pixel_size.value
        if len(pixel := pixel if isinstance(pixel, tuple) else (pixel,)) > 2:
            raise ValueError("The pixel size takes one number, or those of Y and X.")
        sizes = {"Y": pixel[0], "X": pixel[-1]}
        return VoxelSize((sizes.get(letter) or self.z_step.value for letter in letters), MICROMETER)

    def take_spacing(self, spacing: Any, axes: str | None) -> None:
        """Show that of a recipe."""
        letters = [letter for letter in axes or "ZYX" if letter in SPATIAL]
        steps = spacing if isinstance(spacing, tuple) else (spacing,) * len(letters)
        for name, value in _by_field(dict(zip(letters[::-1], steps[::-1], strict=False))).items():
            self._all[name].value = value

    def _get(self) -> Any:
        self._require("na", "immersion", "wavelength")
        return super()._get()

    def _require(self, *names: str) -> None:
        fields = {label_for(name): self._all[name] for name in names}
        if empty := [
            label
            for label, field in fields.items()
            if isinstance(field, NumberField) and not field.text.value.strip()
        ]:
            raise ValueError(f"Fill in the microscope's {' and '.join(empty)}.")


def said_by(image: LayerImage) -> dict[str, Any]:
    each = [optics_of(layer) for layer in image.layers]
    found = {name: value for name, value in each[0].items() if name in OpticalPSF.parameters()}
    channels = image.shape[image.axes.index("C")] if "C" in image.axes else 1
    for name in "wavelength", "excitation":
        listed = [optics.get(name, ()) for optics in each]
        colors = [c for own in listed for c in (own if isinstance(own, list | tuple) else [own])]
        found[name] = tuple(colors) if len(colors) == channels else None
    if is_measured(image.spacing):
        letters = (letter for letter in image.letters if letter in SPATIAL)
        sizes = dict(zip(letters, in_micrometers(image.spacing), strict=True))
        found |= _by_field({letter: float(f"{size:.6g}") for letter, size in sizes.items()})
    return {name: value for name, value in found.items() if value is not None}


def _by_field(sizes: dict[str, float]) -> dict[str, Any]:
    pixel = tuple(dict.fromkeys(sizes[letter] for letter in "YX" if sizes.get(letter)))
    fields = {"pixel_size": pixel, "z_step": sizes.get("Z")}
    return {name: value for name, value in fields.items() if value}
