import csv
import gc
import threading
import weakref

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtWidgets import QApplication

from napari_colorvtv import compare
from napari_colorvtv.widgets.compare import CompareWidget
from napari_colorvtv.widgets.compare.widget import AS_IS, DIFFERENCE, DIVIDER, SIDE_BY_SIDE
from napari_colorvtv.widgets.layers.image import add_like


@pytest.fixture
def settle(qtbot):
    def settle(widget, view=None):
        if view is not None:
            widget.view.value = view
        qtbot.waitUntil(lambda: not widget.busy, timeout=60_000)
        return widget

    return settle


@pytest.fixture
def pair(model, noisy, clean):
    before = model.add_image(noisy)
    return before, add_like(model, before, ((noisy + clean) / 2).astype(np.uint8), "restored")


def state(model):
    layers = [(x, x.visible, x.name_overlay.model_dump_json()) for x in model.layers]
    return layers, model.canvas.grid.model_dump(), list(model.mouse_drag_callbacks)


def test_finds_the_result_its_source_and_the_reference(model, settle, pair, clean):
    widget = settle(CompareWidget(model))
    removed = np.sqrt(np.mean((pair[0].data.astype(float) - pair[1].data) ** 2))
    assert widget.table.rows[0] == ["Noise removed, rms", f"{removed:.4g}"]
    model.add_image(clean, name="clean", visible=False)
    settle(widget)
    assert widget.figures.names == ["noisy", "restored"]
    assert widget.figures.values == [pytest.approx(compare(x.data, clean)) for x in pair]


