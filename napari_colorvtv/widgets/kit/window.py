"""How the widgets settle into napari's window."""

import re
import weakref
from contextlib import suppress
from typing import Any

from napari import Viewer
from napari.components import ViewerModel
from napari.utils.events import Event
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow, QTabBar, QWidget

_MARK = "colorvtv"
_guarded: weakref.WeakSet[ViewerModel] = weakref.WeakSet()


def guard_layer_removal(viewer: ViewerModel) -> None:
    """Keep napari from crashing after a layer is removed, which previews do all the time.

    napari 0.9 frees a layer's OpenGL objects in whichever context is current. After a repaint
    that is the window's and not the canvas's, so it frees Qt's objects, and a later draw crashes.
    """
    if viewer in _guarded:
        return
    _guarded.add(viewer)
    reference = weakref.ref(viewer)

    def make_canvas_current(_: Event) -> None:
        owner: Viewer = reference()
        # The canvas has no public name, and a viewer may have no window, or a closed one.
        with suppress(AttributeError, RuntimeError):
            owner.window._qt_viewer.canvas.native.makeCurrent()

    viewer.layers.events.removing.connect(make_canvas_current, position="last")


def clear_brush_backdrop(viewer: ViewerModel) -> None:
    """napari 0.9 leaves a black square where the brush last was, which looks like a hole."""
    with suppress(AttributeError):
        viewer.canvas.overlays._brush_circle.box = False


def is_behind_tab(widget: QWidget | None) -> bool:
    """Whether another tab covers a widget's dock. Qt counts such a dock as visible."""
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget is not None and not widget.isFloating() and widget.geometry().right() < 0


def join_tabs(widget: QWidget) -> None:
    """Make a newly docked widget a tab beside the plugin's others. napari would stack them."""
    dock = widget.parentWidget()
    window = dock.parentWidget() if dock is not None else None
    if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
        return
    if not dock.property(_MARK):
        dock.setProperty(_MARK, True)
        dock.setWindowTitle(re.sub(r" \((ColorVTV|napari-colorvtv)\)$", "", dock.windowTitle()))
        _raise_when_chosen(dock)
    _tabify(dock, window)
    # Qt would cut all titles to two letters before it scrolls them.
    for bar in window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
        bar.setElideMode(Qt.TextElideMode.ElideNone)
        bar.setUsesScrollButtons(True)


def _raise_when_chosen(dock: QDockWidget) -> None:
    """napari's menu hides a dock that `isVisible`, which to Qt even one behind a tab is."""
    own: Any = weakref.ref(dock)

    def is_visible() -> bool:
        return QDockWidget.isVisible(own()) and not is_behind_tab(own())

    def set_visible(visible: bool) -> None:
        was_covered = QDockWidget.isVisible(own()) and is_behind_tab(own())
        QDockWidget.setVisible(own(), visible)
        if visible and was_covered:
            own().raise_()

    vars(dock).update(isVisible=is_visible, setVisible=set_visible)


def _tabify(dock: QDockWidget, window: QMainWindow) -> None:
    if dock.isFloating() or window.tabifiedDockWidgets(dock):
        return
    for other in window.findChildren(QDockWidget):
        beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
        docked = not (other.isFloating() or other.isHidden())
        if other is not dock and other.property(_MARK) and beside and docked:
            window.tabifyDockWidget(other, dock)
            dock.show()
            dock.raise_()
            return
