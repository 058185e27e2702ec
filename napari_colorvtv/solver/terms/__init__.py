"""The parts of an energy: stencils, norms, misfits and forward operators."""

from napari_colorvtv.solver.terms.term import FramedTerm, LiftedTerm, Term

__all__ = ["FramedTerm", "LiftedTerm", "Term"]
