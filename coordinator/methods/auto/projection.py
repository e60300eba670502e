"""The projection on the couplings in a metric M, from totals by row.

With E the matrix that spreads rows to entries, the closest point to w is

    rows that agree   z = E u,           (Eᵀ M E) u = Eᵀ M w
    rows that sum     z = w + M⁻¹ E u,   (Eᵀ M⁻¹ E) u = allowed − Eᵀ w

So u, the *centre*, is the agreed value or the price. Under a full M, an inequality makes the second
a small linear complementarity problem. See Boyd et al., "Distributed optimization and statistical
learning via ADMM" (2011), sections 7.1 and 7.3.
"""

from dataclasses import dataclass

import numpy as np

from coblock.coordinator.methods.auto.settings import FULL_METRIC
from coblock.coordinator.run.space import Space, Total
from coblock.protocols.arrays import Bools, Floats, Ints
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.metric import Metric
from coblock.protocols.entrywise.operations import Vector


@dataclass(frozen=True)
class Groups:
    """The rows that a full metric may tie together."""

    label: Ints  # of each row
    column: Ints  # its place in its group
    members: list[Ints]

    @classmethod
    def of(cls, label: Ints) -> "Groups":
        _, label, sizes = np.unique(label, return_inverse=True, return_counts=True)
        order, ends = np.argsort(label, kind="stable"), np.cumsum(sizes)
        column = np.empty_like(label)
        column[order] = np.arange(label.size) - np.repeat(ends - sizes, sizes)
        return cls(label, column, np.split(order, ends[:-1]))


class Projection:
    """It works on a vector's *levels*: by row its sum, or the value that it would agree on.

    They are linear in the vector, so those of a combination need no further exchange.
    """

    def __init__(self, space: Space, metric: Metric, groups: Groups | None = None) -> None:
        self._space, self._layout, self.metric, self._groups = space, space.layout, metric, groups
        self._agree = space.spread(self._layout.agree)
        column = groups.column if groups else np.zeros(self._layout.rows)
        arguments = metric, self._agree, space.spread(column), int(column.max()) + 1
        self._pending: Total | None = space.by_row(ops.normal_matrix, *arguments)
        self._blocks: list[_Group] = []

    def ask(self, vector: Vector, near: Floats) -> tuple[Total, Floats]:
        """For `levels`. Agreed values are found as changes from `near`, to keep their digits."""
        space, summand = self._space, vector
        if self._layout.agreeing:
            force = space.local(ops.apply, self.metric, vector - space.spread(near))
            summand = self._by_kind(force, vector)
        return space.by_row(ops.entries, summand), near

    async def levels(self, asked: tuple[Total, Floats]) -> Floats:
        total: Floats = await asked[0]
        if self._pending:
            self._factor(await self._pending)
        if not self._layout.agreeing:
            return total
        change = total / self._diagonal
        for block in self._blocks:
            change[block.rows] = block.solve(total[block.rows])
        return np.where(self._layout.agree, asked[1] + change, total)

    def centre(self, levels: Floats) -> Floats:
        layout = self._layout
        if not layout.summing:
            return levels
        missing = np.minimum(np.maximum(levels, layout.lower), layout.upper) - levels
        price = missing / self._diagonal
        for block in self._blocks:
            if not layout.agree[(rows := block.rows)[0]]:
                total = levels[rows]
                price[rows] = block.prices(layout.lower[rows] - total, layout.upper[rows] - total)
        return np.where(layout.agree, levels, price)

    def point(self, vector: Vector, centre: Floats) -> Vector:
        """The projection of `vector`, whose levels gave that centre."""
        spread = self._space.spread(centre)
        if not self._layout.summing:
            return spread
        return self._by_kind(spread, vector + self._space.local(ops.solve, self.metric, spread))

    async def of(self, vector: Vector, near: Floats) -> tuple[Vector, Floats]:
        """The projection and its centre, by an exchange of their own."""
        centre = self.centre(await self.levels(self.ask(vector, near)))
        return self.point(vector, centre), centre

    def _by_kind(self, agreeing: Vector, summing: Vector) -> Vector:
        if not (self._layout.agreeing and self._layout.summing):
            return agreeing if self._layout.agreeing else summing
        return self._space.local(ops.select, self._agree, agreeing, summing)

    def _factor(self, normal: Floats) -> None:
        self._pending, diagonal = None, normal
        if self._groups and normal.ndim == 2:
            diagonal = normal[np.arange(len(normal)), self._groups.column]
            touched = (rows[diagonal[rows] > 0] for rows in self._groups.members)
            self._blocks = [
                _Group(rows, normal[np.ix_(rows, self._groups.column[rows])])
                for rows in touched
                if rows.size > 1
            ]
        self._diagonal = np.where(diagonal > 0, diagonal, 1.0)


class _Group:
    """Rows with a full normal matrix, which is kept with a unit diagonal."""

    def __init__(self, rows: Ints, normal: Floats) -> None:
        self.rows, self._scale = rows, 1 / np.sqrt(normal.diagonal())
        self._matrix = self._scale[:, None] * (normal + normal.T) / 2 * self._scale
        self._matrix[np.diag_indices(rows.size)] += 1e-15 * rows.size
        self._binding = np.ones(rows.size, bool)
        self._factors: tuple[bytes, Floats] | None = None

    def solve(self, right: Floats) -> Floats:
        return self._scale * self._solve(self._scale * right, np.ones(right.size, bool))

    def prices(self, least: Floats, most: Floats) -> Floats:
        """The prices that bring each total up by between `least` and `most`."""
        equal, floor, ceiling = least == most, np.isfinite(least), np.isfinite(most)
        right = self._scale * np.where(floor, least, np.where(ceiling, most, 0.0))
        sign = 1.0 * floor - ceiling  # that a price may have; none for an equality or a free row
        binding = (self._binding & (sign != 0)) | equal
        for _ in range(FULL_METRIC.pivots):
            price = self._solve(right, binding)
            wrong = sign * np.where(binding, price, self._matrix @ price - right) < 0
            if not wrong.any():
                break
            binding = binding ^ wrong
        else:
            binding = self._by_least_squares(right, floor, ceiling) | equal
            price = self._solve(right, binding)
            price[sign * price < 0] = 0.0
        self._binding = binding
        return self._scale * price

    def _solve(self, right: Floats, binding: Bools) -> Floats:
        from scipy.linalg import cho_solve

        solution = np.zeros(right.size)
        if binding.any():
            if self._factors is None or self._factors[0] != binding.tobytes():
                lower = np.linalg.cholesky(self._matrix[np.ix_(binding, binding)]).astype(float)
                self._factors = binding.tobytes(), lower
            factors = self._factors[1].T, False
            solution[binding] = cho_solve(factors, right[binding], check_finite=False)
        return solution

    def _by_least_squares(self, right: Floats, floor: Bools, ceiling: Bools) -> Bools:
        from scipy.linalg import solve_triangular
        from scipy.optimize import nnls

        lower, binding = np.linalg.cholesky(self._matrix), np.zeros(right.size, bool)
        columns = np.hstack([lower.T[:, floor], -lower.T[:, ceiling]])
        found = nnls(columns, solve_triangular(lower, right, lower=True), maxiter=50 * right.size)
        binding[np.concatenate([np.flatnonzero(floor), np.flatnonzero(ceiling)])[found[0] > 0]] = 1
        return binding
