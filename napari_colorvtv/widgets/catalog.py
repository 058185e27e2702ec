"""Which widget a recipe belongs to."""

from typing import Any

from napari_colorvtv.recipe import Recipe
from napari_colorvtv.widgets import bregman, methods, tasks
from napari_colorvtv.widgets.picker import ImagePicker
from napari_colorvtv.widgets.restoration import RestorationWidget

IMAGE_WIDGETS: list[type[RestorationWidget]] = [
    entry
    for module in (methods, bregman, tasks)
    for entry in vars(module).values()
    if isinstance(entry, type)
    and issubclass(entry, RestorationWidget)
    and entry.__module__ == module.__name__
]


def open_for(recipe: Recipe, viewer: Any, picker: ImagePicker) -> RestorationWidget:
    """Bring the widget for a recipe to the front, set to the same image as `picker`."""
    kind = next((kind for kind in IMAGE_WIDGETS if kind.handles(recipe)), None)
    if kind is None:
        raise ValueError("No widget offers this recipe's method for its task; use colorvtv run.")
    widget = next((w for w in viewer.window.dock_widgets.values() if type(w) is kind), None)
    if widget is None:
        widget = kind(viewer)
        viewer.window.add_dock_widget(widget, name=f"{kind.title} (ColorVTV)", tabify=True)
    dock = widget.native.parent()
    dock.show()
    dock.raise_()
    widget.picker.adopt(picker)
    return widget
