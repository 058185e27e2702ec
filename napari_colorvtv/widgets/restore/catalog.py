"""Which widget a recipe belongs to. Each widget registers itself here."""

from typing import Any, ClassVar, Protocol, TypeVar

from napari import Viewer

from napari_colorvtv.pipeline.recipe import Recipe
from napari_colorvtv.solver.method import Method
from napari_colorvtv.widgets.kit.picker import ImagePicker


class RecipeWidget(Protocol):
    title: ClassVar[str]
    can_be_tried: ClassVar[bool]
    picker: ImagePicker

    @property
    def method(self) -> type[Method] | None: ...

    def __init__(self, napari_viewer: Viewer) -> None: ...

    @classmethod
    def handles(cls, recipe: Recipe) -> bool: ...

    def take(self, recipe: Recipe, message: str = "") -> None: ...


Kind = TypeVar("Kind", bound=type[RecipeWidget])
IMAGE_WIDGETS: list[type[RecipeWidget]] = []
"""Those made for one method come first, so that they get the recipes that name it."""


def registered(kind: Kind) -> Kind:
    IMAGE_WIDGETS.append(kind)
    IMAGE_WIDGETS.sort(key=lambda entry: entry.method is None)
    return kind


def open_for(recipe: Recipe, viewer: Viewer, picker: ImagePicker) -> RecipeWidget:
    """Bring the widget for a recipe to the front, set to the same image as `picker`."""
    kind = next((kind for kind in IMAGE_WIDGETS if kind.handles(recipe)), None)
    if kind is None:
        raise ValueError("No widget offers this recipe's method for its task; use colorvtv run.")
    widget: RecipeWidget = bring_up(kind, viewer)
    widget.picker.adopt(picker)
    return widget


def bring_up(kind: Any, viewer: Viewer) -> Any:
    """The open widget of a class, or else a new one, in front."""
    widget = next((w for w in viewer.window.dock_widgets.values() if type(w) is kind), None)
    if widget is None:
        widget = kind(viewer)
        viewer.window.add_dock_widget(widget, name=f"{kind.title} (ColorVTV)", tabify=True)
    dock = widget.native.parent()
    dock.show()
    dock.raise_()
    return widget
