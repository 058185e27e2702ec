import numpy as np
import pytest

from napari_colorvtv.widgets.layers.image import LayerImage, can_be_channels
from napari_colorvtv.widgets.layers.pairing import overlap, to_pixels
from napari_colorvtv.widgets.layers.rasterizing import mask_reader

MICROMETERS = {"scale": (0.5, 0.1, 0.1), "translate": (0, 2, 0), "units": "um"}
NANOMETERS = {"scale": (500, 100, 100), "translate": (0, 2000, 0), "units": "nm"}


@pytest.fixture
def stack(model):
    """Each slice holds its number."""
    return model.add_image(np.indices((20, 8, 8))[0].astype("f4"), **MICROMETERS)


def test_the_slice_and_the_pixel_are_those_in_view_beside_other_units(model, stack):
    model.add_image(np.zeros((20, 8, 8)), **NANOMETERS)
    model.dims.set_point(0, 2500)
    assert stack.get_value((2.5, 2, 0), world=True) == 5
    np.testing.assert_array_equal(LayerImage.of(stack).current_slice(model).read(), 5)
    assert to_pixels(stack, model, np.array([[2500, 2300, 600]])).ravel().tolist() == [5, 3, 6]


def test_a_mask_in_other_units_masks_what_it_covers(model, stack):
    painted = np.zeros((20, 8, 8), np.uint8)
    painted[7, 2:4, 5] = 1
    mask = mask_reader(model.add_labels(painted, **NANOMETERS), LayerImage.of(stack))()
    np.testing.assert_array_equal(mask, painted)


def test_layers_in_other_units_lie_on_each_other(model, stack):
    assert can_be_channels(stack, model.add_image(np.zeros((20, 8, 8)), **NANOMETERS))
    same_numbers = model.add_image(np.zeros((20, 8, 8)), **MICROMETERS | {"units": "nm"})
    assert not can_be_channels(stack, same_numbers)
    part = model.add_image(np.zeros((20, 4, 8)), **NANOMETERS | {"translate": (0, 2300, 0)})
    assert overlap(LayerImage.of(stack), LayerImage.of(part))[0].region[1] == slice(3, 7)
