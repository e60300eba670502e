"""Can the couplings be met at all? A search that leaves the costs out, and ends on a proof.

Accelerated alternating projections find the least distance between what the blocks can reach and
what the couplings allow. If that stays positive, a separating plane must confirm it.
"""

import numpy as np

from coblock.coordinator.methods.anderson import Anderson
from coblock.coordinator.problem.layout import Layout
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Halt, Status
from coblock.coordinator.stopping.residuals import ResidualTest
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import listing

# Infeasible means: no feasible point within this many times the size of the problem's own numbers.
_CLEARANCE = 1e6
_REACHES = (1.0, 1e3, 1e6, 1e9, 1e11)  # how far out the blocks are asked, in such sizes
_QUESTIONS_A_REACH = 6


class Infeasible(Halt):
    """`shortfall` is, by coupling, what would have to be added to the blocks' best effort."""

    def __init__(self, layout: Layout, values: Floats, tol: float) -> None:
        gap = layout.project(values) - values
        by_row = np.where(layout.agree, layout.total(np.abs(gap)), layout.total(gap))
        size = np.sqrt(layout.total(values**2)) + np.abs(by_row)
        relative = np.abs(by_row) / layout.unit
        by_row[(np.abs(by_row) <= tol * size) & (relative < relative.max())] = 0.0
        by_row[relative < 1e-4 * np.maximum.reduceat(relative, layout.firsts)[layout.coupling]] = (
            0.0
        )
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
    def __init__(self, run: Run, residual_test: ResidualTest, values: Floats) -> None:
        self._run, self._residual_test = run, residual_test
        layout = run.layout
        self._allowed = layout.project(values)
        size = np.sqrt(layout.total(np.maximum(values**2, self._allowed**2)))
        top = np.maximum.reduceat(size / layout.unit, layout.firsts)
        top = residual_test.sizes_beyond_noise(top)
        self._scale = 1 / (layout.unit * top[layout.coupling])[layout.row]
        self._rho = self._scale**2
        self._anderson = Anderson(self._scale)
        self._closest, self._least = values, np.inf

    async def advance(self, questions: int, point: Point) -> bool:
        """True if a feasible point turns up, False if undecided. Raises `Infeasible`.

        `point` is the run's own latest. When there is no solution, its prices tend to the plane.
        """
        layout = self._run.layout
        allowed = layout.project(point.values)
        if self._length(allowed - point.values) < self._least < np.inf:
            self._allowed, self._anderson = allowed, Anderson(self._scale)
        if await self._approach(questions):
            return True
        gap = self._closest - layout.project(self._closest)
        if await self._prove(-point.prices / self._rho) or await self._prove(gap):
            if await self._approach(3 * questions):  # for the sake of the shortfall
                return True
            raise Infeasible(layout, self._closest, self._run.tol)
        return False

    async def _approach(self, questions: int) -> bool:
        layout = self._run.layout
        for _ in range(questions):
            allowed = layout.project(self._allowed)  # a jump may have left the couplings
            values = await self._run.nearest(allowed, self._rho)
            if self._residual_test.is_feasible(values):
                return True
            step, distance = layout.project(values) - allowed, self._length(values - allowed)
            if distance < self._least:
                self._closest, self._least = values, distance
            if self._length(step) <= 1e-6 * distance:
                break
            self._allowed = self._anderson.advance(allowed, step, merit=distance)
        return False

    async def _prove(self, outward: Floats) -> bool:
        """Look for a plane with the blocks on one side and the couplings on the other.

        This is Douglas-Rachford on `pull`/2 × the squared distance. Its step is the tilt between
        the blocks' plane and the couplings', which counts for less the harder the pull.
        """
        layout, z = self._run.layout, self._run.layout.project(self._closest)
        size = max(self._length(self._closest) + self._length(z), 1.0)
        for reach in _REACHES:
            if not outward.any():
                break
            pull = reach * size / self._least
            w = z + outward * reach * size / self._length(outward)
            anderson = Anderson(self._scale)
            for _ in range(_QUESTIONS_A_REACH):
                allowed = layout.project(w)
                z = allowed + (w - allowed) / (1 + pull)
                values = await self._run.nearest(2 * z - w, self._rho)
                outward = w - z
                separation = float((self._rho * outward) @ (values - allowed))
                doubt = self._length(values - z) + 1e-13 * size + 1e-15 * self._length(outward)
                if separation > _CLEARANCE * size * doubt:
                    return True
                w = anderson.advance(w, values - z)
            if separation <= 0:
                break
        return False

    def _length(self, vector: Floats) -> float:
        return float(np.linalg.norm(vector * self._scale))
