import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from napari_colorvtv import color, gamma_map
from napari_colorvtv.widgets.gamma import GammaWidget, live_map
from napari_colorvtv.widgets.layers.image import add_like
from napari_colorvtv.widgets.layers.world import world_matrix


@pytest.fixture
def show(qtbot):
    """Choose a quantity, press the button, and return the map's layer."""

    def show(widget, quantity="γ"):
        widget.quantity.value = quantity
        widget.run_button.native.click()
        qtbot.waitUntil(lambda: not widget.busy, timeout=60_000)
        return widget.maps[tuple(widget.picker.layers)].layer

    return show


def test_every_quantity_shows_in_one_layer_on_its_source(viewer, dock, show, noisy):
    source = viewer.add_image(noisy, scale=(2, 3), rotate=20, translate=(5, 7))
    widget = dock(GammaWidget)
    lightness, hue, saturation = np.moveaxis(color.lightness_hue_saturation(noisy), -1, 0)
    r, g, b = np.moveaxis(noisy.astype(int), -1, 0)
    gamma = (r - g) ** 2 + (g - b) ** 2 + (b - r) ** 2
    expected = {"γ": gamma, "√γ": np.sqrt(gamma), "Lightness": lightness, "Hue": np.degrees(hue)}
    expected |= {"Saturation": saturation, "r − g": r - g, "g − b": g - b, "b − r": b - r}
    for name, values in expected.items():
        layer = show(widget, name)
        np.testing.assert_allclose(layer.data, values, atol=1e-3)
        assert layer.name == f"{name} of noisy"
        assert layer.contrast_limits[1] == pytest.approx(np.nanmax(np.abs(values)), rel=0.3)
    assert list(viewer.layers) == [source, layer]
    assert layer.colorbar.visible
    np.testing.assert_allclose(world_matrix(layer), world_matrix(source))


def test_map_follows_its_source_and_keeps_the_users_contrast(model, show, qtbot, noisy):
    source = model.add_image(noisy.copy())
    layer = show(widget := GammaWidget(model))
    layer.contrast_limits = (0, 77)
    source.data = noisy[:20] // 2
    qtbot.waitUntil(lambda: np.array_equal(layer.data, gamma_map(source.data)), timeout=60_000)
    source.data[:5] = 9
    source.refresh()
    qtbot.waitUntil(lambda: not layer.data[:5].any() and not widget.busy, timeout=60_000)
    source.translate, source.scale = (10, 20), (3, 3)
    np.testing.assert_allclose(world_matrix(layer), world_matrix(source))
    assert layer.contrast_limits == [0, 77]
    model.layers.remove(source)
    assert (list(model.layers), widget.maps) == ([layer], {})


def test_change_in_gamma_since_the_source(model, show, noisy, clean):
    source = model.add_image(noisy)
    restored = add_like(model, source, clean[8:24, 4:], "restored", offset=(8, 4))
    widget = GammaWidget(model)
    widget.picker.choose(restored)
    layer = show(widget, "Change in γ")
    np.testing.assert_allclose(layer.data, (gamma_map(clean) - gamma_map(noisy))[8:24, 4:])
    assert tuple(layer.translate) == (8, 4)
    assert sum(layer.contrast_limits) == 0


def test_layers_as_channels(model, show, noisy):
    model.add_image(noisy[..., :2], channel_axis=2, name=["dna", "actin"])
    widget = GammaWidget(model)
    assert "Hue" not in widget.quantity.choices
    expected = noisy[..., 0].astype(int) - noisy[..., 1]
    np.testing.assert_array_equal(show(widget, "dna − actin").data, expected)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, zarr.array, xr.DataArray])
def test_hyperstack_map_lines_up_with_the_sliders(model, show, wrap):
    stack = np.random.default_rng(0).random((6, 2, 10, 12))
    model.add_image(wrap(stack), axis_labels=tuple("zcyx"))
    layer = show(GammaWidget(model))
    assert layer.data.shape == stack.shape
    np.testing.assert_array_equal(layer.data[:, 1], gamma_map(stack, axes="ZCYX"))


def test_huge_images_are_mapped_lazily(viewer, dock, show, monkeypatch, noisy):
    red = np.array([3, 0, 0], np.uint8)
    pyramid = [da.ones((2**n, 2**n, 3), np.uint8, chunks=1024) * red for n in range(14, 7, -1)]
    viewer.add_image(pyramid, rgb=True, contrast_limits=(0, 255))
    layer = show(widget := dock(GammaWidget))
    assert isinstance(layer.data[0], da.Array)
    assert np.asarray(layer.data[0][16_000, 5]) == layer.contrast_limits[1] == 18
    monkeypatch.setattr(live_map, "_MOST_EAGER_SAMPLES", 1000)
    viewer.add_image(np.stack([noisy] * 9))
    layer = show(widget)
    assert isinstance(layer.data, da.Array)
    np.testing.assert_array_equal(layer.data[7], gamma_map(noisy))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_values_under_the_cursor(model, finish, noisy, wrap):
    noisy[5, 7] = (30, 10, 10)
    model.add_image(wrap(noisy), scale=(2, 2), translate=(100, 0))
    widget = GammaWidget(model)
    model.cursor.position = (110, 14)
    finish(widget)
    assert {"r": "30", "γ": "800", "Hue": "30°", "b − r": "-20"}.items() <= dict(
        widget.values.rows
    ).items()
    model.cursor.position = (0, 0)
    finish(widget)
    assert {value for _, value in widget.values.rows} == {"–"}


def test_says_what_to_do_without_a_color_image(model, noisy):
    widget = GammaWidget(model)
    assert "Open an image" in widget.picker.hint.value
    model.add_image(noisy[..., 0])
    assert "one channel" in widget.status.value
    assert not widget.run_button.enabled
