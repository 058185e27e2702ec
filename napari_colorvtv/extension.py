"""The parts that your own `Prior` is made of."""

from napari_colorvtv.core.parameters import Choice, Flag, Number, parameter
from napari_colorvtv.solver.priors import Prior
from napari_colorvtv.solver.terms.energy import Energy
from napari_colorvtv.solver.terms.stencils import Signal, Stencil, derivatives, gradient, mix
from napari_colorvtv.solver.terms.term import Term

__all__ = [
    "Choice",
    "Energy",
    "Flag",
    "Number",
    "Prior",
    "Signal",
    "Stencil",
    "Term",
    "derivatives",
    "gradient",
    "mix",
    "parameter",
]
