"""The three forms of the color Bregman iteration, each as an endless series of images."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_colorvtv.core.monitor import Monitor
from napari_colorvtv.core.parameters import Nested, Number, parameter
from napari_colorvtv.core.typing import Planes
from napari_colorvtv.solver.iteration.minimization import Minimization
from napari_colorvtv.solver.iteration.problem import Problem
from napari_colorvtv.solver.method import Settings
from napari_colorvtv.solver.priors import Prior
from napari_colorvtv.solver.terms.energy import Energy
from napari_colorvtv.solver.terms.stencils import Signal, mix


def summed_steps(
    run: Minimization, coupling: NDArray[np.float32], has_linear_term: bool
) -> Iterator[Planes]:
    """The subgradient form, which keeps λ·W p, and the residual form, which keeps W q."""
    problem, solver = run.problem, run.solver
    target = problem.units.inward(problem.data.target)
    kept: Planes | float = 0
    while True:
        yield run.run()
        residual = target - solver.predicted()
        if problem.known is not None:
            residual *= problem.known
        kept = _mixed(
            coupling, kept + (solver.back_project(residual) if has_linear_term else residual)
        )
        if has_linear_term:
            solver.set_linear_term(kept)
        else:
            solver.set_data(target + kept)
        run.renew()


class _Convolved(Prior):
    """w₀·J(u) + Σ_j w_j·(J(u − z_j) + J(z_j)), on the planes u, z₁, z₂, ..."""

    prior: Prior = parameter(Nested("J", kinds=(Prior,)))
    shares: tuple[float, ...] = parameter(Number("w", low=0, many=True))

    def add_terms(self, energy: Energy, channels: Sequence[Signal]) -> None:
        (u,), others = channels, [energy.new_signal() for _ in self.shares[1:]]
        parts = [(self.shares[0], u)]
        for share, z in zip(self.shares[1:], others, strict=True):
            parts += [(share, mix([[1, -1]], [u, z])[0]), (share, z)]
        for share, signal in parts:
            first = len(energy.terms)
            self.prior.add_terms(energy, [signal])
            energy.weights[first:] = [share * weight for weight in energy.weights[first:]]


def infimal_steps(
    prior: Prior, coupling: NDArray[np.float32], data: Planes, settings: Settings, monitor: Monitor
) -> Iterator[Planes]:
    """Each channel is a problem of its own, with the subgradients of all as its linear term."""
    if coupling.diagonal().min() == 0:
        raise ValueError("coupling needs a positive diagonal in the infimal form")
    whole = Problem(prior, data, settings)
    low, scale = whole.units.shift[0], whole.units.scale
    runs, partners = [], []
    for own, row in enumerate(coupling):
        partners.append([own, *(int(j) for j in np.flatnonzero(row) if j != own)])
        operator = settings.operator.of_channel(own)
        single = replace(settings, operator=operator, value_range=(low, low + scale))
        convolved = _Convolved(prior, tuple(row[partners[-1]].tolist()))
        runs.append(Minimization(Problem(convolved, data[own : own + 1], single), monitor, True))
    while True:
        yield np.concatenate([run.run() for run in runs])
        subgradients = []  # λ·p of each channel, from the dual fields of its first J.
        for own, run in enumerate(runs):
            terms = len(run.problem.energy.terms) // (2 * len(partners[own]) - 1)
            subgradients.append(run.solver.subgradient(terms)[0] / coupling[own, own])
        for run, row, used in zip(runs, coupling, partners, strict=True):
            parts = [row[j] * subgradients[j] for j in used]
            run.solver.set_linear_term(np.stack([sum(parts), *(-2 * part for part in parts[1:])]))
            run.renew()


def _mixed(coupling: NDArray[np.float32], planes: Planes) -> Planes:
    return np.einsum("ij,j...->i...", coupling, planes)
