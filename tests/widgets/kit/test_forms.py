import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from napari.components import ViewerModel

import napari_colorvtv as cv
from napari_colorvtv.widgets.kit.forms import ValueForm

pytestmark = pytest.mark.usefixtures("qt_app")


@pytest.mark.parametrize(
    "value",
    [
        cv.OpponentTV(alpha=(2, 1), beta=(0.123456789, 0), p=0.6, isotropic=False),
        cv.TGV(cv.VectorialTV("max"), balance=0.25),
        cv.ColorBregman(cv.TGV(), steps=7, coupling=np.eye(3), form="residual"),
        cv.SurfaceTV(cv.HeightMap(np.arange(12.0).reshape(3, 4))),
        cv.WaveletShrinkage(wavelet="coif3"),
        cv.Poisson(gain=(2, 3, 4), offset=-1e-9),
    ],
    ids=lambda value: value.key,
)
def test_a_form_gives_back_what_it_was_set_to_and_resets_to_the_default(value):
    form = ValueForm(type(value), ViewerModel())
    assert form.value == type(value)()
    form.value = value
    assert form.value == value
    form.reset()
    assert form.value == type(value)()


@given(st.floats(0, 1e12))
def test_no_number_is_rounded(number):
    form = ValueForm(cv.OpponentTV)
    form.value = cv.OpponentTV(alpha=number)
    assert form.value.alpha == number


def test_both_ends_of_every_slider_are_allowed():
    form = ValueForm(cv.OpponentTV)
    slider, seen = form.fields["p"].slider, []
    form.edited.connect(lambda: seen.append(form.value.p))
    slider.value = slider.min
    slider.value = slider.max
    assert 0 < seen[0] < 0.3 < 1.7 < seen[1] < 2


def test_typed_text_is_read_or_named():
    form = ValueForm(cv.DecorrelatedTV)
    form.fields["luminance"].text.value = "0,25"
    assert form.value.luminance == 0.25
    for text in ("much", "", "-1", "nan"):
        form.fields["luminance"].text.value = text
        with pytest.raises((ValueError, TypeError), match="luminance must be"):
            _ = form.value
