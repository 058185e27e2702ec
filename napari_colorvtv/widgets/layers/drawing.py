"""A layer for the user to draw in."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Shapes


def add_shapes_over(viewer: ViewerModel, source: Image, name: str) -> Shapes:
    """It has the two last axes only, so that it shows on every slice."""
    return viewer.add_shapes(
        name=name,
        ndim=2,
        units=source.units[-2:],
        edge_color="yellow",
        face_color="transparent",
        edge_width=float(np.ptp(source.extent.world[:, -2:], axis=0).max()) / 250,
        opacity=1.0,
    )
