"""A quadratic program solved exactly, from a guess at which inequalities are active.

With the active rows Gₐ held as equations, the optimality conditions are linear:

    [H   Gₐᵀ] [d]   [−gradient]
    [Gₐ   0 ] [z] = [  slackₐ ]

They may be singular, so a regularised copy is factored and its answer refined. That is OSQP's
polishing (Stellato et al. 2020, section 4). Rows with a negative slack or multiplier then change
sides, as in the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002).
"""

from collections.abc import Callable

import numpy as np

from coblock.agents.solver.linalg.dense_kkt import DenseKKT
from coblock.agents.solver.linalg.sparse_kkt import REGULARISATION, SparseKKT
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.qp.step import Step
from coblock.protocols.arrays import Bools, Floats

_REFINEMENTS = 6
_DENSE_REGULARISATIONS = 1e-10, 1e-14  # as a rule, and where a sparse system would be pivoted
_EXACT = 1e-13  # a residual, as a share of the step's sizes, that is not worth refining
_RUNAWAY = 1e4  # an answer so many times too large comes from the regularisation alone


class ActiveSet:
    """Keeps its factors, so a guess that still holds costs two substitutions."""

    def __init__(self, H: Sparse, G: Sparse, equalities: int) -> None:
        self._kkt, self._equalities, self._factored = SparseKKT(H, G), equalities, b""
        self._inverse: Callable[[Floats], Floats] | None = None
        self._dense, self._pivoting = DenseKKT(H, G), False

    def update(self, H: Sparse, G: Sparse) -> None:
        self._kkt.update(H, G)
        self._dense.update(H, G)
        self._factored = b""

    def solve(
        self, step: Step, d: Floats, z: Floats, active: Bools, guesses: int, insist: bool = False
    ) -> tuple[Floats, Floats] | None:
        """Where the conditions leave the answer free, it stays near `d` and `z`.

        With `insist`, both factorisations are tried before giving up.
        """
        found = self._search(step, d, z, active, guesses)
        if found is None and (self._stalled or insist):
            # Regularisation hides weak curvature, and pivoting finds noise in redundant rows.
            self._pivoting, self._factored = not self._pivoting, b""
            if (found := self._search(step, d, z, active, guesses)) is None:
                self._pivoting, self._factored = False, b""
        return found

    def _search(
        self, step: Step, d: Floats, z: Floats, active: Bools, guesses: int
    ) -> tuple[Floats, Floats] | None:
        self._stalled = False
        n, first, point = d.size, d.size + self._equalities, step.start
        held = np.concatenate([np.ones(first, bool), active[self._equalities :]])
        right, start = np.concatenate([-point.gradient, point.slack]), np.concatenate([d, z])
        sizes = np.full(right.size, step.primal_size)
        sizes[:n] = step.dual_size
        exact, rounded = _EXACT * sizes, False
        for _ in range(guesses):
            if not (inverse := self._factor(held, n)):
                return None
            x, last = start * held, np.inf
            x += inverse((right - self._kkt.matrix @ x) * held)
            residual = (right - self._kkt.matrix @ x) * held
            for _ in range(_REFINEMENTS):
                x += inverse(residual)
                slack = right - self._kkt.matrix @ x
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
                self._stalled = not met
                return (x[:n], x[n:]) if met else None
            if np.abs(x - start).max() > _RUNAWAY * step.dual_size:
                return None
            held = held ^ wrong
        return None

    def _factor(self, held: Bools, n: int) -> Callable[[Floats], Floats] | None:
        if held.tobytes() != self._factored:
            self._factored = held.tobytes()
            self._inverse = self._dense.inverse(held, _DENSE_REGULARISATIONS[self._pivoting])
            if self._inverse:
                return self._inverse
            if self._pivoting:
                self._inverse = self._kkt.pivoted(held)
            elif self._kkt.factor(np.where(held[n:], REGULARISATION, 1.0), held):
                self._inverse = self._kkt.factors.solve
        return self._inverse
