import numpy as np
import pytest

from napari_colorvtv.core.axes import Axes
from napari_colorvtv.files.arranging import arrange_mask, arrange_psf


def counted(*shape):
    return np.arange(np.prod(shape)).reshape(shape)


@pytest.mark.parametrize(
    ("letters", "image", "expected"),
    [
        ("CYX", "TCYX", lambda mask: mask[None]),
        ("TYX", "TCYX", lambda mask: mask[:, None]),
        ("QYX", "TCYX", lambda mask: mask[:, None]),
        ("ZYX", "TCYX", lambda mask: mask[:, None]),
        ("QYX", "TZYX", lambda mask: mask[None]),
        ("CYX", "ZCYX", lambda mask: np.stack([mask] * 3)),
        ("CYX", "TYXS", lambda mask: mask.transpose(1, 2, 0)[None]),
        ("CYX", "CYXS", lambda mask: mask[..., None]),
        ("YXS", "TCYX", lambda mask: mask.transpose(2, 0, 1)[None]),
    ],
)
def test_mask_axes_go_by_name_where_all_lengths_are_alike(letters, image, expected):
    mask = counted(3, 3, 3)
    arranged = arrange_mask(mask, letters, Axes.of((3, 3, 3, 3), image))
    np.testing.assert_array_equal(arranged, expected(mask), strict=True)


def test_a_color_mask_leaves_alpha_alone():
    arranged = arrange_mask(np.ones((5, 6, 3), bool), "YXS", Axes.of((2, 5, 6, 4), "TYXS"))
    assert arranged.shape == (1, 5, 6, 4)
    assert arranged[0, 0, 0].tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("letters", "image", "order"),
    [
        ("CYX", "YXS", (1, 2, 0)),
        ("YXS", "TCYX", (2, 0, 1)),
        ("CZYX", "TZCYX", (1, 0, 2, 3)),
        ("QYX", "ZCYX", (0, 1, 2)),
        ("SYX", "ZYX", (0, 1, 2)),
    ],
)
def test_psf_axes_go_by_name(letters, image, order):
    psf = counted(*[3] * len(letters))
    arranged = arrange_psf(psf, letters, Axes.of((3,) * len(image), image))
    np.testing.assert_array_equal(arranged, psf.transpose(order), strict=True)


@pytest.mark.parametrize(
    ("arrange", "shape", "letters", "image"),
    [
        (arrange_mask, (3, 3, 3), "YXS", "TYX"),
        (arrange_mask, (2, 3, 3), "CYX", "CYX"),
        (arrange_mask, (3, 4), "YX", "YX"),
        (arrange_psf, (3, 3, 3), "CYX", "ZCYX"),
        (arrange_psf, (3, 3, 3), "ZYX", "CYX"),
    ],
)
def test_what_does_not_fit_is_refused(arrange, shape, letters, image):
    with pytest.raises(ValueError, match=rf"\({letters}\), and the image .* \({image}\); it needs"):
        arrange(counted(*shape), letters, Axes.of((3,) * len(image), image))
