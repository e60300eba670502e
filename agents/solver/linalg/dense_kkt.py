"""The KKT system of an active set whose Hessian is largely full, by LAPACK.

A variable at an active bound is known, so only the free variables F and the other active rows R
are factored. The multiplier of each bound then follows from its variable's own equation:

    [H_FF  G_RFᵀ] [d_F]   [r_F − H_FB d_B]
    [G_RF   −δI ] [z_R] = [r_R − G_RB d_B]

This is the reduced system of Nocedal and Wright, section 16.7.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from coblock.agents.solver.program import Sparse
from coblock.protocols.arrays import Bools, Floats

_LARGEST = 1500  # variables and rows of several terms
_SPEED = 12  # of LAPACK's arithmetic over a sparse factorisation's


class DenseKKT:
    def __init__(self, H: Sparse, G: Sparse) -> None:
        n, single = H.shape[0], np.diff(G.indptr) == 1
        self._n, self._bounds, self._others = n, n + np.flatnonzero(single), np.flatnonzero(~single)
        self._first = G.indptr[:-1][single]
        self._variables = G.indices[self._first]
        # A lower bound on the arithmetic of a sparse factorisation, from the fullest part.
        in_rows = np.bincount(G.indices, minlength=n)
        counts = np.concatenate([np.diff(H.indptr) + in_rows, np.diff(G.indptr)]).astype(float)
        typical = np.sort(counts)[::-1].clip(max=np.arange(1, counts.size + 1))
        self._sparse_work = (typical**2).sum() if n + self._others.size <= _LARGEST else 0.0

    def update(self, H: Sparse, G: Sparse) -> None:
        self._H, self._G, self._matrix = H, G, np.zeros(0)

    def inverse(self, held: Bools, regularisation: float) -> Callable[[Floats], Floats] | None:
        """Solves with the rows that are `held`. None if a sparse factorisation would be faster."""
        if self._sparse_work < 1e5:
            return None
        n, at_bound = self._n, held[self._bounds]
        fewest = n + np.count_nonzero(held[n:]) - 2 * np.count_nonzero(at_bound)
        if fewest**3 >= _SPEED * self._sparse_work:
            return None
        fixed, which = np.unique(self._variables[at_bound], return_index=True)
        bounds, signs = self._bounds[at_bound][which], self._G.data[self._first][at_bound][which]
        kept = np.concatenate([np.ones(n, bool), held[n + self._others]])
        kept[fixed] = False
        inner = np.flatnonzero(kept)
        if not 0 < inner.size**3 < _SPEED * self._sparse_work:
            return None
        if not self._matrix.size:
            rows = self._G[self._others].toarray()
            corner = np.zeros((len(rows), len(rows)))
            self._matrix = np.block([[self._H.toarray(), rows.T], [rows, corner]])
        places = np.concatenate([np.arange(n), n + self._others])[inner]
        strip, own = self._matrix[fixed], self._matrix[inner].take(inner, axis=1)
        across, corner = strip.take(inner, axis=1), strip.take(fixed, axis=1)
        own.ravel()[:: inner.size + 1] += np.where(inner < n, regularisation, -regularisation)
        lu, pivots, _ = dgetrf(own.T, overwrite_a=True)

        def solve(right: Floats) -> Floats:
            x = np.zeros(right.size)
            x[fixed] = known = right[bounds] / signs
            x[places] = found = dgetrs(lu, pivots, right[places] - known @ across)[0]
            x[bounds] = (right[fixed] - across @ found - corner @ known) / signs
            return x

        return solve
