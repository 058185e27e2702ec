import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import napari_colorvtv as cv
from napari_colorvtv.widgets.restore.by_method import (
    ChannelWidget,
    ChromaticityWidget,
    DecorrelatedWidget,
)
from napari_colorvtv.widgets.restore.try_all import TryAllWidget


def test_methods_are_scored_and_the_winner_opens_in_its_widget(viewer, dock, finish, noisy, clean):
    reference = viewer.add_image(clean.astype(np.uint8))
    source = viewer.add_image(noisy)
    widget = dock(TryAllWidget)
    widget.reference.value = reference
    for kind, box in widget.methods.items():
        box.value = kind in (ChannelWidget, DecorrelatedWidget)
    widget.run()
    finish(widget)
    results = [noisy, *(cv.denoise(noisy, m) for m in (cv.DecorrelatedTV(), cv.ChannelTV()))]
    scores = [peak_signal_noise_ratio(reference.data, result) for result in results]
    assert [trial.psnr for trial in widget.trials] == pytest.approx(scores, abs=0.01)
    assert widget.gallery.item(2).text().startswith(f"Channel TV\nPSNR {scores[2]:.1f}"[:-2])
    assert widget.gallery.currentRow() == np.argmax(scores)
    np.testing.assert_array_equal(viewer.layers[-1].data, results[np.argmax(scores)])
    opened = widget.use()
    assert opened.title == widget.trials[np.argmax(scores)].title
    assert opened in viewer.window.dock_widgets.values()
    assert (opened.picker.layers, len(viewer.layers)) == ([source], 2)


def test_strengths_of_a_stack_without_a_reference(viewer, dock, finish, noisy):
    viewer.add_image(np.stack([np.moveaxis(noisy, 2, 0)] * 5))
    existing, widget = dock(ChannelWidget), dock(TryAllWidget)
    widget.vary.value, widget.strengths.value = ChannelWidget, (0.25, 2)
    widget.run()
    finish(widget)
    weak, strong = (float(trial.figures[0].split()[1]) for trial in widget.trials[1:])
    assert 0 < weak < strong
    widget.gallery.setCurrentRow(2)
    assert widget.use() is existing
    assert existing.fields["strength"].value == 2


def test_a_method_that_refuses_is_named_and_the_others_go_on(
    viewer, dock, finish, noisy, monkeypatch
):
    def refuse(*_):
        raise ValueError("not for this image")

    monkeypatch.setattr(cv.ChromaticityBrightness, "_resolve", refuse)
    viewer.add_image(noisy)
    widget = dock(TryAllWidget)
    for kind, box in widget.methods.items():
        box.value = kind in (ChannelWidget, ChromaticityWidget)
    widget.run()
    finish(widget)
    assert [trial.title for trial in widget.trials] == ["As it is", "Channel TV"]
    assert "Chromaticity and brightness: not for this image." in widget.note.value
