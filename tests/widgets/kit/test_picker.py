import numpy as np
import pytest

from napari_colorvtv.widgets.kit.picker import NO_LAYER, ImagePicker
from napari_colorvtv.widgets.layers.image import add_like


def test_it_says_what_to_do_and_takes_the_image_that_is_opened(model):
    picker = ImagePicker(model)
    assert picker.hint.value == NO_LAYER
    layer = model.add_image(np.zeros((8, 8)))
    model.add_image(np.ones((3, 3)), name="measured PSF")
    add_like(model, layer, np.ones((8, 8)), "result")
    assert (picker.layers, picker.hint.value) == ([layer], "")
    model.layers.clear()
    with pytest.raises(ValueError, match="Open an image first"):
        picker.image()


def test_the_choice_survives_renaming_and_reordering(model):
    first, _ = (model.add_image(np.zeros((8, 8))) for _ in range(2))
    picker = ImagePicker(model)
    picker.choose(first)
    first.name = "<b>x</b>"
    model.layers.move(0, 2)
    assert (picker.layers, picker.layer.current_choice) == ([first], "<b>x</b>")


def test_the_stains_of_one_image_are_taken_together_and_stay_so(model):
    references = model.add_image(np.zeros((3, 8, 8)), channel_axis=0, visible=False)
    stains = model.add_image(np.zeros((3, 8, 8)), channel_axis=0)
    picker = ImagePicker(model)
    assert picker.layers == stains
    for stain in stains:
        stain.visible = False
    model.add_points()
    assert picker.layers == stains
    picker.layer.value = stains[0]
    assert picker.layers == stains
    assert picker.stains_with(references[1]) == references


def test_gray_layers_are_channels_only_if_the_user_says_so(model):
    layers = [model.add_image(np.zeros((8, 8))) for _ in range(3)]
    assert ImagePicker(model).layers == layers[2:]
    model.layers.selection = layers[:2]
    picker = ImagePicker(model)
    assert picker.layers == layers[:2]
    picker.layer.value = layers[2]
    assert picker.layers == layers[2:]


def test_axes_are_shown_and_can_be_corrected(model):
    model.add_image(np.zeros((9, 2, 8, 7)))
    picker = ImagePicker(model)
    assert picker.hint.value == "9 planes × 2 channels × 8 × 7 pixels, guessed from the shape."
    assert picker.image().axes == "QCYX"
    picker.scope.value = "3-D"
    assert picker.image().axes == "ZCYX"
    picker.axes.value = "tzyx"
    assert picker.image().axes == "TZYX"
    picker.scope.value = "Slice by slice"
    assert picker.image().axes == "TQYX"
    picker.axes.value = "ZYX"
    assert "names 3 axes, but the image has 4" in picker.hint.value


def test_it_steps_back_from_the_map_of_a_result_to_the_original(model):
    layer = original = model.add_image(np.zeros((8, 8)))
    for mark in ("recipe", "map"):
        record = {"source": [layer.name], mark: True}
        layer = add_like(model, layer, layer.data, mark, metadata={"colorvtv": record})
    picker = ImagePicker(model)
    picker.prefer_original()
    assert picker.layers == [original]
