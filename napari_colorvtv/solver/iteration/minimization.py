"""Iterating until done, and the outer loops for whatever is not a plain convex sum."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.primal_dual import Status
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.terms.misfits import ReweightedAbsolute

# No fit is recorded for these.
FINEST_TOL = 2e-6
"""Single precision cannot certify a smaller relative gap."""
_ROUNDING = 2e-7
"""The float32 rounding error for each pixel, which the duality gap is allowed on top of `tol`."""
FIRST_BATCH = 16
"""Iterations before the duality gap is first evaluated."""
_WEIGHT_RANGE = 1e4
"""How far the search for a noise ball's weight may go from its start, as a factor."""


class Minimization:
    """Four nested loops, of which a problem enters only those that it needs.

    Outermost, non-convex powers are replaced by their tangents. Within that, a noise ball's weight
    is searched for; within that, the weights of a pooled prior; and innermost, the solver iterates
    until its duality gap, relative to the energy, is below the tolerance.
    """

    def __init__(self, problem: Problem, monitor: Monitor, has_linear_term: bool = False) -> None:
        self.problem, self.solver, self._monitor = (
            problem,
            problem.solver(monitor, has_linear_term),
            monitor,
        )
        self._tol = max(problem.settings.tol, FINEST_TOL)
        self._left = problem.settings.max_iter
        self.weight = problem.weight
        self._shares = np.array(problem.energy.weights)
        if problem.energy.pooled:
            self._shares /= math.sqrt(len(self._shares))
        self._convex = not (
            self.solver.model.reweights_prior or isinstance(problem.data.misfit, ReweightedAbsolute)
        )

    def run(self) -> Planes:
        if self._convex:
            self.solve_convex()
            return self.solver.image()
        for image in self.descend():  # noqa: B007
            pass
        return image

    def rerun(self, target: Planes) -> Planes:
        """Solve for other data, starting from the present state."""
        self.solver.set_data(self.problem.units.inward(target))
        self.renew()
        return self.run()

    def descend(self) -> Iterator[Planes]:
        """The convex solution, and then each step of majorize-minimize that lowers the energy."""
        previous, tol = math.inf, max(self._tol, 1e-4) if self.problem.radius else self._tol
        for step in range(self._left):
            with self._monitor.part(1 - 0.8**step, 1 - 0.8 ** (step + 1)):
                self.solve_convex()
            status = self.solver.reweight()
            energy = self.problem.energy.value(status.terms)
            if self.problem.radius is None:
                energy = self.weight * energy + status.misfit
            if energy <= previous:
                yield self.solver.image()
            if energy >= previous * (1 - tol) or not self._has_iterations():
                return
            previous = energy
            self.solver.rewind(0.25)

    def solve_convex(self) -> Status:
        radius, status = self.problem.radius, self._solve_pooled()
        if radius is None:
            return status
        # Aim just inside the ball, so that every accepted residual lies within it.
        slack, slope, start = max(self._tol / 4, 1e-5), 0.5, self.problem.weight
        miss = self._miss(status, radius) + slack
        while abs(miss) > slack and self._has_iterations():
            move = min(max(-miss / slope, -1.0), 1.0)
            if not 1 / _WEIGHT_RANGE < self.weight * math.exp(move) / start < _WEIGHT_RANGE:
                if miss > 0:
                    raise ValueError(
                        "no image comes as close as NoiseBall asks; "
                        "raise its sigma or tau, or widen the bounds"
                    )
                break
            self.weight *= math.exp(move)
            self.solver.rewind(0.5)
            status, before = self._solve_pooled(), miss
            miss = self._miss(status, radius) + slack
            slope = min(max((miss - before) / move, slope / 2, 0.02), 1.0)
        return status

    def renew(self) -> None:
        """Prepare for a related problem, with a fresh allowance of iterations."""
        self._left = self.problem.settings.max_iter
        # Long steps follow new data best, but their errors pile up in holes, where there is none.
        self.solver.rewind(0.0 if self.problem.known is None else 0.5)

    def _solve_pooled(self) -> Status:
        """√Σ T² is the largest Σ w·T over unit vectors w, so move w toward T until they agree."""
        status, pace, before = self._iterate(), 1.0, None
        while self.problem.energy.pooled:
            pooled = self.problem.energy.value(status.terms)
            gap = self.weight * (pooled - self._shares @ status.terms)
            if gap <= self._allowed(status) or not self._has_iterations():
                break
            move = np.clip(np.log((status.terms / pooled + 1e-9) / self._shares), -1, 1)
            if before is not None and (move * self._shares) @ before < 0:
                pace /= 2
            self._shares, before = self._shares * np.exp(pace * move), move
            self._shares /= np.linalg.norm(self._shares)
            self.solver.rewind(0.5)
            status = self._iterate()
        return status

    def _iterate(self) -> Status:
        self.solver.weights = self.weight * self._shares
        done, batch = 0, FIRST_BATCH
        while True:
            batch = min(batch, self._left)
            status = self.solver.advance(batch)
            done, self._left = done + batch, self._left - batch
            self._monitor.iterations += batch
            excess = status.gap / self._allowed(status)
            if not math.isfinite(excess):
                raise FloatingPointError("the solver overflowed; is a parameter extremely large?")
            if excess <= 1 or not self._has_iterations():
                return status
            # The gap falls about like 1/k³, which tells when to look again.
            self._monitor.tick(excess ** (-1 / 3))
            batch = int(min(max(done * (excess**0.27 - 1), 2, done / 8), max(done / 2, 10)))

    def _allowed(self, status: Status) -> float:
        pixels = math.prod(self.problem.energy.shape)
        return allowed_gap(self.problem, self.solver.weights, status, pixels)

    def _miss(self, status: Status, radius: float) -> float:
        """The logarithm of the residual over the ball's radius."""
        return 0.5 * math.log(max(2 * status.misfit / self.problem.samples / radius**2, 1e-12))

    def _has_iterations(self) -> bool:
        self._monitor.converged &= self._left > 0
        return self._left > 0


def allowed_gap(
    problem: Problem, weights: NDArray[np.float64], status: Status, pixels: int
) -> float:
    """The duality gap at which a solve may stop, where `status` sums so many pixels."""
    lift, tol = problem.energy.lift, max(problem.settings.tol, FINEST_TOL)
    total = status.misfit + weights @ status.terms - weights.sum() * lift * pixels
    rounding = _ROUNDING * pixels * (weights.sum() * (1 + lift) + _ROUNDING)
    return float(tol * abs(total) + rounding) * problem.free_share
