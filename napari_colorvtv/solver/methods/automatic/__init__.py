"""The restoration that needs no parameter."""

from napari_colorvtv.solver.methods.automatic.denoising import Automatic

__all__ = ["Automatic"]
