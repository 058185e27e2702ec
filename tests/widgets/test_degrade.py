import numpy as np
import pytest

from napari_colorvtv.imaging.degradations import (
    Degradation,
    GaussianNoise,
    MissingSamples,
    Scratches,
)
from napari_colorvtv.imaging.psf import MotionPSF
from napari_colorvtv.widgets.degrade import DegradeWidget
from napari_colorvtv.widgets.layers.world import world_matrix


def test_adds_the_image_its_psf_and_its_mask(viewer, dock, finish, noisy):
    source = viewer.add_image(noisy.copy(), rotate=10, translate=(3, 4))
    widget = dock(DegradeWidget)
    steps = {
        "blur": MotionPSF(5, 30),
        "noise": GaussianNoise(9),
        "missing": Scratches(2),
        "seed": 7,
    }
    for name, value in steps.items():
        widget.fields[name].value = value
    widget.run()
    finish(widget)
    _, psf, mask, image = viewer.layers
    for layer, expected in zip((image, mask, psf), Degradation(**steps).apply(noisy), strict=True):
        np.testing.assert_array_equal(layer.data, expected)
    for layer in (image, mask):
        np.testing.assert_allclose(world_matrix(layer), world_matrix(source))
    np.testing.assert_array_equal(source.data, noisy)


@pytest.mark.parametrize("channel_axis", [None, 2])
def test_missing_samples_become_nan_where_no_mask_layer_can_hold_them(
    model, finish, noisy, channel_axis
):
    model.add_image(noisy, channel_axis=channel_axis)
    count, widget = len(model.layers), DegradeWidget(model)
    widget.fields["missing"].value = MissingSamples(0.5)
    widget.run()
    finish(widget)
    assert len(model.layers) == 2 * count
    assert np.isnan(model.layers[-1].data).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("holes", [MissingSamples(), Scratches(2)])
def test_mask_of_a_hyperstack_has_its_axes(model, finish, holes):
    model.add_image(np.ones((5, 2, 16, 16)), axis_labels=tuple("zcyx"))
    widget = DegradeWidget(model)
    widget.fields["noise"].value, widget.fields["missing"].value = None, holes
    widget.run()
    finish(widget)
    np.testing.assert_array_equal(model.layers[-2].data, model.layers[-1].data == 0)


def test_refuses_what_does_not_fit_in_memory(model):
    model.add_image(np.broadcast_to(np.uint8(1), (10**8, 64, 64)), contrast_limits=(0, 255))
    with pytest.raises(MemoryError, match="GB of memory"):
        DegradeWidget(model).run()


def test_run_waits_for_an_image(model, noisy):
    widget = DegradeWidget(model)
    assert not widget.run_bar.run_button.enabled
    model.add_image(noisy)
    assert widget.run_bar.run_button.enabled
