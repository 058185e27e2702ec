"""Step sizes of the primal-dual iteration.

The primal step τ falls like 1/k to a small floor, and the dual steps rise so that τ·σ·‖L‖² = 1.
That is the accelerated scheme of Chambolle and Pock, kept slow enough to be over-relaxed too.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.solver.iteration.stages import Model

# These and the numbers in `Schedule` are tuned step sizes; on which images is not recorded.
_START = 3.0
"""1/τ in the first iteration, before the floor is added."""
_AUXILIARY = 0.5
"""The step of auxiliary planes, relative to that of the image."""


@dataclass(frozen=True)
class Schedule:
    scale: float = 1.0
    """One over the typical curvature of the energy."""
    decay: float = 0.42
    """How much 1/τ grows in each iteration."""
    floor: float = 0.002
    relaxation: float = 1.65
    """More would ring while τ still changes quickly."""

    @classmethod
    def gentle(cls, scale: float = 1.0) -> "Schedule":
        """For an energy that is not strongly convex, where long steps stay useful."""
        return cls(scale, decay=0.1, floor=0.02, relaxation=1.75)

    def steps(self, ages: NDArray[np.int_]) -> NDArray[np.float64]:
        """For each iteration, τ of the image and of the auxiliary planes."""
        taus = self.scale * (1 / (_START + self.decay * ages) + self.floor)
        return np.outer(taus, [1, _AUXILIARY])

    @property
    def gap_steps(self) -> NDArray[np.float64]:
        """The long steps with which the duality gap is measured."""
        return self.scale * np.array([[10.0, 5.0]])


@lru_cache(maxsize=64)
def dual_shares(model: Model) -> NDArray[np.float64]:
    """τ·σ for each term: inversely to the term's norm, and together as large as is stable."""
    root = np.sqrt(np.where(np.arange(model.planes) < model.channels, 1, _AUXILIARY))
    symbols = [term.symbol(model.planes) * root for term in model.terms]
    shares = np.array([1 / (np.linalg.norm(symbol, 2) or 1) for symbol in symbols])
    stacked = np.vstack([s * np.sqrt(share) for s, share in zip(symbols, shares, strict=True)])
    return shares / (np.linalg.norm(stacked, 2) ** 2 or 1)
