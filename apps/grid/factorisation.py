"""One sparse symmetric system, solved for a vector or for many columns.

SuperLU factorises it, with pivoting, but its solves are slow on a grid, whose supernodes are tiny.
So a vector goes to QDLDL, unless the system needs pivoting. Columns are solved by *levels*: the
rows of a triangular factor that do not depend on each other make one sparse product (Anderson and
Saad, "Solving sparse triangular linear systems on parallel computers", 1989). The last levels hold
a row or two each, and are replaced by a dense inverse.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from coblock.extend import Floats

_LEVELS_FROM = 20_000  # entries on the right; for fewer, a call a level costs more than it saves
_DENSE_ROWS = 3  # times the root of the size
_AGREEMENT = 1e-11


class Factorisation:
    """Raises `RuntimeError` if the system is singular."""

    def __init__(self, system: sp.csc_matrix) -> None:
        self._system = system
        self._lu = splu(system, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def solve(self, right: Floats) -> Floats:
        if right.ndim == 1:
            return self._solve_vector(right)
        if right.shape[1] == 1:
            return self._solve_vector(right[:, 0])[:, None]
        if right.shape[1] < 8 or right.size < _LEVELS_FROM:
            return np.array([self._solve_vector(own) for own in right.T]).reshape(right.T.shape).T
        return self._levels.solve(right)

    @cached_property
    def _solve_vector(self) -> Callable[[Floats], Floats]:
        try:
            solve: Callable[[Floats], Floats] = qdldl.Solver(self._system).solve
        except (RuntimeError, ValueError):
            return self._lu.solve
        probe = np.random.default_rng(0).standard_normal(self._system.shape[0])
        own, pivoted = (
            np.abs(self._system @ f(probe) - probe).max() for f in (solve, self._lu.solve)
        )
        return solve if own <= max(10 * pivoted, _AGREEMENT) else self._lu.solve

    @cached_property
    def _levels(self) -> "_Levels":
        return _Levels(self._lu)


class _Levels:
    def __init__(self, lu: sp.linalg.SuperLU) -> None:
        lower, upper, size = sp.csr_array(lu.L), sp.csr_array(lu.U), lu.shape[0]
        pattern = sp.csr_array(sp.tril(abs(lower) + abs(upper.T), -1))
        starts, needs, level = pattern.indptr.tolist(), pattern.indices.tolist(), [0] * size
        for row, (first, last) in enumerate(pairwise(starts)):
            if last > first:
                level[row] = 1 + max(map(level.__getitem__, needs[first:last]))
        order = np.argsort(level, kind="stable")
        lower, upper = lower[order][:, order], upper[order][:, order]
        place = np.argsort(order)
        self._into, self._back = np.argsort(place[lu.perm_r]), place[lu.perm_c]
        ends = np.cumsum([0, *np.bincount(level)])
        ends = ends[: np.searchsorted(ends, size - _DENSE_ROWS * size**0.5) + 1]
        self._top = top = int(ends[-1])
        self._scale = 1 / upper.diagonal()[:top, None]
        before = sp.csr_array(sp.tril(lower, -1))
        after = sp.csr_array(sp.diags_array(1 / upper.diagonal()) @ sp.triu(upper, 1))
        spans = [slice(*span) for span in pairwise(ends.tolist())]
        self._forward = [(span, before[span]) for span in spans[1:]]
        self._backward = [(span, after[span]) for span in reversed(spans)]
        self._to_top = before[top:, :top]
        inverse = solve_triangular(lower[top:, top:].toarray(), np.eye(size - top), lower=True)
        self._top_inverse = solve_triangular(upper[top:, top:].toarray(), inverse)

    def solve(self, right: Floats) -> Floats:
        x, top = np.take(right, self._into, axis=0), self._top
        for span, rows in self._forward:
            x[span] -= rows @ x
        x[top:] = self._top_inverse @ (x[top:] - self._to_top @ x[:top])
        x[:top] *= self._scale
        for span, rows in self._backward:
            x[span] -= rows @ x
        return np.take(x, self._back, axis=0)
