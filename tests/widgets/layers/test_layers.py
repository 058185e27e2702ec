import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from napari.components import ViewerModel
from napari.layers import Image
from napari.layers._source import layer_source

from napari_colorvtv.widgets.layers.image import LayerImage, add_like, placement
from napari_colorvtv.widgets.layers.layer_axes import guess_axes

SKEWED = {
    "scale": (2, 0.5),
    "translate": (7, -3),
    "rotate": 25,
    "shear": [0.3],
    "affine": [[1, 0.2, 5], [0.1, 1, 2], [0, 0, 1]],
}


@given(st.integers(0, 19), st.integers(0, 29), st.booleans())
def test_a_part_lies_on_the_pixels_that_it_was_cut_from(row, column, with_steps):
    source = Image(np.zeros((20, 30)), **SKEWED)
    options = placement(source, (row, column), "step" if with_steps else None)
    part = Image(np.zeros((2,) * with_steps + (5, 5)), rgb=False, **options)
    world = part.data_to_world((1,) * with_steps + (2, 3))
    assert world == pytest.approx((1,) * with_steps + source.data_to_world((row + 2, column + 3)))


def test_a_new_layer_is_displayed_like_its_source_and_shares_nothing_with_it():
    viewer = ViewerModel()
    look = {"colormap": "magenta", "gamma": 0.7, "blending": "additive", "opacity": 0.8}
    source = viewer.add_image(np.zeros((40, 40, 3)), rgb=False, contrast_limits=(2, 9), **look)
    result = add_like(viewer, source, np.ones((40, 40, 3)), source.name)
    assert len(viewer.layers) == 2
    assert (result.rgb, result.visible, result.contrast_limits) == (False, True, [2, 9])
    assert {name: getattr(result, name) for name in look} == look | {"colormap": source.colormap}
    result.affine.translate[0] = result.translate[0] = 5
    assert source.data_to_world((0, 0, 0)) == (0, 0, 0)


@pytest.mark.parametrize(
    ("shape", "options", "letters"),
    [
        ((40, 50), {}, "YX"),
        ((3, 50), {}, "YX"),
        ((40, 50, 4), {}, "YXS"),
        ((3, 40, 50), {}, "CYX"),
        ((40, 50, 2), {}, "YXC"),
        ((9, 40, 50), {}, "QYX"),
        ((9, 40, 50), {"scale": (3, 1, 1)}, "ZYX"),
        ((9, 40, 50), {"scale": (3, 1, 1), "units": ("s", "um", "um")}, "QYX"),
        ((3, 40, 50), {"scale": (3, 1, 1)}, "ZYX"),
        ((9, 2, 40, 50), {}, "QCYX"),
        ((3, 40, 50, 3), {}, "QYXS"),
        ((3, 9, 40, 50), {"axis_labels": ("Time", "z", "y", "x")}, "TZYX"),
        ((3, 40, 50), {"axis_labels": ("z", "a", "b")}, "ZYX"),
        ((3, 40, 50), {"axis_labels": ("x", "x", "x")}, "CYX"),
        ((3, 40, 50), {"metadata": {"axes": "TYX"}}, "TYX"),
        ((3, 40, 50), {"metadata": {"axes": [{"name": name} for name in "zyx"]}}, "ZYX"),
        ((3, 40, 50), {"metadata": {"axes": "TZCYX"}}, "CYX"),
    ],
)
def test_axes_are_taken_from_what_the_layer_says(shape, options, letters):
    assert guess_axes(Image(np.zeros(shape, np.uint8), **options)).letters == letters


def test_axes_and_voxel_size_are_taken_from_the_file(tmp_path):
    stack, path = np.zeros((3, 5, 20, 30), np.uint16), tmp_path / "stack.tif"
    tifffile.imwrite(
        path, stack, imagej=True, resolution=(4, 4), metadata={"axes": "ZCYX", "spacing": 0.75}
    )
    with layer_source(path=str(path)):
        whole, one_channel = Image(stack), Image(stack[:, 0])
    assert (LayerImage.of(whole).axes, LayerImage.of(one_channel).axes) == ("ZCYX", "ZYX")
    assert LayerImage.of(whole).spacing == pytest.approx((0.75, 0.25, 0.25))
    whole.scale = (2, 1, 1, 1)
    assert LayerImage.of(whole).spacing == (2, 1, 1)


def test_the_viewers_labels_count_unless_they_are_another_layers():
    viewer = ViewerModel()
    layer = viewer.add_image(np.zeros((9, 20, 30)))
    viewer.dims.axis_labels = ("t", "y", "x")
    assert guess_axes(layer, viewer).letters == "TYX"
    viewer.add_image(np.zeros((2, 20, 30)), axis_labels=("c", "y", "x"))
    assert guess_axes(layer, viewer).letters == "QYX"


def test_spacing_is_in_one_unit():
    layer = Image(np.zeros((5, 8, 8)), scale=(0.3, -100, 100), units=("um", "nm", "nm"))
    assert LayerImage.of(layer, letters="ZYX").spacing == pytest.approx((300, 100, 100))


@pytest.mark.parametrize(
    ("wrap", "lazy"),
    [
        (da.from_array, True),
        (zarr.array, True),
        (lambda data: xr.DataArray(data, dims=("z", "y", "x")), False),
        (lambda data: xr.DataArray(da.from_array(data), dims=("z", "y", "x")), True),
        (lambda data: [data, data[:, ::2, ::2]], False),
    ],
)
def test_every_kind_of_data_is_read_at_full_resolution(wrap, lazy):
    data = np.random.default_rng(0).random((5, 20, 30))
    array = LayerImage.of(Image(wrap(data))).read()
    assert isinstance(array, da.Array if lazy else np.ndarray)
    np.testing.assert_array_equal(array, data)


def test_the_current_slice_of_several_layers():
    viewer = ViewerModel()
    data = np.random.default_rng(0).random((2, 6, 20, 30))
    layers = viewer.add_image(data, channel_axis=0, scale=(3, 1, 1), translate=(30, 0, 0))
    viewer.dims.set_point(0, 42)
    image = LayerImage.of(*layers).current_slice(viewer)
    assert (image.axes, image.offset, image.spacing) == ("CQYX", (4, 0, 0), (1, 1))
    np.testing.assert_array_equal(image.read(), data[:, 4:5])


def test_layers_that_lie_apart_are_refused_as_channels():
    with pytest.raises(ValueError, match="same shape and position"):
        LayerImage.of(Image(np.zeros((8, 8))), Image(np.zeros((8, 8)), translate=(1, 0)))
