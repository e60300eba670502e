"""The KKT system of one Newton step on a prox, solved to the last digits:

    [P   Aᵀ       Fᵀ     ] [y]   [−q ]
    [A  −1/ρ             ] [f] = [aim]
    [F        −compliance] [λ]   [ h ]

F is the cones, linearised. The system may be singular, so a regularised copy is factored and its
answer improved by iterative refinement (Higham, "Accuracy and Stability", chapter 12).
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from coblock.agents.solver.linalg.scaling import curvature_units, row_maxima, scaled
from coblock.agents.solver.program import Program, Sparse
from coblock.protocols.arrays import Floats

Matrix: TypeAlias = Any  # an array if the program is small, and `Sparse` otherwise

# A large regularisation is safe but hides weak curvature: each is tried in turn.
REGULARISATIONS = (1e-11, 1e-15, 1e-22, 1e-30)
ROUNDING = 2e-15
_SMALL_UNKNOWNS, _SMALL_ROWS = 160, 500
_PIVOTING_LIMIT = 4000  # beyond this size, pivoting may fill the factors without bound


class UnconstrainedKKT:
    """The equations without constraints, for one ρ, in units where curvature is about 1.

    The unknowns are y, then the force `ρ (A y − aim)` of each entry that has several terms.
    """

    def __init__(self, program: Program, rho: Floats) -> None:
        self.rho, self.n = rho.copy(), program.q.size
        long = np.diff(program.A.indptr) > 1
        small = (
            self.n + long.sum() + program.cones.zero <= _SMALL_UNKNOWNS
            and program.h.size <= _SMALL_ROWS
        )
        P, A, G = (m.toarray() if small else m for m in (program.P, program.A, program.G))
        self.columns = columns = curvature_units(P.diagonal() + rho @ (A * A), program).columns
        self.G = scaled(G, np.ones(G.shape[0]), columns)
        A = scaled(A, np.sqrt(rho), columns)
        self._long, self._root = np.flatnonzero(long), np.sqrt(rho)
        self._short_T = scaled(A, self._root * ~long, np.ones(self.n)).T
        diagonal = np.concatenate([(1.0 * ~long) @ (A * A), -np.ones(self._long.size)])
        P, links = scaled(P, columns, columns), A[self._long]
        if small:
            self.matrix = np.diag(diagonal)
            self.matrix[: self.n] += np.hstack([P, links.T])
            self.matrix[self.n :, : self.n] = links
        else:
            whole = sparse.block_array([[P, links.T], [links, None]], format="csr")
            self.matrix = whole + sparse.diags_array(diagonal)
        self.size = diagonal.size

    def right_side(self, q: Floats, aim: Floats) -> Floats:
        top = self._short_T @ aim - self.columns * q
        return np.concatenate([top, (self._root * aim)[self._long]])

    def start(self, y: Floats, right: Floats) -> Floats:
        """The unknowns at `y`."""
        u = y / self.columns
        return np.concatenate([u, self.matrix[self.n :, : self.n] @ u - right[self.n :]])

    def normalised(self, rows: Matrix, compliance: Floats) -> tuple[Matrix, Floats]:
        """`rows` with the largest term of each equation made 1, and the factors that did it."""
        largest = np.maximum(row_maxima(rows), np.sqrt(compliance))
        factors = 1 / np.where(largest > 0, largest, 1.0)
        return scaled(rows, factors, np.ones(self.n)), factors


class KKTSystem:
    """With the further equations `rows @ y − compliance * multipliers = ...`."""

    def __init__(
        self, kkt: UnconstrainedKKT, rows: Matrix, compliance: Floats | None, regularisation: float
    ) -> None:
        self._n, first, size = kkt.n, kkt.size, kkt.size + rows.shape[0]
        shifts = np.zeros(size)
        shifts[: kkt.n], shifts[first:] = regularisation, -regularisation
        if isinstance(rows, np.ndarray):
            self._matrix = matrix = np.zeros((size, size))
            matrix[:first, :first] = kkt.matrix
            matrix[first:, : kkt.n] = rows
            matrix[: kkt.n, first:] = rows.T
            if compliance is not None:
                matrix.ravel()[first * (size + 1) :: size + 1] = -compliance
        else:
            wide = Sparse((rows.data, rows.indices, rows.indptr), shape=(size - first, first))
            corner = None if compliance is None else sparse.diags_array(-compliance)
            parts: Any = [[kkt.matrix, wide.T], [wide, corner]]
            whole: Any = sparse.block_array(parts, format="csr")
            self._matrix = whole.toarray() if whole.nnz > 0.1 * size**2 else whole
        self._magnitudes, self._shifts = abs(self._matrix), shifts
        self._inverse: Callable[[Floats], Floats] | None = None

    def sizes(self, x: Floats, right: Floats) -> Floats:
        """`|x|`, but no less than what rounding in the larger unknowns leaves behind."""
        sizes, scale = np.abs(x), np.abs(right).max()
        for part in (sizes[: self._n], sizes[self._n :]):
            part += 1e-4 * min(part.max(initial=0.0), scale) + 1e-14 * scale
        return sizes

    def terms(self, x: Floats, right: Floats) -> Floats:
        """The size of what each equation adds up: its residual is judged against this."""
        given = np.abs(right) + 1e-200
        terms: Floats = self._magnitudes @ self.sizes(x, right) + given
        # A wrong guess can make multipliers huge, and their cancelling would excuse any residual.
        np.minimum(terms[: self._n], 1e3 * given.max(), out=terms[: self._n])
        return terms

    def error(self, x: Floats, right: Floats, hidden: Floats) -> float:
        """The largest relative residual. `hidden` adds to the terms of the further equations."""
        terms = self.terms(x, right)
        terms[terms.size - hidden.size :] += hidden
        return float((np.abs(right - self._matrix @ x) / terms).max())

    def step(self, x: Floats, right: Floats) -> Floats:
        """A first answer. Where the equations leave it free, it stays near `x`."""
        if not right.any():
            return np.zeros(x.size)
        if self._inverse is None:
            self._inverse = _factor(self._matrix, self._shifts)
        return x + self._inverse(right - self._matrix @ x)

    def refine(self, x: Floats, right: Floats) -> tuple[Floats, Floats, float]:
        """From the first answer: the best one, its `terms`, and its relative error."""
        last = np.inf
        for _ in range(12):
            better = self.step(x, right)
            x, move = better, np.abs(better - x).max()
            terms = self.terms(x, right)
            error = float((np.abs(right - self._matrix @ x) / terms).max())
            if error <= ROUNDING or not move < 0.5 * last:
                break
            last = move
        return x, terms, error


def _factor(matrix: Matrix, shifts: Floats) -> Callable[[Floats], Floats]:
    """Solves with the shifted matrix. A breakdown shows as an answer that is not finite."""
    size = shifts.size
    if isinstance(matrix, np.ndarray):
        shifted = matrix.copy()
        shifted.ravel()[:: size + 1] += shifts
        lu, pivots, _ = dgetrf(shifted.T, overwrite_a=True)
        return lambda right: dgetrs(lu, pivots, right)[0]
    with suppress(RuntimeError, ValueError):
        if shifts[0] < REGULARISATIONS[0] and size <= _PIVOTING_LIMIT:
            return splu(sparse.csc_array(matrix + sparse.diags_array(shifts))).solve
        if shifts[0] >= REGULARISATIONS[1]:
            # Without pivoting, the shift must be larger.
            upper = sparse.triu(matrix + sparse.diags_array(1e3 * shifts), format="csc")
            solve: Callable[[Floats], Floats] = qdldl.Solver(sparse.csc_matrix(upper), True).solve
            return solve
    return lambda right: np.full(size, np.nan)
