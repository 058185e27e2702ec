"""Deconvolution by multiplicative steps, which stops where samples that it has not seen say so."""

from napari_colorvtv.solver.methods.richardson_lucy.base import EarlyStopping
from napari_colorvtv.solver.methods.richardson_lucy.multiscale import MultiscaleRichardsonLucy
from napari_colorvtv.solver.methods.richardson_lucy.plain import RichardsonLucy

__all__ = ["EarlyStopping", "MultiscaleRichardsonLucy", "RichardsonLucy"]
