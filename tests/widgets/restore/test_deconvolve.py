import numpy as np
import pytest
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QApplication

import napari_colorvtv as cv
from napari_colorvtv.files import ImageFile, Metadata, read_header, write_image
from napari_colorvtv.widgets.io.chooser import add_layers
from napari_colorvtv.widgets.io.reading import read_layers
from napari_colorvtv.widgets.restore.by_task import DeblurWidget, DeconvolveWidget
from tests.stacks import CONFOCAL, VOXEL, record, threads

IMAGE = record(threads())[0].astype(np.uint16)
OPTICS = {"kind": "confocal", "na": 1.4, "wavelength": 520}


def add(viewer, **options):
    place = {"scale": np.multiply(VOXEL, 1000), "units": "nm", "axis_labels": tuple("zyx")}
    return viewer.add_image(IMAGE, **place | options)


def test_a_layer_that_knows_its_optics_needs_only_run(viewer, dock, finish, errors):
    add(viewer, metadata={"optics": OPTICS})
    widget = dock(DeconvolveWidget)
    form = widget.psf.forms[cv.OpticalPSF]
    assert (form.pixel_size.text.value, form.z_step.text.value) == ("0.1", "0.25")
    widget.run()
    finish(widget, widget.psf_view)
    assert not errors
    assert all(not picture.pixmap().isNull() for picture in widget.psf_view.pictures)
    expected = cv.deblur(IMAGE, CONFOCAL, axes="ZYX", spacing=VOXEL)
    result = viewer.layers[-1]
    np.testing.assert_array_equal(result.data, expected)
    assert result.contrast_limits[1] > 1.5 * IMAGE.max()
    stored = cv.Recipe.from_toml(result.metadata["colorvtv"]["recipe"])
    np.testing.assert_array_equal(stored.run(IMAGE).image, expected)


def test_what_is_missing_is_asked_for_and_can_be_typed(viewer, dock):
    viewer.add_image(IMAGE)
    widget = dock(DeconvolveWidget)
    assert widget.picker.image().axes == "ZYX"
    form = widget.psf.forms[cv.OpticalPSF]
    with pytest.raises(ValueError, match=r"NA, Emission.* and Kind"):
        widget.request()
    form.fields["na"].value, form.fields["wavelength"].value = 0.8, 520
    with pytest.raises(ValueError, match="Immersion n and Kind"):
        widget.request()
    form.value = CONFOCAL
    with pytest.raises(ValueError, match=r"Pixel.*Z step"):
        widget.request()
    form.pixel_size.text.value, form.z_step.text.value = "0.1", "0.25"
    recipe = widget.request().recipe()
    assert (recipe.psf, recipe.spacing) == (CONFOCAL, VOXEL)


def test_a_typed_voxel_size_reaches_the_layers_and_the_saved_file(viewer, dock, finish, tmp_path):
    other = viewer.add_image(IMAGE[0])
    labels = viewer.add_labels(np.zeros(IMAGE.shape[1:], np.uint8))
    source = viewer.add_image(IMAGE, metadata={"optics": OPTICS})
    widget = dock(DeconvolveWidget)
    form = widget.psf.forms[cv.OpticalPSF]
    form.pixel_size.text.value, form.z_step.text.value = "100", "250"
    with pytest.raises(ValueError, match="100 µm cannot be right"):
        widget.request()
    form.pixel_size.text.value, form.z_step.text.value = "0.1", "0.25"
    widget.run()
    finish(widget, widget.psf_view)
    for layer in source, viewer.layers[-1], labels:
        assert tuple(layer.scale) == VOXEL[-layer.ndim :]
    assert tuple(other.scale) == (1, 1)
    widget.result_bar.save(tmp_path / "a.ome.tif")
    finish(widget)
    saved = read_header(tmp_path / "a.ome.tif").metadata.spacing
    assert (saved, saved.unit) == (VOXEL, "micrometer")


def test_a_transmitted_channel_leaves_the_others_their_optics(viewer, dock, tmp_path):
    optics = OPTICS | {"wavelength": (None, 520.0), "pinhole": (None, 0.7)}
    write_image(tmp_path / "a.tif", ImageFile(IMAGE[:2], Metadata(axes="CYX", optics=optics)))
    _, stained = add_layers(viewer, read_layers(tmp_path / "a.tif"))
    widget = dock(DeconvolveWidget)
    form = widget.psf.forms[cv.OpticalPSF]
    assert "Channel 1 records no emission" in form.origin.value
    assert form.value.wavelength == (0, 520)
    widget.picker.choose(stained)
    assert form.value == cv.OpticalPSF(1.4, 520, kind="confocal", pinhole=0.7)


def test_a_channel_known_as_transmitted_is_not_asked_about(viewer, dock, tmp_path):
    optics = OPTICS | {"wavelength": (0, 520.0), "excitation": (None, 470)}
    write_image(tmp_path / "a.tif", ImageFile(IMAGE[:2], Metadata(axes="CYX", optics=optics)))
    add_layers(viewer, read_layers(tmp_path / "a.tif"))
    form = dock(DeconvolveWidget).psf.forms[cv.OpticalPSF]
    assert form.value == cv.OpticalPSF(1.4, (0, 520), kind="confocal", excitation=(0, 470))


def test_one_images_optics_do_not_pass_to_the_next(viewer, dock):
    add(viewer, metadata={"optics": OPTICS})
    widget = dock(DeconvolveWidget)
    widget.picker.layer.value = add(viewer, scale=(500, 80, 80))
    form = widget.psf.forms[cv.OpticalPSF]
    assert (form.fields["na"].text.value, form.z_step.value) == ("", 0.5)


def test_several_numbers_stay_visible_and_follow_the_slider(viewer, dock):
    add(viewer)
    widget = dock(DeblurWidget)
    field = widget.psf.forms[cv.GaussianPSF].fields["sigma"]
    field.text.value = "2.1, 3.5, 3.5"
    line = field.text.native
    assert line.width() > line.fontMetrics().horizontalAdvance(field.text.value)
    field.slider.value -= 10
    z, y, x = field.value
    assert y == x < 3.5
    assert z / y == pytest.approx(0.6, 0.01)


def test_a_run_shows_its_sections_and_its_fit_and_leaves_run_in_place(viewer, dock, finish):
    add(viewer, metadata={"optics": OPTICS})
    widget = dock(DeconvolveWidget)

    def place():
        QApplication.processEvents()
        return widget.run_bar.native.mapTo(widget.run_bar.native.parentWidget(), QPoint()).y()

    before = place()
    widget.run()
    finish(widget, widget.psf_view)
    assert all(not picture.pixmap().isNull() for picture in widget.sections.pictures)
    assert "fitted PSF" in widget.psf_view.caption.value
    assert place() == before


def test_it_offers_nothing_that_the_method_would_refuse(viewer, dock):
    add(viewer, metadata={"optics": OPTICS})
    widget = dock(DeconvolveWidget)
    method, weight, fidelity = (widget.fields[name] for name in ("method", "weight", "fidelity"))
    assert method.form.fields["across_time"].native.isHidden()
    weight.value, fidelity.value = 0.1, cv.Impulse()
    method.value = cv.RichardsonLucy(3)
    assert not weight.enabled
    widget.request().recipe().run(IMAGE[:4])
    method.value = cv.ChannelTV()
    assert weight.enabled
    assert cv.Impulse in fidelity.menu.choices
