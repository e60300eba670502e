"""Watching a run that is not converging, to say why: infeasible, unbounded, diverged or stalled."""

import contextlib
import math

import numpy as np

from coblock.coordinator.products import dot
from coblock.coordinator.run import Point, Run
from coblock.coordinator.status import Halt, Numerical, Status
from coblock.coordinator.stopping.infeasibility import FeasibilitySearch
from coblock.coordinator.stopping.residuals import Residuals, ResidualTest
from coblock.coordinator.stopping.unboundedness import probe_boundedness

_FIRST_REVIEW = 40  # then at twice the rounds each time, so that probes stay a share of the work
_RUNAWAY = 1e6  # growth in a size or a price that calls for a review at once
_BLOW_UP = 100.0
_OVERFLOW = 1e100
_STALL_ROUNDS = 500


class Diagnosis:
    """Suspicion comes from the iterates; `infeasible` and `unbounded` need a probe's evidence."""

    def __init__(
        self, run: Run, residual_test: ResidualTest, method: str, guaranteed: bool
    ) -> None:
        self._run, self._residual_test, self._method, self._guaranteed = (
            run,
            residual_test,
            method,
            guaranteed,
        )
        self._rounds, self._next_review = 0, _FIRST_REVIEW
        self._feasible = False
        self._search: FeasibilitySearch | None = None
        self._usual_size = self._reviewed_size = self._reviewed_level = 0.0
        self._least_primal = self._earlier_primal = math.inf
        self._best, self._best_round = math.inf, 0
        self._last: Point | None = None
        self._idle_from: Point | None = None
        self._opening_step = self._idle_path = 0.0

    async def review(self, point: Point, residuals: Residuals) -> None:
        """Raise `Halt` if the run should end here without an optimum."""
        self._rounds += 1
        if self._rounds == 1:
            self._usual_size = self._reviewed_size = max(residuals.size, 1.0)
        far = residuals.size > 100 * self._usual_size
        if not (self._feasible or far) and residuals.primal <= self._run.tol:
            self._feasible = self._residual_test.is_feasible(point.values)
        if residuals.optimal:
            if far and residuals.zero_price.any():  # prices also fade on the way to infinity
                await self._probe(point, grown=True)
            return
        self._watch_steps(point, residuals)

        self._least_primal = min(self._least_primal, residuals.primal)
        self._reviewed_level = self._reviewed_level or residuals.level
        if self._rounds == _FIRST_REVIEW // 2:
            self._earlier_primal = self._least_primal
            self._reviewed_size = max(
                self._reviewed_size, min(residuals.size, 1e3 * self._usual_size)
            )
        due, grown = self._rounds == self._next_review, residuals.size > 1.3 * self._reviewed_size
        runaway = residuals.size > _RUNAWAY * self._reviewed_size or (
            residuals.level > _RUNAWAY * self._reviewed_level and residuals.primal > self._run.tol
        )
        # Early on, only settled values beside an unmet coupling are worth the extra questions.
        stuck = self._least_primal > 0.25 * self._earlier_primal and (
            residuals.dual < 0.1 * residuals.primal or self._rounds > 2 * _FIRST_REVIEW
        )
        if runaway or (due and (grown or stuck)):
            await self._probe(point, grown and residuals.dual > self._run.tol)
        if runaway or due:
            self._reviewed_size = max(residuals.size, self._usual_size)
            self._reviewed_level = residuals.level
        if due:
            self._earlier_primal, self._next_review = self._least_primal, 2 * self._rounds

    async def _probe(self, point: Point, grown: bool) -> None:
        run, questions = self._run, max(30, self._rounds // 2)
        run.accuracy = 0.0
        with contextlib.suppress(Numerical):  # a probe asks far from where the blocks are at home
            if not self._feasible:
                start = np.zeros_like(point.values) if grown else point.values
                self._search = self._search or FeasibilitySearch(run, self._residual_test, start)
                self._feasible = await self._search.advance(questions, point)
            if self._feasible and grown:
                await probe_boundedness(run, point, self._usual_size, questions)

    def _watch_steps(self, point: Point, residuals: Residuals) -> None:
        last, self._last = self._last, point
        residual = max(residuals.primal, residuals.dual)
        if not max(residuals.size, residuals.level) < _OVERFLOW:
            raise Halt(Status.DIVERGED, self._divergence())
        if not self._guaranteed:
            step = _distance(point, last)
            if self._rounds <= 3:
                self._opening_step = max(self._opening_step, step)
            if step > _BLOW_UP * self._opening_step and residual > 1e-3:
                raise Halt(Status.DIVERGED, self._divergence())

        if residual < 0.9 * self._best:
            self._best, self._best_round, self._idle_from = residual, self._rounds, None
        idle = self._rounds - self._best_round
        if idle < _STALL_ROUNDS // 2:
            return
        if self._idle_from is None:
            self._idle_from, self._idle_path = point, 0.0
        self._idle_path += _distance(point, last)
        # A steady drift is slow progress, as linear programs make it; circling is none.
        if idle >= max(_STALL_ROUNDS, self._rounds // 2) and (
            _distance(point, self._idle_from) <= 0.02 * self._idle_path + 1e-12 * _distance(point)
        ):
            raise Halt(Status.STALLED, self._stall())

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


def _distance(point: Point, other: Point | None = None) -> float:
    """In values and prices together, in the norm of ρ."""
    values = point.values - other.values if other else point.values
    prices = point.prices - other.prices if other else point.prices
    return math.sqrt(dot(values**2, point.rho) + dot(prices**2, 1 / point.rho))
