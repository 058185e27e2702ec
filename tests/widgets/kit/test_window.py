import numpy as np
from qtpy.QtGui import QOpenGLContext
from qtpy.QtWidgets import QLabel

from napari_colorvtv.widgets.restore.by_task import DeblurWidget, DenoiseWidget


def test_layers_are_freed_in_the_context_of_the_canvas(viewer, dock, qtbot):
    viewer.show()
    widget = dock(DenoiseWidget)
    layer = viewer.add_image(np.eye(8))
    canvas = viewer.window._qt_viewer.canvas.native
    qtbot.waitUntil(canvas.isValid)
    viewer.window.remove_dock_widget(widget.native)
    current = []
    viewer.layers.events.removed.connect(
        lambda _: current.append(QOpenGLContext.currentContext()), position="first"
    )
    canvas.doneCurrent()
    viewer.layers.remove(layer)
    assert current == [canvas.context()]


def test_widgets_become_tabs_and_leave_other_plugins_alone(viewer, dock, qtbot):
    viewer.show()
    foreign = viewer.window.add_dock_widget(QLabel("another plugin"))
    first, second = (dock(kind).native.parent() for kind in (DenoiseWidget, DeblurWidget))
    window = first.parent()
    qtbot.waitUntil(lambda: window.tabifiedDockWidgets(first) == [second])
    qtbot.waitUntil(lambda: not second.visibleRegion().isEmpty())
    assert not window.tabifiedDockWidgets(foreign)


def test_a_preview_ends_when_another_tab_covers_its_widget(viewer, dock, qtbot, noisy):
    viewer.show()
    layer = viewer.add_image(noisy)
    preview = dock(DenoiseWidget).preview
    qtbot.waitUntil(lambda: preview.visible)
    preview.switch.value = True
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=180_000)
    qtbot.wait(100)
    assert preview.switch.value
    dock(DeblurWidget)
    qtbot.waitUntil(lambda: list(viewer.layers) == [layer])