def test_names_stay_text(model, settle, pair, clean, tmp_path):
    pair[0].name, pair[1].name = "=1+1", '<b>x</b>, "γ"'
    model.add_image(clean, name="reference", visible=False)
    widget = settle(CompareWidget(model))
    assert [row[0] for row in widget.table.rows] == [pair[0].name, pair[1].name]
    widget.save(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == ["Layer", "'=1+1", pair[1].name]
    assert list(map(float, rows[2][1:])) == widget.figures.values[1]
    widget.copy()
    assert list(csv.reader(QApplication.clipboard().text().splitlines(), delimiter="\t")) == rows


def test_figures_follow_the_data_and_can_cover_all_layers(model, settle, pair, clean):
    model.add_image(clean + 1, name="other", visible=False)
    model.add_image(clean, name="clean", visible=False)
    widget = settle(CompareWidget(model))
    widget.everything.value, widget.white.value = True, 1000
    pair[1].data = clean + 10
    psnr = {row[0]: row[1] for row in settle(widget).table.rows}
    assert (psnr["restored"], psnr["other"]) == ("40.00", "60.00")


@pytest.mark.parametrize("view", [DIVIDER, SIDE_BY_SIDE, DIFFERENCE])
def test_views_leave_the_viewer_as_it_was(viewer, dock, settle, noisy, view):
    viewer.add_points([[1, 1]])
    viewer.add_image(noisy, name="first")
    viewer.add_image(noisy // 2, name="second")
    found, widget = state(viewer), dock(CompareWidget)
    for leave in (lambda: settle(widget, AS_IS), widget.on_close):
        settle(widget, view)
        assert state(viewer) != found
        assert not widget.status.value
        leave()
        assert state(viewer) == found


def test_divider_is_dragged_with_the_mouse(viewer, dock, settle, qtbot):
    for value in (50, 200):
        viewer.add_image(np.full((40, 60, 3), value, np.uint8), scale=(2, 2), translate=(9, 30))
    widget = dock(CompareWidget)
    viewer.show()
    settle(widget, DIVIDER)
    canvas, camera = viewer.window._qt_viewer.canvas.native, viewer.scene.camera
    qtbot.waitExposed(canvas)
    viewer.reset_view()

    def drag(start, stop):
        qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
        for point in ((start + stop) / 2, stop):
            qtbot.mouseMove(canvas, point)
            qtbot.wait(50)
        qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=stop)

    center, middle = camera.center, canvas.rect().center()
    drag(middle, middle + QPoint(round(15 * 2 * camera.zoom), 0))
    assert (widget.divider.layers[0].data.shape[1], camera.center) == (45, center)
    row = (shot := viewer.screenshot(flash=False))[len(shot) // 2, :, 0]
    assert (row == 50).sum() / (row == 200).sum() == pytest.approx(3, abs=0.2)
    drag(middle, middle - QPoint(40, 0))
    assert camera.center != center


def test_stains_are_paired_by_their_colormaps(model, settle, noisy):
    sources = model.add_image(noisy, channel_axis=2)
    record = {"colorvtv": {"source": [layer.name for layer in sources]}}
    for index in (2, 0, 1):
        data = noisy[..., index] * (1 + index / 10)
        add_like(model, sources[index], data, f"restored {index}", metadata=dict(record))
    widget = settle(CompareWidget(model))
    assert [row[1] for row in widget.table.rows[-3:]] == ["+0.00", "+10.00", "+20.00"]
    settle(widget, SIDE_BY_SIDE)
    assert model.canvas.grid.actual_shape(model.layers) == (1, 2)
    for view in (DIVIDER, DIFFERENCE):
        assert len(settle(widget, view).stage.layers) == 3
    np.testing.assert_allclose(widget.stage.layers[2].data, noisy[..., 2] / 5, atol=1e-9)


def test_one_restored_slice_is_compared_with_that_slice(model, settle):
    stack = np.random.default_rng(0).random((6, 20, 24))
    source = model.add_image(stack, scale=(3, 1, 1))
    add_like(model, source, stack[4:5] + 0.25, "slice", offset=(4, 0, 0))
    widget = settle(CompareWidget(model), DIFFERENCE)
    assert widget.figures.values[0][0] == pytest.approx(0.25)
    assert tuple(widget.stage.layers[0].translate) == (12, 0, 0)


def test_lazy_pyramids_are_measured_only_on_request(model, settle):
    for value in (10, 12):
        pyramid = [da.full((size, size), value, np.uint8, chunks=256) for size in (1024, 256)]
        model.add_image(pyramid, contrast_limits=(0, 255))
    widget = settle(CompareWidget(model), DIVIDER)
    widget.position.value = 250
    assert [level.shape for level in widget.divider.layers[0].data] == [(1024, 256), (256, 64)]
    assert settle(widget, DIFFERENCE).stage.layers[0].multiscale
    assert widget.figures is None
    widget.run()
    assert settle(widget).figures.values[0][0] == 2


def test_line_profile(model, settle, pair):
    for layer in pair:
        layer.scale, layer.rotate = (2, 2), 30
    widget = settle(CompareWidget(model))
    widget.profile.draw()
    widget.profile.line.add_lines([[pair[0].data_to_world((10, x)) for x in (4, 50)]])
    widget.profile.channel.value = 1
    for series, layer in zip(settle(widget).profile.plot.series, pair, strict=True):
        np.testing.assert_allclose(series.x, np.arange(47), atol=1e-4)
        np.testing.assert_array_equal(series.y, layer.data[10, 4:51, 1])


def test_says_what_is_missing_or_wrong(model, settle, errors, noisy):
    widget = CompareWidget(model)
    assert "Open an image" in widget.choice.before.hint.value
    model.add_image(noisy)
    assert "second image" in settle(widget).status.value
    gray = model.add_image(noisy[..., 0], visible=False)
    settle(widget).choice.after.value = gray
    assert "do not match" in settle(widget).status.value
    assert not errors


def test_removing_layers_during_a_view_harms_nothing(viewer, dock, settle, noisy):
    pair = viewer.add_image(noisy), viewer.add_image(noisy // 2)
    widget = settle(dock(CompareWidget), DIVIDER)
    viewer.layers.remove(widget.divider.layers[0])
    assert settle(widget).view.value == AS_IS
    settle(widget, DIFFERENCE)
    viewer.layers.remove(pair[1])
    settle(widget)
    assert [(layer, layer.visible) for layer in viewer.layers] == [(pair[0], True)]


def test_switching_views_leaves_nothing_behind(viewer, dock, settle, pair):
    widget, made = settle(dock(CompareWidget)), []
    for view in [DIVIDER, DIFFERENCE] * 3:
        made += map(weakref.ref, settle(widget, view).stage.layers)
    settle(widget, AS_IS)
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()
    assert sum(reference() is not None for reference in made) <= 1
    assert not [thread for thread in threading.enumerate() if thread.name == "colorvtv-job"]
