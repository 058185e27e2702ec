import numpy as np
import pytest
import tifffile
from napari.layers import Vectors
from scipy import ndimage

import napari_colorvtv as cv
from napari_colorvtv.widgets.layers.vectors import VectorGrid
from napari_colorvtv.widgets.restore.by_method import SurfaceWidget, VectorialWidget
from napari_colorvtv.widgets.restore.by_task import DeblurWidget, DecomposeWidget, InpaintWidget
from napari_colorvtv.widgets.restore.color_bregman import BregmanWidget
from napari_colorvtv.widgets.restore.vector_field import VectorFieldWidget


@pytest.fixture
def run(viewer, finish, errors):
    def run(widget):
        widget.run()
        finish(widget)
        assert not errors
        return viewer.layers[-1].data

    return run


def test_deblur_takes_its_psf_from_a_formula_a_layer_or_a_file(viewer, dock, run, noisy, tmp_path):
    image = ndimage.uniform_filter(noisy, (3, 3, 1))
    viewer.add_image(image)
    widget = dock(DeblurWidget)
    # The widget would switch to float32 by itself, since this PSF is too wide and overshoots.
    widget.fields["dtype"].value = "float32"
    np.testing.assert_array_equal(run(widget), cv.deblur(image, cv.GaussianPSF(), dtype="f4"))
    psf = np.outer([1, 2, 1], [1, 3, 1]).astype(float)
    expected = cv.deblur(image, psf, dtype="f4")
    viewer.add_image(psf, name="bead PSF")
    np.testing.assert_array_equal(run(widget), expected)
    np.savetxt(tmp_path / "psf.txt", np.pad(psf, ((4, 0), (0, 2))))
    widget.psf.menu.value, widget.psf.file.value = "From a file…", tmp_path / "psf.txt"
    widget.psf.center.value = True
    np.testing.assert_array_equal(run(widget), expected)


def test_inpaint_fills_what_is_painted_and_nothing_else(viewer, dock, run, finish, errors, clean):
    damaged = clean.copy()
    damaged[6:9, 5:11] = 0
    viewer.add_image(damaged, scale=(2, 2), translate=(10, 0))
    widget = dock(InpaintWidget)
    widget.run_bar.run_button.native.click()
    widget.mask.paint_button.native.click()
    widget.run()
    finish(widget)
    assert ["Mark what" in errors.pop(0), "Nothing is painted" in errors.pop()] == [True, True]
    colors = viewer.layers["Mask"].colormap.map(np.arange(3, dtype=np.uint8))
    assert colors[:, 3].tolist() == [0, 1, 1]
    assert not viewer.canvas.overlays._brush_circle.box
    viewer.layers["Mask"].data[6:9, 5:11] = 1
    filled = run(widget)
    np.testing.assert_allclose(filled, clean, atol=2)
    np.testing.assert_array_equal(filled[damaged > 0], clean[damaged > 0])
    viewer.add_shapes([[(24, 10), (24, 20)]], shape_type="line", edge_width=6).scale = (1, 1)
    viewer.layers[-1].data = [np.array([(24, 9), (24, 21)])]
    np.testing.assert_array_equal(run(widget), filled)


def test_a_method_widget_takes_a_mask_and_a_kind_of_noise(viewer, dock, run, noisy):
    viewer.add_image(noisy)
    mask = viewer.add_labels((noisy[..., 0] > 190).astype(int))
    widget = dock(VectorialWidget)
    widget.mask.menu.value = mask
    widget.fields["fidelity"].value = cv.Impulse()
    widget.fields["denoise_known"].value = True
    expected = cv.inpaint(noisy, mask.data, cv.VectorialTV(), fidelity=cv.Impulse())
    np.testing.assert_array_equal(run(widget), expected)


def test_bregman_steps_lie_along_a_slider_and_one_can_be_kept(viewer, dock, run, finish, noisy):
    source = viewer.add_image(noisy, rotate=10, translate=(3, 4))
    widget = dock(BregmanWidget)
    widget.fields["method"].value = cv.ColorBregman(steps=4)
    steps = run(widget)
    assert (steps.shape, viewer.dims.current_step[0]) == ((4, *noisy.shape), 3)
    assert viewer.layers[-1].data_to_world((1, 7, 9))[1:] == pytest.approx(
        source.data_to_world((7, 9))
    )
    viewer.dims.set_current_step(0, 1)
    widget.keep_button.native.click()
    finish(widget)
    kept = viewer.layers[-1]
    np.testing.assert_array_equal(kept.data, steps[1])
    again = cv.Recipe.from_toml(kept.metadata["colorvtv"]["recipe"]).run(noisy).image
    np.testing.assert_allclose(again, kept.data, atol=1)


def test_decompose_gives_three_layers_that_add_up(viewer, dock, run, noisy):
    viewer.add_image(noisy)
    run(dock(DecomposeWidget))
    _, residual, texture, cartoon = viewer.layers
    np.testing.assert_allclose(residual.data + texture.data + cartoon.data, noisy, atol=1e-3)
    assert sum(residual.contrast_limits) == sum(texture.contrast_limits) == 0
    assert cartoon.contrast_limits == [0, 255]


def test_a_height_map_is_taken_from_its_layer(viewer, dock, run, noisy):
    height = np.add.outer(np.arange(48.0), np.zeros(64))
    viewer.add_image(noisy)
    viewer.add_image(height, name="height")
    widget = dock(SurfaceWidget)
    widget.fields["method"].fields["geometry"].menu.value = cv.HeightMap
    np.testing.assert_array_equal(
        run(widget), cv.denoise(noisy, cv.SurfaceTV(cv.HeightMap(height)))
    )


def test_vectors_in_any_order_are_denoised_where_they_start(viewer, dock, run, finish, noisy):
    field = np.moveaxis(noisy[:20, :24, :2] / 100 - 1, 2, 0)
    starts = np.indices((20, 24)).reshape(2, -1).T * (0.2, 0.1) + 7
    order = np.random.default_rng(0).permutation(len(starts))
    source = viewer.add_vectors(np.stack([starts, field.reshape(2, -1).T], 1)[order], length=3)
    widget = dock(VectorFieldWidget)
    widget.preview.switch.value = True
    finish(widget.preview)
    previewed = viewer.layers["Preview"].data
    result = run(widget)
    expected = cv.denoise(field, cv.VectorialTV(), axes="CYX", spacing=(2, 1))
    np.testing.assert_array_equal(result[:, 0], source.data[:, 0])
    np.testing.assert_allclose(result[:, 1], expected.reshape(2, -1).T[order], atol=1e-5)
    np.testing.assert_allclose(previewed, result, atol=1e-3)
    assert (len(viewer.layers), viewer.layers[-1].length) == (2, 3)


@pytest.mark.parametrize("starts", [np.random.default_rng(0).random((50, 2)), np.zeros((2, 2))])
def test_vectors_off_a_grid_are_refused(starts):
    with pytest.raises(ValueError, match="regular grid"):
        VectorGrid.of_vectors(Vectors(np.stack([starts, starts], 1)))


def test_a_psf_file_is_read_by_its_own_axes(model, noisy, tmp_path):
    psf = np.random.default_rng(0).random((3, 5, 7)).astype(np.float32)
    tifffile.imwrite(tmp_path / "psf.tif", psf, imagej=True, metadata={"axes": "CYX"})
    model.add_image(noisy)
    widget = DeblurWidget(model)
    widget.psf.menu.value, widget.psf.file.value = "From a file…", tmp_path / "psf.tif"
    np.testing.assert_array_equal(widget.request().recipe().psf, np.moveaxis(psf, 0, -1))
