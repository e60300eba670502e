"""The KKT system of `kkt.py` on a pattern that never changes, and so is ordered once.

A variable or a row that is left out keeps its place, with zeros.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coblock.agents.solver.linalg.qdldl import Factors
from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Floats, Ints

Inverse: TypeAlias = Callable[[Floats], Floats]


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
        self._n, self._corners, self._factors = n, starts[1:] - 1, Factors()

    def update(self, H: Sparse, G: Sparse) -> None:
        values = np.concatenate([H.data, G.data, G.data, np.zeros(G.shape[0])])
        self.matrix.data[:] = values[self._order]
        self._triangle = self.matrix.data[self._lower]

    def inverse(
        self, shift: float | Floats, compliance: Floats, kept: Bools | None = None
    ) -> Inverse | None:
        """With `shift` added to H's diagonal. `kept` runs over the variables too.

        It serves until the next call. None if the factorisation breaks down.
        """
        upper, values = self._upper, self._triangle
        upper.data[:] = values if kept is None else values * (kept[self._owner] & kept[self._other])
        upper.data[self._corners[: self._n]] += shift
        upper.data[self._corners[self._n :]] = -compliance
        return self._solve if self._factors.factor(upper) else None

    def _solve(self, right: Floats) -> Floats:
        if right.ndim == 1:
            return self._factors.solve(right)
        return np.array([self._factors.solve(column) for column in right.T]).T

    @cached_property
    def _other(self) -> Ints:
        return self._upper.indices.astype(np.int64)

    def pivoted(
        self, shift: float, compliance: Floats, kept: Bools | None = None
    ) -> Inverse | None:
        """The same by LU with pivoting, which is slower, and needs hardly any regularisation."""
        full, values = self.matrix, self.matrix.data.copy()
        if kept is not None:
            values *= kept[full.indices] & np.repeat(kept, np.diff(full.indptr))
        values[self._diagonal[: self._n]] += shift
        values[self._diagonal[self._n :]] = -compliance
        matrix = sparse.csc_array((values, full.indices, full.indptr), full.shape, copy=True)
        matrix.eliminate_zeros()
        try:
            return splu(matrix).solve
        except RuntimeError:
            return None
