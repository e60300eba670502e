"""Can the couplings be met at all? A search that leaves the costs out, and ends on a proof.

Accelerated alternating projections, `z ← Π(nearest(z))`, find the least distance between what the
blocks can reach and what the couplings allow (Cheney and Goldstein, 1959). If that stays positive,
a separating plane must confirm it.
"""

import numpy as np

from coblock.coordinator.methods.auto.anderson import Acceleration, Iterate
from coblock.coordinator.methods.auto.projection import Projection
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.run.answer import Answer
from coblock.coordinator.run.open import Run
from coblock.coordinator.run.space import Total
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Floats
from coblock.protocols.entrywise import operations as ops
from coblock.protocols.entrywise.operations import Vector
from coblock.protocols.errors import listing

# Infeasible means: no feasible point within this many times the size of the problem's own numbers.
_CLEARANCE = 1e6
_REACHES = (1.0, 1e3, 1e6, 1e9, 1e11)  # how far out the blocks are asked, in such sizes
_QUESTIONS_A_REACH = 6
_ROUNDING = 1e-13  # of the values
_NOTHING = np.empty(0)


class Infeasible(Halt):
    """`shortfall` is, by coupling, what would have to be added to the blocks' best effort."""

    def __init__(self, layout: Layout, by_row: Floats, weight: Floats) -> None:
        relative = np.abs(by_row) * np.sqrt(weight)
        by_row = np.where(relative < 1e-4 * relative.max(), 0.0, by_row)
        shortfall = {name: span.of(by_row) for name, span in layout.spans.items()}
        self.shortfall = {name: rows for name, rows in shortfall.items() if rows.any()}
        misses = "; ".join(_describe(name, rows, layout) for name, rows in self.shortfall.items())
        super().__init__(
            Status.INFEASIBLE,
            f"The couplings cannot be met. At best, {misses}. Relax them or the blocks' limits.",
        )


def _describe(name: str, rows: Floats, layout: Layout) -> str:
    flat = rows.ravel()
    worst = sorted(np.flatnonzero(flat), key=lambda row: -float(f"{abs(flat[row]):.4g}"))
    apart = layout.agree[layout.spans[name].part.start]
    return f"{name!r} is " + listing(
        f"{abs(flat[row]):.4g} {'apart' if apart else 'short' if flat[row] > 0 else 'over'}"
        + (f" in row {row}" if rows.ndim else "")
        for row in worst
    )


class FeasibilitySearch:
    """Distances are in `extent`: by row, how far the run's values have ranged."""

    def __init__(self, run: Run, extent: Floats, start: Vector, near: Floats) -> None:
        self._run, self._space, self._near = run, run.space, near
        self._weight = extent**-2.0
        self._weights = run.space.spread(self._weight)
        self._metric = run.space.local(ops.diagonal, self._weights)
        self._projection = Projection(run.space, self._metric)
        self._allowed, self._acceleration = start, self._accelerator()
        self._closest, self._least, self._size = start, np.inf, 1.0

    @property
    def close(self) -> bool:
        """The couplings can be met to within `tol`, at least."""
        return self._least <= self._run.tol

    async def advance(self, questions: int, answer: Answer) -> bool:
        """True if a feasible point turns up, False if undecided. Raises `Infeasible`.

        `answer` is the run's own latest. When there is no solution, its prices tend to the plane.
        """
        allowed = await self._project(answer.values)
        if await self._length(allowed - answer.values) < self._least < np.inf:
            self._allowed, self._acceleration = allowed, self._accelerator()
        if await self._approach(questions):
            return True
        gap = self._closest - await self._project(self._closest)
        outward = self._space.scale(answer.prices, -1 / self._weight)
        if await self._prove(outward) or await self._prove(gap):
            if await self._approach(3 * questions):  # for the sake of the shortfall
                return True
            raise Infeasible(self._run.layout, await self._shortfall(), self._weight)
        return False

    async def _approach(self, questions: int) -> bool:
        for _ in range(questions):
            allowed = await self._project(self._allowed)  # a jump may have left the couplings
            values = await self._run.nearest_in(allowed, self._metric)
            totals = self._squared(values - allowed), self._squared(values)
            step = await self._project(values) - allowed
            self._acceleration.observe(allowed, step)
            apart = await self._length(values - allowed - step)
            distance, size = np.sqrt([await total for total in totals])
            if apart <= _ROUNDING * size + 1e-4 * self._run.tol:
                return True
            if distance < self._least:
                self._closest, self._least, self._size = values, distance, max(size, 1.0)
            following = await self._acceleration.advance(_NOTHING, _NOTHING, distance)
            if self._acceleration.length <= 1e-6 * distance:
                break
            self._allowed = following.vector
        return False

    async def _prove(self, outward: Vector) -> bool:
        """Look for a plane with the blocks on one side and the couplings on the other.

        This is Douglas-Rachford on `pull`/2 × the squared distance. Its step is the tilt between
        the blocks' plane and the couplings', which counts for less the harder the pull.
        """
        z, length = await self._project(self._closest), await self._length(outward)
        extent = 1.0 + 2 * self._least
        for reach in _REACHES:
            if not length:
                break
            pull = reach * extent / self._least
            w = Iterate(z + outward * (reach * extent / length), _NOTHING)
            acceleration = self._accelerator()
            for _ in range(_QUESTIONS_A_REACH):
                allowed = await self._project(w.vector)
                z = allowed + (w.vector - allowed) * (1 / (1 + pull))
                values = await self._run.nearest_in(2 * z - w.vector, self._metric)
                outward = w.vector - z
                weighed = self._space.local(ops.scale, outward, self._weights)
                apart = self._space.total(ops.inner, weighed, values - allowed)
                acceleration.observe(w.vector, values - z)
                length, separation = await self._length(outward), await apart
                w = await acceleration.advance(_NOTHING, _NOTHING)
                doubt = acceleration.length + _ROUNDING * self._size + 1e-15 * length
                if separation > _CLEARANCE * extent * doubt + _ROUNDING * self._size * length:
                    return True
            if separation <= 0:
                break
        return False

    async def _shortfall(self) -> Floats:
        """For `Agree`, the distance between two values that have the same scatter."""
        space, gap = self._space, await self._project(self._closest) - self._closest
        missing, scatter = space.by_row(ops.entries, gap), space.by_row(ops.squares, gap)
        apart: Floats = np.sqrt(2 * await scatter)
        return np.where(self._run.layout.agree, apart, np.asarray(await missing))

    async def _project(self, vector: Vector) -> Vector:
        return (await self._projection.of(vector, self._near))[0]

    def _accelerator(self) -> Acceleration:
        return Acceleration(self._space, self._metric, self._run.layout.entries)

    def _squared(self, vector: Vector) -> Total:
        return self._space.total(ops.squared_norm, vector, self._weights)

    async def _length(self, vector: Vector) -> float:
        return float(np.sqrt(await self._squared(vector)))
