"""Can the couplings be met at all? A search that leaves the costs out, and ends on a proof.

Douglas-Rachford minimises `pull`/2 × the squared distance between what the blocks can reach and
what the couplings allow. Each answer bounds, from below, how far away any feasible point lies.
"""

import numpy as np

from coblock.coordinator.anderson import Anderson
from coblock.coordinator.layout import Layout
from coblock.coordinator.residuals import Gauge
from coblock.coordinator.run import Run
from coblock.coordinator.status import Halt, Status
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import listing

# Infeasible means: no feasible point within this many times the size of the problem's own numbers.
_CLEARANCE = 1e6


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
    _w: Floats
    _pull: float
    _anderson: Anderson

    def __init__(self, run: Run, gauge: Gauge, values: Floats) -> None:
        self._run, self._gauge = run, gauge
        layout = run.layout
        size = np.sqrt(layout.total(np.maximum(values**2, layout.project(values) ** 2)))
        top = np.maximum.reduceat(size / layout.unit, layout.firsts)
        self._scale = 1 / (layout.unit * np.where(top > 0, top, 1.0)[layout.coupling])[layout.row]
        self._closest, self._least = values, np.inf
        self._restart(values, 1.0)

    async def advance(self, questions: int) -> bool:
        """True if a feasible point turns up, False if undecided. Raises `Infeasible`."""
        layout, rho, proved = self._run.layout, self._scale**2, False
        for _ in range(questions):
            w = self._w
            allowed = layout.project(w)
            z = w + self._pull / (1 + self._pull) * (allowed - w)
            values = await self._run.nearest(2 * z - w, rho)
            if self._gauge.is_feasible(values):
                return True
            distance = self._length(layout.project(values) - values)
            if distance < self._least:
                self._closest, self._least = values, distance

            # The blocks lie on one side of a plane and the couplings on the other, up to `step`.
            step, normal = self._length(values - z), self._length(z - w)
            separation = float((rho * (z - w)) @ (allowed - values))
            size = self._length(values) + self._length(allowed)
            doubt = step + 1e-13 * size + 1e-15 * normal
            proved = proved or separation > _CLEARANCE * max(size, 1.0) * doubt
            if proved and separation >= (1 - 1e-6) * self._least * normal:
                break
            if separation <= 0 and self._pull > 1:
                self._restart(values, 1.0)
            elif not proved and step <= 1e-3 * distance and normal < 1e8 * max(size, 1.0):
                # Pull harder: the plane's tilt then counts for less.
                self._restart(z + 1e3 * (w - z), 1e3 * self._pull)
            else:
                self._w = self._anderson.advance(w, values - z)
        if proved:
            raise Infeasible(layout, self._closest, self._run.tol)
        return False

    def _restart(self, w: Floats, pull: float) -> None:
        self._w, self._pull, self._anderson = w, pull, Anderson(self._scale)

    def _length(self, vector: Floats) -> float:
        return float(np.linalg.norm(vector * self._scale))
