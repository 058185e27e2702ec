"""Step sizes of the primal-dual iteration.

The primal step τ falls like 1/k to a small floor, and the dual steps rise so that τ·σ·‖L‖² = 1.
That is the accelerated scheme of Chambolle and Pock, kept slow enough to be over-relaxed too.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.stages import Model

_START, _FLOOR = 3.0, 0.002
_AUXILIARY = 0.5
"""The step of auxiliary planes, relative to that of the image."""


@dataclass(frozen=True)
class Schedule:
    scale: float = 1.0
    """One over the typical curvature of the energy."""
    strongly_convex: bool = True

    def steps(self, age: int, count: int) -> NDArray[np.float64]:
        """For each iteration, τ of the image and of the auxiliary planes."""
        decay = 0.4 if self.strongly_convex else 0.1
        taus = self.scale * (1 / (_START + decay * np.arange(age, age + count)) + _FLOOR)
        return np.outer(taus, [1, _AUXILIARY])

    @property
    def probe(self) -> NDArray[np.float64]:
        """The long steps with which the duality gap is measured."""
        return self.scale * np.array([[100.0 if self.strongly_convex else 10.0, 5.0]])


@lru_cache(maxsize=64)
def dual_shares(model: Model) -> NDArray[np.float64]:
    """τ·σ for each term: inversely to the term's norm, and together as large as is stable."""
    root = np.sqrt(np.where(np.arange(model.planes) < model.channels, 1, _AUXILIARY))
    symbols = [term.symbol(model.planes) * root for term in model.terms]
    shares = np.array([1 / (np.linalg.norm(symbol, 2) or 1) for symbol in symbols])
    stacked = np.vstack([s * np.sqrt(share) for s, share in zip(symbols, shares, strict=True)])
    return shares / (np.linalg.norm(stacked, 2) ** 2 or 1)
