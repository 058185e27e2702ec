import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes

from napari_colorvtv.widgets.layers.image import LayerImage
from napari_colorvtv.widgets.layers.rasterizing import mask_reader

IMAGE = {"scale": (1.5, 0.75), "translate": (3, -2), "rotate": 20}
MASK = {"scale": (2, 2), "translate": (-4, 1), "rotate": -10}


def draw(layer, image):
    return mask_reader(layer, LayerImage.of(image))()


def centers_in(layer, image):
    """The center of each pixel of `image`, in the data coordinates of `layer`."""
    points = [layer.world_to_data(image.data_to_world(p)) for p in np.ndindex(image.data.shape)]
    return np.reshape(points, (*image.data.shape, 2))


@pytest.mark.parametrize("transform", [IMAGE, MASK, IMAGE | {"translate": (9, 4)}])
def test_labels_mask_the_pixels_that_they_are_displayed_on(transform):
    image = Image(np.zeros((24, 30)), **IMAGE)
    labels = Labels(np.random.default_rng(0).integers(0, 3, (24, 30)), **transform)
    nearest = np.rint(centers_in(labels, image)).astype(int)
    on_labels = ((nearest >= 0) & (nearest < (24, 30))).all(axis=-1)
    expected = np.zeros((24, 30), bool)
    expected[on_labels] = labels.data[tuple(nearest[on_labels].T)] != 0
    assert expected.any()
    np.testing.assert_array_equal(draw(labels, image), expected)


@pytest.mark.parametrize(
    ("kind", "vertices", "depth"),
    [
        (
            "rectangle",
            [(4, 3), (12, 9)],
            lambda y, x: 1 - np.maximum(abs(y - 8) - 4, abs(x - 6) - 3),
        ),
        ("ellipse", [(8, 6), (4, 4)], lambda y, x: 5 - np.hypot(y - 8, x - 6)),
        ("line", [(8, -50), (8, 50)], lambda y, x: 1 - abs(y - 8)),
        ("path", [(-50, 6), (8, 6), (50, 6)], lambda y, x: 1 - abs(x - 6)),
    ],
)
def test_shapes_mask_their_face_and_the_width_of_their_edge(kind, vertices, depth):
    image = Image(np.zeros((24, 40)), **IMAGE)
    shapes = Shapes([np.array(vertices)], shape_type=kind, edge_width=2, **MASK)
    inside = depth(*np.moveaxis(centers_in(shapes, image), -1, 0))
    mask = draw(shapes, image)
    assert (inside > 0.3).sum() > 20
    assert mask[inside > 0.3].all()
    assert not mask[inside < -0.05].any()


def test_a_shape_in_a_stack_masks_its_own_slice():
    square = np.array([(2, 1, 1), (2, 1, 5), (2, 5, 5), (2, 5, 1)])
    mask = draw(Shapes([square], scale=(2, 1, 1)), Image(np.zeros((6, 8, 8))))
    assert mask.any(axis=(1, 2)).tolist() == [False] * 4 + [True, False]


def test_a_plane_masks_all_slices_and_colors():
    image = Image(np.zeros((5, 8, 9, 3)), rgb=True)
    assert draw(Labels(np.ones((8, 9), int)), image).shape == (1, 8, 9, 1)


def test_a_mask_with_too_many_axes_is_refused():
    with pytest.raises(ValueError, match="has 3 axes and the image 2"):
        draw(Labels(np.ones((2, 8, 9), int)), Image(np.zeros((8, 9))))
