"""A blur that changes along Z.

This is the strata model of Preza and Conchello, "Depth-Variant Maximum-Likelihood Restoration for
Three-Dimensional Fluorescence Microscopy" (2004): a point's PSF is a blend of the two nearest.
"""

from collections.abc import Sequence

import numpy as np

from napari_colorvtv.solver.engine.vector_sizes import aligned_zeros
from napari_colorvtv.solver.terms.convolver import Convolver, Span
from napari_colorvtv.solver.terms.forward import ByDepth


class DepthConvolver(Convolver):
    """The PSFs share the transforms of the planes, so each adds only one along Z."""

    def __init__(self, blur: ByDepth, shape: Sequence[int], margins: Sequence[int]) -> None:
        """The `planes` of the blur count from the image's first."""
        heights = np.arange(-margins[0], shape[0] + margins[0])
        shares = np.array([np.interp(heights, blur.planes, own) for own in np.eye(len(blur.psfs))])
        first, *others = used = np.flatnonzero(shares.any(axis=1))
        super().__init__(blur.psfs[first], shape, margins)
        self._transfers = [self._transfer, *(self._transformed(blur.psfs[n]) for n in others)]
        self._shares = shares[used].astype(np.float32).reshape(len(used), -1, 1, 1, 1)
        self._source, self._own = (aligned_zeros(*self._spectra.shape) for _ in range(2))

    def _along_depth(self, given: Span, wanted: Span, sign: float) -> None:
        source, own, total = self._source, self._own, self._spectra
        image = slice(*(wanted if sign > 0 else given))
        source[slice(*given)] = total[slice(*given)]
        total[slice(*wanted)] = 0
        for shares, transfer in zip(self._shares, self._transfers, strict=True):
            planes = np.flatnonzero(shares)
            stratum = slice(*(span := (int(planes[0]), int(planes[-1]) + 1)))
            if sign > 0:
                np.multiply(source[stratum], shares[stratum], out=own[stratum])
                self._filter(own, span, wanted, transfer, sign)
                total[image] += own[image]
            else:
                own[image] = source[image]
                self._filter(own, given, span, transfer, sign)
                own[stratum] *= shares[stratum]
                total[stratum] += own[stratum]
