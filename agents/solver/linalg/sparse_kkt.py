"""The quasi-definite system of a quadratic program, on a pattern that never changes:

    [H + δI      Gᵀ     ]
    [  G     −compliance]

Such a matrix has an LDLᵀ factorisation in any order (Vanderbei, SIAM J. Optim. 1995), so QDLDL
orders it once. A row of G that is left out keeps its place, with zeros.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Floats

REGULARISATION, _PIVOTED_REGULARISATION = 1e-8, 1e-14
_PIVOTING_LIMIT = 10_000  # rows. Beyond it, pivoting may fill the factors without bound.


class SparseHessian:
    """`P + Bᵀ diag(weights) B` on a fixed pattern. B's rows of several terms make a dense block."""

    def __init__(self, P: Sparse, B: Sparse) -> None:
        n, counts = P.shape[0], np.diff(B.indptr)
        self._P, self._long, self._short = (
            P,
            np.flatnonzero(counts > 1),
            np.flatnonzero(counts == 1),
        )
        first, long = B.indptr[self._short], B[self._long]
        self._squares, support = B.data[first] ** 2, np.unique(long.indices).astype(np.int64)
        self._block = long[:, support].toarray()
        keys = [
            np.repeat(np.arange(n), np.diff(P.indptr)) * n + P.indices,
            B.indices[first].astype(np.int64) * (n + 1),
            (support[:, None] * n + support).ravel(),
            np.arange(n) * (n + 1),
        ]
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        self._places = places[:-n]
        self._rows, self._columns = np.divmod(distinct, n)
        starts = np.searchsorted(self._rows, np.arange(n + 1))
        self.matrix = Sparse((np.zeros(distinct.size), self._columns, starts), (n, n))

    def update(self, weights: Floats, columns: Floats) -> None:
        block = (self._block.T * weights[self._long]) @ self._block
        parts = np.concatenate([self._P.data, self._squares * weights[self._short], block.ravel()])
        values = np.bincount(self._places, parts, self._rows.size)
        self.matrix.data[:] = values * columns[self._rows] * columns[self._columns]


class SparseKKT:
    """`matrix` is `[[H, Gᵀ], [G, 0]]`. H's pattern must hold its whole diagonal."""

    def __init__(self, H: Sparse, G: Sparse) -> None:
        m, n = G.shape
        H_rows = np.repeat(np.arange(n), np.diff(H.indptr))
        G_rows, further = n + np.repeat(np.arange(m), np.diff(G.indptr)), n + np.arange(m)
        rows = np.concatenate([H_rows, G_rows, G.indices, further])
        columns = np.concatenate([H.indices, G.indices, G_rows, further])
        self._order = np.argsort(rows * (n + m) + columns, kind="stable")
        rows, columns = rows[self._order], columns[self._order]
        shape, places = (n + m, n + m), np.arange(n + m + 1)
        self.matrix = Sparse((np.zeros(rows.size), columns, np.searchsorted(rows, places)), shape)
        # By symmetry, the rows of the lower triangle are the columns of the upper.
        self._lower, self._diagonal = columns <= rows, np.flatnonzero(columns == rows)
        self._owner = rows[self._lower]
        starts = np.searchsorted(self._owner, places)
        self._upper = sparse.csc_matrix((np.zeros(starts[-1]), columns[self._lower], starts), shape)
        self._first, self._last = np.split(starts[1:] - 1, [n])
        self.factors: Any = None

    def update(self, H: Sparse, G: Sparse) -> None:
        values = np.concatenate([H.data, G.data, G.data, np.zeros(G.shape[0])])
        self.matrix.data[:] = values[self._order]
        self._triangle = self.matrix.data[self._lower]

    def pivoted(self, kept: Bools) -> Callable[[Floats], Floats] | None:
        """A solver by LU with pivoting, which is slower, and needs hardly any regularisation."""
        full, n = self.matrix, self._first.size
        if kept.size > _PIVOTING_LIMIT:
            return None
        values = full.data * kept[full.indices] * np.repeat(kept, np.diff(full.indptr))
        values[self._diagonal[:n]] += _PIVOTED_REGULARISATION
        values[self._diagonal[n:]] = np.where(kept[n:], -_PIVOTED_REGULARISATION, -1.0)
        matrix = sparse.csc_array((values, full.indices, full.indptr), full.shape, copy=True)
        matrix.eliminate_zeros()
        try:
            return splu(matrix).solve
        except RuntimeError:
            return None

    def factor(self, compliance: Floats, kept: Bools | None = None) -> bool:
        """`kept` runs over the variables too. False if the factorisation breaks down."""
        values = self._upper.data
        values[:] = self._triangle if kept is None else self._triangle * kept[self._owner]
        values[self._first] += REGULARISATION
        values[self._last] = -compliance
        try:
            if self.factors is None:
                self.factors = qdldl.Solver(self._upper, upper=True)
            else:
                self.factors.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        return True
