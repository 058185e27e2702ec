"""Restore color and multichannel images with vectorial total variation."""

from importlib.metadata import version

from napari_colorvtv.color import gamma_map
from napari_colorvtv.metrics import compare
from napari_colorvtv.solver.monitor import ConvergenceWarning, Progress

__version__ = version("napari-colorvtv")

__all__ = ["ConvergenceWarning", "Progress", "compare", "gamma_map"]
