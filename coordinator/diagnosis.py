"""Watching a run that is not converging, to say why: infeasible, unbounded, diverged or stalled."""

import contextlib
import math

import numpy as np

from coblock.coordinator.boundedness import probe_boundedness
from coblock.coordinator.feasibility import FeasibilitySearch
from coblock.coordinator.residuals import Gauge, Reading
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Halt, Numerical, Status
from coblock.protocols.arrays import Floats

_FIRST_REVIEW = 40  # then at twice the rounds each time, so that probes stay a share of the work
_BLOW_UP = 100.0
_OVERFLOW = 1e100
_STALL_ROUNDS = 500


class Diagnosis:
    """Suspicion comes from the iterates; `infeasible` and `unbounded` need a probe's evidence."""

    def __init__(self, run: Run, gauge: Gauge, method: str, guaranteed: bool) -> None:
        self._run, self._gauge, self._method, self._guaranteed = run, gauge, method, guaranteed
        self._rounds, self._next_review = 0, _FIRST_REVIEW
        self._feasible = False
        self._search: FeasibilitySearch | None = None
        self._usual_size = self._reviewed_size = 0.0
        self._least_primal = self._earlier_primal = math.inf
        self._best, self._best_round = math.inf, 0
        self._last: Floats | None = None
        self._opening_step = 0.0
        self._path, self._path_start = 0.0, np.empty(0)

    async def review(self, point: Point, reading: Reading) -> None:
        """Raise `Halt` if the run should end here without an optimum."""
        self._rounds += 1
        size = float(np.abs(point.values / self._run.layout.unit[self._run.layout.row]).max())
        if self._rounds == 1:
            self._usual_size = self._reviewed_size = max(size, self._stated_size(), 1.0)
        self._feasible |= reading.primal <= self._run.tol and size <= 100 * self._usual_size
        if reading.optimal:
            # Prices also fade on the way to infinity, as under a cost of -log x.
            if reading.priceless and size > 100 * self._usual_size:
                await self._probe(point, grown=True)
            return
        self._watch_steps(point, reading)
        self._least_primal = min(self._least_primal, reading.primal)
        if self._rounds == self._next_review // 2:
            self._earlier_primal = self._least_primal
        runaway = size > 1e6 * self._reviewed_size
        if self._rounds == self._next_review or runaway:
            grown = size > 1.3 * self._reviewed_size
            if grown or self._least_primal > 0.3 * self._earlier_primal:
                await self._probe(point, grown and reading.dual > 1e-3)
            self._reviewed_size = max(size, self._reviewed_size * runaway, self._usual_size)
            if self._rounds == self._next_review:
                self._earlier_primal, self._next_review = self._least_primal, 2 * self._rounds

    async def _probe(self, point: Point, grown: bool) -> None:
        run, questions = self._run, max(30, self._rounds // 2)
        run.accuracy = 0.0
        with contextlib.suppress(Numerical):  # a probe asks far from where the blocks are at home
            if not self._feasible:
                start = np.zeros_like(point.values) if grown else point.values
                self._search = self._search or FeasibilitySearch(run, self._gauge, start)
                self._feasible = await self._search.advance(questions)
            if self._feasible and grown:
                await probe_boundedness(run, point, self._usual_size, questions)

    def _watch_steps(self, point: Point, reading: Reading) -> None:
        root = np.sqrt(point.rho)
        position = np.concatenate([point.values * root, point.prices / root])
        step = float(np.linalg.norm(position if self._last is None else position - self._last))
        self._last = position
        residual = max(reading.primal, reading.dual)
        if self._rounds <= 3:
            self._opening_step = max(self._opening_step, step)
        blown_up = step > _BLOW_UP * self._opening_step and residual > 1e-3
        if not step < _OVERFLOW or (blown_up and not self._guaranteed):
            raise Halt(Status.DIVERGED, self._divergence())

        if residual < 0.9 * self._best or self._rounds == 1:
            self._best, self._best_round = residual, self._rounds
            self._path, self._path_start = 0.0, position
            return
        self._path += step
        if self._rounds - self._best_round >= max(_STALL_ROUNDS, self._rounds // 2):
            # A steady drift is slow progress, as linear programs make it; circling is none.
            drift = float(np.linalg.norm(position - self._path_start))
            if drift <= 0.02 * self._path + 1e-10 * float(np.linalg.norm(position)):
                raise Halt(Status.STALLED, self._stall())

    def _stated_size(self) -> float:
        layout = self._run.layout
        return float(np.abs(np.clip(0.0, layout.lower, layout.upper) / layout.unit).max())

    def _divergence(self) -> str:
        if self._guaranteed:
            return "The iterates overflowed. Check that every block is convex and its prox right."
        return (
            f"The iterates grow without bound: {self._method} can diverge on a convex problem. "
            "Use method 'auto', or 'variable-splitting' or 'back-substitution', which are "
            "guaranteed to converge."
        )

    def _stall(self) -> str:
        advice = (
            "The blocks may not be accurate enough for this tol: try a larger one."
            if self._guaranteed
            else f"{self._method} is not guaranteed to converge: use method 'auto'."
        )
        idle = self._rounds - self._best_round
        return f"The residual has not fallen below {self._best:.1e} in {idle} rounds. {advice}"
