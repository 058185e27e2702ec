"""The restoration that needs no parameter."""

from napari_colorvtv.solver.automatic.method import Automatic

__all__ = ["Automatic"]
