"""The prox under linear constraints, as steps from the last solution.

Each step is a quadratic program, in which smooth terms are replaced by their second-order
expansions: sequential quadratic programming (Nocedal and Wright, chapter 18). Without such terms,
one step is enough. An answer is accepted on its KKT residuals, in units where curvature is 1. They
are measured against the pull `‖A y − aim‖_ρ`, after taking off what rounding explains.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coblock.agents.solver.backoff import Backoff, Backoffs
from coblock.agents.solver.linalg.operators import ROUNDING, Operators
from coblock.agents.solver.linalg.scaling import curvature_units
from coblock.agents.solver.program import Program, Smooth, Solution
from coblock.agents.solver.qp.daqp import Cholesky, Daqp
from coblock.agents.solver.qp.piqp import SparseQP
from coblock.agents.solver.qp.residuals import Iterate
from coblock.agents.solver.qp.step import QPSolver, Step
from coblock.agents.solver.smooth import Terms
from coblock.protocols.arrays import Floats

_FINEST, _COARSEST = 1e-11, 1e-9  # residuals to aim for, as shares of the pull
_ENOUGH = 1e-7  # and one to settle for when further steps gain nothing
_QP_NOISE = 1e-9  # what an unpolished step may be off by
_STEPS, _SMOOTH_STEPS = 4, 80
_UNIT_DRIFT = 100.0  # how far a curvature may move before the units follow it
_DENSE_VARIABLES, _DENSE_ROWS = 128, 1000
_TINY = 1e-150


def suits_dense(program: Program) -> bool:
    """Whether it is small or full, and may be strictly convex, as the dense solvers need."""
    n, B, curved = program.q.size, program.B, program.P.diagonal() > 0
    equalities = program.cones.zero
    if curved.sum() + B.shape[0] + equalities < n or B.shape[0] * n > 1e6 + 10 * B.nnz:
        return False
    curved[B.indices] = curved[program.G.indices[: program.G.indptr[equalities]]] = True
    small = n <= _DENSE_VARIABLES and program.h.size <= _DENSE_ROWS
    full = not program.h.size and program.P.nnz + B.nnz > 0.1 * n * n
    return bool(curved.all()) and (small or full)


@dataclass
class _Route:
    make: Callable[[Program], QPSolver]
    backoff: Backoff
    solver: QPSolver | None = None


class SequentialQP:
    """`program` may be replaced by one with the same matrices."""

    def __init__(self, program: Program, backoffs: Backoffs, metric: Floats | None = None) -> None:
        """`metric` is the curvature to take the units from, in place of the penalty's diagonal."""
        self.program = program
        self._operators = operators = Operators(program)
        self._cost_curvature, self._squares_T = program.P.diagonal(), operators.B.T * operators.B.T
        if metric is not None:
            self._cost_curvature = self._cost_curvature + metric
            self._squares_T = self._squares_T * (np.arange(program.B.shape[0]) >= program.b.size)
        self._routes = [_Route(SparseQP, backoffs.sparse_qp)]
        if suits_dense(program):
            self._routes.insert(0, _Route(Daqp if program.h.size else Cholesky, backoffs.dense_qp))
        self._last: Iterate | None = None
        self.method, self.fell_back = "", False  # of the last answer
        self._reach = b"", np.zeros(0)  # ρ, and how far a pull of 1 may move each argument
        self._weights, self._curvature = np.zeros(0), np.full(program.q.size, np.inf)

    def warm_start(self, solution: Solution) -> None:
        program = self.program
        self._last = Iterate(self._operators, program.q, program.h, solution.y, solution.z)

    def solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Solution | None:
        """Minimise the cost, with q as its linear term, plus `½‖A y − aim‖²_ρ`."""
        tolerance = min(max(1e-3 * accuracy, _FINEST), _COARSEST)
        if self.program.smooth:  # where each further digit may cost a step
            tolerance = max(tolerance, min(1e-2 * accuracy, _ENOUGH))
        for route in self._routes:
            if route.backoff.due():
                route.solver = route.solver or route.make(self.program)
                found = self._iterate(route.solver, q, aim, rho, tolerance)
                route.backoff.record(found is not None)
                if found:
                    self._last, self.fell_back = found, route is not self._routes[0]
                    self.method = route.solver.method
                    return Solution(found.y, found.z)
                route.solver = None
        return None

    def _start(self, q: Floats) -> Iterate:
        last, h = self._last, self.program.h
        if last is None:
            return Iterate(self._operators, q, h, np.zeros(q.size), np.zeros(h.size))
        if last.q is q and last.h is h:
            return last
        return Iterate(self._operators, q, h, last.y, last.z)

    def _iterate(
        self, solver: QPSolver, q: Floats, aim: Floats, rho: Floats, tolerance: float
    ) -> Iterate | None:
        smooth, entries, point = self.program.smooth, aim.size, self._start(q)
        steps = _SMOOTH_STEPS if smooth else _STEPS
        best, least, first_size, checkable, t = None, _ENOUGH, 0.0, True, aim[:0]
        if not smooth and rho.tobytes() != self._weights.tobytes():
            self._reweigh(rho.copy())
        for count in range(steps + 1):
            miss = point.values[:entries] - aim
            force = rho * miss
            pull = float(force @ miss) ** 0.5
            if smooth:
                arguments = point.values[entries:] + smooth.d
                terms = self._terms(smooth, rho, pull)
                if count:
                    t, checkable = terms.advance(t, arguments)
                else:
                    t = terms.start(arguments if self._last else None)
                slope, curvature = terms.derivatives(t)
                force = np.concatenate([force, slope + curvature * (arguments - t)])
                self._weights = np.concatenate([rho, curvature])
                if not (count and checkable):  # a short move leaves the units good
                    self._reweigh(self._weights)
            point.measure(self._units, force, self._weights)
            if not point.norm + pull < np.inf:
                break
            # Beside a far target, the constraints still have to hold to their own size.
            extent = max(point.size, self._typical_limit) if self._typical_limit else np.inf
            if count and checkable:
                if point.norm <= tolerance * min(pull, extent):
                    return point
                if not smooth or point.norm <= _ENOUGH * (pull + point.size) or count > 3:
                    error = _error(point, pull, extent, first_size if count > 1 else None)
                    if error <= tolerance:
                        return point
                    if best and not error < least / 2:
                        break
                    if error < least:
                        best, least = point, error
            if count == steps:
                break
            dual_size = primal_size = max(pull, point.norm, _TINY)
            if extent < dual_size:
                primal_size = max(extent, point.violation().max())
            if not (count or smooth):
                first_size = dual_size
            step = Step(self._units, self._weights, point, primal_size, dual_size, tolerance)
            if (found := solver.solve(step)) is None:
                break
            y, z = point.y + self._units.columns * found[0], self._units.rows * found[1]
            point = Iterate(self._operators, q, point.h, y, z)
        return best

    def _terms(self, smooth: Smooth, rho: Floats, pull: float) -> Terms:
        """With the least change of each argument that this solve can tell from rounding."""
        if not smooth.terms.reach_zero:
            return smooth.terms
        B, entries = self._operators.B, rho.size
        if self._reach[0] != rho.tobytes():
            curvature = self._cost_curvature + self._squares_T @ np.pad(rho, (0, smooth.d.size))
            columns = curvature_units(curvature, self.program).columns
            self._reach = rho.tobytes(), (B.magnitudes @ columns)[entries:]
        return smooth.terms.resolved(
            10 * ROUNDING * np.abs(smooth.d) + _QP_NOISE * pull * self._reach[1]
        )

    def _reweigh(self, weights: Floats) -> None:
        self._weights = weights
        curvature = self._cost_curvature + self._squares_T @ weights
        drift = (curvature + _TINY) / self._curvature
        if not (drift.min() > 1 / _UNIT_DRIFT and drift.max() < _UNIT_DRIFT):
            h, self._curvature = self.program.h, curvature + _TINY
            self._units = curvature_units(curvature, self.program)
            limits = np.sort(np.abs(self._units.rows * h)[h != 0])
            self._typical_limit = float(limits[(limits.size - 1) // 2]) if limits.size else 0.0


def _error(point: Iterate, pull: float, extent: float, first_size: float | None) -> float:
    """The largest relative residual that rounding does not explain.

    A solution of zero with a target of zero has no rounding of its own. So after a second try,
    that of the gradient and of the first step counts too.
    """
    floor = 0.0 if first_size is None else ROUNDING * max(first_size, np.abs(point.gradient).max())
    rounding = point.rounding(of_values=True)
    unexplained = np.concatenate([point.dual, point.primal]) - rounding
    error = (float(unexplained.max()) - floor) / (pull + _TINY)
    if extent < pull:
        error = max(error, float((point.violation() - rounding[point.y.size :]).max()) / extent)
    return error
