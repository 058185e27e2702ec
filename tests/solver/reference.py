"""The energies written a second time, in CVXPY, sharing no code with the solver.

An image is a (channels, pixels) expression. `value` evaluates an energy at a given image by fixing
that image and minimizing over whatever else there is: TGV's field, or the scene beyond the border.
"""

import itertools
from functools import reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.signal import convolve

import napari_colorvtv as vtv


def along(matrix, axis, shape):
    return reduce(
        sp.kron, [matrix if a == axis else sp.eye(n) for a, n in enumerate(shape)]
    ).tocsr()


def difference(size, order=1):
    """Forward differences, with rows of zeros where they would leave the image."""
    return sp.csr_matrix(
        np.vstack([np.diff(np.eye(size), order, 0), np.zeros((order, size))])[:size]
    )


def derivatives(shape, spacing, order=1):
    """One matrix for each of the len(shape)**order components."""
    return [
        reduce(
            lambda a, b: a @ b,
            [
                along(difference(shape[a], axes.count(a)) / spacing[a] ** axes.count(a), a, shape)
                for a in set(axes)
            ],
        )
        for axes in itertools.product(range(len(shape)), repeat=order)
    ]


def jacobian(signals, matrices):
    return [[matrix @ signal for matrix in matrices] for signal in signals]


def lengths(entries):
    return cp.norm(cp.vstack(entries), 2, axis=0)


def pointwise(method, rows):
    """Σ N(rows) for a prior that is a pointwise norm; rows[channel][component] is a field."""
    entries = [entry for row in rows for entry in row]
    if isinstance(method, vtv.ChannelTV):
        if not method.isotropic:
            return sum(map(cp.norm1, entries))
        return sum(cp.sum(lengths(row)) for row in rows)
    if isinstance(method, vtv.DecorrelatedTV):
        gray = np.ones((1, len(rows))) / np.sqrt(len(rows))
        basis = np.vstack([gray, null_space(gray).T])
        mixed = [
            [
                sum(w * e for w, e in zip(b, column, strict=True))
                for column in zip(*rows, strict=True)
            ]
            for b in basis
        ]
        color = [entry for row in mixed[1:] for entry in row]
        return method.luminance * cp.sum(lengths(mixed[0])) + cp.sum(lengths(color))
    if method.norm == "frobenius":
        return cp.sum(lengths(entries))
    if method.norm == "max":
        return sum(cp.sum(cp.max(cp.abs(cp.vstack(c)), axis=0)) for c in zip(*rows, strict=True))
    if method.norm == "blomgren-chan":
        return cp.norm(cp.hstack([cp.sum(lengths(row)) for row in rows]))
    norm, stacked = (
        {"spectral": cp.sigma_max, "nuclear": cp.normNuc}[method.norm],
        cp.vstack(entries),
    )
    shape = len(rows), len(rows[0])
    return sum(norm(cp.reshape(stacked[:, i], shape, order="C")) for i in range(stacked.shape[1]))


def opponent_terms(method, channels, shape, spacing):
    """(coefficient, exponent, components) of each |·|^p in the double-opponent energy."""
    pairs = [a - b for a, b in itertools.combinations(channels, 2)]
    table = np.broadcast_arrays(
        *map(np.atleast_1d, (method.alpha, method.beta, method.p, method.q or method.p))
    )
    for order, (alpha, beta, p, q) in enumerate(zip(*table, strict=True), start=1):
        for weight, exponent, signals in (alpha, p, channels), (beta, q, pairs):
            for row in jacobian(signals, derivatives(shape, spacing, order)):
                for entries in [row] if method.isotropic else [[entry] for entry in row]:
                    yield weight / exponent, exponent, entries


