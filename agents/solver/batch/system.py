"""The linear system of a Newton step on `Conditions`, for all the blocks at once:

    [P + BᵀW B + E     Gᵀ]
    [      G          −E ]

B is the rows of A and C, and W their curvatures. Only W and the diagonal E change: a huge E holds
an unknown at its bound, and a barrier's gives an interior-point step. A long row of B would fill
the Hessian, so it has a further unknown instead, with `−1 / W` on the diagonal.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from coblock.agents.solver.batch.conditions import Conditions
from coblock.agents.solver.batch.segments import submatrix
from coblock.agents.solver.linalg.qdldl import Factors
from coblock.agents.solver.program import Sparse
from coblock.agents.solver.settings import ACCURACY, BATCH
from coblock.protocols.arrays import Bools, Floats


@dataclass
class System:
    sign: Floats  # of each unknown's E
    triangle: Sparse  # the lower one, without W and E
    products: Sparse  # what each W adds to each term of the triangle
    long: Bools  # by row of B
    factors: Factors = field(default_factory=Factors)
    _weights: Floats | None = None  # with `_weighted`, the terms that they give
    _diagonal: Floats | None = None  # of the present factors

    def __post_init__(self) -> None:
        own = self.triangle
        self._corners = own.indptr[1:].astype(np.int64) - 1
        # By symmetry, the rows of the lower triangle are the columns of the upper.
        self._upper = sparse.csc_matrix((own.data.copy(), own.indices, own.indptr), own.shape)
        self._padding = np.zeros(own.shape[0] - self.sign.size)

    @staticmethod
    def of(conditions: Conditions, constant: Bools | None = None) -> "System":
        """The entries that are `constant` always have W = 1, and are added to P once."""
        n, smooth, B = conditions.c.size, conditions.smooth, conditions.A.matrix
        P = conditions.P.matrix if conditions.P else Sparse((n, n))
        if constant is not None:
            P = P + B[constant].T @ B[constant]
            B = Sparse(sparse.diags_array(1.0 * ~constant) @ B)
            B.eliminate_zeros()
        B = Sparse(sparse.vstack([B, smooth.C.matrix], format="csr")) if smooth else B
        lengths = np.diff(B.indptr)
        long, links = lengths > BATCH.longest_row, B[lengths > BATCH.longest_row].tocoo()
        size, G, P = n + links.shape[0], conditions.G.matrix.tocoo(), sparse.tril(P, format="coo")
        fixed = [(P.row, P.col, P.data), (G.row, G.col, G.data)]
        fixed.append((n + links.row, links.col, links.data))
        fixed.append((np.arange(size), np.arange(size), np.zeros(size)))
        pairs, owners = [], []
        for i, j in zip(*np.tril_indices(BATCH.longest_row), strict=True):
            rows = np.flatnonzero((lengths > i) & ~long)
            left, right = B.indptr[rows] + i, B.indptr[rows] + j
            ends = B.indices[left], B.indices[right]
            pairs.append((np.maximum(*ends), np.minimum(*ends), B.data[left] * B.data[right]))
            owners.append(rows)
        row, column, terms = map(np.concatenate, zip(*fixed, *pairs, strict=True))
        keys = row.astype(np.int64) * size + column
        pattern = Sparse((np.ones(keys.size, bool), (row, column)), (size, size))
        ordered = np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + pattern.indices
        places, count = np.searchsorted(ordered, keys), sum(part[2].size for part in fixed)
        data = np.bincount(places[:count], terms[:count], pattern.nnz)
        where = places[count:], np.concatenate(owners)
        products = Sparse((terms[count:], where), (pattern.nnz, lengths.size))
        triangle = Sparse((data, pattern.indices, pattern.indptr), pattern.shape)
        return System(conditions.sign, triangle, products, long)

    def selected(self, unknowns: Bools, rows: Bools) -> "System":
        """Of the blocks that have these unknowns, and these rows of B."""
        kept = np.concatenate([unknowns, rows[self.long]])
        terms = np.repeat(kept, np.diff(self.triangle.indptr))
        parts = submatrix(self.triangle, kept, kept), submatrix(self.products, terms, rows)
        return System(self.sign[unknowns], *parts, self.long[rows])

    def factor(self, weights: Floats, diagonal: Floats) -> bool:
        """False if that breaks down. The factors are kept while W and E stay the same."""
        n = diagonal.size
        if self._weights is None or not np.array_equal(weights, self._weights):
            self._weights, self._diagonal = weights, None
            self._upper.data[:] = self.triangle.data + self.products @ weights
            self._upper.data[self._corners[n:]] = -1 / (weights[self.long] + ACCURACY.tiny)
            self._own_diagonal = self._upper.data[self._corners[:n]]
        if self._diagonal is None or not np.array_equal(diagonal, self._diagonal):
            self._upper.data[self._corners[:n]] = self._own_diagonal + self.sign * diagonal
            self._diagonal = diagonal if self.factors.factor_unchecked(self._upper) else None
        return self._diagonal is not None

    def solve(self, right: Floats) -> Floats:
        """The step with `(∇F + E) step = right`."""
        right = self.sign * right
        whole = np.concatenate([right, self._padding]) if self._padding.size else right
        return self.factors.solve(whole)[: right.size]
