"""The prox under curved cones by SCS, started from the last solution.

SCS is ADMM on the cone program (O'Donoghue, SIAM J. Optim. 2021). An iteration projects on the
cones, where one of an interior-point method factors a matrix with side⁴/4 entries for each
semidefinite cone. It is given the step from the last solution, in units where curvature and the
pull are 1, so its absolute tolerance is a share of the pull.
"""

import signal
from typing import Any

import numpy as np
import scs
from scipy import sparse

from coblock.agents.solver.backoff import Backoffs
from coblock.agents.solver.linalg.operators import ROUNDING, Operators
from coblock.agents.solver.linalg.scaling import curvature_units, scaled
from coblock.agents.solver.program import Cones, Program, Solution
from coblock.protocols.arrays import Floats, Ints

_TOLERANCE = 1e-9
_ITERATIONS = 400  # about as dear as one call of Clarabel, semidefinite cones apart
_PASSES = 3
_RANGE = 1e7  # of the data over the unit of length. Beyond it SCS fails, and says so on stdout.
# SCS projects on exponential and power cones only to a share of its largest number.
_PROJECTED_RANGE = 1e3


def scs_takes(cones: Cones) -> bool:
    return all(len(exponents) == 2 for exponents in cones.power)


class Scs:
    """`program` may be replaced by one with the same matrices."""

    method, fell_back = "SCS", False

    def __init__(self, program: Program, backoffs: Backoffs, metric: Floats | None = None) -> None:
        """`metric` is from `metric_curvature`. The more it falls short of the penalty's diagonal,
        the larger the error that a residual may hide in a soft direction."""
        self._hidden = 1.0
        if metric is not None:
            diagonal = np.bincount(program.A.indices, program.A.data**2, metric.size)
            self._hidden = float((diagonal[metric > 0] / metric[metric > 0]).max(initial=1.0))
        self._backoff, self._tried = backoffs.splitting, False
        self.program, self._operators = program, Operators(program)
        self._order, self._rho = _scs_order(program.cones), b""
        self._last = Solution(np.zeros(program.q.size), np.zeros(program.h.size))
        self._scale = 1.0  # SCS's own penalty, which it adapts

    def warm_start(self, solution: Solution) -> None:
        self._last = solution

    def solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Solution | None:
        """Minimise the cost, with q as its linear term, plus `½‖A y − aim‖²_ρ`."""
        self._tried = self._backoff.due()
        if not self._tried:
            return None
        solution = self._solve(q, aim, rho, accuracy)
        self._backoff.record(solution is not None)
        return solution

    def polish(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Solution | None:
        """A second try at the last question, from a better start. It is not counted."""
        return self._solve(q, aim, rho, accuracy) if self._tried else None

    def _solve(self, q: Floats, aim: Floats, rho: Floats, accuracy: float) -> Solution | None:
        if rho.tobytes() != self._rho:
            self._set_up(rho)
        P, A, G = self._operators.P, self._operators.B, self._operators.G
        columns, rows, order = self._units.columns, self._units.rows, self._order
        y, z = self._last.y, self._last.z
        # A looser accuracy is asked for by a longer unit of length.
        leeway = min(max(0.1 * accuracy / _TOLERANCE, 1.0), 1e3) / self._hidden
        cones, miss = self.program.cones, A.matrix @ y - aim
        pull = float(rho @ miss**2) ** 0.5
        for count in range(_PASSES):
            gradient = columns * (q + A.T @ (rho * miss) + (P.matrix @ y if P else 0.0))
            slack = (rows * (self.program.h - G.matrix @ y))[order]
            largest = max(np.abs(gradient).max(), np.abs(slack[cones.linear :]).max(), pull)
            # A limit far off would set SCS's own scale. It is brought near, as a trust region.
            far = np.flatnonzero(slack[cones.zero : cones.linear] > 10 * largest) + cones.zero
            slack[far] = 10 * largest
            length = self._length(y, leeway * pull, largest) or 1.0
            if largest > _RANGE * length:
                return None
            self._scs.update(b=slack / length, c=gradient / length)
            found = self._scs.solve(True, 0 * y, (z / rows)[order] / length, slack / length)
            if found["info"]["status_val"] == scs.SIGINT:  # SCS has taken the user's Ctrl-C
                signal.raise_signal(signal.SIGINT)
            if found["info"]["status_val"] != scs.SOLVED:
                self._rho, self._scale = b"", 1.0
                return None
            self._scale = found["info"]["scale"]
            y, z = y + length * columns * found["x"], np.empty(z.size)
            z[order] = length * found["y"]
            z *= rows
            miss = A.matrix @ y - aim
            pull = float(rho @ miss**2) ** 0.5
            # The first pass may have started far off, and its data are then no measure.
            fine = (
                length <= 10 * self._length(y, leeway * pull, largest if count else 0.0)
                and not found["y"][far].any()
            )
            if cones.exponential or cones.power:
                fine &= largest <= _PROJECTED_RANGE * min(pull, self._least_constant)
            if fine:
                self._last = Solution(y, z)
                return self._last
        return None

    def _length(self, y: Floats, pull: float, largest: float) -> float:
        """The pull, unless the cones' own constants are smaller, or the rounding of y larger."""
        rounding = (
            ROUNDING * max(float(np.abs(y / self._units.columns).max()), largest) / _TOLERANCE
        )
        return min(max(pull, rounding), 100 * self._least_constant)

    def _set_up(self, rho: Floats) -> None:
        program, cones, self._rho = self.program, self.program.cones, rho.tobytes()
        A, G = self._operators.B.matrix, self._operators.G.matrix
        weighted = scaled(A, np.sqrt(rho), np.ones(A.shape[1]))
        H = weighted.T @ weighted
        H = H + self._operators.P.matrix if self._operators.P else H
        self._units = curvature_units(H.diagonal(), program)
        columns = self._units.columns
        constants = np.abs(self._units.rows * program.h)
        self._least_constant = float(constants[constants > 0].min(initial=np.inf))
        H = scaled(H if isinstance(H, np.ndarray) else sparse.csr_array(H), columns, columns)
        data = {
            "P": _by_columns(np.triu(H) if isinstance(H, np.ndarray) else sparse.triu(H)),
            "A": _by_columns(scaled(G, self._units.rows, columns)[self._order]),
            "b": np.zeros(G.shape[0]),
            "c": np.zeros(columns.size),
        }
        kinds = {"z": cones.zero, "l": cones.nonneg, "q": cones.second_order}
        kinds |= {
            "s": cones.semidefinite,
            "ep": cones.exponential,
            "p": [a for a, _ in cones.power],
        }
        self._scs: Any = scs.SCS(
            data,
            kinds,
            verbose=False,
            eps_abs=_TOLERANCE,
            eps_rel=10 * ROUNDING,
            scale=self._scale,
            max_iters=_ITERATIONS + 2 * max(cones.semidefinite, default=0) ** 2,
        )


def _by_columns(matrix: Any) -> Any:
    if not isinstance(matrix, np.ndarray):
        return sparse.csc_matrix(matrix)
    columns, rows = matrix.T.nonzero()  # SciPy's own way takes longer than a small solve
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_matrix((matrix[rows, columns], rows, starts), matrix.shape)


def _scs_order(cones: Cones) -> Ints:
    """Clarabel lists a symmetric matrix by the rows of its lower triangle, SCS by the columns."""
    order, start = np.arange(cones.sizes().sum()), cones.linear + sum(cones.second_order)
    for side in cones.semidefinite:
        column, row = np.triu_indices(side)
        order[start : start + row.size] = start + row * (row + 1) // 2 + column
        start += row.size
    return order
