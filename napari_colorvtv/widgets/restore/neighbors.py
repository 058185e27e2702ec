"""The choice to denoise a movie across time."""

from magicgui.widgets import CheckBox

from napari_colorvtv.solver.methods.automatic import Automatic
from napari_colorvtv.widgets.kit.controls import tooltip
from napari_colorvtv.widgets.kit.forms import Field, label_for
from napari_colorvtv.widgets.kit.picker import ImagePicker

_HELP = Automatic.parameters()["across_time"].help
_UNNAMED = " Checking it takes the stack for a movie."
_NOT_PLAIN = "This cannot go with a weight, or with this kind of noise."


class NeighborsField(Field):
    """It starts out checked for a movie, is offered for an unnamed stack, and hides otherwise."""

    def __init__(self) -> None:
        self._picker: ImagePicker | None = None
        self._wanted = True
        self.box = CheckBox(text=label_for("across_time"))
        self.box.changed.connect(self._on_box)
        super().__init__(self.box)

    def follow(self, picker: ImagePicker) -> None:
        self._picker = picker
        picker.picked.connect(self._show, priority=1)
        self._show()

    def allow(self, allowed: bool) -> None:
        self.box.enabled = allowed
        self._show()

    def reset(self) -> None:
        self.value = True

    def _series(self) -> set[str]:
        """The letters of the chosen image's axes that are longer than 1."""
        try:
            image = self._picker and self._picker.image()
        except ValueError:  # No image, or none with usable axes. The picker says so.
            return set()
        if not (image and self._picker):
            return set()
        # A volume that is restored slice by slice has Q too, but is no movie.
        named = zip(image.letters, self._picker.axes.value.strip().upper(), strict=True)
        sizes = zip(named, image.shape[image.stacked :], strict=True)
        return {used for (used, given), size in sizes if used == given and size > 1}

    def _show(self) -> None:
        letters = self._series()
        self.visible = bool(letters & set("TQ"))
        help = _HELP + _UNNAMED * ("T" not in letters) if self.box.enabled else _NOT_PLAIN
        self.box.tooltip = tooltip(help)
        with self.box.changed.blocked():
            self.box.value = self._wanted and self.box.enabled and "T" in letters

    def _on_box(self, checked: bool) -> None:
        self._wanted = checked
        if checked and self._picker and "T" not in self._series():
            self._picker.name_time_axis()
        self._show()
        self._emit()

    def _get(self) -> bool | None:
        """Where there is nothing to choose it stays open, since a batch may meet a movie."""
        return self.box.value or (None if self._wanted else False)

    def _set(self, value: bool | None) -> None:
        self._wanted = value is not False
        self._show()
