"""A dual simplex method for programs whose rows are dense, as shift factors are.

Each x is a sum of *segments*, each with its bounds and its cost. So is each row, `A x + offset`: it
has one within its limits and, if it is soft, one over and one under them that cost 1 a unit. A
basis stays dual feasible when finite bounds, offsets or rows are changed or added, so it is all
that a warm start needs. The ratio test flips bounds, and rows are chosen by exact steepest edge
(Koberstein, "The dual simplex method, techniques for a fast and stable implementation", 2005).
The inverse is kept explicitly, where a sparse solver spends its time on factorising dense rows.

Answers are not checked here. Callers prove them by the duals, and go to HiGHS if that fails.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from coblock.extend import Bools, Floats, Ints

_FEASIBLE = 1e-7
_LEAST_PIVOT = 1e-9
_FEW = 20  # under one column in so many, picking them out beats a whole product
_ROW_COSTS = np.array([0.0, 1.0, -1.0])


class Segments(NamedTuple):
    owner: Ints  # the x that each is part of
    lower: Floats
    upper: Floats
    cost: Floats


class Rows(NamedTuple):
    matrix: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    soft: Bools | bool = False

    def segments(self, first: int) -> Segments:
        count = self.offset.size
        lower, upper, cost = np.zeros((3, count, 3))
        lower[:, 0], upper[:, 0], cost[:] = self.lower, self.upper, _ROW_COSTS
        lower[:, 2][self.soft], upper[:, 1][self.soft] = -np.inf, np.inf
        owner = np.arange(first, first + count).repeat(3)
        return Segments(owner, lower.ravel(), upper.ravel(), cost.ravel())


class Simplex:
    """A basis numbers the segments of x first, and then each row's three.

    A segment in the basis may `stray` to these wider bounds, if its cost only guides the search.
    Raises `LinAlgError` if the basis is singular.
    """

    def __init__(
        self,
        segments: Segments,
        rows: Rows,
        basis: Ints | None = None,
        stray: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.matrix, self._offset, self._size = rows.matrix, rows.offset, rows.matrix.shape[1]
        self._first, self._stray = segments.cost.size, stray
        self._join(segments, rows.segments(self._size))
        slack = self._first + 3 * np.arange(rows.offset.size)
        self._basis = slack if basis is None else basis.astype(np.int64)
        self.refresh()

    @property
    def basic(self) -> tuple[Bools, Bools]:
        """Which segments of x are in the basis, and by row which of its three."""
        basic = self._way == 0
        return basic[: self._first], basic[self._first :].reshape(-1, 3)

    def refresh(self) -> None:
        """Compute everything from the basis, free of the rounding that pivots gather."""
        owner, size, rows = self._owner[self._basis], self._size, self._basis.size
        order = np.argsort(owner)
        self._basis, owner = self._basis[order], owner[order]
        count = int(np.searchsorted(owner, size))
        slack, tight = owner[count:] - size, np.ones(rows, bool)
        tight[slack] = False
        columns = self.matrix[:, owner[:count]]
        core = np.linalg.inv(columns[tight])
        self._inverse = np.zeros((rows, rows))
        self._inverse[:, tight] = np.concatenate([core, columns[slack] @ core])
        self._inverse[np.arange(count, rows), slack] = -1.0
        self._reduced = self._cost - self._products(self._cost[self._basis] @ self._inverse)
        at_lower = ((self._reduced >= 0) | (self._upper == np.inf)) & (self._lower > -np.inf)
        self._way = np.where(at_lower, 1.0, -1.0)  # in which a segment can move; 0 in the basis
        self._way[self._basis] = 0.0
        self._values = np.zeros(rows)
        self._correct()

    def set_costs(self, cost: Floats) -> None:
        self._cost[: self._first] = cost
        self.refresh()

    def add_rows(self, rows: Rows) -> None:
        old, new, owner = self._basis.size, rows.offset.size, self._owner[self._basis]
        units = np.flatnonzero(owner < self._size)
        inverse = np.zeros((old + new, old + new))
        inverse[:old, :old] = self._inverse
        inverse[old:, :old] = rows.matrix[:, owner[units]] @ self._inverse[units]
        np.fill_diagonal(inverse[old:, old:], -1.0)
        values = rows.matrix @ self._totals()[: self._size] + rows.offset
        self._values = np.concatenate([self._values, values])
        self._basis = np.concatenate([self._basis, self._cost.size + 3 * np.arange(new)])
        self._inverse, self.matrix = inverse, np.concatenate([self.matrix, rows.matrix])
        self._offset = np.concatenate([self._offset, rows.offset])
        added = rows.segments(self._size + old)
        self._join(Segments(self._owner, self._lower, self._upper, self._cost), added)
        self._reduced = np.concatenate([self._reduced, added.cost])
        self._way = np.concatenate([self._way, added.cost])

    def solve(self) -> Floats | None:
        """x, or None if the program is infeasible or the method gets stuck."""
        size, matrix, inverse, owner = self._size, self.matrix, self._inverse, self._owner
        basis, values, way, reduced = self._basis, self._values, self._way, self._reduced
        lower, upper = self._lower, self._upper
        length, least, most = upper - lower, lower - _FEASIBLE, upper + _FEASIBLE
        if self._stray:
            least[: self._first] = self._stray[0] - _FEASIBLE
            most[: self._first] = self._stray[1] + _FEASIBLE
        floor, ceiling = least[basis], most[basis]
        for _ in range(100 + 20 * basis.size):
            missed = np.maximum(floor - values, values - ceiling)
            if not (wrong := (missed > 0).nonzero()[0]).size:
                self._correct()
                return self._totals()[:size]
            norms = inverse[wrong]
            row = wrong[(missed[wrong] ** 2 / np.vecdot(norms, norms)).argmax()]
            leaving, above = basis[row], values[row] > ceiling[row]
            target = upper[leaving] if above else lower[leaving]
            alpha = self._products(inverse[row] if above else -inverse[row])

            able = (alpha * way > _LEAST_PIVOT).nonzero()[0]
            ratios = reduced[able] / alpha[able]
            able = able[ratios.argsort()]
            relief = np.abs(alpha[able] * length[able]).cumsum()
            stop = relief.searchsorted(abs(values[row] - target) - 0.5 * _FEASIBLE)
            if stop == able.size:
                return None
            entering, flipped = able[stop], able[:stop]
            reduced -= reduced[entering] / alpha[entering] * alpha
            if stop:
                moves = np.bincount(owner[flipped], way[flipped] * length[flipped], owner[-1] + 1)
                some = moves[:size].nonzero()[0] if _FEW * stop < size else slice(size)
                values -= inverse @ (matrix[:, some] @ moves[some] - moves[size:])
                way[flipped] *= -1.0

            own = owner[entering]
            column = inverse @ matrix[:, own] if own < size else -inverse[:, own - size]
            step = (values[row] - target) / column[row]
            values -= step * column
            values[row] = step + (lower[entering] if way[entering] > 0 else upper[entering])
            pivot_row = inverse[row] / column[row]
            dger(-1.0, pivot_row, column, a=inverse.T, overwrite_a=True)
            inverse[row] = pivot_row
            basis[row], way[entering], way[leaving] = entering, 0.0, -1.0 if above else 1.0
            floor[row], ceiling[row] = least[entering], most[entering]
        return None

    def duals(self, cost: Floats) -> Floats:
        """By row: what the optimum gains per unit of offset, if x's segments had this cost."""
        costs = np.concatenate([cost, self._cost[self._first :]])
        duals: Floats = -costs[self._basis] @ self._inverse
        return duals

    def _join(self, old: Segments, new: Segments) -> None:
        joined = (np.concatenate(pair) for pair in zip(old, new, strict=True))
        self._owner, self._lower, self._upper, self._cost = joined

    def _products(self, weights: Floats) -> Floats:
        """With each segment's column."""
        return np.concatenate([weights @ self.matrix, -weights]).take(self._owner)

    def _totals(self) -> Floats:
        """Each x, and then each row."""
        values = np.where(self._way > 0, self._lower, self._upper)
        values[self._basis] = self._values
        return np.bincount(self._owner, values).astype(float, copy=False)

    def _correct(self) -> None:
        """Move the basis so that the rows' segments add up to the rows."""
        totals, size = self._totals(), self._size
        self._values += self._inverse @ (totals[size:] - self.matrix @ totals[:size] - self._offset)