def tgv(method, channels, shape, spacing):
    axes, pixels = range(len(shape)), int(np.prod(shape))
    index = np.indices(shape).reshape(len(shape), -1)
    backward = [
        along(sp.eye(n) - sp.eye(n, k=-1), a, shape) / spacing[a] for a, n in enumerate(shape)
    ]
    first, second = [], []
    for slopes in jacobian(channels, derivatives(shape, spacing)):
        v = [cp.Variable(pixels) for _ in axes]
        first.append([cp.multiply(index[a] < shape[a] - 1, slopes[a] - v[a]) for a in axes])
        second.append(
            [
                cp.multiply(
                    (index[a] > 0) & (index[b] > 0), backward[a] @ v[b] + backward[b] @ v[a]
                )
                / 2
                for a in axes
                for b in axes
            ]
        )
    curved = (
        method.prior
        if method.second_luminance is None
        else vtv.DecorrelatedTV(method.second_luminance)
    )
    return method.balance * pointwise(method.prior, first) + (1 - method.balance) * pointwise(
        curved, second
    )


def prior(method, u, shape, spacing, value_range):
    channels = [u[c] for c in range(u.shape[0])]
    if isinstance(method, vtv.OpponentTV):
        return value_range * sum(
            weight * cp.sum(cp.power(lengths(entries) / value_range, exponent))
            for weight, exponent, entries in opponent_terms(method, channels, shape, spacing)
        )
    if isinstance(method, vtv.TGV):
        return tgv(method, channels, shape, spacing)
    rows = jacobian(channels, derivatives(shape, spacing))
    if isinstance(method, vtv.Beltrami):
        # Less its constant, which would make any result look close to the optimum.
        entries = [np.full(u.shape[1], method.beta), *(entry for row in rows for entry in row)]
        return cp.sum(lengths(entries) - method.beta)
    return pointwise(method, rows)


def fidelity(kind, predicted, data):
    if isinstance(kind, vtv.Impulse):
        return cp.sum(cp.power(cp.abs(predicted - data), kind.s)) / kind.s
    if isinstance(kind, vtv.Poisson):
        return cp.sum(
            cp.kl_div((data - kind.offset) / kind.gain, (predicted - kind.offset) / kind.gain)
        )
    return cp.sum_squares(predicted - data) / 2


def blur_matrix(psf, scene):
    units = np.eye(int(np.prod(scene))).reshape(-1, *scene)
    return sp.csr_matrix(np.stack([convolve(e, psf, "valid", "direct").ravel() for e in units], 1))


class Energy:
    """F(Ku; data) + weight·J(u) for channel-first data."""

    def __init__(
        self,
        data,
        method,
        weight,
        kind=None,
        psf=None,
        mask=None,
        spacing=None,
        bounds=None,
        exact=False,
    ):
        shape = scene = data.shape[1:]
        inside = np.ones(shape, bool)
        if psf is not None:
            inside = np.pad(inside, [(n - 1 - n // 2, n // 2) for n in psf.shape])
            scene = inside.shape
        u = cp.Variable((len(data), inside.size))
        self.image = u[:, np.flatnonzero(inside)]
        known = np.ones(data.size, bool) if mask is None else ~mask.ravel()
        seen = u if psf is None else u @ blur_matrix(psf / psf.sum(), scene).T
        seen, values = cp.vec(seen, order="C")[np.flatnonzero(known)], data.ravel()[known]
        spacing = np.divide(spacing, min(spacing)) if spacing else np.ones(len(shape))
        self.objective = prior(method, u, scene, spacing, np.ptp(values))
        self.constraints = [] if bounds is None else [u >= bounds[0], u <= bounds[1]]
        if exact:
            self.constraints.append(seen == values)
        elif isinstance(kind, vtv.NoiseBall):
            self.constraints.append(
                cp.norm(seen - values) <= kind.tau * kind.sigma * np.sqrt(values.size)
            )
        else:
            self.objective = fidelity(kind, seen, values) + weight * self.objective

    def optimum(self):
        return self._solve(self.objective, self.constraints)

    def value(self, image):
        """Infinite if the image breaks a constraint by more than single precision explains."""
        close = cp.abs(self.image - image.reshape(len(image), -1)) <= 3e-7
        return self._solve(self.objective, [*self.constraints, close])

    @staticmethod
    def _solve(objective, constraints):
        return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
