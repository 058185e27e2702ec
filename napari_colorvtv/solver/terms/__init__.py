"""The parts of an energy: stencils, norms, misfits and forward operators."""

from napari_colorvtv.solver.terms.term import Term

__all__ = ["Term"]
