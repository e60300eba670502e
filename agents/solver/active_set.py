"""A quadratic program solved exactly, from a guess at which inequalities are active.

With the active rows Gₐ held as equations, the optimality conditions are linear:

    [H   Gₐᵀ] [d]   [−gradient]
    [Gₐ   0 ] [z] = [  slackₐ ]

They may be singular, so a regularised copy is factored and its answer refined. That is OSQP's
polishing (Stellato et al. 2020, section 4). Rows with a negative slack or multiplier then change
sides, as in the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002).
"""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from coblock.agents.solver.program import Sparse
from coblock.agents.solver.qp import Step
from coblock.protocols.arrays import Bools, Floats

_REGULARISATION = 1e-8
_REFINEMENTS = 6
_EXACT = 1e-13  # a residual, as a share of the step's sizes, that is not worth refining
_RUNAWAY = 1e4  # an answer so many times too large comes from the regularisation alone


class ActiveSet:
    """Keeps its factors, so a guess that still holds costs two substitutions."""

    def __init__(self, H: Sparse, G: Sparse, equalities: int) -> None:
        """H and G give the pattern, which must hold H's whole diagonal."""
        (m, n), self._equalities = G.shape, equalities
        H_rows = np.repeat(np.arange(n), np.diff(H.indptr))
        G_rows, further = n + np.repeat(np.arange(m), np.diff(G.indptr)), n + np.arange(m)
        rows = np.concatenate([H_rows, G_rows, G.indices, further])
        columns = np.concatenate([H.indices, G.indices, G_rows, further])
        self._order = np.lexsort((columns, rows))
        rows, columns = rows[self._order], columns[self._order]
        shape, places = (n + m, n + m), np.arange(n + m + 1)
        self._kkt = Sparse((np.zeros(rows.size), columns, np.searchsorted(rows, places)), shape)
        # By symmetry, the rows of the lower triangle are the columns of the upper.
        self._lower = columns <= rows
        self._owner = rows[self._lower]
        starts = np.searchsorted(self._owner, places)
        self._upper = sparse.csc_matrix((np.zeros(starts[-1]), columns[self._lower], starts), shape)
        self._diagonal = starts[1:] - 1
        self._factors: Any = None
        self._factored = b""

    def update(self, H: Sparse, G: Sparse) -> None:
        values = np.concatenate([H.data, G.data, G.data, np.zeros(G.shape[0])])
        self._kkt.data[:] = values[self._order]
        self._triangle, self._factored = self._kkt.data[self._lower], b""

    def solve(
        self, step: Step, d: Floats, z: Floats, active: Bools, guesses: int
    ) -> tuple[Floats, Floats] | None:
        """Where the conditions leave the answer free, it stays near `d` and `z`."""
        n, first, point = d.size, d.size + self._equalities, step.start
        held = np.concatenate([np.ones(first, bool), active[self._equalities :]])
        right, start = np.concatenate([-point.gradient, point.slack]), np.concatenate([d, z])
        sizes = np.full(right.size, step.primal_size)
        sizes[:n] = step.dual_size
        exact, rounded = _EXACT * sizes, False
        for _ in range(guesses):
            if not self._factor(held, n):
                return None
            x, last = start * held, np.inf
            x += self._factors.solve((right - self._kkt @ x) * held)
            residual = (right - self._kkt @ x) * held
            for _ in range(_REFINEMENTS):
                x += self._factors.solve(residual)
                slack = right - self._kkt @ x
                residual = slack * held
                error = (np.abs(residual) / exact).max()
                wrong = np.where(held, x < -_EXACT * step.dual_size, slack < -exact)
                wrong[:first] = False
                guessed_wrong = wrong.any()
                if (error > 1 or guessed_wrong) and not rounded:  # worked out only when needed
                    exact, rounded = exact + point.rounding(), True
                    error = (np.abs(residual) / exact).max()
                    wrong &= held | (slack < -exact)
                    guessed_wrong = wrong.any()
                if guessed_wrong or error <= 1 or not error < last / 2:
                    break
                last = error
            if not guessed_wrong:
                met = error <= 1 or (np.abs(residual) <= step.tolerance * sizes + exact).all()
                return (x[:n], x[n:]) if met else None
            if np.abs(x - start).max() > _RUNAWAY * step.dual_size:
                return None
            held = held ^ wrong
        return None

    def _factor(self, held: Bools, n: int) -> bool:
        if held.tobytes() != self._factored:
            values, self._factored = self._upper.data, b""
            np.multiply(self._triangle, held[self._owner], out=values)
            values[self._diagonal[:n]] += _REGULARISATION
            values[self._diagonal[n:]] = np.where(held[n:], -_REGULARISATION, -1.0)
            try:
                if self._factors is None:
                    self._factors = qdldl.Solver(self._upper, upper=True)
                else:
                    self._factors.update(self._upper, upper=True)
            except (RuntimeError, ValueError):
                return False
            self._factored = held.tobytes()
        return True
