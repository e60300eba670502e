"""A quadratic program solved exactly, from a guess at which inequalities are active.

With the active rows Gₐ held as equations, the optimality conditions are linear:

    [H   Gₐᵀ] [d]   [−gradient]
    [Gₐ   0 ] [z] = [  slackₐ ]

They may be singular, so a regularised copy is factored and its answer refined. That is OSQP's
polishing (Stellato et al. 2020, section 4). Rows with a negative slack or multiplier then change
sides, as in the primal-dual active-set method (Hintermüller, Ito and Kunisch 2002).
"""

import numpy as np

from coblock.agents.solver.linalg.dense_kkt import ReducedKKT
from coblock.agents.solver.linalg.sparse_kkt import Inverse, SparseKKT
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.qp.step import Step
from coblock.agents.solver.settings import KKT, QP
from coblock.protocols.arrays import Bools, Floats


class ActiveSet:
    """Keeps its factors, so a guess that still holds costs two substitutions."""

    def __init__(self, H: Sparse, G: Sparse, equalities: int) -> None:
        self._kkt, self._equalities, self._factored = SparseKKT(H, G), equalities, b""
        self._inverse: Inverse | None = None
        self._dense, self._pivoting = ReducedKKT(H, G), False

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
        exact, rounded = QP.exact * sizes, False
        for _ in range(guesses):
            if not (inverse := self._factor(held, n)):
                return None
            x, last = start * held, np.inf
            x += inverse((right - self._kkt.matrix @ x) * held)
            residual = (right - self._kkt.matrix @ x) * held
            for _ in range(KKT.refinements):
                x += inverse(residual)
                slack = right - self._kkt.matrix @ x
                residual = slack * held
                error = (np.abs(residual) / exact).max()
                wrong = np.where(held, x < -QP.exact * step.dual_size, slack < -exact)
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
            if np.abs(x - start).max() > QP.runaway * step.dual_size:
                return None
            held = held ^ wrong
        return None

    def _factor(self, held: Bools, n: int) -> Inverse | None:
        if held.tobytes() != self._factored:
            self._factored = held.tobytes()
            shift = KKT.least_regularisation if self._pivoting else KKT.dense_regularisation
            self._inverse = self._dense.inverse(held, shift)
            if self._inverse or (self._pivoting and held.size > KKT.most_pivoted):
                return self._inverse
            shift = shift if self._pivoting else KKT.regularisation
            factor = self._kkt.pivoted if self._pivoting else self._kkt.inverse
            self._inverse = factor(shift, np.where(held[n:], shift, 1.0), held)
        return self._inverse
