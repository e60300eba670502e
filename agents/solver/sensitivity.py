"""How a prox's entries follow its target, with the corners of its constraints rounded by a barrier.

On the central path, where each slack s and its multiplier z have `s z = μ`, and with ρ = 1,

    J = A K⁻¹ Aᵀ,    K = P + Cᵀ φ″ C + AᵀA + Gᵀ (z / s) G

on the null space of the equations (Fiacco and McCormick 1968, section 5.2). A cone has its
barrier's Hessian for z / s. Under linear constraints the point is found by primal-dual Newton steps
from the last solution, and under cones by stopping Clarabel early. J is only needed roughly.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs
from scipy.sparse.linalg import splu

from coblock.agents.solver.conic.clarabel import central_point
from coblock.agents.solver.linalg.operators import fastest_form
from coblock.agents.solver.linalg.scaling import Units, curvature_units, row_maxima, scaled
from coblock.agents.solver.linalg.sparse_kkt import REGULARISATION, SparseHessian, SparseKKT
from coblock.agents.solver.program import Cones, Program, Solution, Sparse
from coblock.protocols.arrays import Floats

_STEPS = 20
_CENTRED = 3.0  # how many times s z may be off
_DENSE_VARIABLES = 160


def smoothed_jacobian(
    program: Program, curvature: Floats, near: Solution, aim: Floats, mu: float
) -> Floats | None:
    """`curvature` is what the penalty gives each variable. None for cones with no barrier here."""
    J = (_polyhedral if program.polyhedral else _conic)(program, curvature, near, aim, mu)
    if J is None or not np.isfinite(J).all():
        return None
    return (J + J.T) / 2


class _DenseSystem:
    """The Newton system with the multipliers eliminated."""

    def __init__(self, program: Program, weights: Floats, units: Units) -> None:
        B, columns = program.B.toarray() * units.columns, units.columns
        self.H: Any = scaled(program.P.toarray(), columns, columns) + (B.T * weights) @ B
        G, self._A, n = scaled(program.G, units.rows, columns), B[: program.b.size], columns.size
        counts = np.diff(G.indptr)
        self.G: Any = G.toarray()
        self._long, self._squares = counts > 1, self.G[counts <= 1].T ** 2
        self._rows, self._diagonal = self.G[self._long], np.s_[:: n + 1]

    def factor(self, compliance: Floats) -> bool:
        self._stiffness = stiffness = 1 / compliance
        K = self.H + (self._rows.T * stiffness[self._long]) @ self._rows
        K.ravel()[self._diagonal] += self._squares @ stiffness[~self._long] + REGULARISATION
        K.ravel()[self._diagonal] *= 1 + 1e-15 * len(K)
        self._factor, failed = dpotrf(K.T, lower=True, overwrite_a=True, clean=False)
        return not failed

    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        d = dpotrs(self._factor, top + (self._stiffness * bottom) @ self.G, lower=True)[0]
        return d, self._stiffness * (self.G @ d - bottom)

    def jacobian(self) -> Floats:
        half: Floats = dtrtrs(self._factor, self._A.T, lower=True)[0]
        return half.T @ half


class _SparseSystem:
    def __init__(self, program: Program, weights: Floats, units: Units) -> None:
        hessian = SparseHessian(program.P, program.B)
        hessian.update(weights, units.columns)
        self.H, self.G = hessian.matrix, scaled(program.G, units.rows, units.columns)
        self._A = program.A.toarray() * units.columns
        self._kkt = SparseKKT(self.H, self.G)
        self._kkt.update(self.H, self.G)

    def factor(self, compliance: Floats) -> bool:
        self._corner = np.concatenate([np.zeros(self._A.shape[1]), compliance])
        return self._kkt.factor(compliance)

    def solve(self, top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        x = self._kkt.factors.solve(np.concatenate([top, bottom]))
        return x[: top.size], x[top.size :]

    def jacobian(self) -> Floats:
        right = np.pad(self._A, ((0, 0), (0, self.G.shape[0])))
        x = np.array([self._kkt.factors.solve(row) for row in right])
        # 2 xᵀb − xᵀK x has the square of the error in x.
        product = (self._kkt.matrix @ x.T).T - self._corner * x
        J: Floats = x @ (2 * right - product).T
        return J


def _polyhedral(
    program: Program, curvature: Floats, near: Solution, aim: Floats, mu: float
) -> Floats | None:
    y, first, weights = near.y, program.cones.zero, np.ones(aim.size)
    gradient = program.P @ y + program.q + (program.A @ y - aim) @ fastest_form(program.A)
    curvature = curvature + program.P.diagonal()
    if smooth := program.smooth:
        slope, bend = smooth.terms.derivatives(smooth.terms.start(smooth.C @ y + smooth.d))
        gradient += smooth.C.T @ slope
        weights, curvature = np.concatenate([weights, bend]), curvature + smooth.C.power(2).T @ bend
    units, n = curvature_units(curvature, program), y.size
    small = n <= _DENSE_VARIABLES or program.B.nnz > 0.2 * n * n
    dense = small and n * (program.h.size + weights.size) <= 2e6
    system = (_DenseSystem if dense else _SparseSystem)(program, weights, units)

    # In units where μ is 1. The start keeps each s − z, and makes each s z equal to 1.
    gradient *= units.columns / mu**0.5
    slack, z = units.rows * (program.h - program.G @ y) / mu**0.5, near.z / units.rows / mu**0.5
    difference = (slack - z)[first:]
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4)) / 2
    s = np.where(difference > 0, larger, 1 / larger)
    z[first:], d, G_T = 1 / s, np.zeros(n), system.G.T
    compliance, centred = np.full(z.size, REGULARISATION), not s.size
    for step in range(_STEPS + 1):
        compliance[first:] = s / z[first:] + REGULARISATION
        if not system.factor(compliance):
            return None
        if centred or step == _STEPS:
            break
        room = slack - system.G @ d
        room[first:] -= 1 / z[first:]
        move, dz = system.solve(-(gradient + system.H @ d + G_T @ z), room)
        ds = 1 / z[first:] - s - s / z[first:] * dz[first:]
        share = 0.95 / max(0.95, -(ds / s).min(), -(dz[first:] / z[first:]).min())
        d, z, s = d + share * move, z + share * dz, s + share * ds
        # A row with no interior never gets there: its s falls until it is an equation.
        products = (s * z[first:])[s > 1e3 * REGULARISATION * z[first:]]
        centred = share > 0.9 and bool((np.abs(np.log(products)) < np.log(_CENTRED)).all())
    return system.jacobian()


def _conic(
    program: Program, curvature: Floats, near: Solution, aim: Floats, mu: float
) -> Floats | None:
    cones, n, entries = program.cones, near.y.size, aim.size
    if cones.semidefinite or cones.power:
        return None
    s, z = central_point(program, near.y, aim, mu)
    A, own = program.A / mu**0.5, -sparse.eye_array(entries)
    W = sparse.block_diag(list(_compliances(cones, s, z)))
    parts: Any = [[program.P / mu, A.T, program.G.T], [A, own, None], [program.G, None, -W]]
    K, factors = Sparse(sparse.block_array(parts, format="csr")), np.ones(n + entries + s.size)
    for _ in range(6):  # Ruiz's equilibration
        largest = row_maxima(K)
        factor = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
        K, factors = scaled(K, factor, factor), factors * factor
    K = K + sparse.diags_array(np.where(np.arange(factors.size) < n, 1e-13, -1e-13))
    right = factors[:, None] * np.eye(factors.size, entries, -n)
    try:
        J: Floats = np.eye(entries) + right.T @ splu(sparse.csc_array(K)).solve(right)
    except RuntimeError:
        return None
    return J


def _compliances(cones: Cones, s: Floats, z: Floats) -> Iterator[Any]:
    """The inverse of each barrier's Hessian, at the μ that its cone has."""
    start, linear = cones.linear, slice(cones.zero, cones.linear)
    yield sparse.diags_array(np.concatenate([np.zeros(cones.zero), s[linear] / z[linear]]))
    for size in cones.second_order:
        own, signs = s[start : start + size], np.r_[1.0, -np.ones(size - 1)]
        inverse = 2 * np.outer(own, own) - (signs @ own**2) * np.diag(signs)
        yield inverse / (own @ z[start : start + size])
        start += size
    for own, dual in zip(s[start:].reshape(-1, 3), z[start:].reshape(-1, 3), strict=True):
        u, v, w = own
        room, slope = v * np.log(w / v) - u, np.array([-1, np.log(w / v) - 1, v / w])
        bend = np.array([0, 1, -v / w])
        hessian = np.outer(slope, slope) / room**2 + np.outer(bend, bend) / (v * room)
        yield np.linalg.pinv(hessian + np.diag([0, v**-2, w**-2]), 0.0) * 3 / (own @ dual)
